"""The NCI method's two-part model for a food, fitted by maximum likelihood.

A person eats on a day with probability expit(intercept + chance_sd * u), and then
``boxcox(amount, power) = mean + between_sd * v + within_sd * day effect``. All three effects are
standard normal, and u and v are correlated. This is not the NCI's own software.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .designs import Floats

_NODES, _WEIGHTS = special.roots_hermitenorm(21)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class TwoPart(NamedTuple):
    intercept: float
    chance_sd: float
    mean: float
    between_sd: float
    within_sd: float
    correlation: float
    power: float

    def people(self, normals: Floats) -> tuple[Floats, Floats]:
        """Each one's chance of eating and transformed amount, from (2, n) standard normals."""
        v = self.correlation * normals[0] + np.sqrt(1 - self.correlation**2) * normals[1]
        chance = special.expit(self.intercept + self.chance_sd * normals[0])
        return chance, self.mean + self.between_sd * v

    def amounts(self, level: Floats, day_effects: Floats) -> Floats:
        day = level[:, None] + self.within_sd * day_effects
        # The normal law reaches below the transformation's range; such days count as 0.
        return np.where(self.power * day > -1, special.inv_boxcox(day, self.power), 0)

    def usual_intakes(self, chance: Floats, level: Floats) -> Floats:
        return chance * (self.amounts(level, _NODES) @ _WEIGHTS)

    def log_likelihood(self, days: Floats) -> Floats:
        """Of each row of (n, m) days. Given its amounts u is normal, which leaves one integral."""
        ate = days > 0
        count, amounts = ate.sum(axis=1), np.where(ate, days, 1)
        residuals = ate * (special.boxcox(amounts, self.power) - self.mean)
        total, within = residuals.sum(axis=1), self.within_sd**2
        variance = within + count * self.between_sd**2
        deviance = (
            np.sum(residuals**2, axis=1) - self.between_sd**2 * total**2 / variance
        ) / within
        deviance += count * np.log(2 * np.pi * within) + np.log(variance / within)
        jacobian = (self.power - 1) * np.log(amounts).sum(axis=1)
        covariance = self.correlation * self.between_sd
        u_mean, u_sd = covariance * total / variance, np.sqrt(1 - count * covariance**2 / variance)
        logit = self.intercept + self.chance_sd * (u_mean + u_sd * _NODES[:, None])
        pattern = _WEIGHTS @ (np.exp(count * logit) / (1 + np.exp(logit)) ** days.shape[1])
        return np.log(pattern) + jacobian - deviance / 2


# For amounts in units of their geometric mean. The limits only keep the arithmetic finite.
_START = TwoPart(0, 1, 0, 0.4, 0.6, 0, 0.3)
_LIMITS = [(-10, 10), (0, 6), (-5, 5), (0, 5), (0.01, 5), (-1, 1), (0, 1)]


def fit_two_part(days: Floats) -> tuple[TwoPart, float]:
    """To (n, m) days. Also returns the unit of the fit's amounts."""
    unit = np.exp(np.log(days[days > 0]).mean())
    rows, counts = np.unique(days / unit, axis=0, return_counts=True)
    best = optimize.minimize(
        lambda values: -counts @ TwoPart(*values).log_likelihood(rows) / len(days),
        _START,
        bounds=_LIMITS,
    )
    return TwoPart(*best.x), unit


def simulate_fit(days: Floats, size: tuple[int, int], rng: np.random.Generator) -> Floats:
    """(people, days) intakes under the fit to (n, m) days."""
    fit, unit = fit_two_part(days)
    chance, level = fit.people(rng.standard_normal((2, size[0])))
    return (
        unit * fit.amounts(level, rng.standard_normal(size)) * (rng.random(size) < chance[:, None])
    )


def two_part_quantiles(days: Floats, q: Floats) -> Floats:
    """Quantiles of usual intake, from (n, m) days."""
    (fit, unit), scores = fit_two_part(days), special.ndtri((np.arange(150) + 0.5) / 150)
    people = fit.people(np.reshape(np.meshgrid(scores, scores), (2, -1)))
    return unit * np.quantile(fit.usual_intakes(*people), q)
