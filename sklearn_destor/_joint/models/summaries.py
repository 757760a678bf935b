"""Summaries of the population that the data stand for. Scales, priors and starts rest on these.

All are weighted, so that a fit tends to the one without a subject as its weight tends to 0.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._data.container import Replicates
from ..._data.weighting import carries_weight, effective_size, weighted_quantile
from ..._typing import Floats

ONE_SD = 0.16, 0.84  # the quantiles of a normal one SD from its middle
LEAST_RELIABILITY = 0.1  # where it divides: a smaller estimate is mostly sampling error


@dataclass(frozen=True, eq=False)
class Shares:
    """Weights that sum to 1, for summaries along the first axis.

    Very light subjects get 0, since extremes would not heed any other weight.
    """

    values: Floats

    @classmethod
    def of_subjects(cls, data: Replicates) -> "Shares":
        weights = np.ones(data.n_subjects) if data.weights is None else data.weights
        return cls._of(weights * carries_weight(weights))

    @classmethod
    def of_rows(cls, data: Replicates) -> "Shares":
        return cls._of(cls.of_subjects(data).values[data.owners])

    @classmethod
    def of_residuals(cls, data: Replicates) -> "Shares":
        """For `within_residuals`. If only light subjects have repeats, they tell the noise."""
        repeated = data.take(data.counts > 1)
        return cls.of_rows(repeated) if repeated.n_subjects else cls(np.empty(0))

    @classmethod
    def _of(cls, weights: Floats) -> "Shares":
        return cls(weights / weights.sum())

    @property
    def effective_size(self) -> float:
        """Kish's."""
        return effective_size(self.values)

    def counted(self, values: Floats) -> Floats:
        return values[self.values > 0]

    def mean(self, values: Floats) -> Floats:
        return self.values @ values

    def sd(self, values: Floats) -> Floats:
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    def standardise(self, values: Floats) -> Floats:
        return (values - self.mean(values)) / np.maximum(self.sd(values), np.finfo(float).tiny)

    def quantile(self, values: Floats, q: ArrayLike) -> Floats:
        return weighted_quantile(values, q, self.values)


def within_residuals(data: Replicates) -> Floats:
    """Deviations from the subject means, rescaled to the variance of one replicate's error."""
    counts = data.counts[data.owners]
    deviations = (data.values - data.means()[data.owners])[counts > 1]
    return deviations * np.sqrt(counts[counts > 1] / (counts[counts > 1] - 1))[:, None]


def within_variance(data: Replicates) -> Floats:
    """Of each feature; 0 without repeats."""
    return Shares.of_residuals(data).mean(within_residuals(data) ** 2)


def reliability(data: Replicates) -> Floats:
    """The share of the subject means' variance that is signal."""
    shares = Shares.of_subjects(data)
    noise = within_variance(data) * shares.mean(1 / data.counts)
    total = np.maximum(shares.sd(data.means()) ** 2, np.finfo(float).tiny)
    return 1 - np.minimum(noise, total) / total


def is_non_negative(data: Replicates) -> NDArray[np.bool_]:
    return Shares.of_rows(data).counted(data.values).min(axis=0) >= 0
