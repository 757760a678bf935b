"""How finely values were recorded, and which replicates agree too well for that."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from .._typing import Floats, Integers
from .container import Replicates

# Readers of SAS transport files turn 0 into 5.4e-79. No unit makes real data this small.
_ZERO_LIMIT = 1e-60


def is_zero(values: Floats) -> NDArray[np.bool_]:
    """Mark zeros, including those that arrive as tiny numbers such as 5.4e-79."""
    return np.abs(values) < _ZERO_LIMIT


def resolution(values: Floats) -> Floats:
    """Return the rounding step of each column of an (N, d) array; 0 if it is continuous.

    The step is the largest that divides nearly all gaps between distinct values, so it
    follows any change of units or origin, and a few stray values do not hide it.
    """
    return np.array([_rounding_step(column) for column in values.T])


def tie_rate(column: Floats, owners: Integers) -> float:
    """Return the chance that two rows of different subjects have the same value."""
    _, codes, frequencies = np.unique(column, return_inverse=True, return_counts=True)
    own_frequencies = np.unique(owners * len(frequencies) + codes, return_counts=True)[1]
    counts = np.bincount(owners)
    ties = frequencies @ frequencies - own_frequencies @ own_frequencies
    return float(ties / max(1, len(column) ** 2 - counts @ counts))


def find_copies(replicates: Replicates) -> NDArray[np.bool_]:
    """Mark rows that repeat the row before them, unless rounding can explain such ties.

    Rows must be sorted within subjects.
    """
    values, owners = replicates.values, replicates.owners
    later = np.flatnonzero(np.diff(owners) == 0) + 1
    copies = np.zeros(len(values), dtype=bool)
    copies[later] = (values[later] == values[later - 1]).all(axis=1)
    if not copies.any():
        return copies

    # Zeros and a shared detection limit tie honestly, however fine the other values are.
    at_floor = np.ones(len(values), dtype=bool)
    for column in values.T:
        lowest = column == column.min()
        at_floor &= is_zero(column) | (lowest & (np.ptp(owners[lowest]) > 0))
    copies &= ~at_floor

    chance = 1.0
    for column, step in zip(values.T, resolution(values), strict=True):
        changes = np.abs(column[later] - column[later - 1])
        rate = max(tie_rate(column, owners), _rate_of_rounding_ties(changes, step))
        chance *= min(1.0, 3 * rate)  # a margin, as quiet subjects tie in all columns at once
    if chance > 0.05 or stats.poisson.sf(copies.sum() - 1, chance * len(later)) > 1e-4:
        copies[:] = False
    return copies


def _rate_of_rounding_ties(changes: Floats, step: float) -> float:
    """Extrapolate to zero from the smallest quarter of the changes between replicates."""
    changes = changes[changes > step / 2]
    if step == 0 or changes.size == 0:
        return 0.0
    steps_in_quarter = float(np.quantile(changes, 0.25, method="lower")) / step
    return 1.0 if steps_in_quarter < 2.5 else 0.25 / (2 * steps_in_quarter)


def _rounding_step(column: Floats) -> float:
    distinct = np.unique(np.where(is_zero(column), 0.0, column))
    gaps = np.diff(distinct)
    gaps = np.sort(gaps[gaps > 16 * np.spacing(np.abs(distinct[1:]))])  # 0.1 + 0.2 is 0.3
    # A handful of values fit some grid by chance; only their recurring shows rounding.
    is_handful = len(gaps) < 6
    if gaps.size == 0 or (is_handful and 2 * len(distinct) > len(column)):
        return 0.0
    if len(gaps) > 40:  # wide gaps would magnify the error of a trial step
        gaps = gaps[np.linspace(0, 0.75 * len(gaps), min(200, len(gaps) * 3 // 4)).astype(int)]

    trials = gaps[len(gaps) // 10] / np.arange(1, 5 if is_handful else 1001)
    multiples = gaps / trials[:, None]
    on_grid = (np.abs(multiples - np.rint(multiples)) < 0.02) & (multiples > 0.5)
    fitting = np.flatnonzero(on_grid.mean(axis=1) >= 0.9)
    if fitting.size == 0:
        return 0.0
    best = fitting[0]
    step = gaps[on_grid[best]].sum() / np.rint(multiples[best, on_grid[best]]).sum()
    # Floating point is itself a grid, which is not rounding in the sense meant here.
    low, high = np.quantile(distinct, [0.25, 0.75])
    is_float_grid = step < max(1e-6 * (high - low), 16 * np.spacing(max(abs(low), abs(high))))
    return 0.0 if is_float_grid else float(step)
