"""A finished fit: its posterior, and what was found out about it."""

from dataclasses import dataclass

from sklearn.utils import Bunch

from .interface import Posterior


@dataclass(frozen=True, eq=False)
class Fit:
    posterior: Posterior
    n_iterations: int
    diagnostics: Bunch
    model_check: Bunch | None
    comparison: Bunch | None
    engine: str
    n_subjects: int  # after screening; 0 for a file that did not record it
