"""Catch data that would give a plausible but wrong fit."""

from __future__ import annotations

import re

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from .._typing import Floats
from .._warnings import warn
from .container import Replicates
from .moments import model_free_moments
from .rounding import find_copies, is_zero, resolution, tie_rate

__all__ = ["MAX_FEATURES", "collinearity_message", "is_zero", "resolution", "screen"]

MAX_FEATURES = 20
_EPISODIC_SHARE = 0.2
_BOOKKEEPING_NAME = re.compile(
    r"(.*[_ .])?id|subject|seqn|participant|index|unnamed: \d+|day|day_of_week|replicate|visit",
    re.IGNORECASE,
)


def screen(replicates: Replicates) -> Replicates:
    """Refuse data that cannot be fitted, and warn of likely mistakes.

    Returns the replicates in canonical order, less gross outliers and exact copies.
    """
    if replicates.n_features > MAX_FEATURES:
        raise ValueError(
            f"X has {replicates.n_features} features, but at most {MAX_FEATURES} are supported. "
            "Select the columns to model. In a 3-D array, features go on the last axis."
        )
    replicates = replicates.canonical()
    _require_subjects(replicates)
    replicates = _drop_outliers(replicates)
    replicates = _drop_copies(replicates)
    _require_subjects(replicates)
    _require_variation(replicates)
    fixed = _check_fixed_columns(replicates)
    suspects = fixed | _warn_of_bookkeeping(replicates, skip=fixed)
    if replicates.counts.max() > 1 and (message := collinearity_message(replicates)):
        raise ValueError(message)
    _warn_of_zeros(replicates)
    _warn_of_weak_data(replicates, suspects)
    return replicates


def _name_columns(replicates: Replicates, mask: NDArray[np.bool_]) -> str:
    names = [repr(replicates.labels[at]) for at in np.flatnonzero(mask)]
    return ("column " if len(names) == 1 else "columns ") + ", ".join(names)


def _require_subjects(replicates: Replicates) -> None:
    if replicates.n_subjects < 2:
        raise ValueError(
            f"A density needs at least 2 subjects with data, but X has {replicates.n_subjects} "
            "sample(s), counted as subjects. Check the subject ids and the weights."
        )


def _require_variation(replicates: Replicates) -> None:
    values = replicates.values
    low, high = values.min(axis=0), values.max(axis=0)
    size = np.maximum(np.abs(low), np.abs(high))
    if (constant := (high - low <= 8 * np.spacing(size)) | is_zero(size)).any():
        raise ValueError(
            f"X is constant in {_name_columns(replicates, constant)}. A feature that never "
            "varies has no density: drop it."
        )


def _drop_outliers(replicates: Replicates) -> Replicates:
    dropped = np.zeros(len(replicates.values), dtype=bool)
    for label, column in zip(replicates.labels, replicates.values.T, strict=True):
        rows = np.flatnonzero(_find_outliers(column))
        if rows.size == 0:
            continue
        subjects = replicates.subject_ids[replicates.owners[rows[:5]]]
        examples = ", ".join(
            f"{value:.6g} for subject {subject}"
            for value, subject in zip(column[rows[:5]], subjects, strict=True)
        )
        finding = (
            f"Column {label!r} has {rows.size} value(s) far out of line with its median of "
            f"{np.median(column):.6g}: {examples}{', ...' if rows.size > 5 else ''}."
        )
        if rows.size > max(3, 0.02 * len(column)):
            warn(
                f"{finding} They are too many to be slips and were kept. Check for mixed units "
                "or a code for missing values."
            )
        else:
            warn(f"{finding} Those replicates were left out. Check for a typing or unit error.")
            dropped[rows] = True
    return replicates.keep_rows(~dropped).canonical() if dropped.any() else replicates


def _find_outliers(column: Floats) -> NDArray[np.bool_]:
    """Mark values whose distance from the median even a log-normal tail cannot explain."""
    nonzero = ~is_zero(column)
    if not nonzero.any():
        return nonzero
    centre = np.median(column[nonzero])
    distances = np.abs(column - centre)
    informative = distances[nonzero & (distances > 1e-13 * abs(centre))]
    n = len(informative)
    if n < 10:
        return np.zeros(len(column), dtype=bool)
    typical, wide = np.quantile(informative, [0.5, 0.9], method="lower")
    z_wide = stats.norm.ppf(0.9)
    log_sd = (np.log(wide) - np.log(typical)) / z_wide
    # Student's t allows for the error in log_sd, which two quantiles estimate roughly.
    z_fence = stats.t.isf(1e-4 / n, df=max(n / 2, 12))
    # Real intakes have heavier tails still: in NHANES, oysters put zinc at 54 times `wide`.
    log_reach = np.clip(log_sd * (z_fence - z_wide), np.log(120), np.log(1e12))
    return distances / np.exp(log_reach) > wide


def _drop_copies(replicates: Replicates) -> Replicates:
    copies = find_copies(replicates)
    if not copies.any():
        return replicates
    subjects = np.unique(replicates.owners[copies])
    warn(
        f"Left out {copies.sum()} exact copies of another replicate, in {len(subjects)} "
        f"subject(s) such as subject {replicates.subject_ids[subjects[0]]}, keeping one of each. "
        "The data are too fine-grained for so many chance ties, and copies would hide the "
        "noise. Check for duplicated or carried-forward rows."
    )
    return replicates.keep_rows(~copies).canonical()


def _check_fixed_columns(replicates: Replicates) -> NDArray[np.bool_]:
    """Refuse or mark columns that describe the subject rather than the replicate."""
    suspects = np.zeros(replicates.n_features, dtype=bool)
    if replicates.counts.max() < 2:
        return suspects
    values, starts = replicates.values, replicates.starts
    varies = np.maximum.reduceat(values, starts) > np.minimum.reduceat(values, starts)
    varies = varies[varies.any(axis=1)]
    if len(varies) == 0:
        warn(
            "Every subject's replicates are identical, so the data say little about the noise. "
            "Check for duplicated rows."
        )
        return ~suspects
    for at in np.flatnonzero(varies.mean(axis=0) <= 0.05):
        label, n_varying = replicates.labels[at], varies[:, at].sum()
        chance = tie_rate(values[:, at], replicates.owners)
        remedy = (
            "It looks like an id, a weight or a per-subject constant: drop it, or name it as "
            "subject_column or weight_column."
        )
        if n_varying == 0 and chance ** len(varies) < 1e-3:
            raise ValueError(f"Column {label!r} never varies within a subject. {remedy}")
        if n_varying == 0 or chance < 0.5:
            warn(
                f"Column {label!r} varies within only {n_varying} of the {len(varies)} subjects "
                f"whose replicates differ. {remedy}"
            )
            suspects[at] = True
    return suspects


def _warn_of_bookkeeping(replicates: Replicates, skip: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mark columns of whole numbers that count subjects, rows or days."""
    suspects = np.zeros(replicates.n_features, dtype=bool)
    for at, (label, column) in enumerate(zip(replicates.labels, replicates.values.T, strict=True)):
        if skip[at] or (column != np.rint(column)).any():
            continue
        if _BOOKKEEPING_NAME.fullmatch(label) or _is_serial(column) or _is_day(column, replicates):
            warn(
                f"Column {label!r} looks like an id or a day index, but is being modelled as a "
                "feature. Drop it, or name it as subject_column if it identifies subjects."
            )
            suspects[at] = True
    return suspects


def _is_serial(column: Floats) -> bool:
    """Tell whether integers fill their range more evenly than measurements would."""
    distinct, frequencies = np.unique(column, return_counts=True)
    filled = len(distinct) / (np.ptp(distinct) + 1)
    if not ((len(distinct) >= 20 and filled >= 0.95) or (len(distinct) >= 200 and filled >= 0.2)):
        return False
    tally = np.bincount(frequencies)
    return bool(tally.max() >= (1.0 if tally.argmax() == 1 else 0.8) * len(distinct))


def _is_day(column: Floats, replicates: Replicates) -> bool:
    """Tell whether a few values recur across subjects, yet never within one."""
    distinct, codes = np.unique(column, return_inverse=True)
    if len(distinct) > 2 * replicates.counts.max():
        return False
    if len(np.unique(replicates.owners * len(distinct) + codes)) < len(column):
        return False
    n_pairs = replicates.counts @ (replicates.counts - 1) / 2
    return bool((1 - tie_rate(column, replicates.owners)) ** n_pairs < 1e-3)


def _standardized(values: Floats) -> Floats:
    return (values - values[0]) / np.ptp(values, axis=0)


def collinearity_message(replicates: Replicates) -> str | None:
    n_rows, d = replicates.values.shape
    if d < 2 or n_rows < 2 * d + 5:
        return None
    correlation = np.corrcoef(_standardized(replicates.values), rowvar=False)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    # Loose enough to catch a converted column that was rounded afterwards.
    redundant = eigenvectors[:, eigenvalues < 1e-5]
    if not redundant.size:
        return None
    involved = np.linalg.norm(redundant, axis=1) > 0.01
    return (
        f"The {_name_columns(replicates, involved)} are proportional or collinear: one follows "
        f"from the rest, so they have no joint density. Drop {redundant.shape[1]} of them."
    )


def _warn_of_zeros(replicates: Replicates) -> None:
    for label, column in zip(replicates.labels, replicates.values.T, strict=True):
        zeros = is_zero(column)
        if zeros.mean() >= _EPISODIC_SHARE and (column[~zeros] > 0).all():
            warn(
                f"Column {label!r} is zero in {zeros.mean():.0%} of replicates. Such episodic "
                "data need a two-part model, which is not yet offered, so its fitted "
                "distribution is unreliable, above all at the low end. Consider dropping it, "
                "and do so if it is a flag or a code rather than a measurement."
            )


def _warn_of_weak_data(replicates: Replicates, suspects: NDArray[np.bool_]) -> None:
    n_repeated = np.count_nonzero(replicates.counts > 1)
    if n_repeated == 0:  # nothing is deconvolved, which the estimator reports
        return
    if n_repeated < 10 or n_repeated < min(50, 0.2 * replicates.n_subjects):
        warn(
            f"Only {n_repeated} of {replicates.n_subjects} subjects have more than one replicate, "
            "so the data say little about how much of the spread is noise. The result will "
            "lean on the prior; more subjects with repeats would help."
        )
        return
    moments = model_free_moments(replicates.with_values(_standardized(replicates.values)))
    signal, noise = moments.variance, moments.noise_variance
    undetected = (signal < 2 * moments.variance_se) & (signal < 0.25 * noise)
    if (swamped := (undetected | (signal < 0.02 * noise)) & ~suspects).any():
        warn(
            f"Noise swamps the differences between subjects in "
            f"{_name_columns(replicates, swamped)}, so the data say little about the spread of "
            "the true values. Check the subject ids; more replicates per subject would help."
        )
