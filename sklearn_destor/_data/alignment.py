"""Match a pandas series with the rows or subjects that its index names."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._typing import Floats, Integers
from .._warnings import warn
from .levels import plain_level


def align_rows(vector: Any, X: Any, name: str) -> Any:
    """Return a pandas series or frame in the order of X's rows, if it has X's index.

    Anything else comes back as it is, to be matched by position. An index of 0, 1, 2, ... may
    be labels or a mere default, so beside a shuffle of itself it is refused.
    """
    own = index_of(vector)
    rows = None if own is None else index_of(X)
    if rows is None or len(own) != len(rows) or own.equals(rows):
        return vector
    if own.nlevels != rows.nlevels:
        return vector
    has_default = _is_default(own) or _is_default(rows)
    shared = own.isin(rows)
    if not (shared.all() and rows.isin(own).all()):
        if shared.any() and not has_default:
            warn(
                f"The index of {name} shares only some labels with that of the data, so they were "
                f"matched by position. If that is right, pass {name}.to_numpy()."
            )
        return vector
    if own.tolist() == rows.tolist():  # the same labels in another type
        return vector
    if has_default or not own.is_unique:
        raise ValueError(
            f"{name} has the index of the data in another order, so it is unclear which row each "
            f"entry belongs to. Pass {name}.loc[X.index] to match by label, or {name}.to_numpy() "
            "to match by position."
        )
    return vector.iloc[own.get_indexer(rows)]


def align_subjects(
    weights: Floats, vector: Any, X: Any, row_subjects: Integers, subject_ids: np.ndarray
) -> Floats:
    """Order one weight per subject by the index of the pandas series that they came in.

    The index may hold the ids, as after `groupby`, or a row of X for each subject, as after
    `drop_duplicates`. Without either, weights follow the subjects' first appearance.
    """
    index, rows = index_of(vector), index_of(X)
    if index is None:
        return weights
    subjects = _positions(index, subject_ids)
    if _is_default(index):
        is_unclear = _is_permutation(subjects) and bool((np.diff(subjects) < 0).any())
    elif _is_permutation(subjects):
        return weights[np.argsort(subjects)]
    else:
        if rows is not None and rows.is_unique and rows.nlevels == index.nlevels:
            found = rows.get_indexer(index)
            if _is_permutation(owners := np.where(found < 0, -1, row_subjects[found])):
                return weights[np.argsort(owners)]
        is_unclear = index.name is not None or bool((subjects >= 0).any())
    if is_unclear:
        warn(
            "It is unclear whether the index of survey_weight holds the subject ids, so its "
            "entries were matched to the subjects in order of first appearance. If that is right, "
            "pass survey_weight.to_numpy(); otherwise use weight_column."
        )
    return weights


def require_same_subjects(vector: Any, row_subjects: Integers, subject_ids: np.ndarray) -> None:
    """Refuse a weight per row whose index names the subjects, but not those of X's rows."""
    subjects = _positions(index_of(vector), subject_ids)
    if (subjects >= 0).all() and (subjects != row_subjects).any():
        raise ValueError(
            "The index of survey_weight holds the subject ids in another order than X's rows. "
            "Use weight_column, or pass survey_weight.to_numpy() to match by position."
        )


def index_of(data: Any) -> Any:
    """Return a pandas object's index, or None."""
    return data.index if hasattr(data, "iloc") else None


def _is_default(index: Any) -> bool:
    return index.name is None and np.array_equal(index, np.arange(len(index)))


def _positions(index: Any, subject_ids: np.ndarray) -> Integers:
    """Return the subject that each label names, or -1. An id may be text on one side only."""
    position = {_as_text(subject): at for at, subject in enumerate(subject_ids.tolist())}
    return np.array([position.get(_as_text(label), -1) for label in index.tolist()], dtype=np.intp)


def _as_text(label: Any) -> str:
    return str(plain_level(label))


def _is_permutation(positions: Integers) -> bool:
    return np.array_equal(np.sort(positions), np.arange(len(positions)))
