"""Asking about some of the features, and the slips that users make when they ask."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_destor import DataWarning, DensityDeconvolver

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def model():
    values = np.random.default_rng(0).lognormal([2.5, 6.8], 0.3, (200, 2))
    short = {"n_chains": 1, "n_warmup": 100, "max_iter": 60, "target_ess": None}
    model = DensityDeconvolver("none", **short, random_state=0)
    return model.fit(pd.DataFrame(values, columns=["iron", "calcium"]))


def test_named_features_are_columns_of_the_whole_answer(model):
    shares, medians = model.cdf([[9, 800], [12, 1000]]).draws, model.quantile(0.5).draws
    assert_allclose(model.cdf([800, 1000], "calcium").draws, shares[..., [1]])
    assert_allclose(model.cdf(9, 0).draws, shares[:, :1, :1])
    assert_allclose(model.cdf([[800, 9]], ["calcium", "iron"]).draws, shares[:, :1, ::-1])
    assert_allclose(model.quantile(0.5, "calcium").draws, medians[..., [1]])


@pytest.mark.parametrize("X", [9, [9, 800], [[9]], {"iron": 9}])
def test_cdf_shows_how_to_ask_about_one_feature(model, X):
    with pytest.raises(ValueError, match=r"'calcium'.*cdf\(threshold, 'iron'\)"):
        model.cdf(X)


def test_a_statistic_that_indexes_by_name_is_told_the_columns(model):
    with pytest.raises(IndexError, match=r"x\[:, 1\] is 'calcium'"):
        model.estimate(lambda x: np.mean(x["calcium"] < 800))


def test_a_statistic_of_one_person_is_flagged(model):
    with pytest.warns(DataWarning, match=r"not x\[0\]"):
        model.estimate(lambda x: np.mean(x[0] < 6))


def test_a_statistic_may_draw_random_requirements(model):
    rng = np.random.default_rng(0)
    share = model.estimate(lambda x: np.mean(x[:, 0] < rng.normal(9, 0.01, len(x))))
    assert_allclose(share.value, model.cdf(9, "iron").value.item(), atol=share.draws.std() / 3)


def test_summary_says_when_nothing_was_deconvolved(model):
    assert "NOTHING was deconvolved" in model.summary().splitlines()[0]


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: np.mean(x[x[:, 0] > 12, 1]),
        lambda x: np.sum(x[:, [1, 0]][:, 0] > 900) / len(x),
        lambda x: np.mean(x == x[:, 1:]),
        lambda x: np.subtract(x[:, 1], 900, out=x[:, 1]).mean() + x[:, 1].mean(),
        lambda x: np.mean(x[:, 0] if isinstance(x, np.ndarray) else x[:, 1]),
    ],
)
def test_reading_only_some_columns_changes_no_answer(model, statistic):
    found, whole = model.estimate(statistic), model.estimate(lambda x: statistic(np.array(x)))
    assert_allclose(found.draws, whole.draws, atol=whole.standard_error)


def test_rare_events_get_enough_people(model):
    extreme = model.quantile(0.999, "iron")
    found = model.estimate(lambda x: np.quantile(x[:, 0], 0.999))
    assert_allclose(found.draws, extreme.draws.ravel(), atol=extreme.standard_error.item() / 2)
