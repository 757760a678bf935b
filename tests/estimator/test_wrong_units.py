"""New subjects in other units than the fit's get a warning that names the feature."""

import numpy as np
import pandas as pd
import pytest

from sklearn_destor import DataWarning, DensityDeconvolver

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn_destor.ModelFitWarning"),
    pytest.mark.filterwarnings("error::sklearn_destor.DataWarning"),
]

SHORT = {"n_chains": 1, "n_warmup": 60, "max_iter": 40, "target_ess": None, "random_state": 0}


def recalls(n, seed):
    rng = np.random.default_rng(seed)
    w = [2000, 10] * rng.lognormal(0, 0.3, (n, 1, 2)) * rng.lognormal(0, 0.3, (n, 2, 2))
    table = pd.DataFrame(w.reshape(-1, 2), columns=["energy", "iron"])
    return table.assign(id=np.arange(n).repeat(2))


@pytest.fixture(scope="module", params=["multiplicative", "rotation"])
def model(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("units") / "model.npz"
    DensityDeconvolver(request.param, subject_column="id", **SHORT).fit(recalls(300, 0)).save(path)
    return DensityDeconvolver.load(path)


@pytest.mark.parametrize(("n", "factor"), [(30, 4.184), (30, 1 / 4.184), (1, 1e3), (1, 1e-3)])
def test_each_entry_names_the_feature(model, n, factor):
    new = recalls(n, 1).assign(energy=lambda table: factor * table["energy"])
    for entry in model.score, model.transform, lambda X: model.sample_subjects(X, 1):
        with pytest.warns(DataWarning, match="population in 'energy'.*units") as caught:
            entry(new)
        assert not any("'iron'" in str(warning.message) for warning in caught)


def test_the_most_extreme_of_ordinary_subjects_raise_no_alarm(model):
    new = recalls(1000, 1)
    order = new.groupby("id")["energy"].mean().sort_values().index
    for chosen in order[:1], order[-1:], order[-100:]:
        assert np.isfinite(model.transform(new[new["id"].isin(chosen)])).all()


def test_a_food_is_judged_by_its_eating_days():
    table = recalls(300, 0)[["id", "iron"]]
    rng = np.random.default_rng(0)
    table["iron"] *= rng.random(600) < rng.beta(1, 2, 300).repeat(2)
    model = DensityDeconvolver("multiplicative", subject_column="id", **SHORT).fit(table)
    model.transform(table)
    model.transform(table.assign(iron=0.0))
    with pytest.warns(DataWarning, match="population in 'iron'"):
        model.transform(table.assign(iron=table["iron"] / 28.35))
