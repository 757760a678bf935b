"""A rough first look at the data. It sets the scale and the support, and starts the chains."""

import os
from dataclasses import dataclass, replace

import numpy as np

from .._replicates.container import Replicates
from .._typing import Floats
from .scale import CORE, Scale

K = lambda n, v: float(os.environ.get(n, v))
_TAIL = 0.002  # the share of subjects on each side of the core
_PROBES = np.array([0, _TAIL, 0.02, 0.16, 0.5, 0.84, 0.98, 1 - _TAIL, 1])
_STRAIGHT = 1e3  # a width, in SDs, that makes the warp a straight line
_LEAST_RELIABILITY = 0.1


@dataclass(frozen=True, eq=False)
class Pilot:
    """`data` and `resolution` are in working units."""

    data: Replicates
    resolution: Floats
    scale: Scale
    u: Floats  # (n, d): subject means, shrunk to about the spread of the true values
    reliability: Floats  # (d,): the share of the subject means' variance that is signal


def robust_spread(values: Floats) -> Floats:
    """Half the central 68% range of each column, or the SD where ties make that tiny."""
    low, high = np.quantile(values, [0.16, 0.84], axis=0)
    clipped = np.clip(values, *np.quantile(values, [0.01, 0.99], axis=0)).std(axis=0)
    spread = np.maximum((high - low) / 2, 0.1 * clipped)
    return np.where(spread > 1e-9 * values.std(axis=0), spread, values.std(axis=0))


def to_working_units(values: Floats, unit: Floats) -> Floats:
    """Divide by the unit and keep 28 bits of it.

    A chain amplifies the last bit of its data, so without the rounding a seeded fit in grams
    would differ, by Monte Carlo error, from the same fit in milligrams.
    """
    return np.round(np.clip(values / unit, -1e60, 1e60) * 2.0**28) / 2.0**28


def make_pilot(
    data: Replicates, unit: Floats, resolution: Floats, bounds: Floats, atom_width: float = 1
) -> Pilot:
    """`bounds` (d, 2) is in the user's units, with NaN for a bound to take from the data."""
    low, high = to_working_units(bounds.T, unit)
    non_negative = data.values.min(axis=0) >= 0
    means = np.fmin(np.fmax(data.means(), low), high)
    centre, width = np.transpose([_choose_warp(column) for column in means.T])
    warped = np.arcsinh((means - centre) / width)

    rows = data.with_values(np.arcsinh((data.values - centre) / width))
    noise = within_variance(rows) * np.mean(1 / data.counts)
    signal = 1 - noise / np.maximum(rows.means().var(axis=0), 1e-300)
    reliability = np.clip(signal, _LEAST_RELIABILITY, 1)
    shrunk = warped.mean(axis=0) + (warped - warped.mean(axis=0)) * reliability**0.45
    for _ in range(5):  # shrinking on a curved scale moves the mean of x, so move it back
        gap = np.mean((means - centre) / width - np.sinh(shrunk), axis=0)
        shrunk += gap / np.cosh(shrunk).mean(axis=0)

    first, last = np.quantile(shrunk, [_TAIL, 1 - _TAIL], axis=0)
    # A small sample's extremes fall short of the core's ends.
    least = np.maximum(2.5 * shrunk.std(axis=0), 0.05 / width)
    first = np.fmax(
        np.minimum(first, shrunk.mean(axis=0) - least), np.arcsinh((low - centre) / width)
    )
    last = np.fmin(
        np.maximum(last, shrunk.mean(axis=0) + least), np.arcsinh((high - centre) / width)
    )
    floor = np.where(non_negative & np.isnan(low), np.arcsinh(-centre / width), -np.inf)
    first = np.maximum(first, floor)
    gain = 2 * CORE / (last - first)
    shift = -CORE - gain * first

    blur = _finest_detail(data, signal, gain * shrunk.std(axis=0)) * min(atom_width, 1)
    seen = shift + gain * warped
    wanted = np.array([np.minimum(seen.min(axis=0) - 1, -5), np.maximum(seen.max(axis=0) + 1, 5)])
    scale = Scale(unit, centre, width, shift, gain, bounds, wanted.T, blur)
    default = scale.to_x(wanted)
    default[0] = np.where(non_negative, np.maximum(default[0], 0), default[0])
    chosen = np.where(np.isnan(bounds.T), default, [low, high])
    # Further out than this the atoms leave no mass to speak of, whatever the bounds.
    reach = np.clip(scale.to_u(chosen), np.minimum(wanted[0], -8), np.maximum(wanted[1], 8))
    scale = replace(
        scale, bounds=np.where(np.isnan(bounds), (default * unit).T, bounds), reach=reach.T
    )
    return Pilot(data, resolution, scale, shift + gain * shrunk, reliability)


def within_residuals(data: Replicates) -> Floats:
    """Deviations from the subject means, rescaled to the variance of one replicate's error."""
    counts = data.counts[data.owners]
    deviations = (data.values - data.means()[data.owners])[counts > 1]
    return deviations * np.sqrt(counts[counts > 1] / (counts[counts > 1] - 1))[:, None]


def within_variance(data: Replicates) -> Floats:
    residuals = within_residuals(data)
    return np.sum(residuals**2, axis=0) / max(len(residuals), 1)


def _finest_detail(data: Replicates, reliability: Floats, spread: Floats) -> Floats:
    """About the doubt that is left in one subject's true value, as an SD in u.

    Bumps narrower than that leave almost no trace in the replicates. If allowed, they are
    fitted to the error model's small faults, and give wrong percentiles that look precise.
    """
    doubt = np.clip(1 - reliability, 0, 1)
    error = doubt * np.sqrt(2 / data.n_subjects + 2 / max(len(data.values) - data.n_subjects, 1))
    # The blur also limits the whole spread from below, so it shrinks when that is uncertain.
    sure = np.clip(reliability - 2.5 * error, 0, 1) / np.maximum(reliability, _LEAST_RELIABILITY)
    return np.hypot(
        K("BL", 1) * np.minimum(np.sqrt(doubt), K("BM", 0.65)) * np.sqrt(sure) * spread, 0.1
    )


def _choose_warp(means: Floats) -> tuple[float, float]:
    """The gentlest asinh(x - centre) / width that pulls long tails in to about a normal's."""
    probes = np.quantile(means, _PROBES)
    median, spread = probes[4], (probes[5] - probes[3]) / 2
    if not spread > 1e-3 * means.std():
        return median, _STRAIGHT
    offsets, widths = np.meshgrid(np.linspace(-8, 8, 129), np.geomspace(0.05, 20, 25))
    offsets, widths = np.append(0, offsets), np.append(_STRAIGHT, widths)
    standard = ((probes - median) / spread - offsets[:, None]) / widths[:, None]
    warped = np.arcsinh(standard)
    reach = np.abs(warped - warped[:, [4]]) / ((warped[:, [5]] - warped[:, [3]]) / 2)
    cost = np.sum(np.maximum(reach[:, [1, -2]] - CORE, 0) ** 2, axis=1)
    cost += 0.1 * np.sum(np.maximum(reach[:, [0, -1]] - 5, 0) ** 2, axis=1)
    cost += 0.5 * np.var(np.log(np.hypot(1, standard[:, 2:-2])), axis=1)
    best = np.argmin(cost)
    return median + offsets[best] * spread, widths[best] * spread
