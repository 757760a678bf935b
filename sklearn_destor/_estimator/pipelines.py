"""Treats a deconvolver, and a pipeline that ends in one, alike.

Steps are run one by one, so ids and weights reach them whether or not metadata routing is on.
An entry is one item along the first axis of X: a table's row, or else a subject.
"""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from .._data.columns import as_array, is_frame, split_table
from .._data.container import Replicates
from .._data.reading import read_replicates
from .._typing import Floats, Integers
from .deconvolver import DensityDeconvolver
from .tasks import recorded_warnings


def split_steps(estimator: Any) -> tuple[list[Any], DensityDeconvolver]:
    """The steps that prepare the data, and the deconvolver."""
    *preparation, last = _flatten(estimator) or [None]
    if not isinstance(last, DensityDeconvolver):
        raise TypeError(
            "Expected a DensityDeconvolver or a Pipeline that ends in one; got "
            f"{'a Pipeline that ends in ' * isinstance(estimator, Pipeline)}{type(last).__name__}."
        )
    if any(isinstance(step, DensityDeconvolver) for step in preparation):
        raise TypeError("A Pipeline may hold a DensityDeconvolver only as its last step.")
    return preparation, last


def _flatten(estimator: Any) -> list[Any]:
    if isinstance(estimator, Pipeline):
        return [leaf for _, step in estimator.steps for leaf in _flatten(step)]
    return [] if estimator in (None, "passthrough") else [estimator]


def preview(estimator: Any, X: Any, groups: Any, survey_weight: Any) -> Replicates:
    """The replicates that the deconvolver would be fitted to."""
    preparation, last = split_steps(clone(estimator))
    with recorded_warnings():  # the fits that follow raise them again
        for step in preparation:
            before, X = X, step.fit_transform(X)
            if not _same_rows(before, X, last.subject_column):
                raise ValueError(
                    f"The step {type(step).__name__} adds, drops, reorders or relabels rows, so "
                    "they cannot be matched to subjects and weights. Apply it to X beforehand."
                )
    return read_for(last, X, groups, survey_weight)


def read_for(last: DensityDeconvolver, X: Any, groups: Any, survey_weight: Any) -> Replicates:
    """X as the deconvolver reads it, without the warnings that its fit gives."""
    with recorded_warnings():
        return read_replicates(
            X,
            roles=last._roles(),
            keep_cells=last._engine()[0].takes_missing_cells,
            groups=groups,
            survey_weight=survey_weight,
        )


def _same_rows(before: Any, after: Any, subject_column: str | int | None) -> bool:
    ids = [
        column.present
        for table in (before, after)
        if is_frame(table)
        for column in split_table(table)
        if column.label == subject_column
    ]
    return len(before) == len(after) and (len(ids) < 2 or np.array_equal(ids[0], ids[1]))


def entry_subjects(data: Replicates) -> Integers:
    """The subject of each entry; -1 for an empty row without an id."""
    return np.arange(data.n_subjects) if data.row_subjects is None else data.row_subjects


def take(X: Any, entries: Integers) -> Any:
    if is_frame(X):
        return nw.from_native(X, eager_only=True)[entries].to_native()
    if isinstance(X, list | tuple):
        return [X[entry] for entry in entries]
    return as_array(X)[entries]


def fit_steps(estimator: Any, X: Any, groups: Any, weights: Floats | None) -> None:
    """Fit in place. `weights`, one per entry, replace any that the steps would read from X."""
    last = split_steps(estimator)[1]
    last.fit(
        with_weights(prepare(estimator, X, weights), last.weight_column, weights),
        groups=groups,
        survey_weight=weights if last.weight_column is None else None,
    )


def prepare(estimator: Any, X: Any, weights: Floats | None) -> Any:
    """Fit the steps before the deconvolver in place, and pass X through them."""
    for step in split_steps(estimator)[0]:
        X = step.fit_transform(with_weights(X, getattr(step, "weight_column", None), weights))
    return X


def with_weights(X: Any, column: str | int | None, weights: Floats | None) -> Any:
    if column is None or weights is None:
        return X
    if is_frame(X):
        frame = nw.from_native(X, eager_only=True)
        name = column if column in frame.columns else frame.columns[int(column)]
        series = nw.new_series(name, weights, backend=frame.implementation)  # type: ignore[arg-type]
        return frame.with_columns(series).to_native()
    table = as_array(X)
    table = table.astype(float if table.dtype.kind == "f" else object)  # ids must stay exact
    table[:, int(column)] = weights
    return table
