import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_destor import Estimate
from sklearn_destor._results.estimate import estimate_from


def test_columns_line_up():
    value = np.array([[5.0, 1.0], [500.0, 100.0]])
    first, second = str(Estimate(value, 0.9 * value, 1.1 * value, None)).splitlines()
    assert first.index(")") == second.index(")") and first.rindex(")") == second.rindex(")")


def test_prints_to_the_precision_of_its_interval():
    assert str(Estimate(0.08316, 0.06915, 0.09772, None)) == "0.083 (0.069 to 0.098)"
    value, lower, upper = np.array([[[1149.9, np.inf]], [[1090.8, np.inf]], [[1196.6, np.inf]]])
    assert str(Estimate(value, lower, upper, None)) == "[[1150 (1091 to 1197)  inf (inf to inf)]]"


def test_an_estimate_without_labels_as_the_first_release_pickled_it():
    draws = np.array([[1.0, np.inf], [3.0, np.inf]])
    estimate = estimate_from(draws, 0.9)
    del vars(estimate)["_labels"]
    old = pickle.loads(pickle.dumps(estimate))
    assert str(old) == "[2.0 (1.1 to 2.9)  inf (inf to inf)]"
    frame = old.to_frame()
    assert frame["statistic"].tolist() == ["statistic[0]", "statistic[1]"]
    assert frame["standard_error"].tolist() == [1, 0]


@pytest.mark.parametrize("n_draws", [200, 4000])
@pytest.mark.parametrize("freedom", [1, 3, 15, 10**6, np.inf])
def test_normal_draws_give_students_interval(freedom, n_draws):
    draws = 7 + stats.norm.ppf(np.arange(1, n_draws + 1) / (n_draws + 1))
    found = estimate_from(draws, 0.95, freedom)
    half_width = stats.t.ppf(0.975, freedom)
    assert_allclose([7 - found.lower, found.upper - 7], half_width, rtol=0.05)


def test_a_widened_interval_keeps_its_skew_and_stays_possible():
    draws = np.exp(stats.norm.ppf((np.arange(4000) + 0.5) / 4000))
    found = estimate_from(draws, 0.95, 15)
    assert_allclose(np.log([found.lower, found.upper]), stats.t.interval(0.95, 15), rtol=0.01)
    assert estimate_from(draws, 0.95, 2, (0, np.inf)).lower == 0
