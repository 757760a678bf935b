"""The compiled gradients against finite differences, and one build against the other."""

import numpy as np
import pytest
from margin_cases import CASES, Case, each, fitted, log_wall, plausible
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn_destor._margins.fitting.ridge import trace_ridge

from sklearn_destor._kernels import BUILDS, load
from sklearn_destor._margins.fitting.coordinates import make_coordinates
from sklearn_destor._margins.kernels import kernels
from sklearn_destor._margins.posterior import margin

CASES = CASES | {
    f"{law}, ratio": Case(law, replicates=(1, 1, 1, 2), traits=True, ratio=1.5)
    for law in ("additive", "multiplicative")
}
TARGETS = ["additive", "multiplicative, zeros", "food", "food, traces", "known"]
NUDGE = 1e-5

both_builds = pytest.mark.skipif("vector" not in BUILDS, reason="There is no vector build here.")


def slopes(function, point):
    return np.array(
        [function(point + step) - function(point - step) for step in NUDGE * np.eye(len(point))]
    ) / (2 * NUDGE)


def target_of(name):
    """The sampler's target, its coordinates, and some points in them."""
    sample, peak = fitted(CASES[name])
    likelihood, prior = peak.model.likelihood(sample.weights), peak.model.prior
    ridge = trace_ridge(likelihood, prior, peak.mode)
    coordinates, centre, factor = make_coordinates(prior, peak.mode, ridge)
    points = centre + np.random.default_rng(0).standard_normal((4, len(centre))) @ factor.T
    return kernels.MarginTarget(likelihood, coordinates), coordinates, points


@each(CASES)
def test_the_likelihoods_gradient(name):
    sample, peak = fitted(CASES[name])
    likelihood, theta = peak.model.likelihood(sample.weights), plausible(peak, 1)
    numerical = slopes(lambda point: likelihood.evaluate(point[None])[0][0], theta[0])
    assert_allclose(likelihood.evaluate(theta)[1][0], numerical, rtol=1e-4, atol=1e-4)


@each(TARGETS)
def test_the_targets_gradient(name):
    target, _, points = target_of(name)
    numerical = slopes(lambda y: target.evaluate(y)[0], points[0])
    assert_allclose(target.evaluate(points[0])[1], numerical, rtol=1e-4, atol=1e-4)


@each(TARGETS)
def test_the_target_is_the_posterior_times_the_jacobian(name):
    sample, peak = fitted(CASES[name])
    (target, coordinates, points), prior = target_of(name), peak.model.prior
    likelihood, n = peak.model.likelihood(sample.weights), len(prior.blocks)

    def by_definition(y):
        theta, log_taus = coordinates.to_theta(y), y[n:]
        return (
            likelihood.evaluate(theta[None])[0][0]
            + norm.logpdf(theta, 0, np.exp(np.append(log_taus, 0))[prior.blocks]).sum()
            + norm.logpdf(log_taus, prior.scale_mean, prior.scale_sd).sum()
            + log_wall(prior, log_taus)
            + np.linalg.slogdet(slopes(coordinates.to_theta, y)[:n])[1]
        )

    past_wall = np.append(0.01 * points[0][:n], prior.scale_mean + 2.6 * prior.scale_sd)
    assert np.ptp([target.evaluate(y)[0] - by_definition(y) for y in [*points, past_wall]]) < 1e-4


@both_builds
@each(CASES)
def test_the_builds_agree_on_the_likelihood(name):
    sample, peak = fitted(CASES[name])
    tables, thetas = peak.model.tables, plausible(peak, 3)
    arguments = tables, peak.model.kernel_model, tables.unit_weights(sample.weights)
    scalar, vector = (
        np.hstack(load("margins", build).MarginLikelihood(*arguments).evaluate(thetas, True))
        for build in BUILDS
    )
    assert_allclose(vector, scalar, rtol=1e-6, atol=1e-6)


@both_builds
@each(["additive, traits", "food, traces"])
def test_the_builds_agree_on_the_population(name, monkeypatch):
    sample, peak = fitted(CASES[name])
    draws, cells = peak.margin(plausible(peak, 3)), []
    for build in BUILDS:
        monkeypatch.setattr(margin, "kernels", load("margins", build))
        cells.append(draws.each(sample.basis).cells)
    assert_allclose(*cells, atol=1e-8)
