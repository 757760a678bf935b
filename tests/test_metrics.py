from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.neighbors import KernelDensity

from sklearn_destor.distributions import CopulaMixture
from sklearn_destor.metrics import integrated_squared_error, marginal_integrated_squared_error

TRUTH = CopulaMixture([1], [[0], [1]], [1], correlation=np.eye(2))
SHIFTED = stats.multivariate_normal([0.5, 1])
# For unit normals a distance δ apart, ISE / ∫f² = 2 (1 - exp(-δ²/4)) in any dimension.
RELATIVE_ERROR = 2 * (1 - np.exp(-(0.5**2) / 4))


@pytest.mark.parametrize(
    "estimate", [SHIFTED, SHIFTED.pdf, KernelDensity(bandwidth=1).fit([SHIFTED.mean])]
)
def test_joint_error_matches_the_closed_form(estimate):
    errors = [
        integrated_squared_error(TRUTH, estimate, draws=1000, random_state=seed)
        for seed in range(25)
    ]
    assert abs(np.mean(errors) - RELATIVE_ERROR / (4 * np.pi)) < 5 * stats.sem(errors)


def test_relative_joint_error_is_free_of_units():
    x = TRUTH.rvs(200, random_state=0)
    scaled = [stats.multivariate_normal(1e3 * np.array(m), 1e6) for m in ([0, 1], SHIFTED.mean)]
    assert_allclose(
        integrated_squared_error(*scaled, draws=1e3 * x, relative=True),
        integrated_squared_error(TRUTH, SHIFTED, draws=x, relative=True),
    )
    assert_allclose(integrated_squared_error(TRUTH, lambda x: 0 * x[:, 0], relative=True), 1)
    assert integrated_squared_error(TRUTH, TRUTH, draws=x) == 0


class Deconvolver:
    def marginal_pdf(self, X, features):
        return SimpleNamespace(value=stats.norm.pdf(X[:, 0], [9, 1.5][features[0]]))


@pytest.mark.parametrize(
    "estimate",
    [
        stats.norm(1.5),
        stats.norm(1.5).pdf,
        KernelDensity(bandwidth=1).fit([[1.5]]),
        CopulaMixture([1], [[9], [1.5]], [1], correlation=np.eye(2)),
        Deconvolver(),
    ],
)
def test_marginal_error_matches_the_closed_form(estimate):
    absolute = marginal_integrated_squared_error(TRUTH, estimate, feature=1)
    relative = marginal_integrated_squared_error(TRUTH, estimate, feature=1, relative=True)
    assert_allclose([absolute * 2 * np.sqrt(np.pi), relative], RELATIVE_ERROR, rtol=1e-8)


@pytest.mark.parametrize(
    ("truth", "estimate", "options", "message"),
    [
        (TRUTH, SHIFTED.logpdf, {}, "log densities"),
        (TRUTH, lambda x: SHIFTED.logpdf(x), {}, "np.exp"),
        (TRUTH, stats.norm().pdf, {}, "one density per point"),
        (TRUTH, np.ones(3), {}, "must have score_samples"),
        (TRUTH.pdf, SHIFTED, {}, "no rvs"),
        (TRUTH, SHIFTED, {"draws": [[1e3, 0]]}, "must come from it"),
    ],
)
def test_joint_error_refuses(truth, estimate, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        integrated_squared_error(truth, estimate, **options)


@pytest.mark.parametrize(
    ("grid", "message"),
    [(None, "Pass grid"), ([1, 0], "increasing"), (np.linspace(0, 5), "integrates to 0.5")],
)
def test_marginal_error_refuses_a_bad_grid(grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        marginal_integrated_squared_error(stats.norm(), stats.norm(1), feature=0, grid=grid)
