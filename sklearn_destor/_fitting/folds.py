"""Notices what makes held-out scores mislead: subjects cut in two, and rescaled data."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from .._replicates.container import Replicates

CUT_MESSAGE = (
    "Many of these subjects had their other rows in the training data, so the score is not that "
    "of held-out subjects. To cross-validate a long table, pass cv=GroupKFold() and groups=ids."
)
RESCALED_MESSAGE = (
    "The training data look rescaled, as by StandardScaler. The score is a log density in those "
    "units, with no Jacobian, so it cannot be compared with scores under another scaler or none. "
    "DensityDeconvolver needs no scaler."
)


def incomplete_subjects(data: Replicates, full_count: int) -> NDArray[np.uint64]:
    """Hashed ids of a table's subjects with fewer than `full_count` rows."""
    if data.row_subjects is None or not data.grouped:
        return np.empty(0, dtype=np.uint64)
    ids = data.subject_ids[data.counts < full_count]
    digests = b"".join(hashlib.blake2b(str(i).encode(), digest_size=8).digest() for i in ids)
    return np.frombuffer(digests, dtype="<u8").astype(np.uint64)


def looks_cut(data: Replicates, incomplete_in_fit: NDArray[np.uint64], full_count: int) -> bool:
    """Unrelated tables may reuse ids, but seldom for subjects that are incomplete in both."""
    if not len(incomplete_in_fit):
        return False
    shared = np.isin(incomplete_subjects(data, full_count), incomplete_in_fit)
    return bool(shared.sum() > 0.5 * data.n_subjects)


def looks_rescaled(data: Replicates) -> bool:
    """Every column has an SD of exactly 1, or a single largest magnitude of exactly 1."""
    sizes = np.abs(data.values)
    if not np.all((sizes.max(axis=0) > 0.5) & (sizes.max(axis=0) < 1e12)):
        return False
    has_unit_sd = np.abs(data.values.std(axis=0) - 1) < 1e-6
    peaks_at_one = (np.abs(sizes.max(axis=0) - 1) < 1e-9) & ((sizes > 1 - 1e-9).sum(axis=0) == 1)
    return bool(has_unit_sd.all() or peaks_at_one.all())
