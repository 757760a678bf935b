"""Fits of the rotation model learn the share of wide replicates, and how the scales follow x."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from small_models import repeated, small_model

from sklearn_destor import DensityDeconvolver
from sklearn_destor.datasets import make_replicates

SHORT_RUN = {"n_chains": 1, "n_warmup": 200, "max_iter": 300, "target_ess": None, "random_state": 0}
ADDED = {"wide_share", "wide_ratio", "log_scale_slope"}


def law_with(kappa, share, ratio, slope=0.0):
    model = small_model("rotation", 3, n=300)
    draw = model.unpack(model.prior.mean + 0.01)
    draw["log_kappa_spline"][:], draw["log_s2_spline"][:] = np.log(kappa), np.log(0.04)
    draw["log_scale_slope"][:] = slope
    return model, draw | {"wide_share": np.array(share), "wide_ratio": np.full(2, ratio)}


@pytest.fixture(scope="module")
def heavy_tailed():
    model, draw = law_with(kappa=30, share=0.2, ratio=6.0, slope=-0.3)
    rng = np.random.default_rng(0)
    x = 3 * np.exp(0.3 * rng.standard_normal((600, 1)) + 0.4 * rng.standard_normal((600, 3)))
    rows = np.repeat(x, 4, axis=0)
    X = model.errors.simulate(rows, repeated(draw, len(rows)), rng).reshape(-1, 4, 3)
    return DensityDeconvolver(**SHORT_RUN).fit(X), X


@pytest.mark.parametrize(
    ("name", "truth", "widest"),
    [("wide_share", 0.2, 0.06), ("wide_ratio", 6, 1.2), ("log_scale_slope", -0.3, 0.08)],
)
def test_the_law_is_recovered(heavy_tailed, name, truth, widest):
    draws = heavy_tailed[0].posterior_[name][0]
    assert np.all(np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0))
    assert np.all(draws.std(axis=0) < widest)


def test_the_share_vanishes_under_a_single_law():
    model = DensityDeconvolver(**SHORT_RUN).fit(make_replicates(600, random_state=0).replicates)
    assert np.median(model.posterior_["wide_share"]) < 0.04  # the prior's median is 0.05
    assert_allclose(model.posterior_["log_scale_slope"].mean(axis=(0, 1)), 0, atol=0.07)


def test_a_saved_mixture_gives_the_same_scores(heavy_tailed, tmp_path):
    model, X = heavy_tailed
    model.save(tmp_path / "model.npz")
    loaded = DensityDeconvolver.load(tmp_path / "model.npz")
    assert_array_equal(loaded.score_subjects(X[:5]), model.score_subjects(X[:5]))


@pytest.mark.parametrize(
    ("name", "settings", "expected"),
    [("householder", {}, set()), ("rotation", {"scale_free": False}, ADDED - {"log_scale_slope"})],
)
def test_the_papers_forms_keep_their_parameters(name, settings, expected):
    model = small_model(name, 3, **settings)
    assert set(model.unpack(model.start(np.random.default_rng(0))[0])) & ADDED == expected


@pytest.mark.parametrize(("ratio", "warns"), [(2.0, False), (30.0, True)])
def test_wide_replicates_that_pass_the_antipode_are_a_concern(ratio, warns):
    model, draw = law_with(kappa=1.5, share=0.1, ratio=ratio)
    assert bool(model.errors.concerns(model.pilot, repeated(draw, 1))) == warns
