"""The distinct combinations of covariates among the subjects."""

import numpy as np

from ..._posterior.population import Population, Traits
from ..._replicates.weighting import weighted_quantile
from ..._typing import Floats, Integers
from .covariates import Covariates, even_places
from .days import level_codes

_MOST_VALUES = 128  # of a number; more are binned, so that subjects share their densities


def find_population(
    covariates: Covariates, traits: Traits, weights: Floats
) -> tuple[Population, Integers]:
    """The distinct patterns of covariates, and each subject's."""
    patterns = np.zeros(len(weights), dtype=np.intp)
    codes = {}
    for key, trait in traits.items():
        if key in covariates.levels:
            codes[key] = level_codes(trait, covariates.levels[key], f"Covariate {key!r}")
        else:
            codes[key] = _bins(trait, weights)
        patterns = np.unique(patterns * (codes[key].max() + 1) + codes[key], return_inverse=True)[1]
    first = np.unique(patterns, return_index=True)[1]
    values, spans = {key: trait[first] for key, trait in traits.items()}, {}
    for key in covariates.anchors:
        order = np.argsort(traits[key])
        starts = np.flatnonzero(np.diff(codes[key][order], prepend=-1))
        ends = traits[key][order][[starts, np.append(starts[1:], len(order)) - 1]].T
        means = np.bincount(codes[key], traits[key]) / np.bincount(codes[key])
        values[key], spans[key] = (
            np.clip(means, *ends.T)[codes[key][first]],
            ends[codes[key][first]],
        )
    shares = np.bincount(patterns, weights) / weights.sum()
    return Population(values, np.bincount(patterns), shares, spans), patterns


def _bins(values: Floats, weights: Floats) -> Integers:
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= _MOST_VALUES:
        return codes
    edges = weighted_quantile(values, even_places(_MOST_VALUES + 1)[1][1:-1], weights)
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
