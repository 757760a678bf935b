"""How hard each method works. Changing a value makes the results that used it count as not run."""

from typing import Any

# Ours. A posterior mean needs far fewer draws than the ends of an interval do.
DENSITY_RUN: dict[str, Any] = {"n_chains": 1, "n_warmup": 300, "max_iter": 600, "target_ess": None}
COVERAGE_RUN: dict[str, Any] = DENSITY_RUN | {"n_chains": 2, "max_iter": 1000}

GAUSSIAN_MIXTURE = {"n_init": 3}
BOOTSTRAP = {"n_resamples": 1000}

# From tune_xdgmm.py.
XDGMM: dict[str, dict[str, int]] = {
    "rotation-d3": {"n_components": 3, "max_iter": 10, "n_neighbors": 10},
    "additive-d3": {"n_components": 3, "max_iter": 1, "n_neighbors": 300},
    "rotation-d5": {"n_components": 3, "max_iter": 10, "n_neighbors": 30},
    "additive-d5": {"n_components": 3, "max_iter": 10, "n_neighbors": 30},
    "rotation-d10": {"n_components": 2, "max_iter": 10, "n_neighbors": 30},
    "additive-d10": {"n_components": 2, "max_iter": 1, "n_neighbors": 100},
}
