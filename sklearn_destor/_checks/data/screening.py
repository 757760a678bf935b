"""Catch data that would give a plausible but wrong fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._data.columns import require_few_features
from ..._data.container import Replicates
from ..._warnings import warn
from . import cells, copies, features, information, other_columns, zeros
from .evidence import Check, Evidence, Finding

# In order: each check sees the data without what the earlier ones left out.
CHECKS: tuple[Check, ...] = (
    other_columns.identifying_covariates,
    other_columns.coded_numbers,
    other_columns.misspelt_levels,
    cells.missing_codes,
    cells.outliers,
    copies.copies,
    other_columns.pooled_subject,
    features.empty_or_constant,
    features.fixed_within_subjects,
    features.bookkeeping,
    features.collinear,
    other_columns.impossible_errors,
    other_columns.errors_that_follow_values,
    zeros.negative_food,
    cells.lone_negative,
    cells.heaps,
    zeros.coded_zeros,
    zeros.many_zeros,
    information.mostly_censored,
    information.few_repeats,
    information.swamped_signal,
)


def screen(
    replicates: Replicates,
    *,
    max_features: int = 20,
    keep_cells: bool = False,
    models_zeros: bool = False,
    episodic: NDArray[np.bool_] | None = None,
    noise_is_known: bool = False,
) -> Replicates:
    """Refuse data that cannot be fitted, and warn of likely mistakes.

    Parameters
    ----------
    replicates : Replicates
    max_features : int, default=20
        The engine's limit.
    keep_cells : bool, default=False
        Whether the engine fits each feature on the cells that it has. A bad value then
        becomes a missing cell instead of costing its row, and collinearity is no error.
    models_zeros : bool, default=False
        Whether the engine has a two-part model.
    episodic : ndarray of shape (d,), optional
        The features that the user gave that model. By default their zeros decide.
    noise_is_known : bool, default=False
        Whether the noise is given, so that no repeats are needed to estimate it.

    Returns
    -------
    Replicates
        In canonical order, less codes for missing values, gross outliers and exact copies.
    """
    require_few_features(replicates.n_features, max_features)
    evidence = Evidence(_ordered(replicates), keep_cells, models_zeros, episodic, noise_is_known)
    suspects: set[int] = set()
    for check in CHECKS:
        findings = list(check(evidence, suspects))
        suspects.update(at for finding in findings for at in finding.suspects)
        if (kept := act_on(findings, evidence)) is not evidence.data:
            evidence = replace(evidence, data=_ordered(kept))
    return evidence.data


def screen_codes(replicates: Replicates, *, keep_cells: bool = False) -> Replicates:
    """Leave out only the codes for missing values, keeping every subject in its place.

    This is for data that are being scored, where an extreme value may be the very question.
    """
    if not replicates.counts.any():
        return replicates
    evidence = Evidence(replicates, keep_cells)
    return act_on(list(cells.missing_codes(evidence, set())), evidence)


def act_on(findings: Sequence[Finding], evidence: Evidence) -> Replicates:
    """Raise or warn, and return the data without what the findings leave out."""
    data = evidence.data
    dropped = np.zeros(data.values.shape, dtype=bool)
    for finding in findings:
        if finding.is_error:
            raise ValueError(finding.message)
        warn(finding.message)
        if finding.rows is not None:
            is_cell = evidence.keep_cells and finding.feature is not None
            dropped[finding.rows, finding.feature if is_cell else slice(None)] = True
    return data.drop_cells(dropped) if dropped.any() else data


def _ordered(replicates: Replicates) -> Replicates:
    replicates = replicates.canonical()
    if replicates.n_subjects < 2:
        raise ValueError(
            f"A density needs at least 2 subjects with data, but X has {replicates.n_subjects} "
            "sample(s), counted as subjects. Check the subject ids and the weights."
        )
    return replicates
