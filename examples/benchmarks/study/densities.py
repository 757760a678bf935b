"""The joint density's integrated squared error (ISE) on the designs of Roy and Sarkar."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklearn_destor import DensityDeconvolver
from sklearn_destor.datasets import make_replicates
from sklearn_destor.metrics import integrated_squared_error, marginal_integrated_squared_error

from . import peers
from .designs import N_SUBJECTS
from .methods import SHORT_RUN, Record, Results, Task, diagnostics
from .report import against_best, bootstrap, cell, stack, table
from .store import Store

N_DATASETS = 30
SUPPORT = (0, 6)
_GRID = np.linspace(*SUPPORT, 301)

# Each design's errors, its number of features, and XDGMM's settings from tune_xdgmm.py.
DESIGNS = {
    "rotation-d3": ("rotation", 3, {"n_components": 3, "max_iter": 10, "n_neighbors": 10}),
    "additive-d3": ("additive", 3, {"n_components": 3, "max_iter": 1, "n_neighbors": 300}),
    "rotation-d5": ("rotation", 5, {"n_components": 3, "max_iter": 10, "n_neighbors": 30}),
    "rotation-d10": ("rotation", 10, {"n_components": 2, "max_iter": 10, "n_neighbors": 30}),
}
PEERS = ("xdgmm", "gaussian-mixture", "kde")


@lru_cache(maxsize=1)  # the methods take their turns on one data set
def simulate(design: str, seed: int) -> Bunch:
    errors, d, _ = DESIGNS[design]
    return make_replicates(N_SUBJECTS, 3, d, error_model=errors, random_state=seed)


def joint_error(data: Bunch, density: Any, seed: int) -> float:
    """ISE × 1000 for three features, and beyond that ISE ÷ ∫f².

    A seed gives every method the same points, so comparisons are paired.
    """
    relative, rng = data.x.shape[1] > 3, np.random.default_rng([seed, 1])
    error = integrated_squared_error(
        data.distribution, density, relative=relative, random_state=rng
    )
    return error if relative else 1000 * error


def _errors(data: Bunch, density: Any, marginal: Callable[[int], Any], seed: int) -> Record:
    record: Record = {"ise": joint_error(data, density, seed)}
    if data.x.shape[1] == 3:
        error = partial(marginal_integrated_squared_error, data.distribution, grid=_GRID)
        record["marginal"] = [1000 * error(marginal(k), feature=k) for k in range(3)]
    return record


def _fit(data: Bunch, error_model: str, seed: int, **parameters: Any) -> DensityDeconvolver:
    is_joint = error_model == "rotation" or parameters.get("inference") == "joint"
    run = SHORT_RUN if is_joint else {}
    model = DensityDeconvolver(error_model, random_state=seed, **run, **parameters)
    return model.fit(data.replicates)


def _ours(design: str, error_model: str, seed: int, **parameters: Any) -> Record:
    data = simulate(design, seed)
    model = _fit(data, error_model, seed, **parameters)
    return _errors(data, model, lambda _: model, seed) | diagnostics(model)


def _peer(design: str, name: str, seed: int) -> Record:
    data = simulate(design, seed)
    density = {
        "xdgmm": partial(peers.fit_xdgmm, seed=seed, **DESIGNS[design][2]),
        "gaussian-mixture": partial(peers.fit_gaussian_mixture, seed=seed, n_init=3),
        "kde": peers.KernelDensity,
    }[name](data.replicates)
    return _errors(data, density, density.marginal, seed)


def _tasks(design: str) -> list[Task]:
    errors, d, _ = DESIGNS[design]
    measures = {errors: partial(_ours, design, errors)}
    if design == "additive-d3":
        measures["additive-joint"] = partial(_ours, design, errors, inference="joint")
    if d == 3:
        measures |= {f"{name}-bounded": partial(m, bounds=SUPPORT) for name, m in measures.items()}
    if design == "rotation-d3":
        measures["additive-bounded"] = partial(_ours, design, "additive", bounds=SUPPORT)
    measures |= {name: partial(_peer, design, name) for name in PEERS}
    return [Task(f"densities/{design}/{name}", N_DATASETS, m) for name, m in measures.items()]


TASKS = [task for design in DESIGNS for task in _tasks(design)]


def report(results: Results) -> list[str]:
    rows = []
    for task in TASKS:
        if not (records := results[task.name]):
            continue
        _, design, method = task.name.split("/")
        rivals = [results[f"densities/{design}/{name}"] for name in PEERS]
        ratio = "-" if method in PEERS else against_best(records, rivals)
        is_small = DESIGNS[design][1] == 3
        marginals = cell(np.median(stack(records, "marginal"), axis=0), 2) if is_small else "-"
        joint = bootstrap(stack(records, "ise"))
        rows.append([design, method, str(len(records)), joint, ratio, marginals])
    return [
        "## The paper's designs",
        "Median ISE × 1000 for three features, and ISE ÷ ∫f² for more. Only the fits marked "
        f'"bounded" are told the support, with `bounds={SUPPORT}`.',
        table(["Data", "Method", "Data sets", "Joint", "÷ best peer's", "x0 / x1 / x2"], rows),
    ]


def draw_figures(store: Store) -> None:
    """Truth against estimate with default bounds, on the data set with the median joint ISE."""
    from sklearn_destor.plotting import DensityDisplay  # matplotlib is optional

    for task in TASKS:
        _, design, method = task.name.split("/")
        if DESIGNS[design][:2] == (method, 3) and (records := store.records(task)):
            seed = sorted(records, key=lambda seed: records[seed]["ise"])[len(records) // 2]
            data = simulate(design, seed)
            model = _fit(data, method, seed)
            display = DensityDisplay.from_estimator(model, data.replicates, truth=data.distribution)
            display.figure_.savefig(store.folder / f"{design}.png", dpi=150, bbox_inches="tight")
