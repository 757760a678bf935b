"""Levels in which nobody eats, levels that interact, and tails that a limit hides."""

import numpy as np
import pandas as pd
import pytest
from margin_cases import model_of, sample_of
from numpy.testing import assert_allclose
from scipy.stats import binom

from sklearn_destor import DensityDeconvolver

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def two_days(days, **traits):
    people = pd.DataFrame({"id": np.arange(len(days)), **traits})
    return people.loc[people.index.repeat(2)].assign(y=days.ravel())


def fit(table, error_model="multiplicative", **params):
    params = {"subject_column": "id", "target_ess": 100, "random_state": 0} | params
    return DensityDeconvolver(error_model, **params).fit(table)


def food(chances, rng):
    shape = len(chances), 2
    amounts = rng.lognormal(3, 0.4, (len(chances), 1)) * rng.lognormal(-0.125, 0.5, shape)
    return amounts * (rng.random(shape) < chances[:, None])


@pytest.mark.parametrize(
    ("shape", "levels", "empty", "others"),
    [
        ("auto", [*"nnnyyyyyyy"], "n", []),
        ("free", [*"nnnyyyyyyy"], "n", []),
        ("auto", [*"abcde"], "bd", ["sex", "age"]),
    ],
)
def test_people_in_a_level_where_nobody_eats_have_an_intake_of_zero(shape, levels, empty, others):
    rng, n = np.random.default_rng(0), 600
    diet = np.resize(levels, n)
    never = np.isin(diet, [*empty])
    traits = {"sex": rng.choice(["f", "m"], n), "age": rng.integers(20, 30, n)}
    days = food(rng.beta(3, 3, n) * ~never, rng)
    table = two_days(days, diet=diet, **{key: traits[key] for key in others})
    model = fit(table, shape=shape, covariate_columns=["diet", *others])
    for level in set(levels):
        share = model.given({"diet": level}).cdf(0, "y").value.item()
        assert share > 0.99 if level in empty else share < 0.05
    assert_allclose(model.cdf(0, "y").value, never.mean(), atol=0.03)
    assert model.transform(table)[never.repeat(2)].max() < 1e-3 * days.mean()


def test_a_level_too_small_to_show_an_eater_is_not_taken_to_abstain():
    rng, n = np.random.default_rng(0), 600
    is_small = np.arange(n) < 4
    table = two_days(food(rng.beta(2, 6, n) * ~is_small, rng), small=is_small)
    model = fit(table, covariate_columns=["small"])
    assert model.given({"small": True}).cdf(0, "y").value.item() < 0.1


@pytest.mark.parametrize(
    ("sds", "limits", "level", "count"),
    [
        ((0.6, 1.2), (9.3, None), 0.05, 1),
        ((0.3, 0.7), (None, 10.7), 0.95, 1),
        ((0.5, 1.5), (9.5, 11), 0.05, 2),
    ],
)
def test_known_errors_do_not_pile_a_hidden_tail_at_the_limit(sds, limits, level, count):
    rng, n = np.random.default_rng(0), 1000
    x, sd = rng.normal(10, 1, n).repeat(count), rng.uniform(*sds, n * count)
    table = pd.DataFrame({"id": np.arange(n).repeat(count), "sd": sd})
    table["y"] = np.clip(rng.normal(x, sd), *limits)
    model = fit(table, "additive", error_columns={"y": "sd"}, detection_limits={"y": limits})
    found = model.quantile(level)
    assert abs(found.value - np.quantile(x, level)) < 3 * found.standard_error < 1.5


@pytest.mark.parametrize("other", [["f", "m"], [20, 30, 40]], ids=["levels", "number"])
def test_a_covariate_of_many_levels_interacts_with_another(other):
    rng, n, n_groups = np.random.default_rng(0), 1800, 10
    group, codes = rng.integers(n_groups, size=n), rng.integers(len(other), size=n)
    effects = np.where(group < 4, 0, 0.35) * codes / (len(other) - 1)
    x = 1500 * np.exp(0.03 * group + effects + rng.normal(0, 0.18, n))
    days = x[:, None] * rng.lognormal(-0.045, 0.3, (n, 2))
    table = two_days(days, group=[f"g{one}" for one in group], other=np.take(other, codes))
    model = fit(table, covariate_columns=["group", "other"])
    cells = [{"group": f"g{one}", "other": value} for one in range(n_groups) for value in other]
    found = pd.concat([model.given(cell).table(percentiles=[]) for cell in cells])
    truth = pd.Series(x).groupby([group, codes]).mean().to_numpy()
    missed = np.sum((truth < found["lower"]) | (truth > found["upper"]))
    assert missed <= binom.isf(2e-3, len(cells), 0.05)
    logs = np.log(found["value"].to_numpy()).reshape(n_groups, -1)
    gaps = logs[:, -1] - logs[:, 0]
    assert_allclose(gaps[4:].mean() - gaps[:4].mean(), 0.35, atol=0.15)


@pytest.mark.parametrize("law", ["anchored", "multiplicative", "additive"])
@pytest.mark.parametrize("shares", [(0.3, None), (0.5, None), (None, 0.6), (0.3, 0.7)])
def test_a_limit_does_not_swell_the_grid(law, shares):
    """Cells that tie at a limit must not pass for replicates without noise."""
    rng = np.random.default_rng(0)
    days = rng.lognormal(0, 0.7, (500, 1)) * rng.lognormal(-0.08, 0.4, (500, 2))
    limits = tuple(share and np.quantile(days, share) for share in shares)
    plain, limited = (
        model_of(sample_of(two_days(days), subject_column="id", detection_limits=given), law).tables
        for given in (None, {"y": limits})
    )
    assert len(limited.grid.u) <= 2 * len(plain.grid.u)
    assert limited.rows.entries()[0][-1] <= 3 * plain.rows.entries()[0][-1]
