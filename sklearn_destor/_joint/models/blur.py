"""Chooses the blur: the SD of the finest detail that a feature's density may have.

Bumps narrower than the doubt about one subject's true value leave almost no trace in the
replicates. If allowed, they are fitted to the error model's small faults, and give wrong
percentiles that look precise.
"""

import numpy as np

from ..._data.container import Replicates
from ..._typing import Floats
from .summaries import LEAST_RELIABILITY, Shares, reliability

_FINEST = 0.1  # in u: the kernels' tables cannot follow narrower bumps
_SHARE_OF_DOUBT = 0.9  # just under it, so that detail which the data can show stays
_WIDEST = 0.65  # in SDs of the population: the atoms keep over half of the variance
_SURE_SPREAD, _SURE_FLATNESS = 2.5, 1.5  # standard errors by which each is discounted
_FARTHEST = 3.5  # SDs: an outlier must not hide a flat middle from the kurtosis
_SHARE_OF_ROOM = 0.75  # of the most blur under which the atoms could still be as flat
_LEAST_KEPT = 0.65  # of the blur, however flat, since a noisy kurtosis is weak evidence


def choose_blur(warped: Replicates, sd: Floats, step: Floats) -> Floats:
    """In u, as are the population's `sd` and the rounding `step`."""
    # Bumps narrower than half a step would trace the grid of recorded values.
    rounding = np.minimum(step / 2, _WIDEST * sd)
    return np.maximum(np.hypot(finest_detail(warped) * sd, _FINEST), rounding)


def finest_detail(data: Replicates) -> Floats:
    """About the doubt that is left in one subject's true value, in SDs of the population."""
    shares, means, signal = Shares.of_subjects(data), data.means(), reliability(data)
    n, doubt = shares.effective_size, 1 - signal
    # A blur limits the whole spread from below, so it shrinks when that is uncertain.
    error = doubt * np.sqrt(2 / n + 2 / max(n * float(shares.mean(data.counts - 1.0)), 1))
    sure = np.maximum(signal - _SURE_SPREAD * error, 0)
    signal = np.maximum(signal, LEAST_RELIABILITY)
    detail = np.minimum(_SHARE_OF_DOUBT * np.sqrt(doubt), _WIDEST) * np.sqrt(sure / signal)
    # It also limits how flat or two-humped a density can be: with a share v of the variance
    # left to the atoms, the excess kurtosis is at least -2 v^2. Leave room for what is seen.
    kurtosis = shares.mean(np.clip(shares.standardise(means), -_FARTHEST, _FARTHEST) ** 4) - 3
    kurtosis -= _SURE_FLATNESS * np.sqrt(24 / n)
    needed = np.sqrt(np.clip(-kurtosis / 2, 0, signal**2)) / signal
    return np.clip(_SHARE_OF_ROOM * np.sqrt(1 - needed), _LEAST_KEPT * detail, detail)
