"""The sampling error of the covariates' mix, beyond what the fit's tilts carry.

The tilts give the design's error of the mean of every term in the model, which is all that a
feature's distribution depends on. A function of the covariates themselves needs more: the mean
supplement of older women rests on those few women. A Bayesian bootstrap of the patterns supplies
that part. What it would add to the terms' means is taken out again, so nothing counts twice.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._results.population import Population
from ..._typing import Floats, Integers

_MOST_FACTORS = 1024  # more patterns share them at random. A standard error then errs by 2%
_LEAST_SPREAD = 1e-8  # relative, below which a direction of the terms repeats the others


@dataclass(frozen=True, eq=False)
class MixError:
    """Of the whole population, so that all its subgroups see the same draws."""

    population: Population
    basis: Floats  # (patterns, terms)
    n_draws: int

    def factors(self, draws: Integers, patterns: Integers) -> Floats:
        """Of these patterns' shares: (draws, patterns), positive and with mean 1."""
        slots, deviations = self._random
        return 1 + deviations[draws][:, slots[patterns]] * self._sds[patterns]

    @cached_property
    def tilts(self) -> Floats:
        """The regression of the factors on the terms: (draws, terms)."""
        (slots, deviations), weighted = self._random, self.basis.T * self.population.shares
        totals = np.array([np.bincount(slots, term * self._sds) for term in weighted])
        inverse = np.linalg.pinv(weighted @ self.basis, _LEAST_SPREAD, hermitian=True)
        return deviations @ totals.T @ inverse

    @cached_property
    def _sds(self) -> Floats:
        return 1 / np.sqrt(np.maximum(self.population.counts, 1))

    @cached_property
    def _random(self) -> tuple[Integers, Floats]:
        """Each pattern's column of the deviations, which have mean 0 and SD 1 over the draws."""
        rng = np.random.default_rng(0)
        slots = rng.permutation(len(self.basis)) % _MOST_FACTORS
        exponentials = rng.exponential(size=(self.n_draws, slots.max() + 1))
        return slots, exponentials / exponentials.mean(axis=0) - 1
