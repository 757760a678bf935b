"""Do 95% intervals cover the truth, on data like real recalls?"""

from functools import cache, partial

import numpy as np

from sklearn_destor import DensityDeconvolver

from .box_cox import box_cox_quantiles
from .designs import N_TRUTH_DRAWS, RECALLS, Floats, simulate_recalls, usual_intakes
from .methods import (
    Record,
    Results,
    Task,
    compare,
    compare_estimate,
    diagnostics,
)
from .report import INTERVAL_HEADER, cell, interval_cells, stack, table

PROBABILITIES = np.array([0.05, 0.5, 0.95])
JOINT_FIGURES = ["Correlation", "Ratio of means", "Both in the lowest quarter"]
METHODS = {"ours": "Default", "free": 'shape="free"', "box-cox": "Box-Cox"}
N_BOX_COX_RESAMPLES = 400


def true_percentiles(design: str) -> Floats:
    """Shaped (features, percentiles), as are the records."""
    return np.array([each.law.ppf(PROBABILITIES) for each in RECALLS[design]])


_QUARTILES = [each.law.ppf(0.25) for each in RECALLS["skewed"]]


def joint_figures(x: Floats) -> list[float]:
    """Of the first two skewed features."""
    a, b = x[:, 0], x[:, 1]
    both_low = np.mean((a < _QUARTILES[0]) & (b < _QUARTILES[1]))
    return [np.corrcoef(a, b)[0, 1], a.mean() / b.mean(), both_low]


@cache
def _true_joint_figures() -> Floats:
    return np.array(joint_figures(usual_intakes("skewed", N_TRUTH_DRAWS, np.random.default_rng(0))))


def _percentiles(design: str, model: DensityDeconvolver) -> Record:
    found = model.quantile(PROBABILITIES)
    record = compare(true_percentiles(design), found.value.T, found.lower.T, found.upper.T)
    return record | diagnostics(model)


def _ours(design: str, seed: int, shape: str = "auto") -> Record:
    model = DensityDeconvolver("auto", shape=shape, random_state=seed)
    model.fit(simulate_recalls(design, seed)[0])
    return _percentiles(design, model) | {
        "anchored": (model.feature_shapes_ == "anchored").tolist()
    }


def _joint_figures(seed: int) -> Record:
    model = DensityDeconvolver("auto", random_state=seed)
    model.fit(simulate_recalls("skewed", seed)[0][..., :2])
    found = model.estimate(joint_figures)
    return compare_estimate(_true_joint_figures(), found) | diagnostics(model)


def _box_cox(design: str, seed: int) -> Record:
    recalls = simulate_recalls(design, seed)[0]
    found = box_cox_quantiles(recalls, PROBABILITIES, seed, n_resamples=N_BOX_COX_RESAMPLES)
    return compare(true_percentiles(design), *found.mT)


TASKS = [
    Task(f"coverage/{design}/{method}", n_datasets, partial(measure, design))
    for design in RECALLS
    for method, n_datasets, measure in [
        ("ours", 200, _ours),
        ("free", 100, partial(_ours, shape="free")),
        ("box-cox", 200, _box_cox),
    ]
] + [Task("coverage/joint-figures", 100, _joint_figures)]


def report(results: Results) -> list[str]:
    tables = []
    for method, title in METHODS.items():
        rows = [
            [each.label, *interval_cells(records, k)]
            for design, nutrients in RECALLS.items()
            for k, each in enumerate(nutrients)
            if (records := results[f"coverage/{design}/{method}"])
        ]
        tables.append(table([title, *INTERVAL_HEADER], rows))
    shares = [
        [each.label, cell(100 * stack(records, "anchored")[:, k].mean())]
        for design, nutrients in RECALLS.items()
        for k, each in enumerate(nutrients)
        if (records := results[f"coverage/{design}/ours"])
    ]
    figures = results["coverage/joint-figures"]
    joint = [[name, *interval_cells(figures, k)] for k, name in enumerate(JOINT_FIGURES) if figures]
    return [
        "## Data like real recalls",
        'Fits with `"auto"`. Each cell gives the 5th / 50th / 95th percentile. Coverage is in %, '
        "and errors and median widths in % of the truth.",
        *tables,
        table(["Design", "Default fits with the anchored shape, in %"], shares),
        table(["Figure of the first two features", *INTERVAL_HEADER], joint),
    ]
