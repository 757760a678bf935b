"""Detection limits that differ by row, in every entry."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_destor import DensityDeconvolver
from sklearn_destor._data.reading import read_replicates
from sklearn_destor._data.roles import Roles
from sklearn_destor.model_selection import compare_models
from sklearn_destor.survey import make_replicate_weights, replicate_estimate

pytestmark = pytest.mark.filterwarnings("error")

SHORT = {"n_chains": 1, "n_warmup": 100, "max_iter": 100, "target_ess": None, "random_state": 0}
LIMITS = {"y": ("low", "high")}


def batches(n):
    """Each replicate comes from one of two laboratories, which write half of their lower limit."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.7, n)
    w = x.repeat(2) * rng.lognormal(-(0.4**2) / 2, 0.4, 2 * n)
    low, high = rng.choice([[0.2, 2.5], [1.0, 30]], 2 * n).T
    y = np.where(w <= low, low / 2, np.minimum(w, high))
    return x, pd.DataFrame({"id": np.arange(n).repeat(2), "y": y, "low": low, "high": high})


def estimator(limits=LIMITS):
    return DensityDeconvolver(
        "multiplicative", subject_column="id", detection_limits=limits, **SHORT
    )


def read(table, limits=LIMITS):
    roles = Roles(subject_column="id", detection_limits=limits)
    return read_replicates(table, roles=roles, keep_cells=True)


@pytest.fixture(scope="module")
def fitted():
    x, table = batches(600)
    return estimator().fit(table), x, table


def test_the_hidden_tails_are_recovered_and_pass_the_check(fitted):
    model, x, _ = fitted
    found = model.quantile([0.25, 0.9], "y")
    errors = found.value.ravel() - np.quantile(x, [0.25, 0.9])
    assert np.all(np.abs(errors) < 3.5 * found.draws.std(axis=0).ravel())
    assert model.model_check_.passed and list(model.feature_names_in_) == ["y"]


def test_a_saved_model_reads_each_new_rows_limit(fitted, tmp_path):
    fitted[0].save(tmp_path / "model.npz")
    model = DensityDeconvolver.load(tmp_path / "model.npz")
    new = pd.DataFrame({"id": [1, 2, 3], "y": [0, 0, 0.5], "low": [0.2, 1, 1], "high": 30})
    for result in model.transform(new)[:, 0], model.score_subjects(new):
        assert result[0] < result[1] == pytest.approx(result[2])
    assert_array_equal(model.score_samples(new[["y"]]), model.score_samples(new))
    with pytest.raises(ValueError, match="detection_limits='low' is not a column"):
        model.transform(new[["id", "y", "high"]])


def test_a_constant_column_is_the_same_as_its_number():
    table = batches(100)[1].assign(low=1.0)[["id", "y", "low"]]
    by_row = estimator({"y": ("low", None)}).fit(table)
    by_number = estimator({"y": (1.0, None)}).fit(table[["id", "y"]])
    assert_array_equal(by_row.posterior_["percentile"], by_number.posterior_["percentile"])
    assert_array_equal(by_row.model_check_.fitted, by_number.model_check_.fitted)


def test_simulated_values_meet_their_own_rows_limits_in_any_order():
    table = batches(50)[1]
    data, shuffled = (read(rows).canonical() for rows in (table, table.sample(frac=1)))
    assert_array_equal(data.limits, shuffled.limits)
    recorded = data.recording(np.full(data.values.shape, 0.5))
    is_coarse = data.limits[:, 0, 0] == 1
    assert_array_equal(recorded.values[:, 0], np.where(is_coarse, 1, 0.5))
    assert_array_equal(recorded.states[:, 0] != 0, is_coarse)


def test_refits_and_comparisons_take_them():
    table = batches(120)[1]
    sets = make_replicate_weights(np.ones(240), strata=table["id"] % 3, psus=table["id"] % 2)
    result = replicate_estimate(
        estimator(), table, lambda model: model.quantile(0.5), replicate_weights=sets
    )
    assert_allclose(result.value, estimator().fit(table).quantile(0.5).value)
    assert np.all(result.standard_error > 0)
    assert np.isfinite(
        compare_models({"a": estimator(), "b": estimator()}, table, cv=2).score
    ).all()


def test_features_may_share_a_column_in_single_precision():
    table = pd.DataFrame({"id": [1, 2], "a": [0.7, 2], "b": [3, 0.7], "low": np.float32(0.7)})
    data = read(table, dict.fromkeys("ab", ("low", None)))
    assert_array_equal(data.states, [[-1, 0], [0, -1]])


@pytest.mark.parametrize("low", [np.nan, 99])
def test_a_row_with_a_value_needs_its_limits_in_order(low):
    table = batches(20)[1]
    table.loc[7, "low"] = low
    with pytest.raises(ValueError, match="missing, or not low < high, in 1 row.*subject 3"):
        read(table)
    table.loc[7, "y"] = np.nan
    assert len(read(table).values) == 39
