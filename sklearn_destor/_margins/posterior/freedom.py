"""A survey design's degrees of freedom, for the whole sample and for its subgroups."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._data.container import Design
from ..._typing import Integers


@dataclass(frozen=True, eq=False)
class Freedom:
    """Which PSUs hold each pattern of covariates. Both arrays are empty without a design."""

    strata: Integers  # (PSUs,)
    pairs: Integers  # (at most n, 2): each pattern and PSU that share a subject, in sorted order

    def degrees(self) -> float:
        """The PSUs that hold a subject, less their strata, as Korn and Graubard (1999) advise."""
        if not len(self.strata):
            return np.inf
        strata = self.strata[np.bincount(self.pairs[:, 1], minlength=len(self.strata)) > 0]
        return float(len(strata) - len(np.unique(strata)))

    def restricted(self, mask: NDArray[np.bool_]) -> Self:
        patterns, psus = self.pairs[mask[self.pairs[:, 0]]].T
        return replace(self, pairs=np.column_stack([np.cumsum(mask)[patterns] - 1, psus]))


def find_freedom(design: Design | None, patterns: Integers) -> Freedom:
    if design is None:
        return Freedom(np.zeros(0, dtype=np.intp), np.zeros((0, 2), dtype=np.intp))
    codes = np.unique(patterns * len(design.strata) + design.psus)
    return Freedom(design.strata, np.column_stack(np.divmod(codes, len(design.strata))))
