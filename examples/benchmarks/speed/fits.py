"""One timed fit, and what is recorded of it."""

import time
import warnings
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklearn_destor import DensityDeconvolver
from sklearn_destor.datasets import make_replicates

from ..study.designs import Floats
from ..study.methods import Record
from .machine import kernel_build, peak_megabytes
from .settings import N_JOBS


class SkippedError(Exception):
    """The case cannot run here. The message says what it lacks."""


def simulate(n_subjects: int, seed: int, n_features: int = 3) -> Floats:
    return make_replicates(n_subjects, 3, n_features, random_state=seed).replicates


def timed_fit(X: Any, seed: int, **parameters: Any) -> tuple[DensityDeconvolver, Record]:
    """The time is that of the whole of `fit`: reading, warm-up, sampling and checks."""
    model = DensityDeconvolver(n_jobs=N_JOBS, random_state=seed).set_params(**parameters)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start, cpu_start = time.perf_counter(), time.process_time()
        model.fit(X)
        seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
    diagnostics = model.diagnostics_
    return model, {
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "peak_megabytes": peak_megabytes(),
        "build": kernel_build(),
        "error_model": model.error_model_,
        "n_chains": model.n_chains,
        "n_warmup": model.n_warmup,
        "n_iter": model.n_iter_,
        "converged": diagnostics.converged,
        "min_ess": diagnostics.min_ess,
        "max_rhat": diagnostics.max_rhat,
        "slowest": str(diagnostics.quantity[diagnostics.ess.argmin()]),
        "mean": diagnostics.mean.tolist(),
        "mcse": diagnostics.mcse.tolist(),
        "gaps": largest_gaps(model.model_check_),
        "warnings": [f"{w.category.__name__}: {w.message}" for w in caught],
    }


def largest_gaps(check: Bunch) -> dict[str, float]:
    """Fitted less model-free, with its sign. Relative for means and SDs."""
    gaps = {}
    for kind in ("mean", "SD", "correlation"):
        chosen = np.char.startswith(check.quantity, f"{kind} of ")
        fitted, free = check.fitted[chosen], check.model_free[chosen]
        with np.errstate(divide="ignore"):
            gap = fitted - free if kind == "correlation" else fitted / free - 1
        gaps[kind] = float(max(gap[~np.isnan(gap)], key=abs, default=np.nan))
    return gaps
