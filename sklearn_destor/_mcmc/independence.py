"""Draws from many small posteriors at once, by the independence Metropolis-Hastings sampler."""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from .._typing import Floats
from .._warnings import ModelFitWarning, warn

_BURN_IN = 4  # draws that are thrown away; the chains start at a proposal, so near their targets
_NUMBERS_AT_ONCE = 200_000  # bounds the memory, and the wait for Ctrl-C
_ENOUGH_TO_JUDGE = 20  # draws, to tell that a chain is stuck
_TOLERATED = 0.01  # the share of subjects whose draws mostly repeat


def sample_independence_chains(
    log_target: Callable[[Floats], Floats],
    centres: Floats,
    factors: Floats,
    freedom: int,
    n_draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Nearly independent draws of each of n subjects' d numbers: (n, d, n_draws).

    `log_target` maps (n, d, m) points to (n, m) log densities, up to a constant for each subject.
    The proposal is an even mixture of t distributions with `freedom` degrees, (components, n, d)
    `centres` and Cholesky `factors` of shape (components, n, d, d).
    """
    n, d = centres.shape[1:]
    thinning = 4 + 2 * d  # proposals are accepted less often in more dimensions
    at_once = max(1, _NUMBERS_AT_ONCE // (n * d * thinning))
    draws = np.empty((n, d, _BURN_IN + n_draws))
    current, current_weight = centres[0].copy(), np.full(n, -np.finfo(float).max)
    for first in range(0, draws.shape[2], at_once):
        n_steps = thinning * min(at_once, draws.shape[2] - first)
        points, log_proposal = _propose(centres, factors, freedom, n_steps, rng)
        weights = log_target(points) - log_proposal
        thresholds = weights + rng.standard_exponential(weights.shape)
        for step in range(n_steps):
            accepted = thresholds[:, step] > current_weight
            np.copyto(current, points[..., step], where=accepted[:, None])
            np.copyto(current_weight, weights[:, step], where=accepted)
            draws[..., first + step // thinning] = current
    return draws[..., _BURN_IN:]


def warn_if_stuck(draws: Floats) -> None:
    """`draws` has shape (n, n_draws, d). A chain that rejects every proposal repeats its draw."""
    if draws.shape[1] < _ENOUGH_TO_JUDGE:
        return
    repeats = (draws[:, 1:] == draws[:, :-1]).all(axis=2) & draws[:, 1:].any(axis=2)
    if (stuck := np.sum(repeats.mean(axis=1) > 0.5)) > _TOLERATED * len(draws):
        warn(
            f"For {stuck} of {len(draws)} subjects most draws repeat the one before, so they say "
            "less than their number suggests. This happens with many features that nearly "
            "determine each other, and with replicates that are very unlikely under the model. "
            "Fit only the features that you need, or take more draws.",
            ModelFitWarning,
        )


def _propose(
    centres: Floats, factors: Floats, freedom: int, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """(n, d, count) points, and their log density up to a constant."""
    n_components, n, d = centres.shape
    standard = rng.standard_normal((n, d, count))
    standard /= np.sqrt(rng.chisquare(freedom, (n, 1, count)) / freedom)
    chosen = rng.integers(n_components, size=(1, n, 1, count))
    points = np.take_along_axis(centres[..., None] + factors @ standard, chosen, axis=0)[0]
    squares = np.sum((np.linalg.inv(factors) @ (points - centres[..., None])) ** 2, axis=2)
    logs = -(freedom + d) / 2 * np.log1p(squares / freedom)
    logs -= np.linalg.slogdet(factors)[1][..., None]
    return points, logs[0] if n_components == 1 else logsumexp(logs, axis=0)
