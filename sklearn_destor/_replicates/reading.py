"""Read every form of user input into `Replicates`, or into an array of points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._typing import Floats, Integers
from .._warnings import warn
from .columns import (
    Column,
    as_array,
    is_frame,
    is_position,
    match_features,
    names_of,
    read_vector,
    split_table,
    to_matrix,
    to_numbers,
)
from .container import Replicates
from .stacks import flatten_array, flatten_list, is_subject_list
from .subjects import align_weights, check_weights, number_subjects, read_weights, weights_from_rows

_LARGEST = 1e60  # squares and ratios of anything smaller stay finite


def read_replicates(
    X: Any,
    *,
    groups: Any = None,
    survey_weight: Any = None,
    subject_column: str | int | None = None,
    weight_column: str | int | None = None,
    feature_names: np.ndarray | None = None,
    n_features: int | None = None,
) -> Replicates:
    """Validate and pack replicates, with subjects in order of first appearance.

    Parameters
    ----------
    X : 3-D array, list of (m_i, d) arrays, data frame or 2-D array
        Wholly empty rows are absent replicates. Partly missing rows are left out
        with a warning, or refused if the table has no ids.
    groups : array-like of shape (len(X),), optional
        The subject of each row of a table. Where X identifies subjects itself,
        `groups` may be a splitter's clusters, but must not divide a subject.
    survey_weight : array-like, optional
        One weight per subject or, for a table, per row. A pandas series indexed by
        subject id is matched by its index.
    subject_column, weight_column : str or int, optional
        Names or positions of a table's columns that are not features.
    feature_names, n_features : optional
        What `fit` saw. Giving either means that X is being scored, not fitted.

    Returns
    -------
    Replicates
        Shares no memory with X. Subjects without a usable row have count and weight 0.
    """
    if feature_names is not None:
        n_features = len(feature_names)
    if not (is_frame(X) or isinstance(X, list | tuple)):
        X = as_array(X)

    if is_subject_list(X):
        rows, sizes, names = flatten_list(X, feature_names, n_features)
    elif isinstance(X, np.ndarray) and X.ndim > 2:
        (rows, sizes), names = flatten_array(X, n_features), None
    else:
        keys = {"subject_column": subject_column, "weight_column": weight_column}
        return _read_table(X, groups, survey_weight, keys, feature_names, n_features)

    if n_features is None and not (subject_column is None and weight_column is None):
        raise ValueError(
            "subject_column and weight_column apply to a long table, but X is already split by "
            "subject. Set them to None, and pass any weights as survey_weight."
        )
    subject_ids = np.arange(len(sizes))
    if groups is not None:
        _, distinct = number_subjects(read_vector(groups, "groups"), sizes > 0)
        subject_ids = distinct if len(distinct) == len(sizes) else subject_ids
    labels = list(range(rows.shape[1]) if names is None else names)
    usable = _usable_rows(rows, labels, fitting=n_features is None)
    counts = np.bincount(np.repeat(np.arange(len(sizes)), sizes)[usable], minlength=len(sizes))
    weights = None
    if survey_weight is not None:
        weights = read_weights(survey_weight)
        if len(weights) != len(counts):
            raise ValueError(
                f"survey_weight has {len(weights)} entries, but needs one for each of the "
                f"{len(counts)} subjects."
            )
        weights = check_weights(weights, counts, subject_ids)
    return Replicates(rows[usable], counts, weights, subject_ids, names)


def read_points(
    X: Any,
    *,
    feature_names: np.ndarray | None,
    n_features: int,
    ignore_columns: Sequence[str | int | None] = (),
) -> Floats:
    """Validate points x, and return them as a new (n, d) array in the order of the fit.

    `ignore_columns` lists the id and weight columns, which X may or may not have.
    """
    columns = split_table(X)
    keys = [key for key in ignore_columns if key is not None]
    if len(columns) != n_features + len(keys):
        keys = [key for key in keys if not is_position(key)]
    ignored = [_find_column(columns, key) for key in keys]
    features = [column for column in columns if column not in ignored]
    features = match_features(features, feature_names, n_features)
    points = to_matrix(features)
    if np.isnan(points).any():
        raise ValueError(
            f"X contains NaN in {_columns_with_gaps(points, [c.label for c in features])}. "
            "A point needs a value for every feature: drop or complete those rows."
        )
    require_moderate(points, [column.label for column in features])
    return points


def require_moderate(values: Floats, labels: list[Any]) -> None:
    """Refuse numbers that would overflow in the models."""
    for label, size in zip(labels, np.abs(values).max(axis=0, initial=0), strict=True):
        if size > _LARGEST:
            raise ValueError(
                f"Column {label!r} holds a value of size {size:.3g}, but at most {_LARGEST:g} is "
                "supported. If it is a code for missing values, use NaN; otherwise change units."
            )


def _read_table(
    X: Any,
    groups: Any,
    survey_weight: Any,
    keys: dict[str, str | int | None],
    feature_names: np.ndarray | None,
    n_features: int | None,
) -> Replicates:
    features, ids, weight_cells = _assign_columns(split_table(X), keys, n_features, groups)
    features = match_features(features, feature_names, n_features)
    rows, labels = to_matrix(features), [column.label for column in features]
    has_data = np.isfinite(rows).sum(axis=1) > 0

    grouped = ids is not None or groups is not None
    if grouped:
        row_subjects, subject_ids = number_subjects(ids or read_vector(groups, "groups"), has_data)
        if ids is not None and groups is not None:
            _require_whole_subjects(groups, row_subjects, has_data)
    elif np.isnan(rows[has_data]).any():
        raise ValueError(
            f"X contains NaN in {_columns_with_gaps(rows[has_data], labels)}. Drop those rows, "
            "or identify the subjects with subject_column or groups: incomplete replicates "
            "are then left out."
        )
    else:
        row_subjects, subject_ids = np.arange(len(rows)), np.arange(len(rows))

    usable = np.flatnonzero(_usable_rows(rows, labels, fitting=n_features is None))
    usable = usable[np.argsort(row_subjects[usable], kind="stable")]
    counts = np.bincount(row_subjects[usable], minlength=len(subject_ids))
    replicates = Replicates(
        rows[usable], counts, None, subject_ids, names_of(features), row_subjects, grouped
    )

    if weight_cells is not None and survey_weight is not None:
        raise ValueError("Weights came both from weight_column and survey_weight. Give only one.")
    if weight_cells is not None:
        weights = to_numbers(weight_cells, f"weight column {weight_cells.label!r}")
    elif survey_weight is not None:
        weights = read_weights(survey_weight)
    else:
        return replicates
    if len(weights) == len(rows):
        weights = weights_from_rows(weights[usable], row_subjects[usable], subject_ids)
    elif len(weights) == len(subject_ids):
        weights = align_weights(weights, survey_weight, subject_ids)
    else:
        raise ValueError(
            f"survey_weight has {len(weights)} entries, but needs one per row ({len(rows)}) or "
            f"one per subject ({len(subject_ids)})."
        )
    return replace(replicates, weights=check_weights(weights, counts, subject_ids))


def _assign_columns(
    columns: list[Column], keys: dict[str, str | int | None], n_features: int | None, groups: Any
) -> tuple[list[Column], Column | None, Column | None]:
    """Split a table into its features, its id column and its weight column."""
    given = {role: key for role, key in keys.items() if key is not None}
    optional = []
    if n_features is not None:
        optional = ["weight_column"] + ["subject_column"] * (groups is not None)
        # Positions refer to the table of the fit, so they shift when a column is absent.
        full_width = n_features + len(given)
        absent = [role for role in optional if role in given][: max(0, full_width - len(columns))]
        positions = {role: int(key) % full_width for role, key in given.items() if is_position(key)}
        for role in absent:
            if (gap := positions.pop(role, None)) is not None:
                del given[role]
                positions = {other: at - (at > gap) for other, at in positions.items()}
                given.update(positions)

    found = {role: _find_column(columns, key) for role, key in given.items()}
    for role, column in found.items():
        if column is None and role not in optional:
            if names_of(columns) is None:
                remedy = f"Its {len(columns)} columns have no names: give a position, or a frame."
            else:
                remedy = f"Its columns are {[column.label for column in columns]}."
            raise ValueError(f"{role}={keys[role]!r} is not a column of X. {remedy}")
    ids, weights = found.get("subject_column"), found.get("weight_column")
    if ids is not None and ids is weights:
        raise ValueError("subject_column and weight_column must be different columns.")
    features = [column for column in columns if column not in (ids, weights)]
    if not features:
        raise ValueError("X has no feature columns besides subject_column and weight_column.")
    return features, ids, weights


def _find_column(columns: list[Column], key: str | int) -> Column | None:
    if not (isinstance(key, str) or is_position(key)):
        raise TypeError(f"A column is given by its name or its position, not by {key!r}.")
    for column in columns:
        if column.label == key:
            return column
    if not isinstance(key, str) and -len(columns) <= key < len(columns):
        return columns[key]
    return None


def _require_whole_subjects(
    groups: Any, row_subjects: Integers, has_data: NDArray[np.bool_]
) -> None:
    """Accept the `groups` that metadata routing sends along with a subject column."""
    row_groups = number_subjects(read_vector(groups, "groups"), has_data)[0][has_data]
    subject_groups = np.empty(len(row_subjects), dtype=np.intp)
    subject_groups[row_subjects[has_data]] = row_groups
    if (subject_groups[row_subjects[has_data]] != row_groups).any():
        raise ValueError(
            "groups and subject_column disagree: a subject's rows fall in several groups. "
            "Give only one of them."
        )


def _usable_rows(rows: Floats, labels: list[Any], *, fitting: bool) -> np.ndarray:
    missing = np.isnan(rows)
    usable = missing.sum(axis=1) == 0
    if fitting and not usable.any():
        raise ValueError(
            f"X has no complete row: there is NaN in {_columns_with_gaps(rows, labels)}. "
            "Drop the columns that are mostly empty."
        )
    if (partial := ~usable & ~missing.all(axis=1)).any():
        warn(
            f"Left out {partial.sum()} of {partial.sum() + usable.sum()} replicates because some "
            f"of their values are missing, in {_columns_with_gaps(rows[partial], labels)}. "
            "To keep them, complete or drop those columns."
        )
    return usable


def _columns_with_gaps(rows: Floats, labels: list[Any]) -> str:
    gaps = np.isnan(rows).sum(axis=0)
    return ", ".join(f"column {labels[at]!r} ({gaps[at]} missing)" for at in np.flatnonzero(gaps))
