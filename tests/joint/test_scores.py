"""A fitted estimator's answers, against each other and against brute force."""

import copy
import warnings
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import twins
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_simpson
from scipy.special import logsumexp, softmax
from small_models import DENSITIES, Compiled, sinh_grid

from sklearn_destor import DensityDeconvolver, ModelFitWarning
from sklearn_destor._joint.posterior import subjects
from sklearn_destor._kernels import kernels
from sklearn_destor._mcmc.threads import Workers

UNITS = np.array([1000.0, 0.02, 1.0])
SMALL, LARGE = 0.02, 0.5  # noise, relative to a typical x; the spread of x is about 0.45


def make_replicates(name, noise, d, n, rng):
    """(n, 3, d), with one, two or three replicates per subject."""
    x = np.exp(0.3 * rng.standard_normal((n, 1, 1)) + 0.3 * rng.standard_normal((n, 1, d)))
    errors = noise * (0.6 * rng.standard_normal((n, 3, 1)) + 0.8 * rng.standard_normal((n, 3, d)))
    w = x + errors if name == "additive" else x * np.exp(errors - noise**2 / 2)
    w[np.arange(3) > np.arange(n)[:, None] % 3] = np.nan
    return w * UNITS[:d]


@cache
def fitted(name, noise, d=2, **options):
    w = make_replicates(name, noise, d, 300, np.random.default_rng(0))
    model = DensityDeconvolver(
        name,
        inference="joint",
        n_chains=2,
        n_warmup=200,
        max_iter=200,
        target_ess=None,
        random_state=0,
        **options,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelFitWarning)
        return model.fit(w)


def thinned(model, n_draws):
    """The same fit with so few draws that brute force can visit each."""
    posterior = model._fit.posterior
    kept = {
        name: draws[None] for name, draws in posterior.select(posterior.spaced(n_draws)).items()
    }
    result = copy.copy(model)
    result._adopt(replace(model._fit, posterior=replace(posterior, by_chain=kept)), model._seen)
    return result


def each_draw(posterior):
    arrays = posterior.select(np.arange(posterior.n_draws))
    return [{name: array[i] for name, array in arrays.items()} for i in range(posterior.n_draws)]


@pytest.fixture(params=["skewed", "cut", "wide"])
def model(request):
    """Default bounds, bounds that cut into the density, and bounds far beyond the data."""
    if request.param == "skewed":
        return fitted("multiplicative", LARGE)
    if request.param == "cut":
        return fitted("rotation", LARGE, bounds=(tuple(0.6 * UNITS[:2]), tuple(2 * UNITS[:2])))
    return fitted("additive", LARGE, bounds=(tuple(-30 * UNITS[:2]), tuple(30 * UNITS[:2])))


def density_on_grid(model):
    x, log_weights = sinh_grid(UNITS[:2], 0.4 * UNITS[:2], *model.bounds_, 120)
    return x, np.exp(model.score_samples(x) + log_weights)


def test_density_integrates_to_one_and_sample_agrees(model):
    def probes(x):
        t = np.tanh(2 * (x / UNITS[:2] - 1))
        return np.column_stack([t, t**2, t**3, t**8, t.prod(axis=1), t.prod(axis=1) ** 2])

    x, mass = density_on_grid(model)
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    sample = model.sample(200_000, random_state=0)
    assert np.all((model.bounds_[0] <= sample) & (sample <= model.bounds_[1]))
    sampled = probes(sample)
    gaps = (sampled.mean(axis=0) - mass @ probes(x)) / sampled.std(axis=0)
    assert np.abs(gaps).max() * np.sqrt(len(sample)) < 4.5


def test_density_matches_twin_and_marginal_pdf(model):
    model = thinned(model, 8)
    posterior, x = model._fit.posterior, model.sample(500, random_state=0)
    unit = posterior.scale.unit
    by_draw = [twins.population(posterior.scale, draw, x / unit) for draw in each_draw(posterior)]
    expected = np.mean(np.exp(by_draw), axis=0) / unit.prod()
    assert_allclose(np.exp(model.score_samples(x)), expected, rtol=3e-3)
    assert_allclose(model.marginal_pdf(x, [0, 1]).value, expected, rtol=1e-7)
    assert_allclose(model.marginal_pdf(x[:, ::-1], [1, 0]).value, expected, rtol=1e-7)


@pytest.mark.parametrize(("n_levels", "tolerance"), [(5, 1e-8), (25, 3e-4)])
def test_cdf_inverts_quantile_in_every_draw(model, n_levels, tolerance):
    """A few quantiles are solved for; many are read from a table."""
    model, q = thinned(model, 8), np.linspace(0.005, 0.995, n_levels)
    for draw, x in enumerate(model.quantile(q).draws):
        assert_allclose(model.cdf(x).draws[draw], np.column_stack([q, q]), rtol=0, atol=tolerance)


def test_marginal_pdf_integrates_to_cdf(model):
    model = thinned(model, 8)
    x = np.linspace(*model.quantile([0.001, 0.999]).value, 201)
    cdf = model.cdf(x).value
    for feature in range(2):
        pdf = model.marginal_pdf(x[:, feature], feature).value
        area = cumulative_simpson(pdf, x=x[:, feature], initial=cdf[0, feature])
        assert_allclose(area, cdf[:, feature], rtol=0, atol=1e-4)


def test_estimate_agrees_with_exact_answers_and_adds_little_noise(model):
    model, q = thinned(model, 100), [0.01, 0.05, 0.5, 0.95]
    quantile = model.quantile(q)
    pairs = [
        (model.estimate(lambda x: np.quantile(x, q, axis=0)), quantile),
        (
            model.estimate(lambda x: [np.mean(x <= cut, axis=0) for cut in quantile.value]),
            model.cdf(quantile.value),
        ),
    ]
    for simulated, exact in pairs:
        # Noise of a tenth of the posterior SD would widen an interval by 0.5%.
        noise = np.sqrt(np.mean((simulated.draws - exact.draws) ** 2, axis=0))
        assert np.max(noise / exact.draws.std(axis=0)) < 0.1


def test_estimate_of_a_joint_statistic_agrees_with_the_density(model):
    def product(x):
        return np.tanh(2 * (x / UNITS[:2] - 1)).prod(axis=1)

    model = thinned(model, 40)
    x, mass = density_on_grid(model)
    estimate = model.estimate(lambda x: product(x).mean())
    assert estimate.value == pytest.approx(mass @ product(x), abs=0.05 * estimate.draws.std())


def twin_joint(posterior, x, w):
    def log_joint(draw):
        rows = (twins.likelihood(posterior.errors, draw, x, row[None]) for row in w)
        return twins.population(posterior.scale, draw, x) + sum(rows)

    return [log_joint(draw) for draw in each_draw(posterior)]


def compiled_joint(posterior, x, w):
    """For grids too large for the twins."""
    model = SimpleNamespace(population=posterior.population_model, errors=posterior.errors)
    compiled = Compiled(model, x, np.broadcast_to(w, (len(x), *w.shape)))
    return [compiled.joint(draw) for draw in posterior.parameters(np.arange(posterior.n_draws))]


def brute_force(model, subject, noise, log_joint, size):
    """The log density of one subject's replicates, and the mean and SD of its x."""
    posterior = model._fit.posterior
    unit = posterior.scale.unit
    w, (low, high) = subject[~np.isnan(subject[:, 0])] / unit, model.bounds_ / unit
    width = min(noise, 0.3) * UNITS[: len(unit)] / unit
    centre = np.clip(w.mean(axis=0), low, high)
    for points_per_axis in (size // 3, size):  # the first pass only centres the second
        x, log_weights = sinh_grid(centre, width, low, high, points_per_axis)
        terms = logsumexp(log_joint(posterior, x, w), axis=0) + log_weights
        centre = softmax(terms) @ x
    sd = np.sqrt(softmax(terms) @ (x - centre) ** 2)
    score = logsumexp(terms) - np.log(posterior.n_draws) - len(w) * np.log(unit).sum()
    return score, centre * unit, sd * unit


def errors_against_brute_force(model, noise, n_subjects, log_joint, size):
    """By subject: the error of the score, and that of `transform` in posterior SDs."""
    rng = np.random.default_rng(1)
    w = make_replicates(model.error_model_, noise, model.n_features_in_, n_subjects, rng)
    results = [brute_force(model, subject, noise, log_joint, size) for subject in w]
    score, mean, sd = map(np.array, zip(*results, strict=True))
    return np.abs(model.score_subjects(w) - score), np.abs(model.transform(w) - mean) / sd


@pytest.mark.parametrize("noise", [SMALL, LARGE])
@pytest.mark.parametrize("name", DENSITIES)
@pytest.mark.parametrize(
    ("d", "n_subjects", "log_joint", "size"),
    [
        pytest.param(1, 30, twin_joint, 300, id="1"),
        pytest.param(2, 6, twin_joint, 60, id="2"),
        pytest.param(3, 30, compiled_joint, 54, id="3", marks=pytest.mark.slow),
    ],
)
def test_score_subjects_and_transform_match_brute_force(
    name, noise, d, n_subjects, log_joint, size
):
    model = thinned(fitted(name, noise, d), 4)
    score_errors, mean_errors = errors_against_brute_force(
        model, noise, n_subjects, log_joint, size
    )
    assert score_errors.max() < 0.01
    assert mean_errors.max() < 0.03


def test_householder_fit_is_scored_with_the_normalised_likelihood():
    def normalised_joint(posterior, x, w):
        errors = replace(posterior.errors, householder=False)
        return twin_joint(replace(posterior, errors=errors), x, w)

    model = thinned(fitted("rotation", LARGE, rotation_likelihood="householder"), 4)
    size = 240  # this fit's density can be narrow, and far from where the grid is finest
    score_errors, _ = errors_against_brute_force(model, LARGE, 3, normalised_joint, size)
    assert score_errors.max() < 0.01
    _, mean_errors = errors_against_brute_force(model, LARGE, 3, twin_joint, size)
    assert mean_errors.max() < 0.03


def test_a_subject_with_separate_modes_is_integrated_over_all(monkeypatch):
    """Either of two replicates that disagree may be the outlier."""
    model = thinned(fitted("additive", SMALL, 1), 4)
    posterior = model._fit.posterior
    unit = posterior.scale.unit
    w = np.array([[[a], [a * ratio]] for a in (0.5, 1, 1.5) for ratio in (1.3, 1.8)]) * UNITS[0]
    x = np.linspace(*model.bounds_ / unit, 4001)[1:-1]
    terms = np.array([logsumexp(compiled_joint(posterior, x, s / unit), axis=0) for s in w])
    scores = logsumexp(terms, axis=1) + np.log((x[1] - x[0]) / posterior.n_draws / unit**2)

    n_rivals, integrate = [], kernels.integrate
    monkeypatch.setattr(
        kernels, "integrate", lambda *args: n_rivals.append(args[6].shape[1]) or integrate(*args)
    )
    assert_allclose(model.score_subjects(w), scores, rtol=0, atol=0.05)
    assert_allclose(model.transform(w), softmax(terms, axis=1) @ x * unit, rtol=0.01)
    assert max(n_rivals) > 0


def test_an_imprecise_integral_is_reported(monkeypatch):
    model = fitted("rotation", SMALL)
    w = make_replicates("rotation", SMALL, 2, 6, np.random.default_rng(1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.score_subjects(w)
    monkeypatch.setattr(subjects, "default_effort", lambda _: subjects.Effort(8, 4, 512))
    with pytest.warns(ModelFitWarning, match="imprecise for [56] of 6 subjects"):
        model.score_subjects(w)


def test_many_replicates_cost_one_pass_and_can_be_interrupted(monkeypatch):
    """Counted in the kernel's checkpoints, which come after a fixed amount of work."""
    model, rng = thinned(fitted("multiplicative", LARGE), 4), np.random.default_rng(0)
    calls = []
    monkeypatch.setattr(Workers, "checkpoint", lambda *_: calls.append(1))

    def checkpoints(n_replicates):
        calls.clear()
        w = UNITS[:2] * rng.lognormal(-(LARGE**2) / 2, LARGE, (1, n_replicates, 2))
        assert_allclose(model.transform(w)[0], UNITS[:2], rtol=0.25)
        return len(calls)

    few, some, many = map(checkpoints, (100, 300, 700))
    assert some > few
    assert many - some == pytest.approx(2 * (some - few), rel=0.2)
