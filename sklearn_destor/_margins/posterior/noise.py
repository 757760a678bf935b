"""Simulates one feature's replicates from its true values, under one draw.

x alone does not say how much a person varies, or how often they eat a food. So each person takes
after a simulated *donor* with nearly the same x, whose days are then scaled to that x exactly.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Floats, Integers
from ..model.errors.family import Replicated
from .groups import Groups
from .margin import Margin

_DONORS, _FEWEST_IN_GROUP = 2048, 192
_NEAREST = 8  # donors, of whom one is picked at random
_NODES = 128
_SIZE_BINS = 16  # of donors, for the typical person at each x


class Days(NamedTuple):
    """The rows to simulate."""

    owners: Integers
    kinds: Integers
    scores: Floats  # standard normal, from the errors' copula
    sds: Floats | None = None  # of known errors, in the user's units


class _People(NamedTuple):
    x: Floats  # as g
    u: Floats
    layers: Integers
    habits: Floats  # of eating a food

    def take(self, chosen: Integers) -> "_People":
        return _People(self.x[chosen], self.u[chosen], self.layers[chosen], self.habits[chosen])


def simulate_cells(
    margin: Margin, x: Floats, groups: Groups, days: Days, rng: np.random.Generator
) -> Floats:
    """`groups` has a member for each of the (n,) true values."""
    form, parameters, scale = margin.form, margin.parameters, margin.form.scale
    g = scale.to_g(x)
    eaten, g = np.isfinite(g)[days.owners], np.where(np.isfinite(g), g, 0)
    people = _people_at(margin, g, groups, rng).take(days.owners)
    rows = Replicated(people.u, people.layers, days.kinds, days.scores, days.sds)
    w = scale.to_w(form.errors.simulate(parameters, rows, rng) + (g[days.owners] - people.x))
    if form.eating:
        chances = form.eating.chances(
            people.habits + form.eating.day_effects(parameters)[0, days.kinds]
        )
        eaten &= rng.random(len(eaten)) < chances
    return np.where(eaten, np.where(w <= scale.least, scale.low / 2 * form.is_food, w), 0)


def noise_sds(margin: Margin, x: Floats, groups: Groups, draws: Integers) -> Floats:
    """Of a replicate, or of its log, for the typical person at each x: (draws, n)."""
    form, g, chosen = margin.form, margin.form.scale.to_g(x), margin.take(draws)
    u = form.warp.to_u(g)
    if form.is_food or not form.errors.node_is_mean:
        donors = _donors(margin.at_mode(), groups, groups.shares, np.random.default_rng(0))[0]
        donors = donors.take(np.argsort(donors.x))
        sizes, nodes = (
            [part.mean() for part in np.array_split(values, _SIZE_BINS)]
            for values in (donors.x, form.warp.to_g(donors.u))
        )
        u = form.warp.to_u(np.interp(g, sizes, nodes))
    layers = groups.shares @ form.errors.layer_shares(chosen.parameters, groups.basis)
    variances = (layers[:, None] @ form.errors.noise_variances(chosen.parameters, u))[:, 0]
    return np.sqrt(variances) * (1 if form.scale.is_log else form.scale.unit)


def _people_at(margin: Margin, g: Floats, groups: Groups, rng: np.random.Generator) -> _People:
    form, members = margin.form, groups.members
    if form.errors.node_is_mean and not form.is_food:
        layers = _pick(form.errors.layer_shares(margin.parameters, groups.basis)[0], members, rng)
        return _People(g, form.warp.to_u(g), layers, np.zeros(len(g)))
    shares = np.maximum(groups.shares, _FEWEST_IN_GROUP / _DONORS)
    donors, owners = _donors(margin, groups, shares, rng)
    # One search serves all the groups, which are set apart by more than x can differ.
    low, high = donors.x.min(), donors.x.max()
    keys = donors.x + (high - low + 1) * owners
    order = np.argsort(keys)
    near = np.searchsorted(keys[order], np.clip(g, low, high) + (high - low + 1) * members)
    near += rng.integers(-_NEAREST // 2, _NEAREST // 2, len(g))
    ends = np.searchsorted(owners, np.arange(len(shares) + 1))
    return donors.take(order[np.clip(near, ends[members], ends[members + 1] - 1)])


def _donors(
    margin: Margin, groups: Groups, shares: Floats, rng: np.random.Generator
) -> tuple[_People, Integers]:
    """People who ever eat the feature, and the group of each, in rising order."""
    form, parameters, edges = margin.form, margin.parameters, margin.form.even_edges(_NODES)
    owners = np.repeat(np.arange(len(shares)), np.ceil(_DONORS * shares).astype(np.intp))
    fractions = rng.random(len(owners))
    nodes = _pick(margin.at_nodes(groups.basis, (edges[1:] + edges[:-1]) / 2)[1][0], owners, rng)
    layers = _pick(form.errors.layer_shares(parameters, groups.basis)[0], owners, rng)
    u, means = (
        edges[nodes] + fractions * (edges[1] - edges[0]),
        form.errors.true_values(parameters, edges)[0],
    )
    x = means[layers, nodes] + fractions * np.diff(means)[layers, nodes]
    habits: Floats = np.zeros(len(x))
    if form.eating:
        level, log_spread, chance = (
            (groups.basis @ parameters[name][0])[owners]
            for name in ("level", "log_spread", "chance")
        )
        z = (form.density.positions(parameters, u[None])[0] - level) * np.exp(-log_spread)
        habits = form.eating.habits(parameters, z, chance, rng.standard_normal((1, len(x), 1)))[
            0, :, 0
        ]
        x = (
            x
            + form.eating.log_frequency(
                parameters, form.errors.day_shifts(parameters), habits[None]
            )[0]
        )
    return _People(x, u, layers, habits), owners


def _pick(chances: Floats, rows: Integers, rng: np.random.Generator) -> Integers:
    """A random column for each of `rows`."""
    if chances.shape[1] == 1:
        return np.zeros_like(rows)
    picks = np.searchsorted(np.cumsum(chances.ravel()), rows + rng.random(len(rows)))
    return np.clip(picks - rows * chances.shape[1], 0, chances.shape[1] - 1)
