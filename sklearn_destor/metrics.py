"""Distances between a known density and an estimate of it."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_scalar

from sklearn_destor._random import RandomStateLike
from sklearn_destor._typing import Floats
from sklearn_destor.distributions import CopulaMixture

__all__ = ["integrated_squared_error", "marginal_integrated_squared_error"]


def integrated_squared_error(
    truth: Any,
    estimate: Any,
    *,
    relative: bool = False,
    draws: int | ArrayLike = 10_000,
    random_state: RandomStateLike = None,
) -> float:
    """Estimate the integral of (f - g)² for a true joint density f and an estimate g.

    The result is the mean of (f - g)² / f over draws from f.

    Parameters
    ----------
    truth, estimate : object or callable
        An object whose ``score_samples`` or ``logpdf`` gives log densities, or a function
        that gives densities, not their logs. Each is called on an (n, n_features) array.
    relative : bool, default=False
        Divide by the integral of f², so that g = 0 scores 1 whatever the units and dimension.
    draws : int or array-like of shape (n, n_features), default=10_000
        How many points to draw with ``truth.rvs``, or points already drawn from f.
    random_state : int, Generator or RandomState, optional
        Passed to ``truth.rvs``. Use the same seed for estimates that you compare.

    Returns
    -------
    float

    Notes
    -----
    Error outside the support of f is not counted, and the result is noisy when g has much
    heavier tails than f. Under a Gaussian copula with an eigenvalue above 2, f² can fail to be
    integrable in a corner of a bounded support; the result then describes the bulk of f.
    """
    if isinstance(draws, Integral):
        check_scalar(draws, "draws", Integral, min_val=2)
        if not hasattr(truth, "rvs"):
            raise TypeError("truth has no rvs method; pass points drawn from it as draws=.")
        draws = np.reshape(truth.rvs(size=draws, random_state=random_state), (int(draws), -1))
    points = check_array(draws, dtype=np.float64, input_name="draws")
    true = _density(truth, points, "truth")
    if not (true > 0).all():
        raise ValueError("The true density is 0 at some of the draws; they must come from it.")
    error = np.mean(true * (_density(estimate, points, "estimate") / true - 1) ** 2)
    return float(error / true.mean() if relative else error)


def marginal_integrated_squared_error(
    truth: Any,
    estimate: Any,
    *,
    feature: int,
    relative: bool = False,
    grid: ArrayLike | None = None,
) -> float:
    """Integrate (f - g)² for one feature's true density f and an estimate g.

    Parameters
    ----------
    truth, estimate : object or callable
        A `CopulaMixture`, a fitted `DensityDeconvolver`, or the density of this feature alone:
        an object with ``score_samples`` (called on a column) or ``logpdf``, or a function
        from a 1-D array to densities, not their logs.
    feature : int
        Index of the feature.
    relative : bool, default=False
        Divide by the integral of f², so that g = 0 scores 1 whatever the units.
    grid : array-like of shape (n_points,), optional
        Increasing points for the trapezoid rule; error beyond them is not counted. Required
        unless `truth` is a `CopulaMixture`, where the default is 2,001 points across its
        support. An infinite bound is replaced by the 1e-9 quantile at that end.

    Returns
    -------
    float
    """
    check_scalar(feature, "feature", Integral, min_val=0)
    grid = _default_grid(truth, feature) if grid is None else np.asarray(grid, dtype=float)
    if grid.ndim != 1 or grid.size < 2 or not np.isfinite(grid).all() or np.diff(grid).min() <= 0:
        raise ValueError("grid must be a 1-D array of two or more finite, increasing points.")
    true = _marginal_density(truth, grid, feature, "truth")
    mass = np.trapezoid(true, grid)
    if abs(mass - 1) > 0.01:
        raise ValueError(
            f"The true density integrates to {mass:.3g} on the grid, not 1. "
            "Pass a grid that covers its support and resolves its peaks."
        )
    error = np.trapezoid((true - _marginal_density(estimate, grid, feature, "estimate")) ** 2, grid)
    return float(error / np.trapezoid(true**2, grid) if relative else error)


def _default_grid(truth: Any, feature: int) -> Floats:
    if not isinstance(truth, CopulaMixture):
        raise TypeError("Pass grid=: the support is known only when truth is a CopulaMixture.")
    extremes, bounds = truth.marginal_ppf([1e-9, 1 - 1e-9], feature), truth.bounds[:, feature]
    start, stop = np.where(np.isfinite(bounds), bounds, extremes)
    return np.linspace(start, stop, 2001)


def _marginal_density(source: Any, grid: Floats, feature: int, name: str) -> Floats:
    if isinstance(source, CopulaMixture):
        return source.marginal_pdf(grid, feature)
    if hasattr(source, "marginal_pdf"):
        return _checked(source.marginal_pdf(grid[:, None], [feature]).value, len(grid), name)
    return _density(source, grid[:, None] if hasattr(source, "score_samples") else grid, name)


def _density(source: Any, points: Floats, name: str) -> Floats:
    if hasattr(source, "score_samples"):
        values = np.exp(source.score_samples(points))
    elif hasattr(source, "logpdf"):
        values = np.exp(source.logpdf(points))
    elif getattr(source, "__name__", None) in ("score_samples", "logpdf"):
        raise TypeError(f"{name} returns log densities; pass the object, not its method.")
    elif callable(source):
        values = source(points)
    else:
        raise TypeError(f"{name} must have score_samples or logpdf, or be a density function.")
    return _checked(values, len(points), name)


def _checked(values: ArrayLike, n_points: int, name: str) -> Floats:
    densities = np.asarray(values, dtype=float).ravel()
    if densities.size != n_points:
        raise ValueError(
            f"{name} must give one density per point; got {densities.size} for {n_points} points."
        )
    if not (np.isfinite(densities) & (densities >= 0)).all():
        raise ValueError(
            f"{name} gave negative or non-finite densities. If it returns logs, apply np.exp."
        )
    return densities
