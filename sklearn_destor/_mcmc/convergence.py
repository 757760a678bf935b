"""Convergence diagnostics of a run, by name."""

import numpy as np
from sklearn.utils import Bunch

from .._typing import Arrays, Floats
from .diagnostics import RHAT_LIMIT, effective_sizes, monte_carlo_errors, rhats

DEFAULT_TARGET_ESS = 400
PERCENTILES = np.array([5, 25, 50, 75, 95])  # of each feature; they and the copula must converge
# Rarer divergences keep the chains from too little mass to move a 95% interval much.
DIVERGENT_SHARE = 0.01


def monitored_draws(by_chain: Arrays) -> Floats:
    """The quantities of `monitored_names`, from a posterior's arrays: (chains, draws, ...)."""
    percentiles = by_chain["percentile"]
    rows, columns = np.tril_indices(percentiles.shape[2], -1)
    correlations = by_chain["correlation"][..., rows, columns]
    return np.dstack([percentiles.reshape(*percentiles.shape[:2], -1), correlations])


def monitored_names(labels: list[str]) -> list[str]:
    names = [f"{p}th percentile of {label}" for label in labels for p in PERCENTILES]
    pairs = zip(*np.tril_indices(len(labels), -1), strict=True)
    return names + [f"copula correlation of {labels[j]} and {labels[i]}" for i, j in pairs]


def diagnose(
    monitored: Floats,
    labels: list[str],
    target_ess: float | None,
    divergences: int,
    acceptance_rate: float,
) -> Bunch:
    """The last two are the count and the mean over all Hamiltonian steps after warm-up."""
    ess, rhat = effective_sizes(monitored), rhats(monitored)
    enough = ess.min() >= (DEFAULT_TARGET_ESS if target_ess is None else target_ess)
    return Bunch(
        converged=bool(enough and rhat.max() <= RHAT_LIMIT and len(monitored) > 1),
        min_ess=float(ess.min()),
        max_rhat=float(rhat.max()),
        divergences=int(divergences),
        acceptance_rate=float(acceptance_rate),
        quantity=np.array(monitored_names(labels)),
        mean=monitored.mean(axis=(0, 1)),
        ess=ess,
        rhat=rhat,
        mcse=monte_carlo_errors(monitored),
    )


def describe_failure(
    diagnostics: Bunch, n_iterations: int, target_ess: float, suggest_auto: bool
) -> str:
    short = diagnostics.min_ess < target_ess
    if not short and diagnostics.max_rhat <= RHAT_LIMIT:
        return "One chain cannot show that the sampler has converged. Use n_chains=4."
    slowest = np.argmin(diagnostics.ess) if short else np.argmax(diagnostics.rhat)
    message = (
        f"The chains had not converged after max_iter={n_iterations} iterations. The slowest "
        f"quantity is the {diagnostics.quantity[slowest]}: {diagnostics.mean[slowest]:.4g}, with a "
        f"Monte Carlo error of {diagnostics.mcse[slowest]:.2g} (ESS {diagnostics.ess[slowest]:.0f} "
        f"of {target_ess:g}; R-hat {diagnostics.rhat[slowest]:.3f}, limit {RHAT_LIMIT}). If that "
        "error matters, raise max_iter, or leave out features that the question does not need."
    )
    if suggest_auto:
        message += ' An error model that suits the data badly mixes slowly: try error_model="auto".'
    return message


def divergence_message(diagnostics: Bunch, n_transitions: int) -> str | None:
    """A warning, if enough of the `n_transitions` Hamiltonian steps diverged to matter."""
    if diagnostics.divergences <= DIVERGENT_SHARE * n_transitions:
        return None
    return (
        f"{diagnostics.divergences:,} of {n_transitions:,} sampler steps diverged "
        f"({diagnostics.divergences / n_transitions:.1%}), so the chains may have missed part of "
        "the posterior, and intervals may be too narrow. Raise n_warmup, which tunes the step "
        "size. If the warning stays, look for outliers and too narrow bounds, or try another "
        "error_model."
    )
