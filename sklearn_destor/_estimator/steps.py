"""The steps of a fit, in order."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._checks.data.features import collinearity_message
from .._checks.data.screening import screen
from .._checks.findings import (
    convergence_findings,
    misfit_findings,
    no_replicates_message,
    unknown_noise_message,
)
from .._checks.model.check import check_model
from .._checks.weights import narrow_tails_message
from .._data.columns import require_few_features
from .._data.container import Replicates
from .._engine import Engine, Problem, Reweighter, Solution
from .._error_models import EXACT_MODEL, has_exact_rows
from .._mcmc.threads import Workers
from .._results.fit import Fit
from .._typing import Floats
from .._warnings import warn
from .engines import choose_engine, rival_engines

_MOST_OUTSIDE = 0.5  # noise can put many subjects' means past a true bound, but not most


def fit_model(
    problem: Problem, engine: Engine, options: Collection[str], team: Workers
) -> tuple[Fit, Reweighter | None]:
    """`problem` holds the data as they were read for `engine`. `options` are those in use."""
    problem = _screened(problem, engine)
    if _nothing_to_deconvolve(problem):
        problem, engine = _without_noise(problem, options)
    _check_values(problem)
    if not engine.design_based and (message := narrow_tails_message(problem.data)):
        warn(message)
    solution, engine = _solve(problem, engine, options, team)
    team.close_bar()
    posterior = solution.posterior
    for finding in convergence_findings(problem, solution) + solution.findings:
        warn(*finding)
    check = None if posterior.exact_rows else check_model(posterior, problem.data)
    for finding in misfit_findings(problem, solution, check):
        warn(*finding)
    fit = Fit(
        posterior,
        solution.n_iterations,
        solution.diagnostics,
        check,
        solution.comparison,
        engine.name,
        problem.data.n_subjects,
    )
    return fit, solution.reweighter


def as_exact(data: Replicates) -> Replicates:
    """Every row becomes a subject."""
    weights = None if data.weights is None else data.weights[data.owners]
    ones = np.ones(len(data.values), dtype=np.intp)
    return replace(data, counts=ones, weights=weights, subject_ids=data.subject_ids[data.owners])


def _solve(
    problem: Problem, engine: Engine, options: Collection[str], team: Workers
) -> tuple[Solution, Engine]:
    """With "auto", another engine takes over if a model of its own predicts best."""
    for rival in rival_engines(engine, problem, options):
        whole = replace(problem, data=_whole_rows(problem.data, rival))
        if (comparison := rival.claim(whole, team)) is not None:
            _report_lost_rows(problem.data, whole.data)
            solution = rival.fit(
                replace(whole, error_model=str(comparison.error_model[0])), team, warn
            )
            return replace(solution, comparison=comparison), rival
    return engine.fit(problem, team, warn), engine


def _whole_rows(data: Replicates, engine: Engine) -> Replicates:
    if engine.takes_missing_cells or not np.isnan(data.values).any():
        return data
    return data.keep_rows(np.asarray(~np.isnan(data.values).any(axis=1))).canonical()


def _report_lost_rows(before: Replicates, after: Replicates) -> None:
    if lost := len(before.values) - len(after.values):
        warn(f"Left out {lost} of {len(before.values)} rows, which have missing values.")


def _screened(problem: Problem, engine: Engine) -> Problem:
    data = screen(
        as_exact(problem.data) if has_exact_rows(problem.error_model) else problem.data,
        max_features=engine.max_features,
        keep_cells=engine.takes_missing_cells,
        models_zeros=engine.models_zeros,
        episodic=problem.episodic,
        noise_is_known=bool(_noise_is_given(problem).all()),
    )
    return replace(problem, data=data)


def _noise_is_given(problem: Problem) -> NDArray[np.bool_]:
    """By feature: whether it has known errors or a variance ratio."""
    data, ratios = problem.data, problem.variance_ratios
    neither = np.zeros(data.n_features, dtype=bool)
    has_errors = neither if data.error_sds is None else ~np.isnan(data.error_sds).all(axis=0)
    has_ratio = neither if ratios is None else ~np.isnan(ratios)
    if (both := has_errors & has_ratio).any():
        raise ValueError(
            f"{data.labels[both.argmax()]!r} has both known errors and a variance_ratio. Give only "
            "one of them: as a dict, variance_ratio can leave a feature out."
        )
    return has_errors | has_ratio


def _nothing_to_deconvolve(problem: Problem) -> bool:
    if has_exact_rows(problem.error_model) or problem.data.counts.max() > 1:
        return False
    given = _noise_is_given(problem)
    if given.any() and not given.all():
        raise ValueError(unknown_noise_message(np.array(problem.data.labels)[~given].tolist()))
    return not given.any()


def _without_noise(problem: Problem, options: Collection[str]) -> tuple[Problem, Engine]:
    """Takes the rows as exact, since scikit-learn expects any plain table to fit."""
    data = problem.data
    try:
        engine = choose_engine(EXACT_MODEL, options)
        require_few_features(data.n_features, engine.max_features)
    except ValueError:
        raise ValueError(unknown_noise_message(data.labels)) from None
    warn(no_replicates_message(data))
    whole = _whole_rows(data, engine)
    if len(whole.values) < min(2, len(data.values)):
        raise ValueError(unknown_noise_message(data.labels))
    _report_lost_rows(data, whole)
    return replace(problem, data=whole, error_model=EXACT_MODEL), engine


def _check_values(problem: Problem) -> None:
    data, is_exact = problem.data, has_exact_rows(problem.error_model)
    if is_exact and (message := collinearity_message(data)):
        warn(message)
    _check_support(data, problem.bounds, 0 if is_exact else _MOST_OUTSIDE)
    least = data.ranges()[0]
    if problem.episodic is not None and (negative := problem.episodic & (least < 0)).any():
        raise ValueError(
            f"{data.labels[negative.argmax()]!r} is episodic, so it cannot be negative, but it "
            f"holds {least[negative][0]:g}. If that is a code for missing values, use NaN."
        )


def _check_support(data: Replicates, bounds: Floats, tolerated: float) -> None:
    for label, (low, high), means in zip(data.labels, bounds, data.means().T, strict=True):
        means = means[~np.isnan(means)]
        if (outside := np.mean((means < low) | (means > high))) > tolerated:
            raise ValueError(
                f"{outside:.1%} of subjects lie outside the bounds ({low:g}, {high:g}) of "
                f"{label!r}, whose values run from {means.min():.4g} to {means.max():.4g}. Give "
                "bounds in the data's units, or leave them None."
            )
