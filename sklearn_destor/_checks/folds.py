"""Notices what makes held-out scores mislead: cut subjects, lost weights and rescaled data."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binom

from .._data.container import Replicates

_FALSE_ALARM = 1e-3  # the chance that whole subjects like the fitted ones look cut, without ids

_CUT_REMEDY = "To cross-validate a long table, pass cv=GroupKFold() and groups=ids."
CUT_MESSAGE = (
    "Many of these subjects had their other rows in the training data, so the score is not that "
    f"of held-out subjects. {_CUT_REMEDY}"
)
MAYBE_CUT_MESSAGE = (
    "Most of these subjects lack some replicates, as did many in the fit. If they had their other "
    "rows in the training data, the score is not that of held-out subjects; a saved model keeps "
    f"no ids to tell by. {_CUT_REMEDY}"
)
UNWEIGHTED_MESSAGE = (
    "The model was fitted with survey weights, but this score is unweighted. Pass survey_weight= "
    "to score. Searches and cross-validation do so only with metadata routing on and "
    "set_score_request(survey_weight=True); weight_column= always works."
)
RESCALED_MESSAGE = (
    "The training data look rescaled, as by StandardScaler. The score is a log density in those "
    "units, with no Jacobian, so it cannot be compared with scores under another scaler or none. "
    "DensityDeconvolver needs no scaler."
)


def remember_training(data: Replicates) -> dict[str, Any]:
    """What `score_warnings` needs. The hashes in "incomplete_subjects" are never saved."""
    full_count = max(int(data.counts.max()), 2)
    hashes = _incomplete_subjects(data, full_count)
    return {
        "full_count": full_count,
        "incomplete_subjects": hashes,
        "n_incomplete": len(hashes),
        "incomplete_share": len(hashes) / data.n_subjects,
        "rescaled": _looks_rescaled(data),
        "has_error_covariance": data.error_covariance is not None,
        "weighted": data.weights is not None,
    }


def score_warnings(data: Replicates, seen: dict[str, Any]) -> list[str]:
    messages = []
    if seen["n_incomplete"] and (message := _cut_message(data, seen)):
        messages.append(message)
    if seen["rescaled"]:
        messages.append(RESCALED_MESSAGE)
    if seen["weighted"] and data.weights is None:
        messages.append(UNWEIGHTED_MESSAGE)
    return messages


def _incomplete_subjects(data: Replicates, full_count: int) -> NDArray[np.uint64]:
    """Hashed ids of a table's subjects with fewer than `full_count` rows."""
    if data.row_subjects is None or not data.grouped:
        return np.empty(0, dtype=np.uint64)
    ids = data.subject_ids[data.counts < full_count]
    digests = b"".join(hashlib.blake2b(str(i).encode(), digest_size=8).digest() for i in ids)
    return np.frombuffer(digests, dtype="<u8").astype(np.uint64)


def _cut_message(data: Replicates, seen: dict[str, Any]) -> str | None:
    hashes, half = _incomplete_subjects(data, seen["full_count"]), data.n_subjects / 2
    if seen["incomplete_subjects"] is not None:
        # Unrelated tables may reuse ids, but seldom for subjects that are incomplete in both.
        return CUT_MESSAGE if np.isin(hashes, seen["incomplete_subjects"]).sum() > half else None
    # A test fold gets the smaller part of each cut subject, so more of its subjects fall short.
    could_be_shared = min(len(hashes), seen["n_incomplete"]) > half
    chance = binom.sf(len(hashes) - 1, data.n_subjects, seen["incomplete_share"])
    return MAYBE_CUT_MESSAGE if could_be_shared and chance < _FALSE_ALARM else None


def _looks_rescaled(data: Replicates) -> bool:
    """Every column has an SD of exactly 1, or a single largest magnitude of exactly 1."""
    sizes = np.abs(np.nan_to_num(data.values))
    if not np.all((sizes.max(axis=0) > 0.5) & (sizes.max(axis=0) < 1e12)):
        return False
    has_unit_sd = np.abs(np.nanstd(data.values, axis=0) - 1) < 1e-6
    peaks_at_one = (np.abs(sizes.max(axis=0) - 1) < 1e-9) & ((sizes > 1 - 1e-9).sum(axis=0) == 1)
    return bool(has_unit_sd.all() or peaks_at_one.all())
