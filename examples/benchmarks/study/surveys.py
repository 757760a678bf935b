"""Stratified, clustered surveys in which people with low intakes are undersampled."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

from sklearn_destor import DensityDeconvolver

from .designs import N_TRUTH_DRAWS, Floats
from .methods import Record, Results, Task, compare, compare_estimate, diagnostics
from .report import INTERVAL_HEADER, bootstrap, cell, interval_cells, paired, stack, table

PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
N_STRATA, PSUS_PER_STRATUM, PSU_SIZE = 15, 2, 150  # NHANES has these strata and PSUs
STRATUM_EFFECTS = np.linspace(-0.15, 0.15, N_STRATA)  # on log x
STRATUM_RATES = np.linspace(0.5, 1, N_STRATA)
PSU_SD = 0.1  # on log x
PERSON_SHAPE, DAY_SHAPE = 8, 5  # of gamma factors with mean 1
SMALL_GROUP = "Women of 19 to 30"  # about 150 of the 1,700 who are sampled
GROUPS = {
    "Everyone": {},
    "Women": {"sex": "female"},
    SMALL_GROUP: {"sex": "female", "age": (19, 30)},
}


def _people(stratum: np.ndarray, psu_effect: Floats, rng: np.random.Generator) -> pd.DataFrame:
    n = len(stratum)
    age, is_male = rng.integers(19, 81, n), rng.random(n) < 0.5
    level = 0.25 * is_male - ((age - 40) / 70) ** 2 + STRATUM_EFFECTS[stratum] + psu_effect
    x = 10 * np.exp(level) * rng.gamma(PERSON_SHAPE, 1 / PERSON_SHAPE, n)
    sex = np.where(is_male, "male", "female")
    return pd.DataFrame({"stratum": stratum, "age": age, "sex": sex, "x": x})


def members(people: pd.DataFrame, group: str) -> pd.DataFrame:
    for column, condition in GROUPS[group].items():
        ends = condition if isinstance(condition, tuple) else (condition, condition)
        people = people[people[column].between(*ends)]
    return people


@cache
def true_percentiles() -> dict[str, Floats]:
    rng, n = np.random.default_rng(0), N_TRUTH_DRAWS
    people = _people(rng.integers(N_STRATA, size=n), rng.normal(0, PSU_SD, n), rng)
    return {group: np.quantile(members(people, group).x, PROBABILITIES) for group in GROUPS}


def sample_people(rng: np.random.Generator) -> pd.DataFrame:
    """The chance of being sampled depends on the stratum and, with noise, on x itself."""
    psu = np.repeat(np.arange(N_STRATA * PSUS_PER_STRATUM), PSU_SIZE)
    people = _people(psu // PSUS_PER_STRATUM, rng.normal(0, PSU_SD, psu.max() + 1)[psu], rng)
    willingness = expit(1.5 * np.log(people.x / 10) + rng.normal(0, 0.3, len(psu)))
    chance = STRATUM_RATES[people.stratum] * willingness
    return people.assign(psu=psu, weight=1 / chance)[rng.random(len(psu)) < chance]


def simulate(seed: int) -> pd.DataFrame:
    """A long table of two recalls each."""
    rng = np.random.default_rng(seed)
    people = sample_people(rng).reset_index(names="subject")
    days = pd.concat([people, people], ignore_index=True)
    days["intake"] = days.pop("x") * rng.gamma(DAY_SHAPE, 1 / DAY_SHAPE, len(days))
    return days


def _model(seed: int) -> DensityDeconvolver:
    return DensityDeconvolver(
        "auto",
        subject_column="subject",
        weight_column="weight",
        random_state=seed,
    )


def _one_fit(seed: int) -> Record:
    model = _model(seed).set_params(
        strata_column="stratum", psu_column="psu", covariate_columns=["age", "sex"]
    )
    model.fit(simulate(seed))
    record = diagnostics(model)
    for group, conditions in GROUPS.items():
        found = (model.given(conditions) if conditions else model).quantile(PROBABILITIES)
        record[group] = compare_estimate(true_percentiles()[group], found)
    return record


def _separate_fit(seed: int) -> Record:
    days = members(simulate(seed), SMALL_GROUP)[["subject", "weight", "intake"]]
    model = _model(seed).fit(days)
    record = compare(true_percentiles()[SMALL_GROUP], model.quantile(PROBABILITIES).value[:, 0])
    return record | diagnostics(model) | {"n_subjects": days.subject.nunique()}


TASKS = [Task("surveys/one-fit", 200, _one_fit), Task("surveys/separate-fit", 50, _separate_fit)]


def report(results: Results) -> list[str]:
    whole, separate = results["surveys/one-fit"], results["surveys/separate-fit"]
    groups = {group: {seed: record[group] for seed, record in whole.items()} for group in GROUPS}
    coverage = [[group, *interval_cells(records)] for group, records in groups.items() if records]
    comparison = []
    if len(errors := paired(groups[SMALL_GROUP], separate, "error")):
        ratio = bootstrap(errors, lambda e: np.sqrt(np.mean(e[:, 0] ** 2) / np.mean(e[:, 1] ** 2)))
        sizes = [cell(side, 1) for side in np.sqrt(np.mean(errors**2, axis=0))]
        n_subjects = cell(stack(separate, "n_subjects").mean())
        comparison.append([SMALL_GROUP, n_subjects, str(len(errors)), *sizes, ratio])
    header = ["Group", "Subjects", "Data sets", "RMS error, `given`", "RMS error, separate fit"]
    return [
        "## Surveys",
        "Each cell gives the 5th / 25th / 50th / 75th / 95th percentile. Coverage is in %, and "
        "errors and median widths in % of the truth.",
        table(["Group", *INTERVAL_HEADER], coverage),
        table([*header, "Ratio"], comparison),
    ]
