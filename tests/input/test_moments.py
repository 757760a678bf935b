from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_destor._data.container import Replicates
from sklearn_destor._data.moments import model_free_moments
from sklearn_destor._data.reading import read_replicates

pytestmark = pytest.mark.filterwarnings("error")


def survey(n=1000, seed=0):
    """Draw x with means (5, 8), SDs (1, 2) and correlation 0.6, under correlated skewed noise."""
    rng = np.random.default_rng(seed)
    x = rng.multivariate_normal([5, 8], [[1, 1.2], [1.2, 4]], n)
    counts = rng.integers(1, 5, n)
    noise = (rng.gamma(4, 0.5, (counts.sum(), 2)) - 2) @ [[1, -0.5], [0, 1]]
    weights = rng.lognormal(0, 0.6, n)
    return Replicates(np.repeat(x, counts, axis=0) + noise, counts, weights, np.arange(n))


def estimates(moments):
    return np.r_[moments.mean, moments.variance, moments.sd, moments.correlation[0, 1]]


def errors(moments):
    return np.r_[moments.mean_se, moments.variance_se, moments.sd_se, moments.correlation_se[0, 1]]


def test_recovers_the_truth():
    moments = model_free_moments(survey(50_000))
    assert (np.abs(estimates(moments) - [5, 8, 1, 4, 1, 2, 0.6]) < 4 * errors(moments)).all()
    assert_allclose(moments.noise_variance, [1, 1.25], rtol=0.04)  # about 5 standard errors


def test_two_days_give_their_covariance_less_the_day_effect():
    rng = np.random.default_rng(0)
    W = rng.normal(size=(200, 1, 1)) + rng.normal(size=(200, 2, 1)) + [[0.3], [0]]
    day1, day2 = W[:, :, 0].T
    expected = np.cov(day1, day2)[0, 1] - (day1.mean() - day2.mean()) ** 2 / 4
    expected += np.var(day1 - day2, ddof=1) / 4 / 200  # the chance part of that difference
    assert_allclose(model_free_moments(read_replicates(W)).variance, expected)


def test_matches_explicit_cross_products():
    replicates = survey(300)
    blocks = np.split(replicates.values, replicates.starts[1:])
    repeated = [block for block in blocks if len(block) > 1]
    shares = replicates.weights[replicates.counts > 1]
    shares = shares / shares.sum()
    means = np.array([block.mean(axis=0) for block in repeated])
    products = [
        np.mean([np.outer(a, b) for a, b in permutations(block - shares @ means, 2)], axis=0)
        for block in repeated
    ]
    covariance = np.tensordot(shares, products, 1)
    covariance += (shares @ shares) * np.cov(means.T, aweights=shares)
    moments = model_free_moments(replicates)
    assert_allclose(moments.correlation * np.outer(moments.sd, moments.sd), covariance)


@pytest.mark.slow
def test_standard_errors_match_a_bootstrap():
    replicates, rng, n_draws = survey(), np.random.default_rng(1), 800
    draws = [
        estimates(model_free_moments(replicates.take(rng.integers(1000, size=1000))))
        for _ in range(n_draws)
    ]
    tolerance = 4 / np.sqrt(2 * n_draws)
    assert_allclose(errors(model_free_moments(replicates)), np.std(draws, axis=0), rtol=tolerance)


def test_weights_undo_informative_sampling():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    chance = np.where(x > 0, 0.8, 0.1)
    sampled = rng.random(len(x)) < chance
    W = x[sampled, None, None] + rng.normal(size=(sampled.sum(), 2, 1))
    weighted = model_free_moments(read_replicates(W, survey_weight=1e200 / chance[sampled]))
    assert abs(weighted.mean) < 4 * weighted.mean_se
    assert abs(weighted.sd - 1) < 4 * weighted.sd_se
    assert model_free_moments(read_replicates(W)).mean > 10 * weighted.mean_se


def test_far_origin_and_extreme_units():
    replicates, scale = survey(), np.array([1, 1e-6])
    plain = model_free_moments(replicates)
    moved = model_free_moments(replicates.with_values(replicates.values * scale + [1e6, 0]))
    assert_allclose(moved.mean - [1e6, 0], plain.mean * scale, rtol=1e-8)
    assert_allclose([moved.sd, moved.sd_se], scale * [plain.sd, plain.sd_se], rtol=1e-8)
    assert_allclose(moved.correlation_se, plain.correlation_se, rtol=1e-8)


def test_empty_and_weightless_subjects_do_not_count():
    W = np.random.default_rng(0).normal(size=(50, 3, 2)).cumsum(axis=0)
    W[0], W[1] = np.nan, 1e9
    padded = model_free_moments(read_replicates(W, survey_weight=np.arange(50) != 1))
    assert_allclose(estimates(padded), estimates(model_free_moments(read_replicates(W[2:]))))


def test_undefined_moments_are_nan():
    W = np.array([[[1, 1], [-1, 2]], [[2, 5], [-2, 6]], [[3, 9], [-3, 8]]])
    moments = model_free_moments(read_replicates(W))
    assert moments.variance[0] < 0 < moments.sd[1]
    assert np.isnan([moments.sd[0], moments.sd_se[0], moments.correlation[0, 1]]).all()
    single = model_free_moments(read_replicates(W[:, 0]))
    assert_allclose(single.mean, [2, 5])
    assert np.isnan([single.variance, single.noise_variance]).all()


def with_gaps(replicates, share=0.3):
    gaps = np.random.default_rng(2).random(replicates.values.shape) < share
    return replicates.drop_cells(gaps)


def test_missing_cells_leave_the_truth():
    moments = model_free_moments(with_gaps(survey(50_000)))
    assert (np.abs(estimates(moments) - [5, 8, 1, 4, 1, 2, 0.6]) < 4 * errors(moments)).all()


def test_a_feature_or_a_pair_ignores_the_gaps_in_others():
    rng = np.random.default_rng(0)
    W = rng.normal(size=(200, 1, 1)) + rng.normal(size=(200, 3, 4))
    W[rng.random(W.shape) < 0.3] = np.nan
    W[:, :, 3] = np.nan
    together, pair, alone = (
        model_free_moments(read_replicates(W[:, :, :d], keep_cells=True)) for d in (4, 2, 1)
    )
    for name in ("mean", "mean_se", "variance", "variance_se", "noise_variance"):
        assert_allclose(getattr(together, name)[0], getattr(alone, name)[0])
        assert np.isnan(getattr(together, name)[3])
    assert_allclose(together.correlation[:2, :2], pair.correlation)
    assert_allclose(together.correlation_se[:2, :2], pair.correlation_se)
    W[:100, :, 0] = W[100:, :, 1] = np.nan
    apart = model_free_moments(read_replicates(W, keep_cells=True))
    assert_array_equal(np.isnan(apart.correlation[0]), [False, True, False, True])


@pytest.mark.parametrize("m", [3, 12])
def test_a_correlations_error_matches_the_jackknife(m):
    rng, n = np.random.default_rng(0), 150
    W = rng.normal(size=(n, 1, 1)) + rng.normal(size=(n, 1, 2)) + rng.normal(size=(n, m, 2))
    data = with_gaps(read_replicates(W))
    others = [model_free_moments(data.take(np.arange(n) != i)).correlation[0, 1] for i in range(n)]
    # The two differ by terms of order 1 / n.
    assert_allclose(
        model_free_moments(data).correlation_se[0, 1], np.std(others) * np.sqrt(n - 1), rtol=0.1
    )
