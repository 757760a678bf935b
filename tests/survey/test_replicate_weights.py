"""Replicate weights against textbook variances, and the refits that use them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from sklearn_destor import DataWarning, DensityDeconvolver, model_selection
from sklearn_destor import survey as survey_module
from sklearn_destor.preprocessing import NuisanceAdjuster
from sklearn_destor.survey import ReplicateWeights, make_replicate_weights, replicate_estimate

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_destor.ModelFitWarning")

SHORT = {
    "inference": "joint",
    "n_chains": 1,
    "n_warmup": 20,
    "max_iter": 16,
    "target_ess": None,
    "random_state": 0,
}


def make_survey(psus_per_stratum, per_psu=5, seed=0):
    rng = np.random.default_rng(seed)
    units = [(h, psu) for h, size in enumerate(psus_per_stratum) for psu in range(size)]
    survey = pd.DataFrame(np.repeat(units, per_psu, axis=0), columns=["stratum", "psu"])
    y = 20 + rng.normal(size=len(units)).repeat(per_psu) + rng.normal(size=len(survey))
    return survey.assign(y=y, weight=rng.uniform(1, 5, len(survey)))


def design_of(survey, **options):
    return make_replicate_weights(
        survey["weight"], strata=survey["stratum"], psus=survey["psu"], **options
    )


def variance_of_total(survey, y):
    totals = (survey["weight"] * y).groupby([survey["stratum"], survey["psu"]]).sum()
    return (totals.groupby("stratum").var() * totals.groupby("stratum").size()).sum()


def variance_of_mean(survey):
    centred = survey["y"] - np.average(survey["y"], weights=survey["weight"])
    return variance_of_total(survey, centred / survey["weight"].sum())


def variance_from(design, values):
    return np.sum(design.scale * (values - values.mean()) ** 2)


@pytest.mark.parametrize("rho", [0, 0.3, 0.9])
@pytest.mark.parametrize(
    ("n_strata", "n_sets"), [(1, 2), (3, 4), (8, 12), (15, 16), (16, 20), (24, 32), (43, 44)]
)
def test_brr_gives_the_textbook_variance_of_a_total(n_strata, n_sets, rho):
    survey = make_survey([2] * n_strata)
    design = design_of(survey, rho=rho)
    assert design.weights.shape == (len(survey), n_sets)
    assert design.degrees_of_freedom == n_strata
    assert_allclose(design.weights.mean(axis=1), survey["weight"])
    totals = survey["y"].to_numpy() @ design.weights
    assert_allclose(variance_from(design, totals), variance_of_total(survey, survey["y"]))


def test_brr_tends_to_the_linearised_variance_of_a_mean():
    survey = make_survey([2] * 15)
    design = design_of(survey, rho=0.999)
    means = survey["y"].to_numpy() @ design.weights / design.weights.sum(axis=0)
    assert_allclose(variance_from(design, means), variance_of_mean(survey), rtol=1e-3)


def test_bootstrap_gives_the_textbook_variance_of_a_total():
    survey = make_survey([2, 3, 2, 7, 4])
    design = design_of(survey, method="bootstrap", n_replicates=10_000, random_state=0)
    totals = survey["y"].to_numpy() @ design.weights
    assert design.degrees_of_freedom == 18 - 5
    assert abs(totals.mean() - survey["y"] @ survey["weight"]) < 4 * stats.sem(totals)
    error = variance_from(design, totals) - variance_of_total(survey, survey["y"])
    assert abs(error) < 4 * stats.sem((totals - totals.mean()) ** 2)


def test_the_jackknife_gives_the_textbook_variance_of_a_total():
    survey = make_survey([2, 3, 2, 7, 4])
    design = design_of(survey, method="jackknife")
    assert design.weights.shape == (len(survey), 18) and design.degrees_of_freedom == 18 - 5
    totals = survey["y"].to_numpy() @ design.weights
    assert_allclose(variance_from(design, totals), variance_of_total(survey, survey["y"]))


@pytest.mark.parametrize("method", ["brr", "jackknife", "bootstrap"])
def test_weights_do_not_depend_on_row_order_or_label_type(method):
    survey = make_survey([2] * 5)
    shuffled = survey.sample(frac=1, random_state=0).astype({"stratum": "category", "psu": str})
    expected, result = (design_of(s, method=method, random_state=0) for s in (survey, shuffled))
    assert_array_equal(result.weights, expected.weights[shuffled.index])


def test_a_subgroup_has_the_degrees_of_freedom_of_its_own_psus():
    survey = make_survey([2] * 6)
    survey.loc[survey["stratum"] > 3, "weight"] = 0
    assert design_of(survey).degrees_of_freedom == 4


@pytest.mark.parametrize(
    ("survey", "options", "message"),
    [
        (make_survey([2, 1]), {}, r"Strata \[1\] have a single PSU"),
        (make_survey([3, 2]), {}, r"strata \[0\] have more. Use method='bootstrap'.*jackknife"),
        (make_survey([2]).assign(weight=np.nan), {}, "missing or negative"),
        (make_survey([2]).assign(psu=None), {}, "psus is missing"),
        (make_survey([2]), {"rho": 1}, "rho must"),
        (make_survey([2]), {"n_replicates": 8}, "Leave n_replicates None"),
        (make_survey([2]), {"method": "fay"}, "method must"),
    ],
)
def test_bad_designs_are_refused(survey, options, message):
    with pytest.raises(ValueError, match=message):
        design_of(survey, **options)


@pytest.mark.parametrize(
    ("weights", "scale", "message"),
    [
        ([1, 2], 1, "two or more sets"),
        ([[1, -1]], 1, "missing or negative"),
        ([[1, 0]], 1, "column 1 are all zero"),
        ([[1, 2]], 0, "scale must"),
        ([[1, 2]], [1, 1, 1], "scale must"),
    ],
)
def test_bad_weights_are_refused(weights, scale, message):
    with pytest.raises(ValueError, match=message):
        ReplicateWeights(weights, scale=scale)


class Total(DensityDeconvolver):
    """A weighted total, whose variance is known, and seeded noise to stand for a sampler's."""

    def fit(self, X, y=None, *, groups=None, survey_weight=None):
        self.total_ = X[:, 0, 0] @ np.asarray(survey_weight)
        self.noise_ = np.random.default_rng(self.random_state).normal(size=2000)
        self.error_model_ = "additive"
        return self


def estimate_total(survey, statistic=lambda m: m.total_, model=None, **options):
    options = {"replicate_weights": design_of(survey), "survey_weight": survey["weight"]} | options
    X = survey["y"].to_numpy()[:, None, None]
    return replicate_estimate(model or Total(random_state=0), X, statistic, **options)


@pytest.mark.filterwarnings("error")
def test_an_exact_statistic_gets_the_textbook_interval():
    survey = make_survey([2] * 7)
    result = estimate_total(survey, level=0.9)
    total, error = survey["y"] @ survey["weight"], np.sqrt(variance_of_total(survey, survey["y"]))
    assert_allclose([result.value, result.standard_error], [total, error])
    assert_allclose([result.lower, result.upper], stats.t.interval(0.9, 7, total, error))
    assert result.monte_carlo_error == result.monte_carlo_share == 0


def test_own_jackknife_weights():
    survey = make_survey([12], per_psu=1).assign(weight=1.0)
    jackknife = ReplicateWeights(pd.DataFrame(1 - np.eye(12)) * 12 / 11, scale=[11 / 12] * 12)
    X = survey["y"].to_numpy()[:, None, None]
    result = replicate_estimate(
        Total(), X, lambda m: m.total_ / 12, replicate_weights=jackknife, survey_weight=np.ones(12)
    )
    assert_allclose(result.standard_error, stats.sem(survey["y"]))
    assert result.degrees_of_freedom == 11


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_monte_carlo_error_is_measured_and_taken_out():
    survey = make_survey([2] * 31)
    truth = variance_of_total(survey, survey["y"])
    noise = 0.05 * truth  # Fay's factor of 16 and the pairs' mean make this 0.4 of the truth
    result = estimate_total(
        survey,
        lambda m: m.total_ + np.sqrt(noise) * m.noise_,
        replicate_weights=design_of(survey, rho=0.75),
    )
    assert np.mean(16 * result.replicates.var(axis=0)) > 1.3 * truth
    for measured, expected in [
        (result.monte_carlo_error**2, noise),
        (result.standard_error**2, truth + noise),
    ]:
        assert abs(measured.mean() - expected) < 4 * stats.sem(measured)
    assert np.all(result.degrees_of_freedom < 31)


def test_overwhelming_monte_carlo_error_warns():
    with pytest.warns(ConvergenceWarning, match="probably too large"):
        result = estimate_total(make_survey([2] * 15), lambda m: m.noise_[:20])
    assert np.all(result.standard_error > result.monte_carlo_error)


def test_refits_keep_the_choice_of_auto():
    result = estimate_total(make_survey([2] * 3), lambda m: m.error_model == "auto", Total("auto"))
    assert result.value == 1
    assert not result.replicates.any()


def test_replicate_weights_must_go_with_the_full_sample():
    survey = make_survey([2] * 15)
    factors = design_of(survey.assign(weight=1.0))
    with pytest.warns(DataWarning, match="do not average to the full-sample"):
        estimate_total(survey, survey_weight=survey["weight"] ** 4)
    with pytest.raises(ValueError, match="full-sample weight of 0"):
        estimate_total(survey, survey_weight=survey["weight"] * (survey["y"] > 20))
    with pytest.raises(ValueError, match="has 150 rows, but X has 140"):
        estimate_total(survey[10:], replicate_weights=factors)
    with pytest.raises(TypeError, match=r"ReplicateWeights\(weights, scale"):
        estimate_total(survey, replicate_weights=factors.weights)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [(0.5, "a function"), (lambda m: m, "must return a number"), (lambda m: np.nan, "finite")],
)
def test_bad_statistics_are_refused(statistic, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimate_total(make_survey([2]), statistic)


METHODS = [{}, {"rho": 0}, {"method": "bootstrap", "n_replicates": 30, "random_state": 0}]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "reweigh",
    [lambda w: 1e4 * w, lambda w: 1e4 + 100 * w, lambda w: w**3 / np.mean(w**3), lambda w: w / 1e4],
    ids=["population", "nearly equal", "mean 1", "shares"],
)
def test_factors_can_be_declared_and_are_noticed_otherwise(method, reweigh):
    survey = make_survey([2] * 3, per_psu=10)
    survey["weight"] = reweigh(survey["weight"])
    whole = design_of(survey, **method)
    ratios = whole.weights / survey[["weight"]].to_numpy()

    def error(weights, factors):
        design = ReplicateWeights(weights, scale=whole.scale, factors=factors)
        return estimate_total(survey, replicate_weights=design).standard_error

    assert_allclose(error(ratios, True), error(whole.weights, False))
    with pytest.warns(DataWarning, match="look like factors.*factors=True") as caught:
        error(ratios, False)
    assert caught[0].filename == __file__
    with pytest.warns(DataWarning, match="look like whole weights.*factors=False"):
        error(whole.weights, True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_weights_in_other_units_or_equal_weights_raise_no_alarm(method):
    survey = make_survey([2] * 7)
    estimate_total(
        survey.assign(weight=1e4 * survey["weight"]),
        replicate_weights=design_of(survey.assign(weight=survey["weight"] / 3), **method),
    )
    factors = design_of(survey.assign(weight=1.0), **method)
    estimate_total(survey.assign(weight=5e4), replicate_weights=factors)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tiny", [5.397605346934028e-79, 1e-9])
def test_tiny_weights_act_as_zero(tiny):
    survey = make_survey([2] * 6)
    inside = survey["stratum"] < 4
    exact, rough = (survey.assign(weight=survey["weight"].where(inside, w)) for w in (0, tiny))
    expected, factors = estimate_total(exact), design_of(survey.assign(weight=1.0))
    sets = design_of(exact, rho=0).weights
    for table, design in [
        (rough, design_of(rough)),
        (rough, design_of(exact)),
        (exact, ReplicateWeights(np.where(sets > 0, sets, tiny), scale=1 / 8)),
        (rough, ReplicateWeights(factors.weights, scale=factors.scale, factors=True)),
    ]:
        result = estimate_total(table, replicate_weights=design)
        assert_allclose(result.standard_error, expected.standard_error, rtol=1e-6)
        assert result.degrees_of_freedom == 4
    with pytest.raises(ValueError, match="full-sample weight of 0"):
        estimate_total(rough, replicate_weights=design_of(survey))
    with pytest.raises(ValueError, match="column 1 are all zero"):
        ReplicateWeights([[1, tiny], [2, tiny]], scale=1)


def test_factors_must_leave_a_subgroup_someone_in_each_set():
    survey = make_survey([2] * 3)
    halves = ReplicateWeights(design_of(survey, rho=0).weights > 0, scale=1 / 4, factors=True)
    with pytest.raises(ValueError, match="are all zero"):
        estimate_total(survey, replicate_weights=halves, survey_weight=np.arange(30) < 5)


def stratified_jackknife(survey):
    units = survey[["stratum", "psu"]].drop_duplicates().to_numpy()
    factors = [np.where(survey["stratum"] == h, 2 * (survey["psu"] != p), 1) for h, p in units]
    return survey[["weight"]].to_numpy() * np.column_stack(factors)


@pytest.mark.parametrize("unit", [5, 100, 2e4])
@pytest.mark.parametrize(
    "store",
    [
        np.asarray,
        np.round,
        np.floor,
        np.float32,
        lambda w: w.round(2),
        lambda w: np.float32(w.round(1)),
        np.vectorize(lambda w: float(f"{w:.4g}")),
    ],
    ids=["exact", "whole", "cut", "single", "cents", "single tenths", "four digits"],
)
def test_rounding_adds_no_degrees_of_freedom(unit, store):
    survey = make_survey([2] * 15, per_psu=10)
    survey["weight"] *= unit
    bootstrap = design_of(survey, method="bootstrap", n_replicates=60, random_state=0).weights
    for sets in stratified_jackknife(survey), bootstrap, design_of(survey).weights:
        assert ReplicateWeights(store(sets), scale=0.5).degrees_of_freedom == 15


@pytest.mark.parametrize("weight", [1, 10, 1000])
def test_exact_whole_numbers_keep_their_degrees_of_freedom(weight):
    assert ReplicateWeights(weight * (1 - np.eye(80)), scale=1).degrees_of_freedom == 79
    survey = make_survey([2] * 15, per_psu=40).assign(weight=weight)
    thinned = survey[(survey["stratum"] > 2) | (survey.index % 40 < 2)]
    assert ReplicateWeights(stratified_jackknife(thinned), scale=1).degrees_of_freedom == 15


@pytest.mark.parametrize(
    "index",
    [np.arange(30), np.arange(30) % 15, [f"r{i}" for i in range(30)], [np.arange(30) // 2] * 2],
    ids=["unique", "repeated", "text", "two levels"],
)
def test_an_index_in_another_order_is_refused(index):
    survey = make_survey([2] * 3).set_axis(index)
    other = survey.iloc[::-1]
    columns = {"survey_weight": "weight", "strata": "stratum", "psus": "psu"}
    for name, column in columns.items():
        arguments = {key: survey[label] for key, label in columns.items()}
        with pytest.raises(ValueError, match="same labels.*another order"):
            make_replicate_weights(**arguments | {name: other[[column]]})

    own = ReplicateWeights(pd.DataFrame(design_of(other).weights, index=other.index), scale=1)
    for design in design_of(other), own:
        with pytest.raises(ValueError, match="replicate_weights holds.*that of survey_weight"):
            estimate_total(survey, replicate_weights=design)
        with pytest.raises(ValueError, match="replicate_weights holds.*that of X"):
            replicate_estimate(Total(), survey[["y"]], len, replicate_weights=design)
    for name in "survey_weight", "groups":
        beside = {name: other["weight"], "replicate_weights": design_of(survey)}
        with pytest.raises(ValueError, match=f"{name} holds.*that of X"):
            replicate_estimate(Total(), survey[["y"]], len, **beside)


@pytest.mark.filterwarnings("error")
def test_an_index_of_other_labels_is_matched_by_position():
    survey = make_survey([2] * 3).sample(frac=1, random_state=0)
    expected = np.sqrt(variance_of_total(survey, survey["y"]))
    for labelled in survey, survey.set_axis(np.arange(100, 130)):
        result = estimate_total(survey, replicate_weights=design_of(labelled))
        assert_allclose(result.standard_error, expected)


def test_weights_indexed_by_subject_must_be_in_the_order_of_x():
    survey = make_survey([2] * 3).set_axis(np.arange(100, 130))
    common = {"groups": survey.index.to_numpy(), "survey_weight": survey["weight"].to_numpy()}
    assert estimate_total(survey, **common).degrees_of_freedom == 3
    with pytest.raises(ValueError, match="subjects' ids, but not in the order of X"):
        estimate_total(survey, replicate_weights=design_of(survey[::-1]), **common)


def test_the_names_and_pickles_of_model_selection_keep_working():
    for name in survey_module.__all__:
        assert getattr(model_selection, name) is getattr(survey_module, name)

    def reopen(instance, module, fields):
        """From a pickle with the import path and the fields of version 0.1."""
        kind = type(instance)
        old = object.__new__(kind)
        vars(old).update({name: getattr(instance, name) for name in fields})
        path = f"sklearn_destor.model_selection.{module}".encode()
        return pickle.loads(pickle.dumps(old, protocol=0).replace(kind.__module__.encode(), path))

    survey = make_survey([2] * 3)
    fields = "weights", "scale", "degrees_of_freedom"
    design = reopen(design_of(survey), "_replicate_weights", fields)
    result = estimate_total(survey, replicate_weights=design)
    result = reopen(result, "_replicate_estimate", vars(result))
    assert_allclose(result.standard_error**2, variance_of_total(survey, survey["y"]))


def make_recalls(survey, seed=1):
    recalls = pd.concat([survey.assign(day=day) for day in (1, 2)]).reset_index(names="id")
    return recalls.assign(y=recalls["y"] + np.random.default_rng(seed).normal(size=len(recalls)))


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda t: pl.DataFrame(t.to_dict("list")), pd.DataFrame.to_numpy]
)
def test_replicate_weights_reach_every_step(convert):
    recalls = make_recalls(make_survey([2], per_psu=20))
    table, design = recalls[["id", "weight", "y", "day"]], design_of(recalls)
    X, roles = convert(table.copy()), {"subject_column": 0, "weight_column": 1}
    pipeline = make_pipeline(
        NuisanceAdjuster({3: 1}, **roles), DensityDeconvolver("additive", **roles, **SHORT)
    )

    def day_ratio(fitted):
        [effects] = fitted[0].effects_.values()
        return [*effects[2].values()]

    result = replicate_estimate(pipeline, X, day_ratio, replicate_weights=design)
    totals = [(table["y"] * (table["day"] == day)).to_numpy() @ design.weights for day in (1, 2)]
    assert_allclose(result.replicates[:, 0], totals[1] / totals[0])
    assert_array_equal(np.asarray(X), table.to_numpy())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_weights_in_a_column_or_beside_the_table_agree():
    recalls = make_recalls(make_survey([2], per_psu=20))
    common = {"statistic": lambda m: m.quantile(0.5), "replicate_weights": design_of(recalls)}
    model = DensityDeconvolver("additive", subject_column="id", weight_column="weight", **SHORT)
    table = recalls[["id", "weight", "y"]]
    inside = replicate_estimate(model, table, **common)
    beside = replicate_estimate(
        DensityDeconvolver("additive", **SHORT),
        recalls[["y"]],
        groups=recalls["id"],
        survey_weight=recalls["weight"],
        **common,
    )
    assert_array_equal(inside.replicates, beside.replicates)
    assert_array_equal(inside.value, clone(model).fit(table).quantile(0.5).value)
    assert inside.monte_carlo_error > 0
    for ignore_index in False, True:
        with pytest.raises(ValueError, match="in the order of X"):
            replicate_estimate(model, table.sort_values("id", ignore_index=ignore_index), **common)


def test_an_adjuster_without_weights_warns():
    recalls = make_recalls(make_survey([2], per_psu=20))
    pipeline = make_pipeline(
        NuisanceAdjuster({"day": 1}, subject_column="id"), DensityDeconvolver(subject_column="id")
    )
    with warnings.catch_warnings(action="error"), pytest.raises(DataWarning, match="same in every"):
        replicate_estimate(
            pipeline,
            recalls[["id", "day", "y"]],
            lambda fitted: fitted[-1].quantile(0.5),
            replicate_weights=design_of(recalls),
            survey_weight=recalls["weight"],
        )


@pytest.mark.slow
def test_the_error_of_a_fitted_mean_shows_the_clustering():
    recalls = make_recalls(make_survey([2] * 7, per_psu=30))
    chains = SHORT | {"n_warmup": 200, "max_iter": 300}
    result = replicate_estimate(
        DensityDeconvolver("additive", subject_column="id", weight_column="weight", **chains),
        recalls[["id", "weight", "y"]],
        lambda model: model.quantile(np.arange(0.005, 1, 0.01)).value.mean(),
        replicate_weights=design_of(recalls),
    )
    # The fitted mean is close to the weighted mean; ignoring the PSUs would give a third of this.
    assert_allclose(result.standard_error, np.sqrt(variance_of_mean(recalls)), rtol=0.15)
