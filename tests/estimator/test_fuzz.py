"""Any input gives finite answers or one of the package's own errors.

SKLEARN_DESTOR_FUZZ_EXAMPLES sets the number of examples, for longer runs on a checked build.
Those also try each error model on the engines that it does not get by default.
"""

import os
import pickle
import traceback
import warnings
from collections import Counter
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, event, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from registry import CASES, Case, is_default

from sklearn_destor import DataWarning, DensityDeconvolver, ModelFitWarning

fuzz = settings(
    max_examples=int(os.environ.get("SKLEARN_DESTOR_FUZZ_EXAMPLES", 12)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],  # shrinking takes hundreds of fits
)
EDGES = [0.0, -0.0, 5.4e-79, 5e-324, 1e-30, -1.0, 1e-59, 1e30, 1e60, -1e60]
legal = st.sampled_from(EDGES) | st.floats(-1e60, 1e60) | st.floats(0, 9)
finite = legal | st.sampled_from([1e200, -1.7e308, 1.7e308])
is_long_run = "SKLEARN_DESTOR_FUZZ_EXAMPLES" in os.environ
cases = st.sampled_from([case for case in CASES if is_long_run or is_default(case)])
options = st.fixed_dictionaries(
    {
        "rotation_likelihood": st.sampled_from(["normalized", "householder"]),
        "shape": st.sampled_from(["auto", "auto", "free", "anchored"]),
        "n_components": st.sampled_from([3, 1, 2, 11]),
        "n_knots": st.sampled_from([2, 3, 9]),
        "weight_concentration_prior": st.sampled_from([0.5, 0.01, 1000]),
        "atom_width_prior": st.sampled_from([1, 0.1, 10]),
        "spline_smoothness_prior": st.sampled_from([1, 0.01, 1000]),
        "scale": st.sampled_from(["auto", None]),
        "bounds": st.sampled_from([None, None, (0, None), (0, np.inf), (-np.inf, np.inf)])
        | st.tuples(st.none() | finite, st.none() | finite),
        "n_chains": st.integers(1, 2),
        "n_warmup": st.sampled_from([20, 0, 3]),
        "max_iter": st.sampled_from([9, 1, 2]),
    }
)


@st.composite
def surveys(draw):
    """Plausible replicates in any units, rounded, with gaps and a few wild cells; and weights."""
    n, m, d = (draw(st.sampled_from(s)) for s in ([17, 2, 3, 8, 33], [2, 1, 3, 5], [2, 1, 3, 5]))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    signal, noise = (draw(st.sampled_from([0.3, 0, 1e-9, 3])) for _ in range(2))
    w = rng.lognormal(0, signal, (n, 1, d)) * rng.lognormal(0, noise, (n, m, d))
    if step := draw(st.sampled_from([0, 0.1, 1])):
        w = np.round(w / step) * step
    w += draw(st.sampled_from([0, 0, -1, 1e9]))
    w *= 10.0 ** draw(arrays(int, d, elements=st.sampled_from([0, 0, 6, -6, 40, -40])))
    for value in draw(st.lists(finite | st.just(np.nan), max_size=2)):
        w.flat[rng.integers(w.size)] = value
    w[rng.random((n, m)) < draw(st.sampled_from([0, 0.4]))] = np.nan
    weights = st.sampled_from([1, 0, 250, 1e-300, 1e300])
    return w, draw(st.none() | arrays(float, n, elements=weights))


@contextmanager
def clear_errors_only():
    """Lets pass only what the package raises on purpose, and fails on any stray warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DataWarning)
        warnings.simplefilter("ignore", ModelFitWarning)
        try:
            yield
        except (ValueError, TypeError) as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = "sklearn_destor" in origin.filename and origin.line.startswith("raise")
            if not (is_ours or origin.name == "check_array"):
                raise
            event(f"refused: {str(error)[:25]}")


def assert_finite(*results):
    for result in results:
        assert np.isfinite(result).all()


def check_points(model, points):
    assert np.all(model.score_samples(points) < np.inf)
    shares = model.cdf(points).draws
    assert np.all((shares >= 0) & (shares <= 1))
    assert_finite(model.marginal_pdf(points[:, 0], 0).value)


def check_answers(model, w):
    low, high = model.bounds_
    x = model.sample(5, random_state=0)
    quantiles = model.quantile([0.01, 0.5, 0.99]).value
    for values in (x, quantiles):
        assert_finite(values)
        assert np.all((low <= values) & (values <= high))
    assert np.all(np.diff(quantiles, axis=0) >= 0)
    check_points(model, x)
    assert_finite(model.correlation_, model.sample_replicates(x, 2, random_state=0))
    assert_finite(model.estimate(lambda x: x[:100].max()).value)
    assert "nan" not in model.summary().partition("Convergence")[0]
    w = w[~np.isnan(w).any(axis=2).all(axis=1)][:3]
    assert_finite(model.score(w), model.transform(w))
    draws = model.sample_subjects(w, 3, random_state=0)
    assert_finite(draws)
    assert model.error_model_ == "none" or np.all((low <= draws) & (draws <= high))


def fit_and_ask(case, w, weights, params):
    model = case.estimator(**params, target_ess=None, random_state=0)
    with clear_errors_only():
        model.fit(w, survey_weight=weights)
    if hasattr(model, "error_model_"):
        event("fitted")
        model = pickle.loads(pickle.dumps(model))  # whatever fits must pass the checks of `load`
        with clear_errors_only():
            check_answers(model, w)


@fuzz
@given(cases, surveys(), options)
def test_surveys(case, survey, params):
    fit_and_ask(case, *survey, params)


@fuzz
@given(
    arrays(
        float,
        array_shapes(min_dims=3, max_dims=3, min_side=2, max_side=4),
        elements=legal,
        fill=st.nothing(),
    ),
    cases,
)
def test_arbitrary_values(w, case):
    params = {"n_chains": 1, "n_warmup": 10, "max_iter": 4}
    fit_and_ask(case, w, None, params)


@st.composite
def tables(draw):
    """A long table with any of the roles, and the parameters that name them."""
    n, m = draw(st.sampled_from([40, 8, 90])), draw(st.sampled_from([2, 1, 3]))
    rng, ids = np.random.default_rng(draw(st.integers(0, 1000))), np.arange(n).repeat(m)
    unit = draw(st.sampled_from([1, 1e-20, 1e20]))
    w = unit * rng.lognormal(0, 0.5, (n, 2))[ids] * rng.lognormal(0, 0.3, (n * m, 2))
    w[rng.random(n * m) < draw(st.sampled_from([0, 0.5])), 1] = 0
    w[rng.random(w.shape) < draw(st.sampled_from([0, 0.2]))] = np.nan
    low = unit * rng.choice(draw(st.sampled_from([[0.3, 0.8], [0, 1], [-1, 1e9]])), n * m)
    roles = [
        ({"detection_limits": {"a": ("low", None)}}, {"low": low}),
        ({"detection_limits": {"b": ("low", "high")}}, {"low": low, "high": low + 2 * unit}),
        ({"detection_limits": {"a": (None, 2 * unit)}}, {}),
        ({"error_columns": {"a": "sd"}}, {"sd": unit * rng.choice([0.01, 0.3], n * m)}),
        ({"covariate_columns": ["age"]}, {"age": rng.integers(20, 80, n)[ids]}),
        ({"nuisance_columns": {"day": 0}}, {"day": np.arange(n * m) % 2}),
        ({"weight_column": "weight"}, {"weight": rng.choice([0, 1, 50], n)[ids]}),
        ({"psu_column": "psu"}, {"psu": ids % 4}),
        ({"variance_ratio": {"b": 1.0}}, {}),
    ]
    params = {"shape": draw(st.sampled_from(["auto", "anchored", "free"]))}
    table = pd.DataFrame(w, columns=["a", "b"]).assign(id=ids)
    for at in draw(st.sets(st.integers(0, len(roles) - 1), min_size=1, max_size=4)):
        if not params.keys() & roles[at][0].keys():
            params, table = params | roles[at][0], table.assign(**roles[at][1])
    return table, params


def test_tables_with_roles():
    reached = Counter()

    @fuzz
    @given(tables(), st.sampled_from(["auto", "multiplicative", "additive"]))
    def check(case, error_model):
        table, params = case
        schedule = {"n_chains": 1, "n_warmup": 10, "max_iter": 4, "target_ess": None}
        model = DensityDeconvolver(error_model, subject_column="id", **params, **schedule)
        with clear_errors_only():
            model.set_params(random_state=0).fit(table)
        if hasattr(model, "error_model_"):
            model, rows = pickle.loads(pickle.dumps(model)), table.dropna()
            with clear_errors_only():
                assert_finite(model.quantile([0.05, 0.95]).value, model.score(rows))
                assert_finite(model.transform(rows), model.sample_subjects(rows, 2, 0))
                reached["answers"] += 1

    check()
    assert reached["answers"] >= 3


def test_arbitrary_shapes():
    reached = Counter()
    shapes = array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3)
    near_legal = st.tuples(st.integers(1, 3), st.integers(1, 3), st.just(2))

    @fuzz
    @given(shapes | near_legal, cases)
    @example((3, 2), Case("additive", "margins"))
    @example((3, 2, 2), Case("multiplicative", "margins"))
    @example((3, 3, 2), Case("rotation"))
    def check(shape, case):
        w = np.random.default_rng(0).lognormal(size=shape)
        model = case.estimator(n_chains=1, n_warmup=5, max_iter=4, target_ess=None)
        with clear_errors_only():
            assert_finite(model.set_params(random_state=0).fit_transform(w))
            reached["fit"] += 1
        for method in ("score", "score_subjects", "transform", "score_samples", "cdf"):
            with clear_errors_only():
                result = getattr(ordinary_fit(case), method)(w)
                assert not np.isnan(getattr(result, "value", result)).any()
                reached[method] += 1

    check()
    assert len(reached) == 6 and min(reached["fit"], reached["score"]) >= 3, reached


def test_arbitrary_questions():
    reached = Counter()
    non_negative = legal.map(abs)  # which every model takes
    cells = st.sampled_from([non_negative, legal | st.just(np.nan)])

    @fuzz
    @given(cells.flatmap(lambda cell: arrays(float, (2, 2, 2), elements=cell)), cases)
    def check(w, case):
        model, usable = ordinary_fit(case), ~np.isnan(w).any(axis=2).all(axis=1)
        with clear_errors_only():
            assert_finite(model.score_subjects(w), model.score(w))
            reached["score"] += 1
        with clear_errors_only():
            assert_finite(model.transform(w)[usable])
            assert_finite(model.sample_subjects(w, 2, random_state=0)[usable])
            reached["transform"] += usable.any()
        with clear_errors_only():
            check_points(model, w[0])
            reached["points"] += 1
        with clear_errors_only():
            assert_finite(model.sample_replicates(w[0], 2, random_state=0))
            reached["replicates"] += 1

    check()
    assert len(reached) == 4 and min(reached.values()) >= 3, reached


@cache
def ordinary_fit(case):
    rng = np.random.default_rng(0)
    w = rng.lognormal(0, 0.4, (40, 1, 2)) * rng.lognormal(0, 0.2, (40, 2, 2))
    model = case.estimator(n_chains=1, n_warmup=40, max_iter=8, target_ess=None)
    with clear_errors_only():
        return model.set_params(random_state=0).fit(w)
