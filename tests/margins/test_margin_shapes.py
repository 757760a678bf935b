"""Which shape a feature gets, and what the anchored one refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_destor import DensityDeconvolver
from sklearn_destor._estimator.deconvolver import fitted_view
from sklearn_destor.datasets import make_replicates

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BRIEF = {"n_chains": 1, "n_warmup": 10, "max_iter": 10, "target_ess": None, "random_state": 0}


def shapes_of(w, error_model="auto", **params):
    return DensityDeconvolver(error_model, **BRIEF | params).fit(w).feature_shapes_.tolist()


def recalls(n):
    """Gamma intakes with gamma errors, and log-normal ones with log-normal errors."""
    rng = np.random.default_rng(0)
    first = rng.gamma(9, 1, (n, 1)) * rng.gamma(6, 1 / 6, (n, 2))
    return np.dstack([first, rng.lognormal(3, 0.4, (n, 1)) * rng.lognormal(0, 0.6, (n, 2))])


@pytest.mark.parametrize("n", [150, 3000])
@pytest.mark.parametrize("error_model", ["auto", "multiplicative"])
def test_recalls_get_the_anchored_shape(error_model, n):
    assert shapes_of(recalls(n), error_model) == ["anchored"] * 2


def test_two_clear_humps_get_the_free_shape_unless_the_anchored_is_asked_for():
    rng = np.random.default_rng(0)
    x = rng.choice([10, 20], (1000, 1, 1)) * rng.lognormal(0, 0.1, (1000, 1, 1))
    w = np.dstack([x * rng.lognormal(0, 0.2, (1000, 2, 1)), recalls(1000)[..., :1]])
    assert shapes_of(w) == ["free", "anchored"]
    for shape in "anchored", "free":
        assert shapes_of(w, shape=shape) == [shape] * 2


@pytest.mark.parametrize("design", ["additive", "rotation"])
def test_the_papers_densities_get_the_free_shape(design):
    """The additive design has no negative values, which alone would decide the matter."""
    w = make_replicates(error_model=design, random_state=0).replicates
    assert design == "rotation" or w.min() > 0
    assert shapes_of(w, inference="margins") == ["free"] * 3


@pytest.mark.parametrize(
    "smoothing",
    [
        {"n_components": 5},
        {"n_knots": 6},
        {"weight_concentration_prior": 2},
        {"atom_width_prior": 2},
        {"spline_smoothness_prior": 2},
    ],
    ids=lambda smoothing: next(iter(smoothing)),
)
def test_a_smoothing_parameter_off_its_default_asks_for_the_free_shape(smoothing):
    w = recalls(150)
    w[::2, 0, 1] = 0  # a food
    assert shapes_of(w, "multiplicative", **smoothing) == ["free"] * 2


@pytest.mark.parametrize(
    ("shift", "params", "cause", "remedy"),
    [
        (-9, {}, "negative", 'shape="free"'),
        (-9, {"error_model": "multiplicative"}, "negative", 'shape="free"'),
        (0, {"bounds": (-5, 100)}, "below 0", 'shape="free"'),
        (0, {"bounds": (5, 15)}, "within bounds", 'shape="free"'),
        (0, {"error_columns": {"w": "sd"}}, "known", 'shape="free"'),
        (0, {"error_model": "additive"}, "additive", 'error_model="auto"'),
        (
            0,
            {"error_model": "multiplicative", "inference": "joint"},
            "shape",
            'inference="margins"',
        ),
        (0, {"error_model": "rotation"}, "shape", 'error_model="auto"'),
    ],
)
def test_what_the_anchored_shape_cannot_fit_gets_a_remedy(shift, params, cause, remedy):
    table = pd.DataFrame({"id": np.arange(60).repeat(2), "w": recalls(60)[..., 0].ravel() + shift})
    if "error_columns" in params:
        table["sd"] = 1.0
    params = {"error_model": "auto", "shape": "anchored", "subject_column": "id"} | params
    with pytest.raises(ValueError, match=cause) as caught:
        DensityDeconvolver(**params | BRIEF).fit(table)
    assert remedy in str(caught.value)


def test_a_huge_sample_pins_down_the_mean_but_not_the_tails():
    """The shape's own error does not shrink with the sample. The mean needs no shape."""
    w = recalls(200_000)[..., :1]
    small, huge = (
        DensityDeconvolver("multiplicative", shape="anchored", random_state=0).fit(part)
        for part in (w[:2000], w)
    )
    errors = [model.quantile([0.05, 0.95]).standard_error for model in (small, huge)]
    assert np.all(errors[1] > 0.4 * errors[0])  # sampling alone would give 0.1
    direct = w.mean(axis=1).std() / np.sqrt(len(w))
    assert_allclose(fitted_view(huge).posterior.means().std(), direct, rtol=0.3)
