"""The simulation study in examples/benchmarks/study."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

sys.path.append(str(Path(__file__).parents[1]))

from examples.benchmarks.study import box_cox, designs, peers, runner, settings
from examples.benchmarks.study.__main__ import main
from examples.benchmarks.study.methods import methods_for
from examples.benchmarks.study.report import make_report
from examples.benchmarks.study.store import NOT_APPLICABLE, OK, Store

DESIGNS = {design.name: design for design in designs.DESIGNS}
ROTATION, GAMMA = DESIGNS["rotation-d3"], DESIGNS["gamma-d3"]
SEED = designs.FIRST_DEVELOPMENT_SEED


def method_named(design, name):
    return next(method for method in methods_for(design) if method.name == name)


def assert_share(hits, expected):
    assert stats.binomtest(int(hits.sum()), hits.size, expected).pvalue > 1e-5


@pytest.mark.parametrize("errors", ["gamma", "heavy-tailed"])
def test_recalls_are_unbiased_with_the_stated_noise_ratio(errors):
    scores, weights = special.roots_hermitenorm(21)
    laws = designs.INTAKES.values()
    x = np.column_stack([law.isf(stats.norm.sf(scores)) for law in laws])
    recall = designs.recall_law(errors, x)
    assert_allclose(recall.mean(), x)
    noise = weights @ recall.var() / weights.sum()
    assert_allclose(noise / [law.var() for law in laws], 1.5, rtol=1e-4)


@pytest.mark.parametrize("errors", ["gamma", "heavy-tailed"])
def test_recalls_are_drawn_from_the_stated_laws(errors):
    data = designs.simulate_recalls(errors, SEED, n_subjects=20_000)
    assert data.replicates.shape == (20_000, 2, 3)
    ranks = designs.recall_law(errors, data.x[:, None]).cdf(data.replicates)
    for k in range(3):
        assert stats.kstest(ranks[..., k].ravel(), "uniform").pvalue > 1e-5
        for percentile, true in zip(designs.PERCENTILES, data.truth.percentiles(), strict=True):
            assert_share(data.x[:, k] < true[k], percentile / 100)


def test_intakes_have_a_t_copula():
    x = designs.UsualIntakes().rvs(20_000, np.random.default_rng(SEED))
    t = stats.t.ppf(
        [law.cdf(x[:, k]) for k, law in enumerate(designs.INTAKES.values())],
        designs.COPULA_DEGREES_OF_FREEDOM,
    )
    radius = np.sum(t * np.linalg.solve(designs.INTAKE_CORRELATION, t), axis=0) / 3
    assert stats.kstest(radius, stats.f(3, designs.COPULA_DEGREES_OF_FREEDOM).cdf).pvalue > 1e-5


@pytest.mark.parametrize("power", [0, 0.5])
def test_box_cox_baseline_recovers_a_box_cox_truth(power):
    rng, q = np.random.default_rng(SEED), np.array([0.05, 0.95])
    transformed = 3 + rng.normal(0, 0.5, (4000, 1)) + rng.normal(0, 0.6, (4000, 2))
    centre = 3 + 0.5 * stats.norm.ppf(q)
    true = np.exp(centre + 0.6**2 / 2) if power == 0 else (1 + centre / 2) ** 2 + 0.6**2 / 4
    replicates = special.inv_boxcox(transformed, power)[..., None]

    value, lower, upper = box_cox.box_cox_quantiles(replicates, q, SEED, n_resamples=200)[..., 0]
    tolerance = 4.5 * (upper - lower) / 3.92
    assert np.all(np.abs(value - true) < tolerance)
    naive = box_cox.naive_quantiles(replicates, q, SEED, n_resamples=10)[0, :, 0]
    assert np.all(np.abs(naive - true) > tolerance)


def test_smoothed_error_covariances_are_those_of_the_subject_means():
    covariance = np.array([[2, 0.6], [0.6, 1]])
    noise = np.random.default_rng(SEED).multivariate_normal([0, 0], covariance, (4000, 3))
    estimates = peers.smoothed_error_covariances(noise, n_neighbors=1)
    error = np.abs(estimates.mean(axis=0) - covariance / 3)
    assert np.all(error < 5 * stats.sem(estimates))
    assert_allclose(
        peers.smoothed_error_covariances(noise[:50], n_neighbors=50)[0], estimates[:50].mean(axis=0)
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_batched_xdgmm_gives_the_fit_of_astroml():
    astroml = pytest.importorskip("astroML.density_estimation")
    replicates = ROTATION.simulate(SEED).replicates[:100]
    options = {"n_components": 3, "max_iter": 5}
    batched = peers.fit_xdgmm(replicates, SEED, n_neighbors=10, **options)
    original = astroml.XDGMM(random_state=SEED, **options).fit(
        replicates.mean(axis=1), peers.smoothed_error_covariances(replicates, 10)
    )
    assert_allclose(batched.weights, original.alpha)
    assert_allclose(batched.means, original.mu)
    assert_allclose(batched.covariances, original.V)


def test_a_run_resumes_with_only_what_is_missing(tmp_path, monkeypatch):
    monkeypatch.setitem(settings.BOOTSTRAP, "n_resamples", 20)
    store, method = Store(tmp_path, SEED, 3), method_named(GAMMA, "box-cox")
    assert runner.run(replace(store, n_datasets=2), [GAMMA], ["peers"]) == {OK: 4}
    first = store.read(GAMMA, method, SEED)
    store.path(GAMMA, method, SEED).write_text('{"status": "o')

    assert runner.run(store, [GAMMA], ["peers"]) == {OK: 3}
    assert store.read(GAMMA, method, SEED)["relative_error"] == first["relative_error"]
    assert runner.run(store, [GAMMA], ["peers"]) == {}

    monkeypatch.setitem(settings.BOOTSTRAP, "n_resamples", 21)
    assert "| box-cox | 0 (3 not run) |" in make_report(store, [GAMMA])
    assert runner.run(store, [GAMMA], ["box-cox"]) == {OK: 3}


def test_a_failure_is_reported_and_tried_again(tmp_path, monkeypatch):
    command = f"--parts gamma-d3 --methods box-cox --n-datasets 1 --first-seed {SEED}".split()
    command += ["--output", str(tmp_path)]
    with monkeypatch.context() as patch:
        patch.setattr(box_cox, "fit_box_cox", None)
        assert main(command) == 1
    assert "| box-cox | 0 (1 failed) |" in (tmp_path / "report.md").read_text(encoding="utf-8")
    assert main(command) == 0
    assert "| box-cox | 1 |" in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_negative_values_make_the_multiplicative_model_not_applicable(tmp_path):
    store = Store(tmp_path, SEED, 1)
    assert runner.run(store, [ROTATION], ["multiplicative-default"]) == {NOT_APPLICABLE: 1}
    assert "| multiplicative-default | 0 (1 not applicable) |" in make_report(store, [ROTATION])


def test_the_ratio_compares_the_best_of_each_side_on_shared_data_sets(tmp_path):
    design, store = DESIGNS["rotation-d5"], Store(tmp_path, SEED, 3)
    for name, errors in {
        "true-x-bounded": [1, 1, 1],
        "rotation-bounded": [2, 4],
        "additive-bounded": [5, 5, 1],
        "kde": [20, 20, 1],
        "xdgmm": [10, 14, 1],
    }.items():
        for seed, error in enumerate(errors, SEED):
            record = {"status": OK, "joint": error, "warnings": [], "cpu_seconds": 0}
            store.write(design, method_named(design, name), seed, record)
    expected = "| rotation-bounded | xdgmm | 2 of ours, 2 peer(s) | 2 | 0.25 [0.20, 0.29] |"
    assert expected in make_report(store, [design])


def test_reported_and_development_seeds_do_not_mix(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--first-seed", str(SEED - 1), "--output", str(tmp_path)])
    assert "development" in capsys.readouterr().err
