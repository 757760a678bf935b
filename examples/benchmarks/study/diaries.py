"""The paper's application, repeated on the French INCA2 diaries, since its own data are not public.

A data set is four random days of 965 random adults, as many as the paper had. The file is
inca2_adults.csv in the folder that MANY_DAYS names. Without it this part has no tasks.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np

from sklearn_destor import DensityDeconvolver

from .designs import Floats
from .methods import SHORT_RUN, Record, Results, Task, compare, diagnostics
from .report import bootstrap, cell, paired, stack, table

N_DATASETS = 10
N_SUBJECTS, N_DAYS, WEEK = 965, 4, 7
N_SIMULATED = 50_000  # weeks, which give a percentile to about 0.3%
PERCENTILES = [5, 50, 95]
NUTRIENTS = [
    ("fiber", "calcium", "folate"),
    ("energy", "sat_fat", "calcium"),
    ("energy", "fiber", "sat_fat"),
]
REFERENCE = "multiplicative"
METHODS = {
    "rotation": {"error_model": "rotation"},
    REFERENCE: {"error_model": "multiplicative"},
    "multiplicative-free": {"error_model": "multiplicative", "shape": "free"},
}


def read_weeks(path: Path, nutrients: tuple[str, ...]) -> Floats:
    """(subjects, days, nutrients). Subjects with a zero are left out: the models differ on it."""
    rows = np.sort(np.genfromtxt(path, delimiter=",", names=True), order=["subject", "day"])
    weeks = np.column_stack([rows[name] for name in nutrients]).reshape(-1, WEEK, len(nutrients))
    return weeks[np.all(weeks > 0, axis=(1, 2))]


def _measure(path: Path, nutrients: tuple[str, ...], method: str, seed: int) -> Record:
    rng = np.random.default_rng(seed)
    weeks = rng.permutation(read_weeks(path, nutrients))
    # Reported intake falls over the week, so each subject's days are drawn at random.
    days = np.array([rng.permutation(week)[:N_DAYS] for week in weeks])
    model = DensityDeconvolver(**METHODS[method], **SHORT_RUN, random_state=seed)
    model.fit(days[:N_SUBJECTS])
    simulated = model.sample_replicates(model.sample(N_SIMULATED, random_state=rng), WEEK, rng)
    observed, predicted = (
        np.percentile(values.mean(axis=1), PERCENTILES, axis=0)
        for values in (weeks[:N_SUBJECTS], simulated)
    )
    score = {"score": model.score(days[N_SUBJECTS:])}
    return score | compare(observed, predicted) | diagnostics(model)


def _name(nutrients: tuple[str, ...], method: str) -> str:
    return f"diaries/{'-'.join(nutrients)}/{method}"


def make_tasks(folder: str | None) -> list[Task]:
    if not folder:
        return []
    path = Path(folder, "inca2_adults.csv")
    return [
        Task(_name(nutrients, method), N_DATASETS, partial(_measure, path, nutrients, method))
        for nutrients in NUTRIENTS
        for method in METHODS
    ]


TASKS = make_tasks(os.environ.get("MANY_DAYS"))


def report(results: Results) -> list[str]:
    rows = []
    for nutrients in NUTRIENTS:
        for method in METHODS:
            if not (records := results[_name(nutrients, method)]):
                continue
            scores = paired(records, results[_name(nutrients, REFERENCE)], "score").reshape(-1, 2)
            gap = "-" if method == REFERENCE else bootstrap(scores[:, 0] - scores[:, 1], np.mean)
            errors = cell(np.abs(stack(records, "error")).mean(axis=(0, 2)), 1)
            rows.append([", ".join(nutrients), method, str(len(records)), gap, errors])
    return [
        "## Real diaries",
        f'The score is the log density per held-out subject, less that of "{REFERENCE}". The '
        "error is the mean absolute error, in %, of the predicted 5th, 50th and 95th percentile "
        "of the fitted subjects' weekly means. The data sets share subjects, so the intervals "
        "describe this survey alone.",
        table(["Nutrients", "Method", "Data sets", "Score", "Error"], rows),
    ]
