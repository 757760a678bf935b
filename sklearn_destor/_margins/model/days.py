"""Kinds of day: every combination of the nuisance columns' levels."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import helmert

from ..._data.container import Replicates
from ..._data.levels import reference_shares
from ..._typing import Floats, Integers

_MOST_KINDS = 256  # each kind has rows of its own in every table


@dataclass(frozen=True, eq=False)
class DayKinds:
    levels: dict[Any, list[Any]]
    references: dict[Any, Floats]  # each level's share among the days that x describes

    @cached_property
    def shares(self) -> Floats:
        """(kinds,)."""
        whole: Floats = np.ones(1)
        return reduce(np.kron, self.references.values(), whole)

    @cached_property
    def design(self) -> Floats:
        """(kinds, effects). The columns' effects add up, and average 0 over the reference."""
        sizes = [len(levels) for levels in self.levels.values()]
        codes = np.indices(sizes).reshape(len(sizes), prod(sizes))
        columns = [helmert(size).T[code] for size, code in zip(sizes, codes, strict=True)]
        design = np.hstack([np.zeros((prod(sizes), 0)), *columns])
        return design - self.shares @ design

    def kinds(self, data: Replicates) -> Integers:
        """Of each row."""
        kinds = np.zeros(len(data.values), dtype=np.intp)
        for key, levels in self.levels.items():
            codes = level_codes(data.row_traits[key], levels, f"Nuisance column {key!r}")
            kinds = kinds * len(levels) + codes
        return kinds


def find_days(data: Replicates, references: Mapping[Any, Any]) -> DayKinds:
    levels = {key: sorted(set(data.row_traits[key].tolist())) for key in references}
    shares = {key: reference_shares(key, references[key], levels[key]) for key in references}
    if (count := prod(map(len, levels.values()))) > _MOST_KINDS:
        raise ValueError(
            f"The levels of nuisance_columns {list(levels)} make {count} kinds of day, but at "
            f"most {_MOST_KINDS} are supported. Merge some levels, or drop a column."
        )
    return DayKinds(levels, shares)


def level_codes(trait: np.ndarray, levels: list[Any], title: str) -> Integers:
    """A missing level, which only a subject without data can have, is read as the first."""
    code = {level: at for at, level in enumerate(levels)} | {None: 0}
    try:
        return np.fromiter(map(code.__getitem__, trait.tolist()), np.intp, len(trait))
    except KeyError as error:
        raise ValueError(
            f"{title} has the level {error.args[0]!r}, which the fit did not see. Its levels "
            f"were {levels}: recode those rows, or leave them out."
        ) from None
