"""The cases that fit the paper's simulation. Each yields its record whenever that has grown."""

import pickle
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from sklearn_destor._kernels import BUILDS

from ..study.methods import Record
from .fits import SkippedError, simulate, timed_fit
from .machine import in_fresh_process, peak_megabytes
from .settings import N_JOBS, Settings


def paper(settings: Settings) -> Iterator[Record]:
    fits = in_fresh_process(_default_fits, settings)
    yield {"fits": fits, "seconds": float(np.median([fit["seconds"] for fit in fits]))}


def long_chain(settings: Settings) -> Iterator[Record]:
    yield in_fresh_process(_fit, settings, settings.long_chain | {"n_chains": 1})


def auto(settings: Settings) -> Iterator[Record]:
    yield in_fresh_process(_fit, settings, settings.default_run | {"error_model": "auto"})


def kernels(settings: Settings) -> Iterator[Record]:
    if "vector" not in BUILDS:
        raise SkippedError("this machine has no vector build")
    yield {
        build: in_fresh_process(_fastest_fits, settings, [N_JOBS], build=build)[0]
        for build in ("scalar", "vector")
    }


def threads(settings: Settings) -> Iterator[Record]:
    one, two = in_fresh_process(_fastest_fits, settings, [1, 2])
    yield {"one": one, "two": two}


def subjects(settings: Settings) -> Iterator[Record]:
    run = settings.subjects_run
    yield {"fits": [in_fresh_process(_fit, settings, run, n) for n in settings.subject_counts]}


def million(settings: Settings) -> Iterator[Record]:
    yield in_fresh_process(_fit, settings, settings.subjects_run, settings.million)


def features(settings: Settings) -> Iterator[Record]:
    yield {"fits": in_fresh_process(_fits_by_dimension, settings)}


def queries(settings: Settings) -> Iterator[Record]:
    yield in_fresh_process(_time_queries, settings, in_fresh_process(_fitted_model, settings))


def _fit(
    settings: Settings, run: dict[str, Any], n_subjects: int | None = None, n_features: int = 3
) -> Record:
    n_subjects, seed = n_subjects or settings.n_subjects, settings.data_seeds[0]
    start = time.perf_counter()
    replicates = simulate(n_subjects, seed, n_features)
    making = {"data_seconds": time.perf_counter() - start, "data_megabytes": peak_megabytes()}
    model, record = timed_fit(replicates, seed, **run)
    shape = {"n_subjects": n_subjects, "n_features": n_features}
    return record | making | shape | {"model_bytes": len(pickle.dumps(model))}


def _default_fits(settings: Settings) -> list[Record]:
    return [
        timed_fit(simulate(settings.n_subjects, seed), seed, **settings.default_run)[1]
        for seed in settings.data_seeds
    ]


def _fastest_fits(settings: Settings, thread_counts: list[int]) -> list[Record]:
    """Repeats do the same work, so the fastest is the one least disturbed."""
    rounds = [
        [_fit(settings, settings.paired_run | {"n_jobs": count}) for count in thread_counts]
        for _ in range(settings.n_repeats)
    ]
    return [min(fits, key=lambda fit: fit["seconds"]) for fits in zip(*rounds, strict=True)]


def _fits_by_dimension(settings: Settings) -> list[Record]:
    # A process's first fit pays for lazy imports, which would flatten the slope.
    _fit(settings, settings.features_run | {"n_warmup": 0, "max_iter": 8})
    return [_fit(settings, settings.features_run, n_features=d) for d in settings.feature_counts]


def _fitted_model(settings: Settings) -> Any:
    seed = settings.data_seeds[0]
    return timed_fit(simulate(settings.n_subjects, seed), seed, **settings.default_run)[0]


def _time_queries(settings: Settings, model: Any) -> Record:
    # The grid lies inside the support, since points outside cost nothing.
    low, high = model.quantile([0.001, 0.999]).value
    axes = np.linspace(low, high, settings.grid_size).T
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    before, start = peak_megabytes(), time.perf_counter()
    log_density = model.score_samples(grid)
    record = {
        "grid_seconds": time.perf_counter() - start,
        "megabytes_before": before,
        "peak_megabytes": peak_megabytes(),
        "n_points": len(grid),
        "grid_mass": float(np.exp(log_density).sum() * np.prod(axes[:, 1] - axes[:, 0])),
    }
    held_out = simulate(settings.n_subjects, max(settings.data_seeds) + 1)
    start = time.perf_counter()
    score = model.score(held_out)
    seconds = time.perf_counter() - start
    return record | {"score_seconds": seconds, "score": score, "n_subjects": len(held_out)}
