"""Choose XDGMM's settings for each design, by its true error on development seeds.

No user could tune against the truth, so this favours the peer. Run
``python -m examples.benchmarks.study.tune_xdgmm`` and copy the result to `settings.XDGMM`.
"""

from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from sklearn_destor.metrics import integrated_squared_error

from .designs import DESIGNS, FIRST_DEVELOPMENT_SEED, Dataset, Design
from .peers import fit_xdgmm

N_DATASETS = {3: 8, 5: 4, 10: 3}
LADDERS = {
    "n_components": (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20),
    "max_iter": (1, 3, 10, 30, 100, 300),
    "n_neighbors": (3, 10, 30, 100, 300, 1000),
}
START = {"n_components": 4, "max_iter": 10, "n_neighbors": 30}


def tune(design: Design) -> dict[str, int]:
    """Step along one ladder at a time, while the mean log ISE falls."""
    seeds = FIRST_DEVELOPMENT_SEED + np.arange(N_DATASETS[design.n_features])
    datasets = [design.simulate(int(seed)) for seed in seeds]
    true_densities = {data: data.truth.pdf(data.scoring_draws) for data in datasets}

    def error(data: Dataset, settings: dict[str, int]) -> float:
        fit = fit_xdgmm(data.replicates, data.seed, **settings)
        return integrated_squared_error(
            lambda _: true_densities[data], fit, draws=data.scoring_draws
        )

    @cache
    def loss(**settings: int) -> float:
        return float(np.mean(np.log([error(data, settings) for data in datasets])))

    best, previous = START, None
    while best != previous:
        previous = best
        for name, ladder in LADDERS.items():
            rung = ladder.index(best[name])
            steps = [best | {name: value} for value in ladder[max(rung - 1, 0) : rung + 2]]
            best = min(steps, key=lambda settings: loss(**settings))
    return best


if __name__ == "__main__":
    with threadpool_limits(1):
        for design in DESIGNS:
            if design.part != "realistic":
                print(f'"{design.name}": {tune(design)},', flush=True)
