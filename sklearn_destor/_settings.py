"""The estimator's parameters, checked, as the engines take them."""

from dataclasses import dataclass, replace
from typing import Self


@dataclass(frozen=True)
class Settings:
    """The hyperparameters that shape the model."""

    n_components: int = 10
    n_knots: int = 10
    concentration: float = 0.5
    atom_width: float = 1.0
    smoothness: float = 1.0
    scale_free: bool = True
    householder: bool = False
    shape: str = "auto"

    @property
    def smoothing(self) -> tuple[float, ...]:
        return self.n_components, self.n_knots, self.concentration, self.atom_width, self.smoothness


@dataclass(frozen=True)
class Schedule:
    """How long to sample. Counts of iterations are per chain."""

    n_chains: int
    n_warmup: int
    max_iter: int
    target_ess: float | None
    max_iter_alone: int | None = None  # for chains of one feature, if they may run longer

    def for_one_feature(self) -> Self:
        return replace(self, max_iter=self.max_iter_alone or self.max_iter)
