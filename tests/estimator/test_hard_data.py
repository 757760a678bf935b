"""Awkward data through whole fits, judged against the true values behind the replicates."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from registry import CASES, NOISY, Case, each, is_default, on_each_engine
from scipy import stats
from sklearn.preprocessing import StandardScaler

from sklearn_destor import DataWarning, DensityDeconvolver, ModelFitWarning
from sklearn_destor._error_models import ERROR_MODELS
from sklearn_destor._estimator.engines import ENGINES

pytestmark = pytest.mark.filterwarnings("error")

SHORT = {
    "n_chains": 1,
    "n_warmup": 100,
    "max_iter": 100,
    "target_ess": None,
    "random_state": 0,
}
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
TRUTH = stats.lognorm(0.25, scale=10)
each_model = each(NOISY, quick=is_default)
each_model_and_none = each(CASES, quick=is_default)
may_be_imprecise = pytest.mark.usefixtures("imprecise_scores_allowed")


@pytest.fixture
def imprecise_scores_allowed():
    """For subjects at zero, or a thousand times too large. A mark would yield to the module's."""
    warnings.filterwarnings("ignore", "The integral over the true values")
    warnings.filterwarnings("ignore", "Most of these subjects lie far outside")


def quick_for(*chosen, among=NOISY):
    """For code that the error models share: the others run with the slow tests."""
    return each(among, lambda m: m in chosen or (is_default(m) and m.error_model in chosen))


def simulate(n=300, m=3, d=2, noise=0.2):
    """Log-normal true values with a copula correlation of 0.5, and their replicates."""
    rng = np.random.default_rng(0)
    scores = (rng.normal(size=(n, 1)) + rng.normal(size=(n, d))) / np.sqrt(2)
    x = TRUTH.ppf(stats.norm.cdf(scores))
    return x, x[:, None] * rng.lognormal(-(noise**2) / 2, noise, (n, m, d))


def data_for(case, **sizes):
    x, w = simulate(**sizes)
    return x, x[:, None].copy() if case.is_exact else w


def table(w):
    frame = pd.DataFrame(w.reshape(-1, 2), columns=["iron", "zinc"])
    return frame.assign(id=np.repeat([f"p{i}" for i in range(len(w))], w.shape[1]))


def fit(case, X, *expected, survey_weight=None, **params):
    """Each pattern in `expected` must match a warning, and each warning a pattern."""
    model = case.estimator(**SHORT | params)
    if isinstance(X, pd.DataFrame):
        model.set_params(subject_column="id")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, survey_weight=survey_weight)
    messages = pd.Series([str(warning.message) for warning in caught], dtype=object)
    matches = np.array([messages.str.contains(p) for p in expected], dtype=bool)
    matches = matches.reshape(len(expected), len(messages))
    assert matches.any(axis=0).all() and matches.any(axis=1).all(), list(messages)
    assert all(warning.category in (DataWarning, ModelFitWarning) for warning in caught)
    return model


def spreads_ties(case):
    """Or else a rounded value is an interval, and the noise is that from before the rounding."""
    return case.inference == "joint"


def tie_notes(case, pattern="often tie"):
    return [pattern] if spreads_ties(case) else []


def keeps_cells(case):
    return ENGINES[case.inference].takes_missing_cells


@cache
def clean_fit(case):
    return fit(case, data_for(case)[1])


def percentiles(model):
    return model.quantile(LEVELS).value


def assert_recovers_marginals(model, x, *, origin=0, n=None):
    """Percentiles and SDs are within 4 standard errors of a sample of n."""
    n = n or len(x)
    errors = np.sqrt(LEVELS * (1 - LEVELS) / n) / TRUTH.pdf(TRUTH.ppf(LEVELS))
    gaps = percentiles(model) - origin - np.quantile(x, LEVELS, axis=0)
    assert np.abs(gaps / errors[:, None]).max() < 4
    sds = model.sample(10_000, random_state=0).std(axis=0)
    assert_allclose(sds, x.std(axis=0), rtol=4 / np.sqrt(2 * n))


def assert_recovers(model, x, *, origin=0, n=None):
    n = n or len(x)
    assert_recovers_marginals(model, x, origin=origin, n=n)
    correlation = np.corrcoef(np.log(x).T)
    assert_allclose(model.correlation_, correlation, atol=4 * (1 - 0.5**2) / np.sqrt(n))


def fitted_noise(model, x):
    return np.std(model.sample_replicates(x, 5, random_state=0) - x[:, None])


def assert_no_spikes(model):
    """The true density rises once and falls once."""
    density = model.marginal_pdf(np.linspace(*TRUTH.ppf([0.02, 0.98]), 80), 0).value
    assert np.abs(np.diff(density)).sum() < 2.2 * density.max()
    assert density.max() < 1.35 * TRUTH.pdf(TRUTH.median())


@each(CASES)
def test_clean_data(case):
    assert_recovers(clean_fit(case), simulate()[0])


@each_model
@pytest.mark.parametrize(("noise", "step"), [(0.2, 4), (0.02, 2)], ids=["noisy", "mostly tied"])
def test_coarse_rounding(case, noise, step):
    x, w = simulate(noise=noise)
    expected, w = np.std(w - x[:, None]), np.round(w / step) * step
    model = fit(case, w, *tie_notes(case, f"often tie: 'x0' to steps of {step}, 'x1'"))
    assert_recovers(model, x)
    assert_no_spikes(model)
    if spreads_ties(case):  # which adds the variance of a uniform
        expected = np.sqrt(w.var(axis=1, ddof=1).mean() + step**2 / 12)
    assert fitted_noise(model, x) == pytest.approx(expected, rel=0.2)


def test_rounded_exact_rows():
    x, _ = simulate(n=500)
    model = fit(Case("none"), np.round(x / 2) * 2)
    assert_recovers(model, x)
    assert_no_spikes(model)


@quick_for("additive")
def test_fine_rounding_passes_without_a_word(case):
    x, w = simulate()
    assert_recovers(fit(case, np.round(w, 1)), x)


@quick_for("additive")
def test_most_subjects_have_copied_replicates(case):
    x, w = simulate()
    noise = np.std(w - x[:, None])
    w[:200] = w[:200, :1]
    model = fit(case, w, "400 exact copies")
    assert_recovers(model, x, n=200)
    assert fitted_noise(model, x) == pytest.approx(noise, rel=0.2)


@quick_for("multiplicative")
def test_one_subject_has_identical_rounded_replicates(case):
    x, w = simulate()
    w[0] = w[0, 0]
    model = fit(case, np.round(w))
    assert_recovers(model, x)
    assert fitted_noise(model, x) == pytest.approx(np.std(w - x[:, None]), rel=0.15)


@pytest.mark.slow
def test_auto_is_not_lured_by_ties():
    x, w = simulate()
    model = fit(Case("auto"), np.round(w / 4) * 4, "often tie")
    assert_recovers(model, x)
    assert_no_spikes(model)


@each([Case("rotation"), *on_each_engine("auto")])
def test_copies_for_everyone_give_the_plain_density(case):
    x, _ = simulate()
    model = fit(case, np.repeat(x[:, None], 3, axis=1), "600 exact copies", "plain density")
    assert model.error_model_ == "none"
    assert_array_equal(percentiles(model), percentiles(clean_fit(Case("none"))))


@each_model
def test_identical_rounded_replicates_for_everyone(case):
    x, _ = simulate()
    w = np.repeat(np.round(x)[:, None], 3, axis=1)
    model = fit(case, w, "replicates are identical", *tie_notes(case))
    assert_recovers(model, x)
    assert_no_spikes(model)
    assert (fitted_noise(model, x) > 0.9 / np.sqrt(12)) == spreads_ties(case)


@each_model_and_none
def test_scales_of_a_millionth_and_a_million(case):
    w, units = data_for(case)[1], np.array([1e-6, 1e6])
    model, clean = fit(case, w * units), clean_fit(case)
    assert_allclose(percentiles(model) / units, percentiles(clean), rtol=1e-9)
    assert model.score(w[:8] * units) == pytest.approx(clean.score(w[:8]), abs=1e-6)


@each_model_and_none
@pytest.mark.parametrize("origin", [(1e6, 0), pytest.param((1e6, 1e6), marks=pytest.mark.slow)])
def test_a_column_far_from_zero(case, origin):
    x, w = data_for(case)
    assert_recovers(fit(case, w + origin), x, origin=np.array(origin))


@quick_for("multiplicative", among=CASES)
@may_be_imprecise
def test_a_mistyped_value_is_named_and_changes_nothing(case):
    frame = table(data_for(case)[1])
    row = frame.index[frame["id"] == "p17"][0]
    without = fit(
        case, frame.assign(zinc=frame["zinc"].drop(row)) if keeps_cells(case) else frame.drop(row)
    )
    frame.loc[row, "zinc"] *= 1000
    model = fit(case, frame, "'zinc' has 1 value.*subject p17.*left out")
    assert_array_equal(model.bounds_, without.bounds_)
    assert_array_equal(percentiles(model), percentiles(without))
    assert np.isfinite(model.score_subjects(frame[frame["id"] == "p17"])).all()


@each_model
@may_be_imprecise
def test_replicates_that_are_zero_in_every_feature(case):
    x, w = simulate()
    w[0, 0] = w[1] = 0
    note = {"rotation": ["4 replicate.*no direction"], "multiplicative": ["reads a zero"]}
    models_zeros = ENGINES[case.inference].models_zeros
    model = fit(case, w, *([] if models_zeros else note.get(case.error_model, [])))
    assert_recovers(model, x)
    assert np.isfinite(model.score_subjects(w[:3])).all()
    assert np.all((model.transform(w[:3]) >= 0) & (model.transform(w[:3]) < x.max()))


@each_model_and_none
def test_mass_near_zero(case):
    rng = np.random.default_rng(0)
    x = rng.exponential(size=(400, 2))
    w = x[:, None] * (1 if case.is_exact else rng.lognormal(-0.02, 0.2, (400, 3, 2)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelFitWarning)  # only one model suits such data
        model = case.estimator(**SHORT).fit(w)
    assert model.sample(50_000, random_state=0).min() >= 0
    assert model.transform(w[np.argsort(x.min(axis=1))[:8]]).min() >= 0
    assert model.score_samples([[-1e-9, 1]]) == -np.inf
    share = np.mean(x <= 0.5, axis=0)
    assert_allclose(model.cdf([[0.5, 0.5]]).value[0], share, atol=4 * np.sqrt(0.25 / 400))


@each_model_and_none
@may_be_imprecise
def test_far_subjects_get_finite_scores_in_order(case):
    w = data_for(case)[1][0] * np.array([1, 10, 1e3, 1e8])[:, None, None]
    model = clean_fit(case)
    scores = model.score_subjects(w)
    assert np.isfinite(scores).all()
    assert np.all(np.diff(scores) < 0)
    assert np.isfinite(model.transform(w)).all()


@quick_for("rotation", among=[c for c in NOISY if not keeps_cells(c)])
def test_partly_missing_replicates_are_counted_and_left_out(case):
    _, w = simulate(n=100)
    absent = w.copy()
    absent[:7, 0] = w[:7, 0, 1] = np.nan
    model = fit(case, w, "Left out 7 of 300 replicates")
    assert_array_equal(percentiles(model), percentiles(fit(case, absent)))


@each_model
def test_twenty_subjects(case):
    x, w = simulate(n=20)
    # An SD of draws needs a longer chain than their mean does.
    estimate = fit(case, w, max_iter=2000).quantile(LEVELS)
    spread = estimate.draws.std(axis=0)
    assert np.all(np.abs(estimate.value - TRUTH.ppf(LEVELS)[:, None]) < 4 * spread)
    # A mean of 20 exact values has this standard error, and their median about 1.25 times it.
    assert_allclose(np.log(spread[2] / (1.25 * x.std(axis=0) / np.sqrt(20))), 0, atol=np.log(2))


@quick_for("rotation", Case("multiplicative", "margins"))
def test_one_subject_with_500_replicates(case):
    x, w = simulate()
    many = x[0] * np.random.default_rng(1).lognormal(-0.02, 0.2, (500, 2))
    model = fit(case, [many, *w[1:]], "Subject 0 has 500 replicates")
    assert_recovers(model, x)
    assert_allclose(model.transform([many])[0], x[0], rtol=4 * 0.2 / np.sqrt(500))


@each_model
def test_noise_that_swamps_the_signal(case):
    w = np.random.default_rng(0).lognormal(2, 0.3, (300, 2, 2))
    with pytest.warns(DataWarning, match="Noise swamps.*say little"):
        model = case.estimator(**SHORT).fit(w)
    x = model.sample(10_000, random_state=0)
    assert_allclose(x.mean(axis=0), w.mean(axis=(0, 1)), atol=4 * w.std() / np.sqrt(600))
    # The true variance is 0, and its estimate has a standard error of var(w) / sqrt(n).
    assert np.all(x.var(axis=0) < 4 * w.var() / np.sqrt(300))


@each_model
def test_very_few_subjects_with_repeats(case):
    x, w = simulate()
    w[5:, 1:] = np.nan
    with pytest.warns(DataWarning, match="Only 5 of 300 subjects.*say little"):
        warnings.simplefilter("ignore", ModelFitWarning)  # five subjects give a poor yardstick
        model = case.estimator(**SHORT).fit(w)
    sample = model.sample(10_000, random_state=0)
    assert_allclose(sample.mean(axis=0), x.mean(axis=0), atol=4 * np.nanstd(w) / np.sqrt(300))
    assert np.all(sample.std(axis=0) < w[:, 0].std(axis=0))


def test_auto_needs_a_few_subjects_with_repeats():
    _, w = simulate()
    w[3:, 1:] = np.nan
    with pytest.raises(ValueError, match="at least 4 subjects with repeats, but there are 3"):
        fit(Case("auto"), w)


def test_centred_data():
    x, w = simulate()
    scaler = StandardScaler().fit(w.reshape(-1, 2))
    centred = (w - scaler.mean_) / scaler.scale_
    with pytest.warns(ModelFitWarning) as caught:
        DensityDeconvolver("rotation", **SHORT).fit(centred)
    assert any(re.search('near the origin.*"additive"', str(c.message)) for c in caught)
    with pytest.raises(ValueError, match='no negative values.*"additive"'):
        fit(Case("multiplicative"), centred)
    assert_recovers(fit(Case("additive"), w - scaler.mean_), x, origin=-scaler.mean_)


@each([*CASES, *on_each_engine("auto")])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"salt": 3.0}, "constant in column 'salt'.*drop it"),
        ({"note": "fasting"}, "text.*'note'.*Drop the column"),
        ({"zinc": lambda t: t.zinc.map("{:.2f}".format).str.replace(".", ",")}, "'zinc'.*decimal"),
        ({"zinc": lambda t: t.zinc.mask(t.index == 4, np.inf)}, "infinity in column 'zinc'"),
        ({"zinc": lambda t: t.zinc.mask(t.index == 4, 9e307)}, "'zinc'.*code for missing"),
        ({"id": lambda t: t.id.mask(t.index == 4)}, "id .*is missing in 1 row"),
    ],
)
def test_bad_columns_are_named(case, change, message):
    with pytest.raises(ValueError, match=message):
        fit(case, table(simulate(n=50)[1]).assign(**change))


@each([*NOISY, *on_each_engine("auto")])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"iron_g": lambda t: t.iron / 1000}, "'iron', 'iron_g' are proportional"),
        ({"seqn": lambda t: 1000 + t.index // 3}, "'seqn' never varies.*subject_column"),
    ],
)
def test_redundant_columns_are_named(case, change, message):
    # An engine that fits the features one by one can go on, so it only warns.
    kind = DataWarning if keeps_cells(case) and "iron_g" in change else ValueError
    with pytest.raises(kind, match=message):
        case.estimator(subject_column="id", **SHORT).fit(table(simulate(n=50)[1]).assign(**change))


def test_proportional_exact_columns():
    X = simulate()[0][:, [0, 0]] * [1, 2]
    model = fit(Case("none"), X, "'x0', 'x1' are proportional.*Drop 1")
    assert model.correlation_[0, 1] > 0.99


@pytest.mark.parametrize(("order", "remedy"), [((0, 2, 1), "0, 2, 1"), ((1, 0, 2), "1, 0, 2")])
def test_swapped_axes(order, remedy):
    w = (simulate()[1] * [1, 20]).transpose(order)
    with pytest.raises(DataWarning, match=rf"axes swapped.*transpose\({remedy}\)"):
        DensityDeconvolver(**SHORT).fit(w)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("error_model", "normal"),
        ("rotation_likelihood", None),
        ("scale", 2),
        ("n_components", 0),
        ("n_components", 51),
        ("n_components", 2.5),
        ("n_knots", 1),
        ("n_knots", 10**9),
        ("weight_concentration_prior", 0),
        ("atom_width_prior", np.nan),
        ("spline_smoothness_prior", np.inf),
        ("bounds", (5, 5)),
        ("bounds", 7),
        ("bounds", ([0, 0, 0], None)),
        ("bounds", (100, 200)),
        ("n_chains", 0),
        ("n_warmup", -1),
        ("max_iter", True),
        ("target_ess", "many"),
        ("n_jobs", 0),
        ("random_state", -1),
        ("verbose", "yes"),
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        DensityDeconvolver(**{name: value}).fit(simulate(n=50)[1])


def test_bounds_that_leave_no_room():
    w = simulate(n=50)[1]
    w[:40, :, 0] = 0
    with pytest.raises(ValueError, match="bounds of 'x0' leave its true values no room"):
        fit(Case("additive"), w, bounds=(None, [0, None]))


def test_too_many_features():
    with pytest.raises(ValueError, match="21 features, but at most 20"):
        fit(Case("additive"), simulate(d=21)[1])


EXTREMES = [
    {"n_components": 50, "weight_concentration_prior": 0.1, "n_knots": 2},
    {"n_knots": 50, "spline_smoothness_prior": 0.01},
    {"atom_width_prior": 10, "spline_smoothness_prior": 1000, "n_warmup": 300, "max_iter": 300},
    {"atom_width_prior": 0.1, "n_chains": 8},  # one chain sticks in one lumpy density
    {"weight_concentration_prior": 0.01},
    {"n_warmup": 0, "max_iter": 600},  # an untuned chain moves slowly
    {"bounds": (0, np.inf)},
    {"bounds": (None, 1e300)},
    {"bounds": ([2, None], None)},
]


@pytest.mark.parametrize(
    ("case", "params"),
    [
        # Quick runs take the error models in turn.
        pytest.param(name, params, marks=[] if (i + j) % len(NOISY) == 0 else pytest.mark.slow)
        for i, params in enumerate(EXTREMES)
        for j, name in enumerate(NOISY)
    ],
    ids=str,
)
def test_extreme_settings(case, params):
    x, w = simulate()
    assert_recovers(fit(case, w, **params), x)


@each([case for case in CASES if ERROR_MODELS[case.error_model].takes_negatives(2)])
def test_no_bounds_at_all(case):
    x, w = data_for(case)
    model = fit(case, w, bounds=(-np.inf, np.inf))
    assert_recovers(model, x)
    assert_array_equal(model.quantile([0, 1]).value, model.bounds_)
    assert np.isfinite(model.score_samples([[-50, 200]])).all()


@each([Case("additive"), Case("none")])
def test_one_atom_for_several_features_warns(case):
    with pytest.warns(ModelFitWarning) as caught:
        case.estimator(n_components=1, **SHORT).fit(data_for(case)[1])
    assert all("Raise n_components" in str(warning.message) for warning in caught)


def test_a_stiff_prior_is_named_as_the_cause_of_a_misfit():
    # The features share their atoms, so with even weights they cannot lean opposite ways.
    x, w = simulate(n=1000)
    w = (x**2 / 10 * [1, -1])[:, None] + np.random.default_rng(1).normal(size=w.shape)
    fit(Case("additive"), w, "Lower weight_conc", weight_concentration_prior=1000)


@each_model_and_none
def test_one_feature(case):
    x, w = data_for(case, d=1)
    assert_recovers(fit(case, w), x)


@pytest.mark.slow
@each_model
def test_twenty_features(case):
    """On the joint engine 190 correlations from 300 subjects shrink, and the check says so."""
    x, w = simulate(d=20)
    shrinks = case.inference == "joint"
    model = fit(case, w, *["correlation of"] * shrinks, n_knots=2, n_chains=4, n_warmup=300)
    (assert_recovers_marginals if shrinks else assert_recovers)(model, x)
    assert np.all(model.correlation_ > 0)


@quick_for("multiplicative", among=CASES)
def test_weights_that_span_a_factor_of_250(case):
    """Subjects of small weight come from a population that is 30% higher."""
    x, w = data_for(case, n=600)
    weights = np.where(np.arange(600) < 300, np.random.default_rng(1).uniform(100, 250, 600), 1)
    w[300:] *= 1.3
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The survey weights are much larger")
        model = case.estimator(**SHORT).fit(w, survey_weight=weights)
    assert_recovers(model, x[:300])
