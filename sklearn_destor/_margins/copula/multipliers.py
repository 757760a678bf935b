"""Random reweightings of the sample, shared by all that is estimated from it.

A sum over subjects varies between samples as it does between these reweightings. PSUs move as
one, against the others of their stratum. Without a design, each subject is a PSU.
"""

import numpy as np
from scipy import sparse

from ..._data.container import Design
from ..._typing import Floats, Integers

# More PSUs share multipliers, with random signs. A standard error then errs by 2% of itself.
_MOST_MULTIPLIERS = 1024


class Multipliers:
    def __init__(
        self, design: Design | None, n_subjects: int, n_draws: int, rng: np.random.Generator
    ) -> None:
        design = design or Design(np.arange(n_subjects), np.zeros(n_subjects, dtype=np.intp))
        sizes = np.bincount(design.strata)[design.strata]
        factors, slots = np.sqrt(sizes / np.maximum(sizes - 1, 1)), np.arange(len(sizes))
        if len(slots) > _MOST_MULTIPLIERS:
            fixed = np.random.default_rng(0)  # so that it adds no Monte Carlo error
            factors, slots = factors * fixed.choice([-1, 1], len(slots)), slots % _MOST_MULTIPLIERS
        self._totals = gathering(slots[design.psus], factors[design.psus], slots.max() + 1)
        n_strata = design.strata.max() + 1
        self._means = gathering(design.strata[design.psus], 1 / sizes[design.psus], n_strata)
        self._spreading = sparse.csr_array((factors, (slots, design.strata)))
        self._normals = rng.standard_normal((n_draws, slots.max() + 1))
        self._normals -= self._normals.mean(axis=0)

    def totals(self, terms: Floats) -> Floats:
        """From the subjects' (n, k) terms to independent parts of their sum's sampling error."""
        return self._totals @ terms - self._spreading @ (self._means @ terms)

    def through(self, weighting: sparse.sparray, terms: Floats) -> Floats:
        """As `totals(weighting @ terms)`, without an array for every subject."""
        means = (self._means @ weighting) @ terms
        return (self._totals @ weighting) @ terms - self._spreading @ means

    def errors(self, totals: Floats) -> Floats:
        """(draws, k), with mean 0."""
        return self._normals @ totals


def gathering(groups: Integers, weights: Floats, n_groups: int) -> sparse.csc_array:
    """The (groups, n) matrix that adds up weighted items within their groups."""
    return sparse.csc_array(
        (weights, groups, np.arange(len(groups) + 1)), shape=(n_groups, len(groups))
    )
