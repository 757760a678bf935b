"""A column as its distinct values and their counts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._typing import Floats, Integers

FEWEST_VALUES = 10  # fewer say nothing of what is usual


@dataclass(frozen=True, eq=False)
class Tally:
    """The sorted distinct values of a column, and how often each occurs."""

    values: Floats
    counts: Integers

    @classmethod
    def of(cls, column: Floats) -> Tally:
        values, counts = np.unique(column, return_counts=True)
        n_numbers = np.searchsorted(values, np.nan)  # NaN sorts last
        return cls(values[:n_numbers], counts[:n_numbers])

    @cached_property
    def total(self) -> int:
        return int(self.counts.sum())

    def select(self, which: NDArray[np.bool_]) -> Tally:
        return Tally(self.values[which], self.counts[which])

    def without(self, values: list[float]) -> Tally:
        return self.select(~np.isin(self.values, values)) if values else self

    def ranked(self, ranks: np.ndarray) -> Floats:
        """Return the values of these ranks from 0, ties included."""
        if self.total == len(self.values):
            return self.values[ranks]
        return self.values[np.searchsorted(np.cumsum(self.counts), ranks, side="right")]

    def quantiles(self, levels: tuple[float, ...]) -> Floats:
        return self.ranked(np.multiply(levels, self.total - 1).astype(np.intp))

    def median(self) -> float:
        return float((self.ranked(np.array([self.total - 1, self.total]) // 2) / 2).sum())
