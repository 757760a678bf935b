"""Pareto-smoothed importance weights, against ArviZ's and against known tails."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from scipy.stats import genpareto

from sklearn_destor._mcmc.diagnostics import pareto_smoothed


@pytest.mark.parametrize("spread", [0.05, 1, 4])
@pytest.mark.parametrize("count", [100, 400, 2500])  # ArviZ rounds other tails' lengths down
def test_weights_and_shape_are_those_of_arviz(count, spread):
    array_stats = pytest.importorskip("arviz_stats.base").array_stats
    logs = np.random.default_rng(count).normal(0, spread, count)
    expected_logs, expected_shape = array_stats.psislw(-logs)  # it takes log-likelihoods
    weights = softmax(logs)
    smoothed, shape = pareto_smoothed(weights)
    assert_allclose(shape, expected_shape, atol=1e-8)
    assert_allclose(smoothed, np.exp(expected_logs), rtol=1e-7)
    assert_array_equal(weights, softmax(logs))


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_a_known_shape_is_found(shape):
    weights = genpareto(shape).rvs(100_000, random_state=0)
    error = (1 + shape) / np.sqrt(3 * np.sqrt(len(weights)))
    assert_allclose(pareto_smoothed(weights / weights.sum())[1], shape, atol=4 * error)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_positive", [1, 20])
def test_weights_that_rest_on_a_few_draws_never_pass(n_positive):
    weights = np.zeros(1000)
    weights[:n_positive] = softmax(np.arange(n_positive))
    assert pareto_smoothed(weights)[1] > 0.7
