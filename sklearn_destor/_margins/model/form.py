"""The constants of one feature's model, and its parameters by name.

The true value, or for a food the mean amount on an eating day, lies at u = level + spread z.
z has a density with a bell-shaped base and a spline for the rest of its log.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from ..._typing import Arrays, Floats
from . import splines
from .days import Days
from .scales import Law, Scale, Warp

FLATTENING = 1 / 25  # the base is normal in the middle, and exponential from about 5 SDs


@dataclass(frozen=True, eq=False)
class Form:
    scale: Scale
    warp: Warp
    reach: Floats  # (2,): the range of u
    bounds: Floats  # (2,): the support, in the user's units
    # (k, 2): u, and the least noise there that the fit's grid could resolve. For known errors,
    # their typical SD.
    floor: Floats
    n_cells: int  # of the density's spline
    n_noise_cells: int
    days: Days
    n_effects: int  # of covariates
    most_never: float = 0.0

    @property
    def shape(self) -> str:
        return "free"

    @property
    def law(self) -> Law:
        return self.scale.law

    @cached_property
    def sizes(self) -> dict[str, int]:
        """Of each parameter. Those of "level", "log_spread" and "chance" start with a constant."""
        n_days, n_effects = self.days.design.shape[1], 1 + self.n_effects
        density = {
            "base": 2,
            "shape": self.n_cells + 3,
            "level": n_effects,
            "log_spread": n_effects,
        }
        errors = {"log_noise": self.n_noise_cells + 3, "skew": 2, "tail": 1, "low": 1, "wild": 1}
        eating = {"chance_curve": self.n_cells + 3, "chance": n_effects, "day_chance": n_days}
        errors["day_level"] = n_days
        eating |= {"log_sigma": 1, "never": 1}
        return density | ({} if self.law.is_known else errors) | (eating if self.is_food else {})

    @property
    def is_food(self) -> bool:
        return self.law.has_zero_days

    def unpack(self, vectors: np.ndarray) -> dict[str, np.ndarray]:
        """(..., size) to a (..., k) array for each parameter."""
        ends = np.cumsum(list(self.sizes.values()))
        return dict(zip(self.sizes, np.split(vectors, ends[:-1], axis=-1), strict=True))

    def pack(self, parameters: Arrays) -> Floats:
        return np.concatenate([parameters[name] for name in self.sizes], axis=-1)

    def never_share(self, parameters: Arrays) -> Floats:
        """(k,), for (k, ...) parameters."""
        if not self.is_food:
            return np.zeros(len(parameters["base"]))
        return self.most_never * expit(parameters["never"][:, 0])


def log_shape(parameters: Arrays, z: Floats) -> Floats:
    """The log density of z up to a constant, for (k, ...) parameters at (k, n) points."""
    centre, log_width = parameters["base"].T[..., None]
    y = (z - centre) * np.exp(-log_width)
    base = (1 - np.sqrt(1 + FLATTENING * y * y)) / FLATTENING
    return base + splines.evaluate(parameters["shape"], z)


def curve_matrices(n_cells: int) -> tuple[Floats, Floats]:
    """From the coefficients of "shape", and of "chance_curve", to the kernels' table of both."""
    cubics = splines.cubics(n_cells)
    first, second = (
        np.concatenate(pair, 1) for pair in ([cubics, 0 * cubics], [0 * cubics, cubics])
    )
    return first.reshape(8 * n_cells, -1), second.reshape(8 * n_cells, -1)
