"""Replicate weights for a stratified sample of clusters."""

from dataclasses import dataclass, field
from itertools import count
from math import isqrt
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.linalg import circulant, hadamard
from sklearn.utils import check_scalar

from .._random import RandomStateLike, as_generator
from .._replicates.columns import read_vector, split_table, to_matrix
from .._replicates.subjects import number_subjects, read_weights
from .._typing import Floats, Integers


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """Sets of survey weights whose spread mimics that of the sampling design.

    A statistic's variance is ``sum(scale * (t - mean(t)) ** 2)``, where t holds its value under
    each set. Build one directly for the weights that come with a survey.

    Parameters
    ----------
    weights : array-like or DataFrame of shape (len(X), n_replicates)
        Whole weights, not factors to multiply the survey weight by. Rows match those of X by
        position.
    scale : float or array-like of shape (n_replicates,)
        From the survey's documentation. With R sets it is ``1 / (R * (1 - rho) ** 2)`` for
        Fay's BRR, ``1 / (R - 1)`` for a bootstrap, ``(R - 1) / R`` for an unstratified
        jackknife and ``4 / R`` for successive differences.
    degrees_of_freedom : float, default=None
        The number of primary sampling units less the number of strata. By default, the rank
        of `weights` less one.
    """

    weights: Floats = field(repr=False)
    scale: float | Floats = field(kw_only=True)
    degrees_of_freedom: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if np.ndim(self.weights) != 2 or np.shape(self.weights)[1] < 2:
            raise ValueError(
                "weights needs a column for each of two or more sets of replicate weights, but "
                f"has shape {np.shape(self.weights)}."
            )
        weights = to_matrix(split_table(self.weights))
        _require_weights(weights, "weights")
        if not weights.any(axis=0).all():
            raise ValueError(
                f"The replicate weights in column {weights.any(axis=0).argmin()} are all zero. "
                "A small subgroup needs a method that keeps every unit, such as Fay's BRR."
            )
        scale = np.array(self.scale, dtype=np.float64)
        if scale.shape not in ((), weights.shape[1:]) or not np.all((scale > 0) & (scale < np.inf)):
            raise ValueError(
                f"scale must be a positive number, or one for each of the {weights.shape[1]} "
                f"sets of weights; got {self.scale!r}."
            )
        freedom = self.degrees_of_freedom
        if freedom is None:
            freedom = max(int(np.linalg.matrix_rank(weights)) - 1, 1)
        if not isinstance(freedom, Real) or not freedom > 0:
            raise ValueError(f"degrees_of_freedom must be a positive number; got {freedom!r}.")
        object.__setattr__(self, "weights", weights)
        object.__setattr__(self, "scale", scale if scale.ndim else float(scale))
        object.__setattr__(self, "degrees_of_freedom", freedom)


def make_replicate_weights(
    survey_weight: Any,
    *,
    strata: Any,
    psus: Any,
    method: str = "brr",
    rho: float = 0.3,
    n_replicates: int | None = None,
    random_state: RandomStateLike = None,
) -> ReplicateWeights:
    """Build replicate weights from a survey's strata and primary sampling units (PSUs).

    To study a subgroup, keep everyone's rows and give the others a weight of 0. Dropping rows
    can drop whole PSUs, which understates the variance.

    Parameters
    ----------
    survey_weight : array-like of shape (len(X),)
        The full-sample weights: one per row of a long table, or else one per subject.
    strata : array-like of shape (len(X),), or None
        Stratum labels. None means one stratum.
    psus : array-like of shape (len(X),)
        PSU labels, which may start again in each stratum. If subjects were sampled one by
        one, give their ids.
    method : {"brr", "bootstrap"}, default="brr"
        Fay's balanced repeated replication needs two PSUs in every stratum, and makes a few
        more sets than there are strata. The Rao-Wu bootstrap takes two or more.
    rho : float, default=0.3
        For "brr": each set multiplies one PSU of a stratum by `rho` and the other by
        ``2 - rho``. It lies in [0, 1), and 0 gives plain BRR. Larger values magnify the fits'
        Monte Carlo error, by ``1 / (1 - rho)``.
    n_replicates : int, default=None
        For "bootstrap": the number of sets, 100 by default.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the bootstrap.

    Returns
    -------
    ReplicateWeights

    Notes
    -----
    PSUs are taken as drawn with replacement. The sets are not calibrated again to population
    totals, so prefer a survey's own replicate weights where it has them.

    Examples
    --------
    >>> make_replicate_weights([10, 20], strata=None, psus=[1, 2], rho=0.5).weights
    array([[15.,  5.],
           [10., 30.]])
    """
    if method not in ("brr", "bootstrap"):
        raise ValueError(f"method must be 'brr' or 'bootstrap'; got {method!r}.")
    weights = read_weights(survey_weight)
    _require_weights(weights, "survey_weight")
    strata = np.zeros(len(weights), dtype=int) if strata is None else strata
    row_strata, labels = _encode(strata, "strata", len(weights))
    pairs = np.column_stack([row_strata, _encode(psus, "psus", len(weights))[0]])
    units, row_units = np.unique(pairs, axis=0, return_inverse=True)
    row_units, sizes = row_units.ravel(), np.bincount(units[:, 0])
    if (sizes < 2).any():
        raise ValueError(
            f"Strata {labels[sizes < 2].tolist()} have a single PSU, which shows no variance. If "
            "you dropped rows to study a subgroup, keep them with a weight of 0; otherwise merge "
            "each such stratum with a similar one."
        )
    # A subgroup draws its information only from the PSUs that it appears in.
    present = weights > 0
    freedom = max(len(np.unique(row_units[present])) - len(np.unique(row_strata[present])), 1)

    if method == "brr":
        if n_replicates is not None:
            raise ValueError("The strata fix the number of sets in BRR. Leave n_replicates None.")
        factors = _fay_factors(sizes, labels, rho)
        scale = 1 / (factors.shape[1] * (1 - rho) ** 2)
    else:
        n_sets = 100 if n_replicates is None else n_replicates
        check_scalar(n_sets, "n_replicates", Integral, min_val=2)
        factors = _rao_wu_factors(sizes, n_sets, as_generator(random_state))
        scale, freedom = 1 / (n_sets - 1), min(freedom, n_sets - 1)
    replicates = weights[:, None] * factors[row_units]
    return ReplicateWeights(replicates, scale=scale, degrees_of_freedom=freedom)


def _require_weights(weights: Floats, name: str) -> None:
    if (faulty := np.nonzero(~(weights >= 0))[0]).size:
        raise ValueError(
            f"{name} has {faulty.size} missing or negative value(s), first in row {faulty[0]}. "
            "Use 0 to leave a subject out."
        )
    if not weights.any():
        raise ValueError(f"{name} has no positive value.")


def _encode(labels: Any, name: str, n_rows: int) -> tuple[Integers, np.ndarray]:
    """Codes and distinct labels, in an order that does not depend on the rows' order."""
    column = read_vector(labels, name)
    if len(column.missing) != n_rows:
        raise ValueError(f"{name} has {len(column.missing)} entries; survey_weight has {n_rows}.")
    if column.missing.any():
        raise ValueError(
            f"{name} is missing in {column.missing.sum()} row(s), first in row "
            f"{column.missing.argmax()}. Fill it in or drop those rows."
        )
    codes, distinct = number_subjects(column, np.ones(n_rows, dtype=bool))
    is_text = any(isinstance(label, str) for label in distinct)
    order = np.argsort(distinct.astype(str) if is_text else distinct)
    return np.argsort(order)[codes], distinct[order]


def _fay_factors(sizes: Integers, labels: np.ndarray, rho: float) -> Floats:
    """(PSUs, sets), with each stratum's two PSUs adjacent."""
    if not isinstance(rho, Real) or not 0 <= rho < 1:
        raise ValueError(f"rho must be at least 0 and less than 1; got {rho!r}.")
    if (sizes > 2).any():
        raise ValueError(
            f"BRR needs two PSUs in each stratum, but strata {labels[sizes > 2].tolist()} have "
            "more. Use method='bootstrap'."
        )
    signs = _balanced_signs(len(sizes))
    return 1 + (1 - rho) * np.stack([signs, -signs], axis=1).reshape(2 * len(sizes), -1)


def _balanced_signs(n_strata: int) -> Floats:
    """Orthogonal rows of ±1 that each sum to 0: a Hadamard matrix less its constant row."""
    order = next(n for n in count(n_strata + 1) if n.bit_count() == 1 or _suits_paley(n))
    if order.bit_count() == 1:
        return hadamard(order, dtype=float)[1 : n_strata + 1]
    prime = order - 1
    is_square = np.isin(np.arange(prime), np.arange(1, prime) ** 2 % prime)
    return np.column_stack([np.ones(prime), circulant(2.0 * is_square - 1)])[:n_strata]


def _suits_paley(order: int) -> bool:
    """Paley's construction from quadratic residues needs `order - 1` to be prime."""
    return order % 4 == 0 and all((order - 1) % k for k in range(2, isqrt(order - 1) + 1))


def _rao_wu_factors(sizes: Integers, n_sets: int, rng: np.random.Generator) -> Floats:
    """(PSUs, sets). Drawing n - 1 of a stratum's n PSUs makes a total's variance unbiased."""
    return np.concatenate(
        [rng.multinomial(n - 1, np.full(n, 1 / n), size=n_sets).T * n / (n - 1) for n in sizes]
    )
