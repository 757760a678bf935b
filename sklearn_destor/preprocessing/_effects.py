"""Effects of covariates, estimated from differences within subjects.

Comparing a subject only with itself keeps out differences between people, such as who
returns for a second day.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import root

from sklearn_destor._typing import Floats

# A log ratio this large means that one level has only zeros and the estimate is diverging.
_MAX_LOG_RATIO = 12.0


def within_subject_effects(
    values: Floats,
    design: Floats,
    subjects: NDArray[np.intp],
    weights: Floats,
    *,
    multiplicative: bool,
) -> Floats | None:
    """Solve for β in E[value] = x_i exp(design β), or x_i + design β; None if not identified.

    Each subject's x_i is free. The multiplicative case uses the conditional Poisson estimating
    equation, which assumes only that mean: it accepts zeros and, unlike a regression of logs,
    gives ratios of arithmetic means even when the levels differ in spread.
    """
    informative = (weights > 0) & ~np.isnan(values)
    if multiplicative:
        informative &= np.bincount(subjects, np.where(informative, values, 0.0))[subjects] > 0
    values, design, weights = values[informative], design[informative], weights[informative]
    _, subjects, counts = np.unique(subjects[informative], return_inverse=True, return_counts=True)
    if len(values) == 0:
        return None
    weights = weights / weights.sum()

    def centre(columns: Floats, shares: Floats) -> Floats:
        means = [np.bincount(subjects, shares * column) for column in columns.T]
        return columns - np.column_stack(means)[subjects]

    equal_shares = 1 / counts[subjects]
    contrasts = centre(design, equal_shares)
    if np.linalg.matrix_rank(contrasts, tol=1e-6) < design.shape[1]:
        return None
    if not multiplicative:
        deviations = centre(values[:, None], equal_shares)[:, 0]
        weighted = contrasts.T * weights
        return np.linalg.solve(weighted @ contrasts, weighted @ deviations)

    amounts = weights * values / (weights @ values)
    totals = np.bincount(subjects, amounts)[subjects]

    def score_and_slope(effects: Floats) -> tuple[Floats, Floats]:
        rates = np.exp(np.clip(design @ effects, -300, 300))
        shares = rates / np.bincount(subjects, rates)[subjects]
        residuals = centre(design, shares)
        return amounts @ residuals, -(residuals.T * totals * shares) @ residuals

    solution = root(score_and_slope, np.zeros(design.shape[1]), jac=True, tol=1e-12)
    if np.abs(solution.fun).max() > 1e-9 or np.abs(solution.x).max() > _MAX_LOG_RATIO:
        return None
    return solution.x
