"""The constants of one feature's model, which come from the data and are then held fixed."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm, softmax

from ..._typing import Floats
from .days import DayKinds
from .scales import CellScale, Warp


class Quadrature(NamedTuple):
    """Points and weights that stand for a standard normal variable."""

    points: Floats
    weights: Floats


def even_points(reach: float, count: int) -> Quadrature:
    points = np.linspace(-reach, reach, count)
    return Quadrature(points, softmax(-(points**2) / 2))


@cache
def hermite_points(count: int) -> Quadrature:
    points, weights = roots_hermitenorm(count)
    return Quadrature(points, weights / weights.sum())


@dataclass(frozen=True, eq=False)
class Frame:
    scale: CellScale
    warp: Warp
    reach: Floats  # (2,): the range of u
    bounds: Floats  # (2,): the support, in the user's units
    # (k, 2): u, and the least noise there that the fit's grid could resolve. For known errors,
    # their typical SD.
    floor: Floats
    ceiling: float  # the g of the largest day that the anchored shape allows
    n_cells: int  # of a spline in z
    n_noise_cells: int
    n_layers: int  # the values that a person's own variability can take
    n_bins: int  # in which the distribution of x is tabulated
    days: DayKinds
    n_effects: int  # of covariates
    most_never: float  # the largest share of people who never eat a food

    @property
    def layers(self) -> Quadrature:
        return hermite_points(self.n_layers)

    def even_edges(self, count: int) -> Floats:
        """Of `count` cells of u."""
        return np.linspace(self.reach[0], self.reach[1], count + 1)
