"""The unit of work, and what every part records of a fit and of its intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from sklearn_destor import DensityDeconvolver

Record = dict[str, Any]
Results = dict[str, dict[int, Record]]  # by task, then by seed

# For the joint engine, whose default fits would take hours in all. It is ample for a mean.
SHORT_RUN = {"n_chains": 1, "max_iter": 600, "target_ess": None}


@dataclass(frozen=True, eq=False)
class Task:
    """One method on one design, named "part/design/method". `measure` takes a seed."""

    name: str
    n_datasets: int
    measure: Callable[[int], Record]

    def matches(self, pattern: str) -> bool:
        return fnmatchcase(f"{self.name}/", f"{pattern.rstrip('/')}/*")


def diagnostics(model: DensityDeconvolver) -> Record:
    """A run of fixed length makes no claim to have converged."""
    found = model.diagnostics_
    record = {"diverged": found.divergences > 0, "min_ess": found.min_ess}
    return record if model.target_ess is None else record | {"unconverged": not found.converged}


def compare(true: Any, value: Any, lower: Any = None, upper: Any = None) -> Record:
    """The error and the interval's width in % of the truth, and 100 if it covers, else 0."""
    record = {"error": 100 * (value / true - 1)}
    if lower is not None:
        record["width"] = 100 * (upper - lower) / true
        record["covered"] = 100 * ((lower <= true) & (true <= upper))
    return {key: np.asarray(values).tolist() for key, values in record.items()}


def compare_estimate(true: Any, estimate: Any) -> Record:
    ends = (estimate.value, estimate.lower, estimate.upper)
    return compare(true, *(np.reshape(values, np.shape(true)) for values in ends))
