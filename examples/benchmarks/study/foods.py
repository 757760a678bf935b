"""Foods that are often zero, from the NCI's two-part model and from SPMC's."""

from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import numpy as np
from scipy import optimize, special, stats

from sklearn_destor import DensityDeconvolver

from .designs import N_TRUTH_DRAWS, Floats
from .methods import Record, Results, Task, compare, compare_estimate, diagnostics
from .report import INTERVAL_HEADER, bootstrap, cell, interval_cells, paired, stack, table
from .two_part import TwoPart, two_part_quantiles

N_DATASETS = 30
N_SUBJECTS = 2000  # with 90% zeros, about 40 of them eat on both days
N_DAYS, N_FITTED_DAYS = 6, 2
PROBABILITIES = np.array([0.25, 0.5, 0.75, 0.95])
NEVER_EATERS = 0.15  # under a quarter, so that every percentile asked for is positive
NCI = TwoPart(0, chance_sd=1.2, mean=8, between_sd=1.2, within_sd=1.8, correlation=0.5, power=0.25)
_N_PREDICTED = 20_000  # people simulated from the fit: their cdf is good to about 0.005


def _nci(intercept: float, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """Usual intakes, chances of eating, and each day's amount if eaten."""
    chance, level = NCI._replace(intercept=intercept).people(rng.normal(size=(2, n)))
    amounts = NCI.amounts(level, rng.normal(size=(n, N_DAYS)))
    return NCI.usual_intakes(chance, level), chance, amounts


def _spmc(intercept: float, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """As `_nci`, but x alone decides the chance, and a day's amount has mean x ÷ chance."""
    x = rng.gamma(2, 1 / 2, n)
    chance = special.ndtr(intercept + 1.25 * np.log1p(x))
    return x, chance, (x / chance)[:, None] * rng.gamma(3, 1 / 3, (n, N_DAYS))


MODELS = {"nci": _nci, "spmc": _spmc}


@dataclass(frozen=True)
class Food:
    """`zeros` is the share of all days, the never-eaters' included."""

    model: str
    zeros: float
    never_eaters: float

    @property
    def name(self) -> str:
        return f"{self.model}-{100 * self.zeros:.0f}" + "-never" * bool(self.never_eaters)

    def simulate(self, seed: int, n: int = N_SUBJECTS) -> tuple[Floats, Floats]:
        """Days, (n, N_DAYS), and usual intakes, (n,)."""
        rng = np.random.default_rng([seed, FOODS.index(self)])
        x, chance, amounts = MODELS[self.model](_intercept(self), n, rng)
        is_eater = rng.random(n) >= self.never_eaters
        return amounts * (rng.random(amounts.shape) < (is_eater * chance)[:, None]), is_eater * x


FOODS = [Food(*each) for each in product(MODELS, (0.3, 0.6, 0.9), (0, NEVER_EATERS))]


@cache
def _intercept(food: Food) -> float:
    def excess_zeros(intercept: float) -> float:
        chance = MODELS[food.model](intercept, 10_000, np.random.default_rng(0))[1]
        return float(1 - (1 - food.never_eaters) * chance.mean() - food.zeros)

    return float(optimize.brentq(excess_zeros, -5, 5, xtol=1e-3))


@cache
def true_percentiles(food: Food) -> Floats:
    return np.quantile(food.simulate(0, N_TRUTH_DRAWS)[1], PROBABILITIES)


def _ours(food: Food, seed: int) -> Record:
    days = food.simulate(seed)[0]
    model = DensityDeconvolver("auto", random_state=seed)
    model.fit(days[:, :N_FITTED_DAYS, None])
    rng = np.random.default_rng([seed, len(FOODS)])
    predicted = model.sample_replicates(model.sample(_N_PREDICTED, rng), N_DAYS, rng)
    gap = stats.ks_2samp(predicted.mean(axis=(1, 2)), days.mean(axis=1), method="asymp").statistic
    record = compare_estimate(true_percentiles(food), model.quantile(PROBABILITIES))
    return record | diagnostics(model) | {"cdf_gap": float(gap)}


def _box_cox(food: Food, seed: int) -> Record:
    days = food.simulate(seed)[0][:, :N_FITTED_DAYS]
    return compare(true_percentiles(food), two_part_quantiles(days, PROBABILITIES))


TASKS = [
    Task(f"foods/{food.name}/{method}", N_DATASETS, partial(measure, food))
    for food in FOODS
    for method, measure in [("ours", _ours), ("box-cox", _box_cox)]
]


def report(results: Results) -> list[str]:
    rows, errors, covered = [], [], []
    for food in FOODS:
        ours, baseline = (results[f"foods/{food.name}/{method}"] for method in ("ours", "box-cox"))
        if not ours:
            continue
        theirs = cell(np.median(abs(stack(baseline, "error")), axis=0), 1) if baseline else "-"
        gaps = stack(ours, "cdf_gap")
        design = [food.model.upper(), f"{food.zeros:.0%}", f"{food.never_eaters:.0%}"]
        gap = f"{np.median(gaps):.3f} ({gaps.max():.3f})"
        rows.append([*design, *interval_cells(ours), theirs, gap])
        if len(pairs := paired(ours, baseline, "error")):
            errors.append(pairs)
        covered.extend(stack(ours, "covered"))
    header = ["Model", "Zeros", "Never-eaters", *INTERVAL_HEADER, "Box-Cox: median absolute error"]
    blocks = [
        "## Foods that are often zero",
        "Each cell gives the 25th / 50th / 75th / 95th percentile. Coverage is in %, and errors "
        "and median widths in % of the truth. The last column is the largest gap between the cdf "
        "of the subjects' six-day means and its prediction from two days.",
        table([*header, "Six-day cdf: median (worst)"], rows),
    ]
    if rows:
        shared = np.array(list(zip(*errors, strict=False)))  # as far as every design has got
        blocks.append(
            f"Over all these designs, coverage is {cell(np.mean(covered, axis=0), 1)}. Our mean "
            "absolute error ÷ Box-Cox's, as a geometric mean over designs and percentiles, is "
            f"{bootstrap(shared, error_ratio)}."
        )
    return blocks


def error_ratio(errors: Floats) -> float:
    """`errors` is (data sets, designs, 2, percentiles), with ours first."""
    size = np.abs(errors).mean(axis=0)
    return float(stats.gmean(size[:, 0] / size[:, 1], axis=None))
