"""Percentiles of usual intake from a Box-Cox random-effects model.

The model is that of the NCI method for a nutrient eaten daily, without covariates:
``boxcox(w, power) = mean + subject effect + day effect``, both effects normal. It is fitted
by maximum likelihood, one feature at a time. This is not the NCI's own software.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .designs import Floats

POWERS = np.linspace(0, 1, 201)


@dataclass(frozen=True, eq=False)
class BoxCoxFit:
    """One entry per weighting of the subjects."""

    power: Floats
    mean: Floats
    between_variance: Floats
    within_variance: Floats

    def quantiles(self, q: Floats) -> Floats:
        """Quantiles of E[w | subject effect], shaped (weightings, len(q))."""
        nodes, weights = special.roots_hermitenorm(21)
        subject = self.mean[:, None] + np.outer(np.sqrt(self.between_variance), stats.norm.ppf(q))
        day = subject[..., None] + np.sqrt(self.within_variance)[:, None, None] * nodes
        power = self.power[:, None, None]
        # The normal law reaches below the transformation's range; such days count as 0.
        intake = np.where(power * day > -1, special.inv_boxcox(day, power), 0)
        return intake @ weights / weights.sum()

    def simulate(self, size: tuple[int, int], rng: np.random.Generator) -> Floats:
        """(people, days) intakes under the first weighting."""
        people = rng.normal(self.mean[0], np.sqrt(self.between_variance[0]), (size[0], 1))
        days, power = rng.normal(people, np.sqrt(self.within_variance[0]), size), self.power[0]
        return np.where(power * days > -1, special.inv_boxcox(days, power), 0)


def fit_box_cox(values: Floats, shares: Floats) -> BoxCoxFit:
    """Fit positive (n, m) values under each row of `shares`, subject weights that sum to 1."""
    if values.min() <= 0:
        raise ValueError("The Box-Cox transformation needs positive values.")
    m = values.shape[1]
    transformed = special.boxcox(values[..., None], POWERS)
    subject_means = transformed.mean(axis=1)
    mean = shares @ subject_means
    spread = shares @ subject_means**2 - mean**2
    within = shares @ transformed.var(axis=1, ddof=1)
    # Where the subject effects' variance would be negative, its maximum lies at 0.
    within = np.minimum(within, spread + within * (m - 1) / m)
    between = np.maximum(spread - within / m, 0)
    log_jacobian = np.outer(shares @ np.log(values).sum(axis=1), POWERS - 1)
    profile = log_jacobian - ((m - 1) * np.log(within) + np.log(within + m * between)) / 2
    best = np.arange(len(shares)), profile.argmax(axis=1)
    return BoxCoxFit(POWERS[best[1]], mean[best], between[best], within[best])


def fit_two_days(values: Floats) -> BoxCoxFit:
    """Without weights. As in the NCI method, a zero becomes half of the smallest other value."""
    values = np.where(values > 0, values, values[values > 0].min() / 2)
    return fit_box_cox(values, np.full((1, len(values)), 1 / len(values)))


def box_cox_quantiles(replicates: Floats, q: Floats, seed: int, *, n_resamples: int) -> Floats:
    """Estimates, then the ends of 95% bootstrap intervals, shaped (3, len(q), d)."""
    n = len(replicates)
    shares = np.array([np.bincount(rows, minlength=n) for rows in _resamples(n, n_resamples, seed)])
    by_feature = [fit_box_cox(values, shares / n) for values in np.moveaxis(replicates, 2, 0)]
    return _with_interval(np.stack([fit.quantiles(q) for fit in by_feature], axis=-1))


def _resamples(n: int, n_resamples: int, seed: int) -> np.ndarray:
    """Rows of subject indices. The first row is the sample itself."""
    drawn = np.random.default_rng([seed, 2]).integers(n, size=(n_resamples, n))
    return np.vstack([np.arange(n), drawn])


def _with_interval(figures: Floats) -> Floats:
    return np.stack([figures[0], *np.quantile(figures[1:], [0.025, 0.975], axis=0)])
