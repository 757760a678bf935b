"""Simulates one feature's replicates from its true values, under one draw."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..._typing import Floats, Integers
from ..model import eating
from ..model.errors import ErrorCurves, day_shifts, errors_at, normal_errors, wild_gaps
from ..model.form import log_shape
from .groups import Groups
from .margin import Margin

# A food's x does not say how often it is eaten. A person takes the habit of one of the nearest
# of many simulated people.
_CANDIDATES, _NEAREST = 2048, 8
_FINE = 257


class Days(NamedTuple):
    """The rows to simulate."""

    owners: Integers
    kinds: Integers
    scores: Floats  # standard normal, from the errors' copula
    sds: Floats | None = None  # of known errors, in the user's units


def simulate_cells(
    margin: Margin, x: Floats, groups: Groups, days: Days, rng: np.random.Generator
) -> Floats:
    """`groups` has a member for each of the (n,) true values."""
    form, parameters, scale = margin.form, margin.parameters, margin.form.scale
    g, eaten = scale.to_g(x), (x > 0)[days.owners] | (not form.law.is_log)
    if form.is_food:
        habits = _habits_at(margin, g, groups, rng)
        g = g - eating.log_frequency(form, parameters, habits[None])[0]
        effects = eating.day_effects(form, parameters)[0]
        eaten &= rng.random(len(eaten)) < ndtr(habits[days.owners] + effects[days.kinds])
    g = np.where(np.isfinite(g), g, 0)[days.owners]
    errors = ErrorCurves(form, parameters).at(form.warp.to_u(g))
    if days.sds is not None and form.law.is_known:
        errors = normal_errors(days.sds / scale.unit)
    w = scale.to_w(
        g + day_shifts(form, parameters)[0, days.kinds] + errors.gaps(form.law, days.scores)
    )
    if form.law.is_log:
        wild = np.flatnonzero(rng.random(len(w)) < errors.wild_share)
        w[wild] = scale.to_w(g[wild] + wild_gaps(rng.random(len(wild))))
        is_low = (rng.random(len(w)) < errors.low_share) | (w <= scale.low)
        w = np.where(is_low, scale.low / 2 * form.is_food, w)
    return np.where(eaten, w, 0)


def noise_sds(margin: Margin, x: Floats, groups: Groups, draws: Integers) -> Floats:
    form, g = margin.form, margin.form.scale.to_g(x)
    if form.is_food:
        g = typical_amounts(margin.at_mode(), x, groups)
    sd = np.sqrt(errors_at(form, margin.take(draws).parameters, form.warp.to_u(g)[None]).variance)
    return np.broadcast_to(sd, (len(draws), len(x))) * (1 if form.law.is_log else form.scale.unit)


def typical_amounts(margin: Margin, x: Floats, groups: Groups) -> Floats:
    """The g of an eating day's amount, for people with these true values of a food."""
    rng = np.random.default_rng(0)
    basis = groups.basis[rng.choice(len(groups.shares), _CANDIDATES, p=groups.shares)]
    log_x, amounts, _ = _candidates(margin, basis, rng)
    log_x, amounts = (part.reshape(16, -1).mean(axis=1) for part in (log_x, amounts))
    return np.interp(margin.form.scale.to_g(x), log_x, amounts)


def _candidates(
    margin: Margin, basis: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """log x, log amount and habit of people with (1 or all, k) covariates, in order of x."""
    form, parameters = margin.form, margin.parameters
    level, log_spread, chance = (
        basis @ parameters[name][0] for name in ("level", "log_spread", "chance")
    )
    ends = (form.reach[:, None] - level) * np.exp(-log_spread)
    z = np.linspace(ends[0].min(), ends[1].max(), _FINE)
    logs = log_shape(parameters, z[None])[0]
    masses = np.exp(logs - logs.max())
    cdf = np.cumsum(masses) - masses / 2
    low, high = np.interp(ends, z, cdf)
    z = np.interp(low + (high - low) * rng.random(_CANDIDATES), cdf, z)
    v = rng.standard_normal((1, _CANDIDATES, 1))
    habits = eating.habits(parameters, z[None], chance, v)[0, :, 0]
    amounts = form.warp.to_g(level + np.exp(log_spread) * z)
    log_x = amounts + eating.log_frequency(form, parameters, habits[None])[0]
    order = np.argsort(log_x)
    return log_x[order], amounts[order], habits[order]


def _habits_at(margin: Margin, g: Floats, groups: Groups, rng: np.random.Generator) -> Floats:
    result = np.empty(len(g))
    for group, basis in enumerate(groups.basis):
        log_x, _, habits = _candidates(margin, basis[None], rng)
        chosen = groups.members == group
        near = np.searchsorted(log_x, g[chosen]) + rng.integers(
            -_NEAREST // 2, _NEAREST // 2, chosen.sum()
        )
        result[chosen] = habits[np.clip(near, 0, _CANDIDATES - 1)]
    return result
