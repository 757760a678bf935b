"""The simulated data sets and their truths."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, stats
from scipy.linalg import toeplitz

from sklearn_destor.datasets import make_replicates

Floats = NDArray[np.float64]

N_SUBJECTS = 1000
N_SCORING_DRAWS = 10_000
FIRST_DEVELOPMENT_SEED = 1000
SUPPORT = (0, 6)
PERCENTILES = (5, 95)


@dataclass(frozen=True)
class Design:
    part: str
    errors: str
    n_features: int
    n_datasets: int

    @property
    def name(self) -> str:
        return f"{self.errors}-d{self.n_features}"

    def simulate(self, seed: int) -> "Dataset":
        if self.part == "realistic":
            return simulate_recalls(self.errors, seed)
        data = make_replicates(
            N_SUBJECTS, 3, self.n_features, error_model=self.errors, random_state=seed
        )
        return Dataset(seed, data.replicates, data.x, data.distribution)


DESIGNS = (
    Design("table1", "rotation", 3, 100),
    Design("table1", "additive", 3, 100),
    Design("table2", "rotation", 5, 30),
    Design("table2", "additive", 5, 30),
    Design("table2", "rotation", 10, 30),
    Design("table2", "additive", 10, 30),
    Design("realistic", "gamma", 3, 50),
    Design("realistic", "heavy-tailed", 3, 50),
)
PARTS = tuple(dict.fromkeys(design.part for design in DESIGNS))


@dataclass(frozen=True, eq=False)
class Dataset:
    """`replicates` is (n, m, d) and `x` is (n, d). `truth` is the law of x."""

    seed: int
    replicates: Floats
    x: Floats
    truth: Any

    @cached_property
    def scoring_draws(self) -> Floats:
        """Fresh draws from the truth. Every method gets the same, so comparisons are paired."""
        return self.truth.rvs(N_SCORING_DRAWS, random_state=np.random.default_rng([self.seed, 1]))


# The realistic designs. No error model of ours has a t copula, nor a noise variance that
# follows x ** 1.5 while the noise's shape changes with x.
NOISE_RATIO = 1.5
VARIANCE_POWER = 1.5
COPULA_DEGREES_OF_FREEDOM = 4
INTAKE_CORRELATION = toeplitz([1, 0.6, 0.3])
ERROR_CORRELATION = toeplitz([1, 0.4, 0.4])
INTAKES = {
    "gamma": stats.gamma(5, scale=20),
    "log-normal": stats.lognorm(0.45, scale=10),
    "log-logistic": stats.fisk(5, scale=50),
}


class UsualIntakes:
    """Three right-skewed marginals, tied by a t copula."""

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        return np.column_stack(
            [
                law.ppf(column)
                for law, column in zip(
                    INTAKES.values(),
                    _t_copula(INTAKE_CORRELATION, size, random_state).T,
                    strict=True,
                )
            ]
        )

    def percentiles(self) -> Floats:
        """Shaped (len(PERCENTILES), d)."""
        return np.column_stack([law.ppf(np.divide(PERCENTILES, 100)) for law in INTAKES.values()])


def simulate_recalls(errors: str, seed: int, n_subjects: int = N_SUBJECTS) -> Dataset:
    """Two recalls per subject. A seed gives the same x under both kinds of error."""
    rng, truth = np.random.default_rng(seed), UsualIntakes()
    x = truth.rvs(n_subjects, rng)
    ranks = _t_copula(ERROR_CORRELATION, 2 * n_subjects, rng).reshape(n_subjects, 2, -1)
    return Dataset(seed, recall_law(errors, x[:, None]).ppf(ranks), x, truth)


def recall_law(errors: str, x: Floats) -> Any:
    """The frozen law of one recall, with mean x, for x of shape (..., d)."""
    relative_variance = _noise_factors() * x ** (VARIANCE_POWER - 2)
    if errors == "gamma":
        return stats.gamma(1 / relative_variance, scale=x * relative_variance)
    if errors != "heavy-tailed":
        raise ValueError(f"errors must be 'gamma' or 'heavy-tailed'; got {errors!r}.")
    # A log-logistic law with tail index pi / b has relative variance tan(b) / b - 1. The index
    # comes out near 4. Newton's method starts above the root of a convex function.
    start = np.arctan((1 + relative_variance) * np.pi / 2)
    b = optimize.newton(
        lambda b: np.tan(b) / b - 1 - relative_variance,
        start,
        lambda b: (b / np.cos(b) ** 2 - np.tan(b)) / b**2,
    )
    return stats.fisk(np.pi / b, scale=x * np.sin(b) / b)


@cache
def _noise_factors() -> Floats:
    """Each feature's c in Var(w | x) = c x ** VARIANCE_POWER."""
    return NOISE_RATIO * np.array(
        [law.var() / law.expect(lambda x: x**VARIANCE_POWER) for law in INTAKES.values()]
    )


def _t_copula(correlation: Floats, size: int, rng: np.random.Generator) -> Floats:
    law = stats.multivariate_t(shape=correlation, df=COPULA_DEGREES_OF_FREEDOM)
    return stats.t.cdf(law.rvs(size, random_state=rng), COPULA_DEGREES_OF_FREEDOM)
