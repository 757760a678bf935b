"""What a report derives from a survey: a ratio, a total with supplements and a difference."""

from functools import cache

import numpy as np
import pandas as pd

from sklearn_destor import DensityDeconvolver

from .designs import Floats
from .methods import Record, Results, Task, compare, diagnostics
from .report import INTERVAL_HEADER, interval_cells, table
from .surveys import DAY_SHAPE, sample_people

N_TRUTH_SURVEYS = 1000  # pooled with their weights, they give the truth to about a tenth of 1%
ENERGY_SHAPE, MEAL_SHAPE = 40, 12  # of gamma factors with mean 1: for a person, and for a day
DOSES, DOSE_SHARES = [2, 5, 10, 25], [0.3, 0.4, 0.25, 0.05]  # of those who take a supplement
LIMIT = 25  # about 2.5% of the totals lie above it
FIGURES = [
    "Ratio to energy, 5th percentile",
    "Ratio to energy, 95th percentile",
    "Total with supplements, share above a limit",
    "Median of men minus that of women",
]


def _people(rng: np.random.Generator) -> pd.DataFrame:
    """Those who eat more of the nutrient have more energy, and more often take a supplement."""
    people = sample_people(rng)
    n, relative = len(people), people.x / 10
    takes = rng.random(n) < 0.6 * (people.age / 80) * relative / (0.5 + relative)
    doses = rng.choice(DOSES, n, p=DOSE_SHARES)
    # Half of the users skip some days, so doses have both heaps and values in between.
    regularity = np.where(rng.random(n) < 0.5, 1, rng.integers(1, 30, n) / 30)
    energy = 2000 * relative**0.4 * rng.gamma(ENERGY_SHAPE, 1 / ENERGY_SHAPE, n)
    return people.assign(energy=energy, supplement=takes * doses * regularity)


def _quantile(values: pd.Series, q: float, people: pd.DataFrame) -> float:
    return float(np.quantile(values, q, weights=people.weight, method="inverted_cdf"))


@cache
def true_figures() -> Floats:
    rng = np.random.default_rng(0)
    people = pd.concat([_people(rng) for _ in range(N_TRUTH_SURVEYS)])
    women, men = (_quantile(group.x, 0.5, group) for _, group in people.groupby("sex"))
    ratios = [_quantile(people.x / people.energy, q, people) for q in (0.05, 0.95)]
    share = np.average(people.x + people.supplement > LIMIT, weights=people.weight)
    return np.array([*ratios, share, men - women])


def simulate(seed: int) -> pd.DataFrame:
    """A long table of two recalls each. A day of large meals raises both features."""
    rng = np.random.default_rng(seed)
    people = _people(rng).reset_index(names="subject")
    days = pd.concat([people, people], ignore_index=True)
    meals = rng.gamma(MEAL_SHAPE, 1 / MEAL_SHAPE, len(days))
    own = rng.gamma(2 * DAY_SHAPE, 1 / (2 * DAY_SHAPE), len(days))
    return days.assign(intake=days.pop("x") * meals * own, energy=days.energy * meals)


def _measure(seed: int) -> Record:
    model = DensityDeconvolver(
        "auto",
        subject_column="subject",
        weight_column="weight",
        strata_column="stratum",
        psu_column="psu",
        covariate_columns=["age", "sex", "supplement"],
        random_state=seed,
    ).fit(simulate(seed))
    derived = model.derive(
        ratio=lambda p: p["intake"] / p["energy"], total=lambda p: p["intake"] + p["supplement"]
    )
    totals = derived.table(percentiles=None, above={"total": LIMIT}, features="total")
    men, women = (model.given({"sex": sex}).quantile(0.5, "intake") for sex in ("male", "female"))
    ratios = derived.quantile([0.05, 0.95], "ratio").to_frame()
    found = pd.concat([ratios, totals.tail(1), (men - women).to_frame()])
    ends = found[["value", "lower", "upper"]].to_numpy().T
    return compare(true_figures(), *ends) | diagnostics(model)


TASKS = [Task("reports/derived", 200, _measure)]


def report(results: Results) -> list[str]:
    records = results["reports/derived"]
    rows = [[name, *interval_cells(records, at)] for at, name in enumerate(FIGURES)]
    return [
        "## Derived quantities and differences",
        "Coverage is in %, and errors and median widths in % of the truth.",
        table(["Figure", *INTERVAL_HEADER], rows),
    ]
