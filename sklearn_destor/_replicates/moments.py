"""Moments of the true values that need no model, only unbiased and independent errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._typing import Floats
from .container import Replicates


@dataclass(frozen=True, eq=False)
class Moments:
    """Moments of x with standard errors: (d, d) for correlations, otherwise (d,).

    `variance` may be negative and `correlation` may pass 1, as both are left
    unclipped. `sd` and `correlation` are NaN where a variance is not positive. All
    but the mean need two subjects with repeats, and `noise_variance` needs one.
    """

    mean: Floats
    mean_se: Floats
    variance: Floats
    variance_se: Floats
    sd: Floats
    sd_se: Floats
    correlation: Floats
    correlation_se: Floats
    noise_variance: Floats


def model_free_moments(replicates: Replicates) -> Moments:
    """Estimate E[x] from subject means, and Cov(x) from products of different replicates.

    A subject counts by its survey weight, whatever its number of replicates.
    Standard errors come from influence functions and treat subjects as independent
    draws: they allow for unequal weights, but not for strata or clusters.

    Replicates are taken as exchangeable, so their order is irrelevant. If the second
    of two runs lower than the first by delta on average, the variance falls short of
    their covariance by (delta / 2)**2: remove such effects first.
    """
    weights = np.ones(replicates.n_subjects) if replicates.weights is None else replicates.weights
    counted = (replicates.counts > 0) & (weights > 0)
    if not counted.any():
        raise ValueError("Moments need at least one subject with data and a positive weight.")
    replicates, weights = replicates.take(counted), weights[counted] / weights.max()

    # Centred and scaled, so that products neither cancel nor overflow.
    origin = np.median(replicates.values, axis=0)
    centred = replicates.values - origin
    unit = np.abs(centred).max(axis=0)
    unit[unit == 0] = 1.0
    centred /= unit
    replicates = replicates.with_values(centred)

    shares, means = weights / weights.sum(), replicates.means()
    mean = shares @ means
    mean_se = np.array([_standard_error(column, shares) for column in means.T])

    d = replicates.n_features
    variance, variance_se, noise_variance = np.full((3, d), np.nan)
    correlation, correlation_se = np.full((2, d, d), np.nan)
    repeated = replicates.counts > 1
    if repeated.any():
        products = _CrossProducts(replicates.take(repeated), weights[repeated])
        noise_variance = products.noise_variance()
        if repeated.sum() > 1:
            variance, variance_se, correlation, correlation_se = _second_moments(products, d)
    sd = np.sqrt(np.where(variance > 0, variance, np.nan))
    return Moments(
        mean=origin + unit * mean,
        mean_se=unit * mean_se,
        variance=unit**2 * variance,
        variance_se=unit**2 * variance_se,
        sd=unit * sd,
        sd_se=unit * variance_se / (2 * sd),
        correlation=correlation,
        correlation_se=correlation_se,
        noise_variance=unit**2 * noise_variance,
    )


class _CrossProducts:
    """Each subject's contribution to Cov(x), one pair of features at a time to save memory."""

    def __init__(self, replicates: Replicates, weights: Floats) -> None:
        means = replicates.means()
        self.shares = weights / weights.sum()
        self._counts, self._owners = replicates.counts, replicates.owners
        self._between = np.ascontiguousarray((means - self.shares @ means).T)
        self._within = np.ascontiguousarray((replicates.values - means[self._owners]).T)

    def terms(self, a: int, b: int) -> Floats:
        """Return the mean of (w_ja - mean_a)(w_kb - mean_b) over j != k, for each subject."""
        # The first divisor is Bessel's correction for the estimated mean, with weights.
        spread = self._between[a] * self._between[b] / _bessel(self.shares)
        return spread - self._scatter(a, b) / (self._counts * (self._counts - 1))

    def noise_variance(self) -> Floats:
        scatter = [self.shares @ self._scatter(a, a) for a in range(len(self._within))]
        return np.array(scatter) / (self.shares @ (self._counts - 1))

    def _scatter(self, a: int, b: int) -> np.ndarray:
        return np.bincount(self._owners, self._within[a] * self._within[b])


def _second_moments(products: _CrossProducts, d: int) -> tuple[Floats, ...]:
    shares = products.shares
    squares = [products.terms(a, a) for a in range(d)]
    variance = np.array([shares @ terms for terms in squares])
    variance_se = np.array([_standard_error(terms, shares) for terms in squares])
    correlation, correlation_se = np.full((2, d, d), np.nan)
    positive = [a for a in range(d) if variance[a] > 0]
    for rank, a in enumerate(positive):
        correlation[a, a], correlation_se[a, a] = 1.0, 0.0
        for b in positive[:rank]:
            terms = products.terms(a, b) / np.sqrt(variance[a] * variance[b])
            value = shares @ terms
            influence = terms - value / 2 * (squares[a] / variance[a] + squares[b] / variance[b])
            correlation[a, b] = correlation[b, a] = value
            correlation_se[a, b] = correlation_se[b, a] = _standard_error(influence, shares)
    return variance, variance_se, correlation, correlation_se


def _standard_error(terms: Floats, shares: Floats) -> float:
    """Return the standard error of the weighted mean `shares @ terms`."""
    deviations = shares * (terms - shares @ terms)
    return float(np.sqrt(deviations @ deviations / _bessel(shares)))


def _bessel(shares: Floats) -> float:
    factor = float(1 - shares @ shares)
    return factor if factor > 0 else np.nan
