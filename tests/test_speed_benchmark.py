"""The speed benchmark in examples/benchmarks/speed. Nothing here asserts a time."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.utils import Bunch

sys.path.append(str(Path(__file__).parents[1]))

from examples.benchmarks.speed import fits, machine, nhanes, peers, report, runner, simulated
from examples.benchmarks.speed.__main__ import main
from examples.benchmarks.speed.settings import SMOKE, Settings
from examples.benchmarks.speed.targets import figures, fitted_exponent


@pytest.fixture
def in_this_process(monkeypatch):
    for module in (simulated, nhanes):
        monkeypatch.setattr(module, "in_fresh_process", lambda function, *given: function(*given))


@pytest.fixture
def recalls_csv(tmp_path):
    """Fifty adults with two recalls, a child, and an adult whose recalls are unreliable."""
    pd = pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    intakes = rng.lognormal(np.arange(10), 0.4, (52, 1, 10)) * rng.lognormal(0, 0.2, (52, 2, 10))
    frame = pd.DataFrame(intakes.reshape(-1, 10), columns=nhanes.NUTRIENTS)
    frame = frame.assign(subject=np.arange(104) // 2, age=19, recall_status=1)
    frame.loc[:1, "age"], frame.loc[2:3, "recall_status"] = 18, 2
    frame.to_csv(tmp_path / "recalls.csv", index=False)
    return str(tmp_path / "recalls.csv")


def test_a_run_brings_its_baseline_and_reports(tmp_path, in_this_process, capsys, monkeypatch):
    monkeypatch.delenv("NHANES_CSV", raising=False)
    assert main(["--smoke", "--cases", "queries", "nhanes", "--output", str(tmp_path)]) == 0
    assert "nutrients: skipped" in capsys.readouterr().out
    paper, queries = runner.read_results(tmp_path)
    assert queries["baseline"]["fits"] == paper["fits"]
    assert figures(queries)[0].value == queries["grid_seconds"] / paper["seconds"]
    text = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert "`score_samples` at 125 points" in text
    assert "Not measured: long-chain, auto, xdgmm" in text


def test_a_failure_keeps_what_was_measured(tmp_path, monkeypatch):
    def cut_short(settings):
        yield {"seconds": 1}
        raise MemoryError

    cases = {
        "first": runner.Case(cut_short, "all"),
        "ratio": runner.Case(lambda _: iter([{}]), "all", "first"),
        "last": runner.Case(lambda _: iter([{}]), "all"),
    }
    monkeypatch.setattr(runner, "CASES", cases)
    assert runner.run(["all"], SMOKE, tmp_path) == 1
    assert [record["case"] for record in runner.read_results(tmp_path)] == ["first", "last"]


def test_seeds_pair_each_percentile_with_its_error(tmp_path, in_this_process, recalls_csv):
    options = ["--nhanes-csv", recalls_csv, "--seeds-error-model", "additive", "--n-seeds", "2"]
    assert main(["--smoke", "--cases", "seeds", "--output", str(tmp_path), *options]) == 0
    first, second = runner.read_results(tmp_path)[0]["fits"]
    assert (first["n_subjects"], first["error_model"]) == (50, "additive")
    assert_allclose(first["percentiles"], first["mean"][:15], rtol=2e-3)
    assert first["percentiles"] != second["percentiles"]
    assert "95th percentile of sodium_mg" in (tmp_path / "report.md").read_text(encoding="utf-8")


def test_a_wrong_file_is_refused_before_anything_runs(tmp_path, capsys):
    pytest.importorskip("pandas")
    (tmp_path / "wrong.csv").write_text("subject,age\n")
    for name, complaint in [("absent.csv", "does not exist"), ("wrong.csv", "recall_status")]:
        with pytest.raises(SystemExit):
            main(["--nhanes-csv", str(tmp_path / name), "--output", str(tmp_path)])
        assert complaint in capsys.readouterr().err


def test_a_fresh_process_gets_the_build_asked_for():
    assert machine.in_fresh_process(machine.kernel_build, build="scalar") == "scalar"


def test_largest_gaps_keep_their_sign():
    check = Bunch(
        quantity=np.array(["mean of a", "mean of b", "SD of a", "SD of b", "correlation of a, b"]),
        fitted=np.array([101, 9, 3, 1, 0.5]),
        model_free=np.array([100, 10, 2, np.nan, 0.7]),
    )
    assert fits.largest_gaps(check) == pytest.approx({"mean": -0.1, "SD": 0.5, "correlation": -0.2})


def test_true_errors_fall_in_the_expected_range():
    errors = np.tile(np.geomspace(0.01, 100, 5000), (10, 1))
    ratios = np.divide(*report.spread_and_error(np.random.default_rng(0).normal(7, errors), errors))
    low, high = report.expected_range(10)
    for outside in (ratios < low, ratios > high):
        assert stats.binomtest(int(outside.sum()), len(ratios), 0.025).pvalue > 1e-5


def test_the_exponent_of_a_power_law():
    sizes = Settings().feature_counts
    assert fitted_exponent(sizes, 0.3 * np.power(sizes, 1.7)) == pytest.approx(1.7)


@pytest.mark.parametrize(
    ("nuts", "ratio", "verdict"),
    [
        ({"min_ess": 450, "max_rhat": 1.01, "converged": True}, 40, "missed"),
        ({"min_ess": 100, "max_rhat": 1.03, "converged": False}, 180, "met"),
        ({"min_ess": 3, "max_rhat": 1.9, "converged": False}, 240, "met"),
        ({"min_ess": 200, "max_rhat": 1.2, "converged": False}, 60, "not shown"),
        ({}, 45, "not shown"),
    ],
)
def test_the_ratio_to_nuts_is_a_bound_when_its_chains_are_poor(nuts, ratio, verdict):
    ours = {"fits": [{"min_ess": 400, "seconds": 2, "converged": True}]}
    record = {"case": "nuts", "seconds": 90, "sampling_seconds": 60, "baseline": ours}
    figure = figures(record | nuts)[0]
    assert (figure.value, figure.verdict(figure.must)) == (pytest.approx(ratio), verdict)


@pytest.mark.parametrize(
    ("seconds", "converged", "verdict"),
    [(15, True, "met"), (17, True, "missed"), (1, False, "missed (not converged)")],
)
def test_a_fit_must_be_both_quick_and_converged(seconds, converged, verdict):
    record = {"case": "minerals-additive", "error_model": "additive", "baseline": {"seconds": 2}}
    (figure,) = figures(record | {"seconds": seconds, "converged": converged})
    assert figure.verdict(figure.must) == verdict


def test_nuts_gets_the_same_posterior():
    pytest.importorskip("numpyro")
    from examples.benchmarks.speed.jax_model import JaxModel, density_gaps

    gaps = density_gaps(JaxModel(peers.joint_model(fits.simulate(50, seed=1))), n_points=10)
    assert gaps["density_gap"] < 0.01
    assert gaps["density_range"] > 10


def test_nuts_gets_true_derivatives():
    jax = pytest.importorskip("jax")
    from examples.benchmarks.speed.jax_model import _normal_cdf, _normal_score

    t, law = np.linspace(-4, 3, 8), stats.norm()
    assert_allclose(jax.jit(jax.vmap(jax.grad(_normal_cdf)))(t), law.pdf(t))
    assert_allclose(jax.jit(jax.vmap(jax.grad(_normal_score)))(law.cdf(t)), 1 / law.pdf(t))
