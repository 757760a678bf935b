"""The estimator inside scikit-learn's tools, with metadata routing on and off."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from registry import each, on_each_engine
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

from sklearn_destor import DataWarning, DensityDeconvolver, ModelFitWarning
from sklearn_destor.datasets import make_replicates
from sklearn_destor.preprocessing import NuisanceAdjuster

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_destor.ModelFitWarning")

SHORT = {"n_chains": 1, "n_warmup": 20, "max_iter": 16, "target_ess": None, "random_state": 0}
STACK = 1 + make_replicates(60, 2, 2, error_model="additive", random_state=0).replicates
ROWS, IDS = STACK.reshape(-1, 2), np.arange(60).repeat(2)
TABLE = pd.DataFrame(ROWS, columns=["a", "b"]).assign(id=[f"s{i:02}" for i in IDS])
WEIGHTS = 1.0 + IDS % 5


def short(error_model="additive", **options):
    return DensityDeconvolver(error_model, **SHORT, **options)


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with config_context(enable_metadata_routing=request.param):
        yield request.param


@pytest.fixture(scope="module")
def fitted():
    return short().fit(STACK)


def scores_by_hand(weighted=False):
    scores = []
    for rows in GroupKFold(2).split(ROWS, groups=IDS):
        train, test = (
            {"X": STACK[IDS[r][::2]], "survey_weight": WEIGHTS[r][::2] if weighted else None}
            for r in rows
        )
        scores.append(short().fit(**train).score(**test))
    return scores


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "model",
    [
        pytest.param(
            DensityDeconvolver(n_chains=1, n_warmup=10, max_iter=8, target_ess=None), id="short"
        ),
        pytest.param(DensityDeconvolver("auto", **SHORT), id="auto"),
        pytest.param(DensityDeconvolver(), id="defaults", marks=pytest.mark.slow),
    ],
)
def test_check_estimator(model):
    results = check_estimator(model, on_fail=None)
    failures = [r for r in results if r["status"] not in ("passed", "skipped")]
    assert not failures
    assert sum(r["status"] == "passed" for r in results) > 30


@pytest.mark.filterwarnings("ignore::sklearn_destor.DataWarning")
@pytest.mark.parametrize(
    ("params", "takes_nan"),
    [
        ({"error_model": "auto"}, True),
        ({"variance_ratio": 1}, True),
        ({"inference": "joint"}, False),
        ({"error_model": "rotation"}, False),
    ],
)
def test_allow_nan_says_whether_a_plain_table_may_have_gaps(params, takes_nan):
    model, rows = short().set_params(**params), ROWS.copy()
    rows[0, 0] = np.nan
    assert get_tags(model).input_tags.allow_nan is takes_nan
    if takes_nan:
        assert np.isfinite(model.fit_transform(rows)[1:]).all()
    else:
        with pytest.raises(ValueError, match="contains NaN"):
            model.fit(rows)


@each(on_each_engine("additive"))
def test_clone_keeps_parameters_and_drops_the_fit(case):
    fitted = short().set_params(inference=case.inference).fit(STACK)
    copy = clone(fitted)
    assert copy.get_params() == fitted.get_params()
    with pytest.raises(NotFittedError):
        copy.score(STACK)
    assert copy.fit(STACK).score(STACK) == fitted.score(STACK)


def test_features_are_counted_without_replicates_or_ids(fitted):
    assert short().fit(STACK[:, :, :1]).n_features_in_ == 1
    model = short(subject_column="id").fit(TABLE)
    assert list(model.feature_names_in_) == ["a", "b"]
    assert_allclose(model.score(TABLE), fitted.score(STACK))


@pytest.mark.filterwarnings("error::sklearn_destor.DataWarning")
def test_cross_validation_with_a_subject_column(routing):
    model, cv = short(subject_column="id"), GroupKFold(2)
    ids = {"params": {"groups": IDS}} if routing else {"groups": IDS}
    expected = scores_by_hand()
    assert_allclose(cross_val_score(model, TABLE, cv=cv, **ids), expected)
    search = GridSearchCV(model, {"n_components": [10]}, cv=cv).fit(TABLE, groups=IDS)
    assert_allclose(search.best_score_, np.mean(expected))
    assert search.best_estimator_.error_model_ == "additive"


def test_cross_validation_of_a_3d_array(routing):
    scores = cross_val_score(short(), STACK, cv=2)
    assert_allclose(scores[0], short().fit(STACK[30:]).score(STACK[:30]))


def test_a_weight_column_reaches_fit_and_score(routing):
    model, table = short(subject_column="id", weight_column="w"), TABLE.assign(w=WEIGHTS)
    folds = list(GroupKFold(2).split(ROWS, groups=IDS))
    assert_allclose(cross_val_score(model, table, cv=folds), scores_by_hand(weighted=True))


def test_routing_delivers_groups_and_weights():
    with config_context(enable_metadata_routing=True):
        model = short().set_fit_request(survey_weight=True).set_score_request(survey_weight=True)
        params = {"groups": IDS, "survey_weight": WEIGHTS}
        scores = cross_val_score(model, ROWS, cv=GroupKFold(2), params=params)
    assert_allclose(scores, scores_by_hand(weighted=True))


@pytest.mark.parametrize("method", ["fit", "score", "fit_transform"])
def test_sample_weight_is_refused_for_survey_weight(method, fitted):
    call = getattr(fitted if method == "score" else short(), method)
    with pytest.raises(TypeError, match=f"{method} takes survey_weight=, not sample_weight="):
        call(STACK, sample_weight=np.ones(len(STACK)))
    assert call(STACK, sample_weight=None) is not None


def test_weights_that_reach_only_the_fit_warn():
    search = GridSearchCV(short(), {"n_components": [10]}, cv=2, refit=False)
    with pytest.warns(DataWarning, match="this score is unweighted.*metadata routing"):
        search.fit(STACK, survey_weight=WEIGHTS[::2])


def test_groups_that_reach_only_the_splitter_warn():
    with pytest.warns(DataWarning, match="nothing can be deconvolved.*subject_column"):
        cross_val_score(short(), ROWS, groups=IDS, cv=GroupKFold(2))


def test_ids_passed_as_y_warn():
    with pytest.warns(DataWarning, match="passes the ids as y"):
        assert short().fit(ROWS, IDS).error_model_ == "none"


@pytest.mark.filterwarnings("ignore::sklearn_destor.DataWarning")
def test_a_splitter_that_cuts_subjects_warns(routing):
    cv = KFold(3, shuffle=True, random_state=0)
    with pytest.warns(DataWarning, match="GroupKFold"):
        cross_val_score(short(subject_column="id"), TABLE, cv=cv)


def test_pipeline_with_groups(routing, fitted):
    pipeline = make_pipeline(FunctionTransformer(), short())
    expected = fitted.transform(STACK)[IDS]
    ids = {"groups" if routing else "densitydeconvolver__groups": IDS}
    assert_allclose(pipeline.fit_transform(ROWS, **ids), expected)
    if routing:
        assert_allclose(pipeline.score(ROWS, groups=IDS), fitted.score(STACK))
        assert_allclose(pipeline.transform(ROWS, groups=IDS), expected)
    else:
        with pytest.raises(ValueError, match="fitted with groups="):
            pipeline.score(ROWS, groups=IDS)
    with pytest.raises(ValueError, match="fitted with groups="):
        pipeline.transform(ROWS)


def test_pipeline_with_a_subject_column(routing):
    table = TABLE.assign(day=[1, 2] * 60)
    adjuster, model = NuisanceAdjuster({"day": 1}, subject_column="id"), short(subject_column="id")
    adjusted = clone(adjuster).fit_transform(table)
    pipeline = make_pipeline(adjuster, clone(model)).fit(table)
    assert_allclose(pipeline.score(table), model.fit(adjusted).score(adjusted))
    assert list(pipeline.get_feature_names_out()) == ["a", "b"]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_set_output(routing, library, fitted):
    table = TABLE.set_axis(np.arange(120)[::-1])
    result = clone(short(subject_column="id").set_output(transform=library)).fit_transform(table)
    assert type(result).__module__.startswith(library)
    assert list(result.columns) == ["a", "b"]
    assert_allclose(result.to_numpy(), fitted.transform(STACK)[IDS])
    if library == "pandas":
        assert_array_equal(result.index, table.index)


@pytest.mark.parametrize("X", [STACK, list(STACK)], ids=["3-D", "list"])
def test_set_output_has_a_row_per_subject(X, fitted):
    with config_context(transform_output="pandas"):
        result = fitted.transform(X)
    assert_array_equal(result.to_numpy(), fitted.transform(STACK))


@each(on_each_engine("additive"))
def test_rows_do_not_affect_each_other(case):
    fitted = short().set_params(inference=case.inference).fit(STACK)
    some = np.array([41, 3, 17])
    assert_allclose(fitted.transform(STACK[some]), fitted.transform(STACK)[some], rtol=1e-7)
    assert_allclose(fitted.score_samples(ROWS[some]), fitted.score_samples(ROWS)[some], rtol=1e-7)


@pytest.mark.parametrize(
    "scaler", [StandardScaler(), StandardScaler(with_mean=False), MinMaxScaler()], ids=repr
)
def test_a_score_after_a_scaler_warns_of_the_jacobian(scaler, fitted):
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(scaler, short()).fit(ROWS, groups=IDS)
        with pytest.warns(DataWarning, match="no Jacobian"):
            pipeline.score(ROWS, groups=IDS)
    with warnings.catch_warnings(action="error"):
        fitted.score(STACK)


def test_rotation_of_centred_data_warns():
    with pytest.warns(ModelFitWarning, match='centred.*"additive"'):
        make_pipeline(StandardScaler(), short("rotation")).fit(ROWS, densitydeconvolver__groups=IDS)
