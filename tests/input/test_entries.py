"""Awkward tables get through the public entries as they do through the reader."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from sklearn_destor import DataWarning, DensityDeconvolver
from sklearn_destor._estimator.pipelines import preview
from sklearn_destor.model_selection import compare_models

N = 150
SAS_ZERO = 16.0**-65


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    values = rng.lognormal(4, 0.4, (N, 1, 2)) * rng.lognormal(0, 0.3, (N, 2, 2))
    return pd.DataFrame(values.reshape(-1, 2), columns=["p", "q"]).assign(
        id=np.arange(N).repeat(2) + 731_000,
        sex=rng.choice(["f", "m"], N).repeat(2),
        weekend=rng.integers(2, size=2 * N),
    )


def estimator(**options):
    roles = {"covariate_columns": ["sex"], "nuisance_columns": {"weekend": 0}} | options
    schedule = {"n_chains": 1, "n_warmup": 30, "max_iter": 20, "target_ess": None}
    return DensityDeconvolver(
        "multiplicative", subject_column="id", random_state=0, **roles, **schedule
    )


def medians(model, X):
    return model.fit(X).quantile(0.5).value


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_codes_and_spellings_do_not_change_a_fit_with_roles(table):
    gaps = table.index < 20
    expected = medians(estimator(), table.assign(p=table["p"].mask(gaps)))
    awkward = table.assign(
        p=table["p"].mask(gaps, -9), weekend=np.where(table["weekend"], 1, SAS_ZERO)
    ).rename(columns={"p": "^q$", "sex": "^.*$"})
    with pytest.warns(DataWarning, match="holds -9 in 20"):
        found = medians(estimator(covariate_columns="^.*$"), pl.DataFrame(awkward.to_dict("list")))
    assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_saved_model_does_not_depend_on_the_ids(table, tmp_path):
    files = []
    for at, ids in enumerate((table["id"], "person " + (7 - table["id"]).astype(str))):
        model = estimator(psu_column="id").fit(table.assign(id=ids)[:-1])
        model.save(tmp_path / f"{at}.npz")
        with np.load(tmp_path / f"{at}.npz") as file:
            files.append(dict(file))
    np.testing.assert_equal(*files)


def test_refits_see_the_table_as_the_fit_does(table):
    table.loc[:19, "q"] = np.nan
    data = preview(estimator(), table, None, None)
    assert data.labels == ["p", "q"] and (data.counts == 2).all()
    joint = DensityDeconvolver(subject_column="id")
    assert np.count_nonzero(preview(joint, table[["id", "p", "q"]], None, None).counts) == N - 10


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_models_with_roles_are_compared_on_subjects_with_missing_cells(table):
    table.loc[:19, "q"] = np.nan
    result = compare_models({"one": estimator(), "same": estimator()}, table, cv=2)
    assert f"({N} subjects" in str(result)
