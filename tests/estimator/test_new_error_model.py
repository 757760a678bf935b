"""An error model that is added from outside the package works everywhere in it."""

import pickle
from dataclasses import dataclass, replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from registry import Case, each
from scipy import stats

from sklearn_destor import DensityDeconvolver
from sklearn_destor._error_models import ERROR_MODELS, ErrorModelTags
from sklearn_destor._joint.models.joint import ERROR_LAWS
from sklearn_destor._joint.models.location_scale import Multiplicative
from sklearn_destor._margins.model.scales import LAWS, Law
from sklearn_destor._storage.joint import JOINT_ERRORS
from sklearn_destor.plotting import ErrorModelDisplay

SHORT = {"n_chains": 1, "n_warmup": 100, "max_iter": 60, "target_ess": None, "random_state": 0}
N, NOISE = 300, 0.3
RNG = np.random.default_rng(0)
TRUE = RNG.lognormal(2, 0.4, (N, 1, 1))
W = TRUE * RNG.lognormal(-(NOISE**2) / 2, NOISE, (N, 2, 1))


@dataclass(frozen=True, eq=False)
class LogNormal(Multiplicative):
    """Multiplicative errors whose every shape is the standard normal."""

    name = "lognormal"

    @classmethod
    def from_pilot(cls, pilot, settings):
        model = super().from_pilot(pilot, settings)
        return replace(model, shapes=model.shapes * [1, 0, 0] + [0, 0, 1])  # weight, mean, SD


TOYS = [Case("lognormal", "joint"), Case("logs", "margins")]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, engine in TOYS:
        tags = ErrorModelTags(name, (engine,), "non-negative", "cells", log_noise=True)
        monkeypatch.setitem(ERROR_MODELS, name, tags)
    monkeypatch.setitem(ERROR_LAWS, "lognormal", LogNormal)
    monkeypatch.setitem(JOINT_ERRORS, "lognormal", JOINT_ERRORS["multiplicative"])
    # Multiplicative errors whose family of shapes always holds for the log.
    monkeypatch.setitem(LAWS, "logs", Law("logs", 0, most_noise=4))


@each(TOYS)
def test_it_is_fitted_plotted_and_saved(case, tmp_path):
    model = DensityDeconvolver(case.error_model, **SHORT).fit(W)
    assert model.inference_ == case.inference
    assert f"error model: {case.error_model}" in model.summary()
    median = model.quantile(0.5)
    assert_allclose(median.value, np.exp(2), atol=4 * median.standard_error.item())

    plt.switch_backend("agg")
    shown = ErrorModelDisplay.from_estimator(model)
    plt.close(shown.figure_)
    assert shown.log_noise
    assert_allclose(np.median(shown.noise[0].value), NOISE, rtol=4 / np.sqrt(2 * N))
    model.save(tmp_path / "model.npz")
    for copy in pickle.loads(pickle.dumps(model)), DensityDeconvolver.load(tmp_path / "model.npz"):
        assert copy.error_model_ == case.error_model
        assert_array_equal(copy.transform(W[:5]), model.transform(W[:5]))


@pytest.mark.filterwarnings("ignore::sklearn_destor.ModelFitWarning")
@pytest.mark.parametrize("name", ["lognormal", "multiplicative"])
def test_its_own_law_is_fitted_and_not_that_of_its_parent(name):
    w = TRUE * np.exp(NOISE * np.random.default_rng(0).standard_t(3, (N, 3, 1)) / np.sqrt(3))
    model = DensityDeconvolver(name, inference="joint", **SHORT).fit(w)
    logs = np.log(model.sample_replicates([[7.0]], 20_000, random_state=0)).ravel()
    is_normal = abs(stats.kurtosis(logs)) < 4 * np.sqrt(24 / len(logs))
    assert is_normal == (name == "lognormal")


@each(TOYS)
def test_its_tags_decide_what_it_takes(case):
    with pytest.raises(ValueError, match=f"The {case.error_model} model takes no negative values"):
        DensityDeconvolver(case.error_model, **SHORT).fit(W - 7)
    model = DensityDeconvolver("auto", inference=case.inference, **SHORT)
    ranked = model.fit(W[:80]).error_model_scores_
    scores = dict(zip(ranked.error_model, ranked.score, strict=True))
    assert scores.keys() & dict(TOYS).keys() == {case.error_model}
    assert scores[case.error_model] != scores["multiplicative"]
