"""Quantities that the user derives from each person's true values and covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from joblib import wrap_non_picklable_objects

from ..._typing import Floats, Integers
from ..interface import ENOUGH_DRAWS, Posterior
from .simulation import MOST_DRAWS, Batch, Quantity, Simulation, is_noisy

_USUAL_LEVEL = 0.95  # a wider interval needs more draws to place its ends
# These figures are unbiased even in a small population, unlike a statistic in general.
_FEWEST_PEOPLE, _PEOPLE_PER_SUBJECT = 2**9, 0.25
_SAMPLED_PEOPLE = 2**11  # the least population from which `sample` takes its people
_FEWEST_BEYOND = 16  # people beyond a quantile
_LEAST_TAIL = 0.001  # of a quantile, so that a large population has that many beyond it
_FINE_SHARE = 0.001  # reports give a share to a tenth of a per cent, so less noise is harmless


def add_quantities(
    posterior: Posterior, known: tuple[Quantity, ...], functions: Mapping[str, Any]
) -> tuple[Quantity, ...]:
    """The known quantities and then the new ones, each of which has been tried."""
    example = f"derive(double=lambda p: 2 * p[{posterior.labels[0]!r}])"
    if not functions:
        raise ValueError(f"derive needs a function for each new quantity, as in {example}.")
    covariates = [] if posterior.population is None else posterior.population.traits
    taken = [*posterior.labels, *covariates, *(quantity.name for quantity in known)]
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name!r} must be a function, as in {example}; got {function!r}.")
        if name in taken:
            raise ValueError(
                f"{name!r} already names a feature, a covariate or a derived quantity. Give the "
                "new quantity a name of its own."
            )
    # The wrapper lets lambdas be pickled.
    new = [Quantity(name, wrap_non_picklable_objects(f)) for name, f in functions.items()]
    simulation = Simulation(posterior, [*known, *new], posterior.at_most(ENOUGH_DRAWS))
    for quantity in new:
        people = simulation.trial()
        people[quantity.name]
        known += (Quantity(*quantity[:2], people.features_read, tuple(people.covariates_read)),)
    return known


def draws_for(posterior: Posterior, level: float) -> Integers:
    """The draws under which to simulate a derived quantity."""
    return posterior.at_most(ENOUGH_DRAWS if level <= _USUAL_LEVEL else MOST_DRAWS)


def derived_figures(
    posterior: Posterior,
    quantities: tuple[Quantity, ...],
    column: int,
    draws: Integers,
    with_mean: bool,
    q: Floats,
    thresholds: Floats,
) -> tuple[Floats, tuple[float, float]]:
    """The mean if it is wanted, the quantiles and the shares at or below, as (draws, figures).

    Also the least and greatest value that anyone had. A figure's noise alone decides the size of
    its populations, so it comes out the same whatever is asked beside it.
    """
    covariates = quantities[column - posterior.n_features].covariates
    simulation, extremes = Simulation(posterior, quantities, draws, covariates), []
    tails = np.minimum(q, 1 - q)
    if np.any(tails < 0.999 * _LEAST_TAIL):  # 1 - q is rounded
        raise ValueError(
            f"{simulation.labels[column]!r} is simulated, so its quantiles must lie between "
            f"{_LEAST_TAIL} and {1 - _LEAST_TAIL}. Ask for less extreme ones."
        )

    def figure(batch: Batch) -> Floats:
        x = np.array([people.column(column) for people in batch])
        x.sort(axis=1)
        extremes.extend([x[:, 0].min(), x[:, -1].max()])
        # Hazen's rule, since each quasi-random person stands for an equal slice of the people.
        fractions, ranks = np.modf(q * x.shape[1] - 0.5)
        low, high = x[:, ranks.astype(np.intp)], x[:, ranks.astype(np.intp) + 1]
        means = [x.mean(axis=1)] if with_mean else []
        shares = [np.mean(x <= threshold, axis=1) for threshold in thresholds]
        return np.column_stack([*means, low + fractions * (high - low), *shares])

    is_share = np.arange(with_mean + len(q) + len(thresholds)) >= with_mean + len(q)
    found, is_open = np.empty((len(draws), len(is_share))), np.ones_like(is_share)
    for size in simulation.sizes(_FEWEST_PEOPLE, _PEOPLE_PER_SUBJECT):
        results = simulation.run(figure, size)
        found[:, is_open] = results[:, is_open]
        if size < simulation.large:
            noise = simulation.noise(figure, results, size)
            is_rough = is_noisy(results, noise) & ~(is_share & (noise < _FINE_SHARE))
            is_rough[int(with_mean) :][: len(q)] |= tails * size < _FEWEST_BEYOND
            if not (is_open := is_open & is_rough).any():
                break
    return found, (min(extremes), max(extremes))


def sample_people(
    posterior: Posterior, quantities: tuple[Quantity, ...], n: int, rng: np.random.Generator
) -> Floats:
    """Independent people, each under a random draw: their features and derived quantities.

    They are taken from whole populations, since a function may read a population's median, say.
    """
    simulation = Simulation(posterior, quantities, posterior.at_most(ENOUGH_DRAWS))
    owners, x = rng.choice(simulation.draws, n), np.empty((n, len(simulation.labels)))
    order = np.argsort(owners, kind="stable")
    draws, starts = np.unique(owners[order], return_index=True)
    for draw, rows in zip(draws[:, None], np.split(order, starts[1:]), strict=True):
        shape = 1, max(len(rows), _SAMPLED_PEOPLE)
        normals = rng.standard_normal((posterior.n_features, *shape))
        shares = posterior.pattern_shares(draw)[0]
        patterns = rng.choice(len(shares), shape, p=shares)
        (people,) = Batch(simulation, draw, patterns, normals.__getitem__)
        x[rows] = people.as_array()[: len(rows)]
    return x
