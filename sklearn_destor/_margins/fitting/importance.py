"""Draws from Laplace's approximation, corrected by importance resampling.

The resampled draws keep their order, so a repeated one looks like a chain that has stayed where
it was. The usual effective sample size and R-hat then apply. The Pareto shape of the largest
weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024) shows whether they can be trusted at all.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import softmax

from ..._sampling.diagnostics import RHAT_LIMIT, effective_sizes, pareto_smoothed, rhats
from ..._settings import Schedule
from ..._typing import Floats
from ..kernels import kernels
from .chains import Draws, Rounds, draws_per_chain
from .mode import Mode
from .priors import LinearPrior
from .proposal import make_proposal

_MOST_PARETO_SHAPE = 0.7  # past it, no feasible number of draws is enough
_LEAST_EFFICIENCY = 0.08  # effective draws per draw, under which chains are quicker
_FIRST_DRAWS_PER_ESS, _FEWEST_DRAWS = 1.75, 400  # fewer would leave the Pareto shape too rough
_MOST_DRAWS = 7  # times the first number
_LEAST_GROWTH, _MOST_GROWTH = 1.25, 2.5
_AT_ONCE = 256  # draws between checks for Ctrl-C


def importance_draws(
    make_likelihood: Callable[[], "kernels.MarginLikelihood"],
    prior: LinearPrior,
    mode: Mode,
    monitor: Callable[[Floats], Floats],
    schedule: Schedule,
    seed: np.random.SeedSequence,
    checkpoint: Callable[[int], None],
) -> Rounds[Draws | None]:
    """None unless the draws pass every check within `max_iter` for each chain."""
    target, n_chains, kept = schedule.target_ess or 0, schedule.n_chains, draws_per_chain(schedule)
    shared, *rngs = map(np.random.default_rng, seed.spawn(1 + n_chains))
    likelihoods = [make_likelihood() for _ in rngs]
    proposal = make_proposal(likelihoods[0], prior, mode)
    thetas, logs = np.empty((n_chains, 0, len(mode.theta))), np.empty((n_chains, 0))

    def extend(chain: int, first: int) -> None:
        for start in range(first, logs.shape[1], _AT_ONCE):
            checkpoint(0)
            part = chain, slice(start, start + _AT_ONCE)
            thetas[part], logs[part] = proposal.draw(len(logs[part]), rngs[chain])
            logs[part] += np.nan_to_num(likelihoods[chain].values(thetas[part]), nan=-np.inf)

    count = max(_FIRST_DRAWS_PER_ESS * target, _FEWEST_DRAWS) / n_chains
    most = min(schedule.max_iter, count * _MOST_DRAWS)
    while (count := math.ceil(count)) <= most:
        done = logs.shape[1]
        thetas = np.pad(thetas, ((0, 0), (0, count - done), (0, 0)))
        logs = np.pad(logs, ((0, 0), (0, count - done)))
        yield [partial(extend, chain, done) for chain in range(n_chains)]
        weights, shape = pareto_smoothed(softmax(logs.ravel()))
        ess = 1 / (weights @ weights)
        if not ess > _LEAST_EFFICIENCY * len(weights):
            break
        if ess >= target and shape < _MOST_PARETO_SHAPE:
            places = (np.arange(n_chains * kept) + shared.random()) / (n_chains * kept)
            chosen = np.searchsorted(np.cumsum(weights)[:-1], places)
            distinct, repeats = np.unique(chosen, return_inverse=True)
            theta = thetas.reshape(len(weights), -1)[distinct]
            monitored = monitor(theta)[repeats].reshape(n_chains, kept, -1)
            ess = effective_sizes(monitored).min()
            if ess >= target and rhats(monitored).max() <= RHAT_LIMIT:
                theta = theta[repeats].reshape(n_chains, kept, -1)
                precision = mode.precision(prior)
                slopes, factor = (
                    (theta.mean(axis=(0, 1)) - theta) @ precision,
                    mode.covariance_root(prior),
                )
                moves = len(distinct) / len(chosen)
                return Draws(theta, slopes, monitored, factor, count, 0, moves)
        count *= np.clip(_LEAST_GROWTH * target / ess, _LEAST_GROWTH, _MOST_GROWTH)
    return None
