"""The statistics of one feature's replicates that the model check compares.

None depends on the order of a subject's replicates, which a fit does not keep.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._data.container import Replicates
from ..._data.weighting import effective_size
from ..._mcmc.convergence import PERCENTILES
from ..._typing import Floats, Integers

# The smallest gaps that matter. In the rank correlation it is about 5% of the SD of x, for noise
# like that of recalls; in normal scores it is the way from the 5th percentile to the 6th.
_RANK_GAP, _SHARE_GAP, _SCORE_GAP = 0.04, 0.02, 0.1
RANGE_GAP = 0.02  # of the 5th to 95th percentile, so that trace amounts don't count

_SCORES = ndtri(np.array(PERCENTILES) / 100)
_TAILS, _DENSITIES = ndtr(-np.abs(_SCORES)), np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi)
_SLOPE_WINDOW = 0.25  # in normal scores; the 5th percentile's slope is taken from 3% to 8%
_LEVELS = ndtr(_SCORES + _SLOPE_WINDOW * np.array([[-1], [0], [1]]))
_FEWEST_BEYOND = 5  # subjects past a percentile, for its error to be roughly normal
RANK_CORRELATION = "rank correlation between replicates"
_EATING_DAYS = "no eating day", "one eating day", "two eating days"


class Statistic(NamedTuple):
    kind: str  # the family of tests that it belongs to
    name: str
    value: float
    tested: float  # the figure whose gap must be clear: the value, or a steadier stand-in
    influence: Floats  # (n,): each subject's part of that figure's sampling error
    material_gap: float = 0.0  # that of a moment depends on the fit
    has_units: bool = True
    slope: float = 1.0  # of the value against the tested figure


class FeatureStatistics:
    """Computes the same statistics of the observed data, first, and then of simulated ones.

    They have the subjects, the weights and the missing cells in common.
    """

    def __init__(self, data: Replicates, feature: int, is_episodic: bool) -> None:
        self._rows = np.flatnonzero(~np.isnan(data.values[:, feature]))
        self._owners, self._is_episodic = data.owners[self._rows], is_episodic
        counts = np.bincount(self._owners, minlength=data.n_subjects)
        weights = np.ones(len(counts)) if data.weights is None else data.weights
        self._shares = _normalised(weights * (counts > 0))
        self._repeat_shares = _normalised(weights * (counts > 1))
        self._counts, self._n_pairs = np.maximum(counts, 1), np.maximum(counts * (counts - 1), 1)
        self._has_repeats = effective_size(self._repeat_shares) > 1 + 1e-9
        self._observed_percentiles: dict[str, Floats] = {}

    def of(self, column: Floats) -> list[Statistic]:
        """The mean and the variance of x come first. What the data can't tell is NaN or absent."""
        values = column[self._rows]
        means = self._sums(values) / self._counts
        found = [Statistic("mean", "mean", *_average(means, self._shares))]
        if not self._has_repeats:
            found.append(Statistic("SD", "SD", np.nan, np.nan, np.zeros(len(means))))
            return [*found, *self._percentiles("subjects' means", means, self._shares)]
        scatter = self._sums((values - means[self._owners]) ** 2) / self._n_pairs
        found.append(Statistic("SD", "SD", *self._covariance(means, scatter)))
        found.append(self._rank_correlation(values))
        found += self._percentiles("subjects' means", means, self._shares)
        # The root mean square over a subject's pairs: for two replicates, the absolute difference.
        differences = np.sqrt(2 * self._counts * scatter)
        found += self._percentiles(
            "differences between replicates", differences, self._repeat_shares
        )
        return [*found, *self._eating_days(values)] if self._is_episodic else found

    def _sums(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._owners, values, len(self._counts)), dtype=float)

    def _covariance(self, means: Floats, scatter: Floats) -> tuple[float, float, Floats]:
        """Between two replicates of a subject. `scatter` is the noise's part of a mean's square."""
        shares = self._repeat_shares
        squares = (means - shares @ means) ** 2 / (1 - shares @ shares)
        return _average(squares - scatter, shares)

    def _rank_correlation(self, values: Floats) -> Statistic:
        shares = self._repeat_shares
        ranks = _mid_ranks(values, (shares / self._counts)[self._owners]) - 0.5
        sums, squares = self._sums(ranks), self._sums(ranks**2)
        products, squares = (sums**2 - squares) / self._n_pairs, squares / self._counts
        variance = float(shares @ squares)
        variance = variance if variance > np.finfo(float).eps else np.nan  # all are tied
        value = float(shares @ products) / variance
        # Taking the ranks as fixed overstates the error by a few percent at most.
        influence = shares * (products - value * squares) / variance
        name = RANK_CORRELATION
        return Statistic(name, name, value, value, influence, _RANK_GAP, has_units=False)

    def _percentiles(self, kind: str, values: Floats, shares: Floats) -> Iterator[Statistic]:
        """A percentile can jump, as from zero to a serving, so the share above it is tested."""
        counted = np.flatnonzero(shares)
        if not counted.size:
            return
        order = counted[np.argsort(values[counted])]
        below, at, above = values[order[np.searchsorted(np.cumsum(shares[order]), _LEVELS)]]
        by_score = (above - below) / (2 * _SLOPE_WINDOW)
        gaps = np.maximum(_SCORE_GAP * by_score, RANGE_GAP * (at[-1] - at[0]))
        is_above = 1.0 * (values > self._observed_percentiles.setdefault(kind, at)[:, None])
        tested, slopes = is_above @ shares, by_score / _DENSITIES
        influences = (is_above - tested[:, None]) * shares
        for i in np.flatnonzero(_TAILS * effective_size(shares) >= _FEWEST_BEYOND).tolist():
            name = f"{PERCENTILES[i]}th percentile of {kind}"
            yield Statistic(kind, name, at[i], tested[i], influences[i], gaps[i], slope=slopes[i])

    def _eating_days(self, values: Floats) -> Iterator[Statistic]:
        chances = eating_day_chances(self._sums(1.0 * (values > 0)), self._counts)
        for name, chance in zip(_EATING_DAYS, chances, strict=True):
            share = _average(chance, self._repeat_shares)
            yield Statistic(
                "eating days", f"share with {name}", *share, _SHARE_GAP, has_units=False
            )


def eating_day_chances(n_eating: Floats, n_days: Floats | Integers) -> Floats:
    """That two of a subject's days, picked at random, hold 0, 1 and 2 eating days: (3, ...)."""
    n_other = n_days - n_eating
    pairs = [n_other * (n_other - 1), 2 * n_eating * n_other, n_eating * (n_eating - 1)]
    return np.array(pairs) / np.maximum(n_days * (n_days - 1), 1)


def _mid_ranks(values: Floats, shares: Floats) -> Floats:
    """The share below each value, and half of the share that ties with it."""
    codes = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(codes, shares)
    return (np.cumsum(masses) - masses / 2)[codes]


def _average(terms: Floats, shares: Floats) -> tuple[float, float, Floats]:
    """The weighted mean, as value and as tested figure, and its influences."""
    n = effective_size(shares)
    mean = float(shares @ terms) if n else np.nan
    return mean, mean, shares * (terms - mean) * (np.sqrt(n / (n - 1)) if n > 1 else np.nan)


def _normalised(weights: Floats) -> Floats:
    if not weights.any():
        return weights
    relative = weights / weights.max()
    return relative / relative.sum()
