"""A posterior mean with its credible interval."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from .._typing import Floats


@dataclass(frozen=True, eq=False)
class Estimate:
    """A figure about the population, with its uncertainty.

    Attributes
    ----------
    value : float or ndarray
        The posterior mean.
    lower, upper : float or ndarray
        The ends of the equal-tailed credible interval, shaped like `value`.
    draws : ndarray of shape (n_draws, ...)
        The figure under each posterior draw.
    level : float
        The interval's probability.
    """

    value: Floats
    lower: Floats
    upper: Floats
    draws: Floats = field(repr=False)
    level: float = 0.95

    def __str__(self) -> str:
        """Each figure with its interval, to about a tenth of the interval's width."""
        texts = np.frompyfunc(_with_interval, 3, 1)(self.value, self.lower, self.upper)
        cells: np.ndarray = np.asarray(texts, dtype=str)
        if cells.ndim == 2 and cells.size:
            cells = np.char.rjust(cells, np.char.str_len(cells).max(axis=0))
        return np.array2string(cells, 100, separator="  ", formatter={"all": str})


def _with_interval(value: float, lower: float, upper: float) -> str:
    if not (np.isfinite([lower, upper]).all() and upper > lower):
        return f"{value:.4g} ({lower:.4g} to {upper:.4g})"
    decimals = 1 - int(np.floor(np.log10(upper - lower)))
    form = f".{max(decimals, 0)}f" if decimals < 9 else ".6g"
    return f"{value:{form}} ({lower:{form}} to {upper:{form}})"


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")


def estimate_from(draws: Floats, level: float) -> Estimate:
    with np.errstate(invalid="ignore"):
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    # Interpolating between infinite draws gives NaN.
    settled = np.all(draws == draws[0], axis=0)
    lower, upper = (np.where(settled, draws[0], end)[()] for end in (lower, upper))
    return Estimate(np.where(settled, draws[0], draws.mean(axis=0))[()], lower, upper, draws, level)
