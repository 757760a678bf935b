"""Cubic B-splines on the atoms' scale, and their smoothness prior."""

import numpy as np
from scipy.interpolate import BSpline

from ..._typing import Floats

_EDGE = 4.0  # in u: past the core, few subjects are left to bend a curve
_ROUGHNESS = 0.05  # prior SD of the change in slope over one unit of u, at smoothness 1
_LEVEL_SD = 1.5  # of the log noise SD: a factor of 20 either way at two SDs


def levelled(u: Floats) -> Floats:
    """Close to u in the core, and levelling off where the data run out."""
    u = np.clip(u, -1e3, 1e3)
    return u / (1 + (u / _EDGE) ** 4) ** 0.25


def spline_basis(u: Floats, n_knots: int) -> Floats:
    """Shape (*u.shape, n_knots + 2)."""
    knots = -_EDGE + _spacing(n_knots) * np.arange(-3, n_knots + 3)
    return BSpline(knots, np.eye(n_knots + 2), 3)(levelled(u))


def kernel_basis(u_nodes: Floats, n_knots: int) -> Floats:
    """The basis at (nodes, d) points, as the kernels want it: (d, coefficients, nodes)."""
    return spline_basis(u_nodes, n_knots).transpose(1, 2, 0)


def coefficient_sites(n_knots: int) -> Floats:
    """The u at which each coefficient weighs most."""
    return np.clip(-_EDGE + _spacing(n_knots) * np.arange(-1, n_knots + 1), -_EDGE, _EDGE)


def spline_precision(n_knots: int, smoothness: float, sd: float, slope_sd: float) -> Floats:
    """A second-order random walk, made proper by priors on the mean level and mean slope.

    `sd` scales the whole prior: 1 for the log of an SD, 2 for the log of a variance.
    """
    size, spacing = n_knots + 2, _spacing(n_knots)
    bends = np.diff(np.eye(size), 2, axis=0) * smoothness / (_ROUGHNESS * spacing**1.5)
    level = np.full(size, 1 / size) / _LEVEL_SD
    centred = (np.arange(size) - (size - 1) / 2) * spacing
    slope = centred / (centred @ centred) / slope_sd
    contrasts = np.vstack([bends, level, slope]) / sd
    return contrasts.T @ contrasts


def _spacing(n_knots: int) -> float:
    return 2 * _EDGE / (n_knots - 1)
