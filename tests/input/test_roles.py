import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_destor._data.container import AT_LEAST, AT_MOST
from sklearn_destor._data.levels import reference_shares
from sklearn_destor._data.points import read_points, read_traits
from sklearn_destor._data.reading import read_replicates
from sklearn_destor._data.roles import Roles
from sklearn_destor._warnings import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

SAS_ZERO = 5.397605346934028e-79
NAMES = np.array(["iron", "zinc"], dtype=object)
EVERY_ROLE = {
    "subject_column": "id",
    "weight_column": "w",
    "strata_column": "stratum",
    "psu_column": "psu",
    "covariate_columns": ["age", "sex"],
    "nuisance_columns": {"day": 1},
    "error_columns": {"zinc": "sd"},
    "detection_limits": {"iron": (2, 7)},
}
ROLES = Roles(**EVERY_ROLE)


def survey(**changes):
    columns = {
        "id": list("aabbccde"),
        "iron": [1.0, 2, 3, np.nan, 5, 6, 7, 8],
        "w": [1, 1, 2, 2, 3, 3, 4, SAS_ZERO],
        "stratum": [9, 9, 9, 9, 4, 4, 4, 4],
        "psu": [2, 2, 1, 1, 1, 1, 1, 2],
        "age": [30, 30, 40, 40, SAS_ZERO, 0, 60, np.nan],
        "sex": [1.0, 1, SAS_ZERO, 0, 1, 1, 0, 5],
        "day": [1, 2, 1, 2, 1, 2, 1, 1],
        "zinc": [10.0, 20, 30, 40, np.nan, np.nan, SAS_ZERO, 80],
        "sd": [1, 2, 3, 4, np.nan, -1, 7, 8],
    }
    return pd.DataFrame(columns).assign(**changes)


def read(X, roles=ROLES, **options):
    return read_replicates(X, roles=roles, keep_cells=True, **options)


@pytest.mark.parametrize("library", [pd, pl])
def test_every_role(library):
    data = read(library.DataFrame(survey().to_dict("list")))
    assert data.labels == ["iron", "zinc"]
    assert_array_equal(data.values[:, 0], [2, 2, 3, np.nan, 5, 6, 7, 7])
    assert_array_equal(data.values[:, 1], [10, 20, 30, 40, np.nan, np.nan, 0, 80])
    assert_array_equal(data.states[:, 0], [AT_MOST] * 2 + [0] * 4 + [AT_LEAST] * 2)
    assert not data.states[:, 1].any()
    assert_array_equal(data.error_sds.T, [[np.nan] * 8, [1, 2, 3, 4, np.nan, np.nan, 7, 8]])
    assert_array_equal(data.weights, [1, 2, 3, 4, 0])
    assert_array_equal(data.subject_traits["age"], [30, 40, 0, 60, np.nan])
    assert repr(data.subject_traits["sex"].tolist()) == "[1, 0, 1, 0, 5]"
    assert data.subject_traits["sex"].dtype == data.row_traits["day"].dtype == object
    assert data.row_traits["day"].tolist() == [1, 2, 1, 2, 1, 2, 1, 1]
    assert_array_equal(data.design.psus, [3, 2, 0, 0, 1])
    assert_array_equal(data.canonical().design.strata, [0, 0, 1, 1])


def test_roles_from_params():
    assert Roles.from_params(EVERY_ROLE | {"n_jobs": 2}) == ROLES
    assert Roles(covariate_columns="age").covariates == ["age"]
    assert Roles(covariate_columns=pd.Index(["age", "sex"])).covariates == ["age", "sex"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject_column": 1.5}, "subject_column.*name or its position"),
        ({"covariate_columns": [True]}, "covariate_columns.*name or its position"),
        ({"covariate_columns": {"age": 1}}, "must be a list"),
        ({"covariate_columns": ["age", "age"]}, "'age' twice"),
        ({"covariate_columns": ["age", 5]}, "twice"),
        ({"covariate_columns": ["day"]}, "different columns"),
        ({"covariate_columns": ["height"]}, "'height' is not a column"),
        ({"nuisance_columns": ["day"]}, "must be a dict"),
        ({"error_columns": {"lead": "sd"}}, "'lead', which is not a feature"),
        ({"detection_limits": {"lead": (1, 2)}}, "'lead', which is not a feature"),
        ({"detection_limits": {"iron": (1, 9), 0: (1, 9)}}, "'iron' twice"),
        ({"detection_limits": {"iron": 1}}, "'iron' must be a pair"),
        ({"detection_limits": {"iron": (np.nan, 1)}}, "'iron' must be a pair"),
        ({"detection_limits": {"iron": (3, 3)}}, "'iron' need low < high"),
        ({"detection_limits": {"iron": (7.5, None)}}, "no measured value in column 'iron'"),
        ({"detection_limits": {"iron": (None, 0.5)}}, "no measured value in column 'iron'"),
    ],
)
def test_bad_roles(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(survey(), Roles(**EVERY_ROLE | options))


@pytest.mark.parametrize(
    ("column", "row", "value", "message"),
    [
        ("age", 2, np.nan, "'age' is missing.*subject b"),
        ("age", 2, 41, "'age' changes.*subject b has 41.0 and 40.0"),
        ("sex", 0, 0, "'sex' changes.*subject a has 0 and 1"),
        ("stratum", 4, 9, "stratum.*changes.*subject c"),
        ("psu", 6, np.nan, "PSU.*missing.*subject d"),
        ("psu", 7, 1, r"only one PSU.*\[4\].*weight of 0.*merge"),
        ("day", 1, np.nan, "'day' is missing.*subject a"),
        ("sd", 3, np.nan, "'sd' is missing.*subject b"),
        ("sd", 3, -1, "'sd' is negative.*subject b"),
    ],
)
def test_bad_cells(column, row, value, message):
    with pytest.raises(ValueError, match=message):
        read(survey(**{column: lambda t: t[column].mask(t.index == row, value)}))


@pytest.mark.parametrize(
    ("convert", "expected"),
    [
        (lambda age: age.astype(object), np.array([30.0, 40, 50, 60])),
        (lambda age: age.astype("Int64"), np.array([30.0, 40, 50, 60])),
        (lambda age: age.astype("category"), np.array([30, 40, 50, 60], dtype=object)),
        (lambda age: age.astype(str), np.array(["30", "40", "50", "60"], dtype=object)),
        (lambda age: age > 35, np.array([False, True, True, True], dtype=object)),
    ],
)
def test_kinds_of_covariate(convert, expected):
    X = pd.DataFrame({"x": [1, 2, 3, 4], "age": convert(pd.Series([30, 40, 50, 60]))})
    assert repr(read(X, Roles(covariate_columns=["age"])).subject_traits["age"]) == repr(expected)


def test_numbers_held_as_text_are_not_silently_levels():
    X = pd.DataFrame({"x": np.arange(50), "age": [*map(str, range(49)), "refused"]})
    with pytest.warns(DataWarning, match="'age' holds numbers as text"):
        read(X, Roles(covariate_columns=["age"]))


def test_parts_of_a_design():
    X = survey()[["id", "iron", "stratum", "psu"]]
    clustered = read(X.drop(columns="stratum"), Roles("id", psu_column="psu")).design
    assert (clustered.psus.tolist(), clustered.strata.tolist()) == ([1, 0, 0, 0, 1], [0, 0])
    X, roles = X.drop(columns="psu"), Roles("id", strata_column="stratum")
    stratified = read(X, roles).design
    assert len(set(stratified.psus)) == 5
    assert_array_equal(stratified.strata[stratified.psus], [1, 1, 0, 0, 0])
    with pytest.raises(ValueError, match="only one subject"):
        read(X[2:], roles)
    shared = read(X, Roles("id", None, "stratum", "id", covariate_columns=["stratum"]))
    assert_array_equal(shared.design.psus, stratified.psus)


def test_scoring_needs_the_traits_but_not_the_design():
    fitted = {"feature_names": NAMES, "numeric_covariates": ["age"]}
    X = survey()[:2].iloc[:, ::-1]
    for table in (X, X.drop(columns=["w", "stratum", "psu"])):
        data = read(table, **fitted)
        assert_array_equal(data.values, [[2, 10], [2, 20]])
        assert [trait.dtype for trait in data.subject_traits.values()] == [float, object]
    for column in ("age", "day", "sd"):
        with pytest.raises(ValueError, match=f"'{column}' is not a column"):
            read(X.drop(columns=column), **fitted)
    with pytest.raises(ValueError, match=r"covariate_columns.*already split"):
        read(np.ones((3, 2, 2)), **fitted)


def test_roles_by_position():
    roles = Roles(0, 2, 3, 4, [5, -4], {7: 1}, {1: 9}, {0: (2, 7)})
    full, expected = survey().to_numpy(), read(survey())
    assert_array_equal(read(full, roles).design.psus, expected.design.psus)
    narrow = np.delete(full[:7], [2, 3, 4], axis=1)
    data = read(narrow, roles, n_features=2, numeric_covariates=[5])
    assert_array_equal(data.values, expected.values[:7])
    assert_array_equal(data.error_sds, expected.error_sds[:7])
    assert data.subject_traits[-4].tolist() == [1, 0, 1, 0]
    for columns in (slice(None), [1, 5, 6, 8], [1, 8]):
        points = read_points(full[:2, columns], feature_names=None, n_features=2, roles=roles)
        assert_array_equal(points, [[1, 10], [2, 20]])
    assert_array_equal(read_traits(full[:2, [1, 5, 6, 8]], roles, [5], n_features=2)[5], [30, 30])


def test_points_and_their_traits():
    X = survey()[:3]
    for table in (X, X[["zinc", "age", "iron"]]):
        points = read_points(table, feature_names=NAMES, n_features=2, roles=ROLES)
        assert_array_equal(points, X[NAMES])
    traits = read_traits(X[["sex", "age"]], ROLES, ["age"])
    assert repr({k: v.tolist() for k, v in traits.items()}) == repr(
        {"age": [30.0, 30.0, 40.0], "sex": [1, 1, 0]}
    )
    with pytest.raises(ValueError, match="'age' is missing"):
        read_traits(survey(), ROLES, ["age"])


def test_a_limit_holds_for_float32():
    X = np.array([[0.1], [0.2], [0.7]], dtype="f4")
    assert_array_equal(read(X, Roles(detection_limits={"x0": (0.1, 0.7)})).states.T, [[-1, 0, 1]])


def matrices(n):
    return np.arange(1.0, n + 1)[:, None, None] * [[1, 0.5], [0.5, 4]]


def test_covariances_follow_rows_and_columns():
    X, given = pd.DataFrame({"zinc": [1, 2, np.nan], "iron": [4.0, 5, 6]}), matrices(3)
    given[2, 0] = np.nan
    data = read(X, Roles(), groups=[1, 2, 1], error_covariance=given, feature_names=NAMES)
    expected = [[[4, 0.5], [0.5, 1]], [[12, 0], [0, 0]], [[8, 1], [1, 2]]]
    assert_array_equal(data.error_covariance, expected)
    assert_allclose(data.error_sds**2, [[4, 1], [12, np.nan], [8, 2]])
    frames = [X.loc[[0, 2]], X.loc[[1], NAMES]]
    blocks = [given[[0, 2]], given[[1], ::-1, ::-1]]
    data = read(frames, Roles(), error_covariance=blocks, feature_names=NAMES)
    assert_array_equal(data.error_covariance, expected)
    assert read(X, Roles(), error_covariance=given).n_subjects == 3
    with pytest.raises(ValueError, match="contains NaN"):
        read_replicates(X)


@pytest.mark.parametrize(("m", "shape"), [(1, (6, 2, 2)), (1, (6, 1, 2, 2)), (2, (3, 2, 2, 2))])
def test_covariances_of_a_stack(m, shape):
    data = read(np.ones((6 // m, m, 2)), Roles(), error_covariance=matrices(6).reshape(shape))
    assert_array_equal(data.error_covariance, matrices(6))


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], "not symmetric.*subject 1.*'x0', 'x1'"),
        ([[1, 0, 0], [0, 1, 2], [0, 2, 1]], "semi-definite.*'x1', 'x2'"),
        (1.9 * np.eye(3) - 0.9, "semi-definite.*subject 1"),
        (np.diag([1, -1, 1]), "negative variance.*'x1'"),
        (np.diag([1, 1, np.nan]), "missing.*'x2'"),
    ],
)
def test_bad_covariances(matrix, message, unit):
    singular = np.ones((3, 3))
    with pytest.raises(ValueError, match=message):
        read(np.ones((2, 3)), Roles(), error_covariance=unit * np.array([singular, matrix]))


def test_covariances_of_the_wrong_shape():
    with pytest.raises(ValueError, match=r"shape \(3, 2, 2, 2\)"):
        read(np.ones((3, 2, 2)), Roles(), error_covariance=matrices(3))
    with pytest.raises(ValueError, match="only one"):
        read(survey(), error_covariance=matrices(8))


def test_reference_shares():
    assert_array_equal(reference_shares("day", 2.0, [1, 2]), [0, 1])
    assert_allclose(reference_shares("c", {SAS_ZERO: 0.25, 2: 0.75}, [0, 1, 2]), [0.25, 0, 0.75])
    for target, message in ((3, "levels are"), ([1, 2], "levels are"), ({1: "all"}, "sum to 1")):
        with pytest.raises(ValueError, match=message):
            reference_shares("day", target, [1, 2])
