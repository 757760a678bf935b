"""Fits to real recalls, judged by what replicates show without a model."""

import os

import numpy as np
import pandas as pd
import pytest
from registry import each, is_default, on_each_engine

from sklearn_destor import DensityDeconvolver, ModelFitWarning
from sklearn_destor.datasets import load_nhanes

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_destor.DataWarning")

SHORT = {
    "inference": "joint",
    "subject_column": "subject",
    "n_chains": 2,
    "max_iter": 500,
    "target_ess": None,
}
MINERALS = ["iron_mg", "magnesium_mg", "sodium_mg"]
VITAMINS = ["energy_kcal", "vitamin_a_rae_mcg", "vitamin_c_mg"]
TEN = [
    *MINERALS,
    *["energy_kcal", "protein_g", "fiber_g", "potassium_mg", "calcium_mg", "zinc_mg"],
    "vitamin_c_mg",
]


@pytest.fixture(scope="module")
def adults():
    if not os.environ.get("NHANES_CSV"):
        pytest.skip("set NHANES_CSV to the file that docs/benchmarks.md describes")
    return pd.read_csv(os.environ["NHANES_CSV"]).query("recall_status == 1 and age >= 19")


def both_days(recalls, day, features):
    """(subjects, 2, features), for those who have both."""
    wide = recalls.pivot(index="subject", columns=day, values=features).dropna()
    return wide.to_numpy().reshape(len(wide), len(features), 2).transpose(0, 2, 1)


def model_free(pairs):
    """Means, SDs and correlations of x, from the covariance between days."""
    first, second = np.moveaxis(pairs - pairs.mean(axis=0), 1, 0)
    covariance = (first.T @ second + second.T @ first) / (2 * len(pairs))
    sd = np.sqrt(np.diag(covariance))
    return pairs.mean(axis=(0, 1)), sd, covariance / np.outer(sd, sd)


def fitted_moments(model):
    x = model.sample(400_000, random_state=0)
    return x.mean(axis=0), x.std(axis=0), np.corrcoef(x.T)


def misses(model, pairs):
    """Which of the means, SDs and correlations are materially and clearly off."""
    rng = np.random.default_rng(0)
    resampled = [model_free(rng.choice(pairs, len(pairs))) for _ in range(300)]
    errors = [np.std(moment, axis=0) for moment in zip(*resampled, strict=True)]
    free = model_free(pairs)
    limits = 0.02 * free[0], 0.1 * free[1], 0.1
    return [
        np.abs(found - wanted) > np.maximum(limit, 2.5 * error)
        for found, wanted, limit, error in zip(
            fitted_moments(model), free, limits, errors, strict=True
        )
    ]


def meets_limits(model, pairs):
    return not any(part.any() for part in misses(model, pairs))


@each(on_each_engine("multiplicative"), quick=is_default)
def test_transform_of_day_one_predicts_day_two(case):
    features = ["energy_kcal", "protein_g", "fiber_g"]
    pairs = both_days(load_nhanes().frame, "day", features)
    train, test = pairs[:1000], pairs[1000:]
    model = case.estimator(n_chains=1, max_iter=100, target_ess=None)
    predicted = model.set_params(random_state=0).fit(train).transform(test[:, :1])
    rivals = test[:, 0], train.mean(axis=(0, 1))
    for rival in rivals:
        gain = (rival - test[:, 1]) ** 2 - (predicted - test[:, 1]) ** 2
        assert np.all(gain.mean(axis=0) > 2 * gain.std(axis=0) / np.sqrt(len(gain)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn_destor.ModelFitWarning")
def test_rotation_model_on_the_minerals(adults):
    model = DensityDeconvolver(**SHORT, random_state=0).fit(adults[["subject", *MINERALS]])
    found, wanted = fitted_moments(model), model_free(both_days(adults, "replicate", MINERALS))
    print("means", found[0] / wanted[0], "SDs", found[1] / wanted[1])
    np.testing.assert_allclose(found[0], wanted[0], rtol=0.03)
    np.testing.assert_allclose(found[1], wanted[1], rtol=0.12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("features", "params"),
    # Among ten features iron mixes too slowly for short chains to settle its SD.
    [(MINERALS, SHORT), (VITAMINS, SHORT), (TEN, {"subject_column": "subject", "n_jobs": 2})],
    ids=["minerals", "vitamins", "ten"],
)
def test_auto_keeps_the_moments(adults, features, params):
    model = DensityDeconvolver("auto", **params, random_state=0).fit(adults[["subject", *features]])
    assert meets_limits(model, both_days(adults, "replicate", features))


@pytest.mark.slow
def test_the_check_names_each_vitamin_that_the_rotation_model_gets_wrong(adults):
    with pytest.warns(ModelFitWarning, match="does not fit these data"):
        model = DensityDeconvolver(**SHORT, random_state=0).fit(adults[["subject", *VITAMINS]])
    means, sds, _ = misses(model, both_days(adults, "replicate", VITAMINS))
    wrong, check = np.array(VITAMINS)[means | sds], model.model_check_
    assert len(wrong)
    for name in wrong:
        assert any(name in quantity for quantity in check.quantity[check.flagged])


@pytest.mark.slow
def test_the_check_flags_iron_in_a_joint_fit_of_ten_nutrients(adults):
    model = DensityDeconvolver("multiplicative", **SHORT | {"max_iter": 1200}, n_jobs=2)
    with pytest.warns(ModelFitWarning, match="does not fit these data"):
        check = model.set_params(random_state=0).fit(adults[["subject", *TEN]]).model_check_
    print(pd.DataFrame(check).query("flagged or quantity.str.startswith('rank')").to_string())
    assert any(name.endswith("of iron_mg") for name in check.quantity[check.flagged])
