"""Wide tables to long ones."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np


def stack_replicates(
    X: Any,
    columns: Mapping[str, Sequence[str]],
    *,
    subject_column: str | None = None,
    replicate_column: str | None = None,
    keep: Sequence[str] = (),
) -> Any:
    """Turn a table with a row per subject into one with a row per replicate.

    Parameters
    ----------
    X : pandas or polars DataFrame of shape (n_subjects, n_columns)
        The wide table.
    columns : dict
        For each column of the result, the columns of X that hold it, in replicate order. List
        anything that changes between replicates here, such as the day of the week.
    subject_column : str, optional
        The column of X with the subjects' ids. By default the result gets a column
        ``"subject"`` of row numbers.
    replicate_column : str, optional
        Name for a new column that numbers each subject's replicates from 1, for
        `NuisanceAdjuster`. There is none by default, as an estimator would take it for a feature.
    keep : list of str, default=()
        Columns to repeat on each of a subject's rows, such as survey weights. Columns that no
        argument names are left out.

    Returns
    -------
    DataFrame with n_subjects * n_replicates rows
        Of the same kind as X, in its order of subjects. A replicate that was not taken stays
        as a row of missing values.

    Examples
    --------
    >>> import pandas as pd
    >>> wide = pd.DataFrame({"SEQN": [7], "DR1TKCAL": [2100], "DR2TKCAL": [1800]})
    >>> stack_replicates(wide, {"energy": ["DR1TKCAL", "DR2TKCAL"]}, subject_column="SEQN")
       SEQN  energy
    0     7    2100
    1     7    1800
    """
    wide = nw.from_native(X, eager_only=True, pass_through=True)
    if not isinstance(wide, nw.DataFrame):
        raise TypeError(f"X must be a pandas or polars DataFrame; got {type(X).__name__}.")
    n_replicates = _count_replicates(columns)
    keep = [keep] if isinstance(keep, str) else list(keep)
    ids = [] if subject_column is None else [subject_column]
    sources = [*ids, *keep, *(source for group in columns.values() for source in group)]
    if absent := [name for name in sources if name not in wide.columns]:
        raise ValueError(f"X has no columns {absent}. Check their spelling.")
    _refuse_repeats(sources, "Columns {} of X are named more than once; each has one role.")
    numbered = [] if replicate_column is None else [replicate_column]
    _refuse_repeats(
        [*(ids or ["subject"]), *numbered, *keep, *columns],
        "The result would have columns {} twice. Choose other names.",
    )

    wide = nw.maybe_reset_index(wide[sources])
    if subject_column is None:
        subjects = nw.new_series("subject", np.arange(len(wide)), backend=wide.implementation)
    else:
        subjects = wide.get_column(subject_column)
        if subjects.is_null().any() or subjects.is_duplicated().any():
            raise ValueError(
                f"Column {subject_column!r} has missing or repeated ids. "
                "A wide table needs exactly one row per subject."
            )
    stacked = {name: _same_type(wide, group) for name, group in columns.items()}
    layers = [
        subjects.to_frame().with_columns(
            *(nw.lit(j + 1, nw.Int64).alias(name) for name in numbered),
            *(wide.get_column(name) for name in keep),
            *(group[j].alias(name) for name, group in stacked.items()),
        )
        for j in range(n_replicates)
    ]
    by_subject = np.arange(n_replicates * len(wide)).reshape(n_replicates, len(wide)).T.ravel()
    return nw.maybe_reset_index(nw.concat(layers)[by_subject]).to_native()


def _count_replicates(columns: Mapping[str, Sequence[str]]) -> int:
    if not isinstance(columns, Mapping) or any(isinstance(g, str) for g in columns.values()):
        raise TypeError("columns must map names to lists, as in {'energy': ['day1', 'day2']}.")
    lengths = {name: len(group) for name, group in columns.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ValueError(f"Each entry of columns needs one column per replicate; got {lengths}.")
    return max(lengths.values())


def _refuse_repeats(names: list[str], message: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(message.format(repeated))


def _same_type(wide: nw.DataFrame[Any], names: Sequence[str]) -> list[nw.Series[Any]]:
    group = [wide.get_column(name) for name in names]
    if all(series.dtype == group[0].dtype for series in group):
        return group
    # File readers give an arbitrary type to a column that is wholly empty.
    types = [series.dtype for series in group if not series.is_null().all()]
    if all(dtype.is_numeric() or dtype == nw.Boolean for dtype in types):
        return [series.cast(nw.Float64) for series in group]
    if not any(dtype.is_numeric() for dtype in types) and all(t == types[0] for t in types):
        return [series.cast(types[0]) for series in group]
    found = {series.name: series.dtype for series in group}
    raise ValueError(
        f"Columns of different types cannot be stacked: {found}. Convert them to one type; "
        "numbers read as text often have decimal commas or a code for missing values."
    )
