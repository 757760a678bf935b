"""Wide tables to long ones."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from .._data.columns import is_frame, read_vector, refuse_lazy
from ._frames import frame_of, labelled


def stack_replicates(
    X: Any,
    columns: Mapping[Any, Sequence[Any]],
    *,
    subject_column: Any = None,
    replicate_column: str | None = None,
    keep: Sequence[Any] = (),
) -> Any:
    """Turn a table with a row per subject into one with a row per replicate.

    Parameters
    ----------
    X : pandas or polars DataFrame of shape (n_subjects, n_columns)
        The wide table. Its columns are named by label, even if that is a number or a tuple.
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
    refuse_lazy(X)
    if not is_frame(X):
        raise TypeError(f"X must be a pandas or polars DataFrame; got {type(X).__name__}.")
    wide = nw.from_native(X, eager_only=True)
    n_replicates, labels = _count_replicates(columns), set(wide.columns)
    keep = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    ids = [] if subject_column is None else [subject_column]
    sources = [*ids, *keep, *(source for group in columns.values() for source in group)]
    if absent := [name for name in sources if name not in labels]:
        raise ValueError(
            f"X has no columns {absent}. Check their spelling; for an index, use X.reset_index()."
        )
    _refuse_repeats(sources, "Columns {} of X are named more than once; each has one role.")
    numbered = [] if replicate_column is None else [replicate_column]
    names = [*(ids or ["subject"]), *numbered, *keep, *columns]
    _refuse_repeats(names, "The result would have columns {} twice. Choose other names.")

    def new_column(cells: np.ndarray) -> nw.Series[Any]:
        return nw.new_series("cells", cells, backend=wide.implementation)

    if subject_column is None:
        subjects = new_column(np.arange(len(wide)))
    else:
        subjects = _column(wide, subject_column)
        if read_vector(subjects, "ids").missing.any() or subjects.is_duplicated().any():
            raise ValueError(
                f"Column {subject_column!r} has missing or repeated ids. "
                "A wide table needs exactly one row per subject."
            )
    kept = [_column(wide, name) for name in keep]
    stacked = [_same_type(wide, group) for group in columns.values()]
    layers = []
    for at in range(n_replicates):
        numbers = [new_column(np.full(len(wide), at + 1)) for _ in numbered]
        replicate = [group[at] for group in stacked]
        layers.append(frame_of([subjects, *numbers, *kept, *replicate], like=subjects))
    by_subject = np.arange(n_replicates * len(wide)).reshape(n_replicates, len(wide)).T.ravel()
    return labelled(nw.maybe_reset_index(nw.concat(layers)[by_subject]), names)


def _column(wide: nw.DataFrame[Any], label: Any) -> nw.Series[Any]:
    return wide.get_column(label).alias("cells")  # polars would take ^a$ for a pattern


def _count_replicates(columns: Mapping[Any, Sequence[Any]]) -> int:
    if not isinstance(columns, Mapping) or any(
        isinstance(group, str) or not isinstance(group, Sized) for group in columns.values()
    ):
        raise TypeError("columns must map names to lists, as in {'energy': ['day1', 'day2']}.")
    lengths = {name: len(group) for name, group in columns.items()}
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ValueError(f"Each entry of columns needs one column per replicate; got {lengths}.")
    return max(lengths.values())


def _refuse_repeats(names: list[Any], message: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(message.format(repeated))


def _same_type(wide: nw.DataFrame[Any], names: Sequence[Any]) -> list[nw.Series[Any]]:
    group = [_column(wide, name) for name in names]
    if all(series.dtype == group[0].dtype for series in group):
        return group
    # File readers give an arbitrary type to a column that is wholly empty.
    types = [series.dtype for series in group if not series.is_null().all()]
    if all(dtype.is_numeric() or dtype == nw.Boolean for dtype in types):
        return [series.cast(nw.Float64) for series in group]
    if not any(dtype.is_numeric() for dtype in types) and all(t == types[0] for t in types):
        return [series.cast(types[0]) for series in group]
    found = {name: series.dtype for name, series in zip(names, group, strict=True)}
    raise ValueError(
        f"Columns of different types cannot be stacked: {found}. Convert them to one type; "
        "numbers read as text often have decimal commas or a code for missing values."
    )
