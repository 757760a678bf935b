"""Design-based standard errors, from refits on replicate weights."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from .._posterior.estimate import Estimate, check_level
from .._random import as_generator
from .._replicates.container import Replicates
from .._replicates.subjects import weights_from_rows
from .._typing import Floats
from .._warnings import DataWarning
from ._pipelines import entry_subjects, fit_steps, preview, split_steps
from ._replicate_weights import ReplicateWeights
from ._tasks import relay_warnings, run_tasks

# Past this share the correction is too noisy to trust, and could make a variance negative.
_MOST_CORRECTION = 0.5


@dataclass(frozen=True, eq=False)
class ReplicateEstimate:
    """The result of `replicate_estimate`. Figures are shaped like the statistic.

    Attributes
    ----------
    value : float or ndarray
        The statistic under the full-sample weights.
    standard_error : float or ndarray
        From the design, together with `monte_carlo_error`.
    lower, upper : float or ndarray
        The ends of the confidence interval from Student's t. It is symmetric, so for a share
        near 0 or 1 let the statistic return the logit.
    level : float
        The interval's confidence.
    degrees_of_freedom : float or ndarray
        The design's, reduced for the Monte Carlo error of the refits.
    monte_carlo_error : float or ndarray
        The standard deviation of one fit's statistic from seed to seed.
    monte_carlo_share : float or ndarray
        The share of the variance between replicates that was Monte Carlo error. Up to 0.5 it
        has been taken out; beyond that, `standard_error` is probably too large.
    replicates : ndarray of shape (n_replicates, ...)
        The statistic under each set of weights, averaged over its two fits.
    estimator : DensityDeconvolver or Pipeline
        The full-sample fit.
    """

    value: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats
    level: float
    degrees_of_freedom: Floats
    monte_carlo_error: Floats
    monte_carlo_share: Floats
    replicates: Floats = field(repr=False)
    estimator: Any = field(repr=False)


def replicate_estimate(
    estimator: Any,
    X: Any,
    statistic: Callable[[Any], Any],
    *,
    replicate_weights: ReplicateWeights,
    groups: Any = None,
    survey_weight: Any = None,
    level: float = 0.95,
    n_jobs: int | None = None,
) -> ReplicateEstimate:
    """Estimate a statistic, with a standard error that respects a survey's strata and clusters.

    Parameters
    ----------
    estimator : DensityDeconvolver, or a Pipeline that ends in one
        It is cloned, and the deconvolver's `random_state` seeds every fit. Each step with a
        `weight_column` finds the replicate weights there.
    X : replicates, in any of the four forms that `DensityDeconvolver.fit` takes
    statistic : callable
        Maps the fitted estimator to a number, an array or an `Estimate`, as in
        ``lambda model: model.quantile([0.05, 0.5])``.
    replicate_weights : ReplicateWeights
        From `make_replicate_weights`, or the survey's own. It has a row for each row of a long
        table, or else for each subject.
    groups : array-like of shape (n_rows,), default=None
        The subject of each row of a 2-D X.
    survey_weight : array-like, default=None
        The full-sample weights, unless the estimator has a `weight_column`.
    level : float, default=0.95
        Confidence of the intervals.
    n_jobs : int, default=None
        Fits to run at once, on the active joblib backend. Results do not depend on it.

    Returns
    -------
    ReplicateEstimate

    Warns
    -----
    ConvergenceWarning
        If Monte Carlo error makes up more than half of the variance between replicates.

    Notes
    -----
    Refits differ by Monte Carlo error as well as by their weights, and the variance formula
    magnifies both. So each set of weights is fitted twice, with different seeds, and the
    variance that the pairs reveal is subtracted: R sets take 2R + 1 fits.

    With ``error_model="auto"`` the refits keep the full sample's choice. The errors describe
    sampling alone. Unlike credible intervals, they leave out what the prior decides, which
    matters most for extreme percentiles.
    """
    check_level(level)
    if not callable(statistic):
        raise TypeError("statistic must be a function, such as lambda model: model.quantile(0.5).")
    if not isinstance(replicate_weights, ReplicateWeights):
        raise TypeError(
            "replicate_weights must come from make_replicate_weights. Wrap a survey's own as "
            "ReplicateWeights(weights, scale=...), with the scale from its documentation."
        )
    _check_weights(replicate_weights.weights, preview(estimator, X, groups, survey_weight))
    _warn_of_unweighted_steps(estimator)

    task = "the full-sample fit", (estimator, X, groups, survey_weight, statistic)
    [(fitted, value)], caught = run_tasks(_fit_full_sample, [task], n_jobs=1)
    relay_warnings(caught, "the full-sample fit")

    template = clone(estimator)
    last = split_steps(template)[1]
    if last.error_model == "auto":
        # A switch of models would be a jump, which the variance formula would magnify.
        last.set_params(error_model=split_steps(fitted)[1].error_model_)
    sets = replicate_weights.weights.T
    seeds = as_generator(last.random_state).integers(2**62, size=(len(sets), 2)).tolist()
    tasks = (
        (f"the refit on set {at} of the weights", (template, X, groups, weights, statistic, seed))
        for at, weights in enumerate(sets)
        for seed in seeds[at]
    )
    values, caught = run_tasks(_refit, tasks, n_jobs)
    relay_warnings(caught, "refits")
    if shapes := {refit.shape for refit in values} - {value.shape}:
        raise ValueError(f"statistic must keep one shape; got {value.shape}, then {shapes.pop()}.")
    pairs = np.reshape(values, (len(sets), 2, *value.shape))
    return _combine(value, pairs, replicate_weights, level, fitted)


def _check_weights(sets: Floats, data: Replicates) -> None:
    """Check that the replicate weights are variations on the full-sample weights."""
    subjects = entry_subjects(data)
    if len(sets) != len(subjects):
        raise ValueError(
            f"replicate_weights has {len(sets)} rows, but X has {len(subjects)}. A long table "
            "needs a row of weights for each of its rows, and other forms one per subject."
        )
    has_data = (subjects >= 0) & (data.counts[subjects] > 0)
    sets, subjects = sets[has_data], subjects[has_data]
    full = np.ones(len(sets)) if data.weights is None else data.weights[subjects]
    if (revived := (full == 0) & sets.any(axis=1)).any():
        raise ValueError(
            f"Subject {data.subject_ids[subjects[revived][0]]} has a full-sample weight of 0, but "
            "positive replicate weights. To study a subgroup, set both to 0 for everyone else."
        )
    try:
        for weights in sets.T:
            weights_from_rows(weights[full > 0], subjects[full > 0], data.subject_ids)
    except ValueError as error:
        raise ValueError(
            "replicate_weights differ between a subject's rows. They must be in the order of X, "
            "and each subject must lie in one PSU."
        ) from error
    shares = sets / sets.mean(axis=1).sum()
    gap = np.abs(shares.mean(axis=1) - full / full.sum()).sum()
    by_chance = shares.std(axis=1).sum() / np.sqrt(shares.shape[1])
    if gap > 0.02 + 2 * by_chance:
        warnings.warn(
            "The replicate weights do not average to the full-sample weights, so the errors may "
            "be those of another estimate. Give survey_weight or a weight_column, and check that "
            "the replicate weights are whole weights, not factors, in the order of X.",
            DataWarning,
            stacklevel=3,
        )


def _warn_of_unweighted_steps(estimator: Any) -> None:
    for step in split_steps(estimator)[0]:
        if getattr(step, "weight_column", "not a parameter") is None:
            warnings.warn(
                f"The {type(step).__name__} has no weight_column, so it is the same in every "
                "refit, and the errors leave out its uncertainty. Put the weights in a column "
                "of X and name it in every step.",
                DataWarning,
                stacklevel=3,
            )


def _fit_full_sample(
    estimator: Any, X: Any, groups: Any, survey_weight: Any, statistic: Callable[[Any], Any]
) -> tuple[Any, Floats]:
    fitted = clone(estimator)
    preparation, last = split_steps(fitted)
    for step in preparation:
        X = step.fit_transform(X)
    last.fit(X, groups=groups, survey_weight=survey_weight)
    return fitted, _evaluate(statistic, fitted)


def _refit(
    estimator: Any, X: Any, groups: Any, weights: Floats, statistic: Callable[[Any], Any], seed: int
) -> Floats:
    fitted = clone(estimator)
    split_steps(fitted)[1].set_params(random_state=seed)
    fit_steps(fitted, X, groups, weights)
    return _evaluate(statistic, fitted)


def _evaluate(statistic: Callable[[Any], Any], fitted: Any) -> Floats:
    result = statistic(fitted)
    try:
        values = np.array(result.value if isinstance(result, Estimate) else result, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "statistic must return a number, an array or one Estimate, not this "
            f"{type(result).__name__}. Join several as np.vstack([first.value, second.value])."
        ) from error
    if not np.isfinite(values).all():
        raise ValueError(f"statistic must return finite numbers; got {result!r}.")
    return values


def _combine(
    value: Floats, pairs: Floats, design: ReplicateWeights, level: float, fitted: Any
) -> ReplicateEstimate:
    """`pairs` has shape (sets, 2, ...)."""
    n_sets, replicates = len(pairs), pairs.mean(axis=1)
    scale = np.broadcast_to(design.scale, n_sets)

    def spread(values: Floats) -> Floats:
        # About the replicates' own mean: the full-sample fit has noise that all would share.
        values = values - values[0]  # so that a constant's spread is exactly 0
        return np.tensordot(scale, (values - values.mean(axis=0)) ** 2, axes=1)

    # Half a pair's difference has the same Monte Carlo variance as its mean, and no signal.
    halves = (pairs[:, 0] - pairs[:, 1]) / 2
    total, noise = spread(replicates), spread(halves)
    share = np.minimum(noise / np.where(total > 0, total, 1), 1)
    removed = np.minimum(share, _MOST_CORRECTION)
    monte_carlo_variance = 2 * np.mean(halves**2, axis=0)
    error = np.sqrt(total * (1 - removed) + monte_carlo_variance)
    # Satterthwaite's rule, for a difference of two sums of squares.
    ratio = removed / (1 - removed)
    freedom = 1 / (1 / np.asarray(design.degrees_of_freedom) + 2 * ratio * (1 + ratio) / n_sets)
    if np.any(share > _MOST_CORRECTION):
        warnings.warn(
            f"Monte Carlo error makes up {np.max(share):.0%} of the variance between replicates, "
            f"and over half for {np.sum(share > _MOST_CORRECTION)} of {value.size} figure(s). "
            "That is too much to correct, so their standard errors are probably too large; see "
            "monte_carlo_share. Raise target_ess or max_iter, or for Fay's BRR lower rho.",
            ConvergenceWarning,
            stacklevel=3,
        )
    margin = stats.t.ppf((1 + level) / 2, freedom) * error
    return ReplicateEstimate(
        value=value[()],
        standard_error=error,
        lower=value - margin,
        upper=value + margin,
        level=level,
        degrees_of_freedom=freedom,
        monte_carlo_error=np.sqrt(monte_carlo_variance),
        monte_carlo_share=share,
        replicates=replicates,
        estimator=fitted,
    )
