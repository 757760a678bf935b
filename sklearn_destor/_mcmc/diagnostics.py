"""Convergence diagnostics for draws of shape (chains, draws, quantities).

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Bayesian
Analysis 16(2), as in ArviZ. ArviZ loops over the quantities, which is too slow for thousands.
The private functions take the shape (quantities, chains, draws).
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.special import ndtri, softmax

from .._typing import Floats

RHAT_LIMIT = 1.02
_FEWEST_DRAWS = 8  # a chain's half then has four, the least that shows an autocorrelation
_CHUNK_VALUES = 2**16  # taken at once, so that the work arrays stay in the processor's cache
_PARETO_PRIOR = 10  # weights' worth of a prior shape of 1/2, as in Pareto-smoothed sampling
_BLOM_OFFSET = 3 / 8  # makes the normal scores of ranks close to expected order statistics


def effective_sizes(monitored: Floats) -> Floats:
    """Bulk ESS; 0 for a quantity that never moved."""
    return _by_chunks(_bulk_size, monitored, unknown=0.0)


def rhats(monitored: Floats) -> Floats:
    """Rank-normalised split R-hat. A lone chain's halves stand in for two chains."""
    if len(monitored) == 1:
        half = monitored.shape[1] // 2
        monitored = np.concatenate([monitored[:, :half], monitored[:, half : 2 * half]])
    return _by_chunks(_rank_rhat, monitored, unknown=np.inf)


def monte_carlo_errors(monitored: Floats) -> Floats:
    """Of the means; 0 for a quantity that never moved."""
    return _by_chunks(_error_of_mean, monitored, unknown=np.inf)


def pareto_smoothed(weights: Floats) -> tuple[Floats, float]:
    """Importance weights whose largest are replaced by the quantiles of a generalised Pareto law,
    and that law's shape (Vehtari, Simpson, Gelman, Yao and Gabry, 2024). The shape's inverse is
    the number of moments that the weights have. Its estimator is Zhang and Stephens's (2009)."""
    count = int(np.ceil(min(len(weights) / 5, 3 * np.sqrt(len(weights)))))
    order = np.argsort(weights)[-count - 1 :]
    largest = weights[order]
    excess, n_trials = largest[1:] - largest[0], 30 + int(np.sqrt(count))
    quartile = excess[int(count / 4 + 0.5) - 1]
    if not quartile > 0:
        return weights, np.inf
    spread = 1 - np.sqrt(n_trials / (np.arange(n_trials) + 0.5))
    rates = 1 / excess[-1] + spread / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = rates @ softmax(count * (np.log(-rates / shapes) - shapes - 1))
    shape = np.log1p(-rate * excess).mean()
    scale, shape = -shape / rate, (count * shape + _PARETO_PRIOR / 2) / (count + _PARETO_PRIOR)
    quantiles = scale / shape * np.expm1(-shape * np.log1p(-np.arange(0.5, count) / count))
    smoothed = weights.copy()
    smoothed[order[1:]] = np.minimum(largest[0] + quantiles, largest[-1])
    return smoothed / smoothed.sum(), float(shape)


def _by_chunks(statistic: Callable[[Floats], Floats], monitored: Floats, unknown: float) -> Floats:
    """Quantities with too few draws, a NaN among them, or no defined value get `unknown`."""
    n_chains, n_draws, n_quantities = monitored.shape
    values = np.full(n_quantities, unknown)
    if n_draws < _FEWEST_DRAWS:
        return values
    step = max(1, _CHUNK_VALUES // (n_chains * n_draws))
    for start in range(0, n_quantities, step):
        chunk = slice(start, start + step)
        draws = np.ascontiguousarray(monitored[..., chunk].transpose(2, 0, 1), dtype=np.float64)
        with np.errstate(all="ignore"):
            found = statistic(draws)
        values[chunk] = np.where(np.isnan(found) | np.isnan(draws).any(axis=(1, 2)), unknown, found)
    return values


def _bulk_size(draws: Floats) -> Floats:
    return _effective_size(_normal_scores(_split(draws)))


def _rank_rhat(draws: Floats) -> Floats:
    """The larger of that for the draws' location, and that for their distance from the median."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))


def _error_of_mean(draws: Floats) -> Floats:
    draws = draws - draws[:, :1, :1]  # so that a constant is exactly 0
    size = np.abs(draws).max(axis=(1, 2))
    draws = draws / size[:, None, None]  # so that squares of tiny units do not underflow
    error = size * draws.std(axis=(1, 2), ddof=1) / np.sqrt(_effective_size(_split(draws)))
    return np.where(size == 0, 0.0, error)


def _split(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Floats) -> Floats:
    """Replace each quantity's draws by the normal quantiles of their ranks, averaged over ties."""
    n = draws[0].size
    order = np.argsort(draws.reshape(-1, n), axis=1) + n * np.arange(len(draws))[:, None]
    ordered = draws.ravel()[order]
    by_half_rank = _scores_by_half_rank(n)
    scores = np.empty(draws.size)
    starts_run = np.ones(ordered.shape, dtype=bool)
    starts_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    if starts_run.all():
        scores[order] = by_half_rank[::2]
    else:
        starts = np.flatnonzero(starts_run)
        lengths = np.diff(starts, append=draws.size)
        scores[order.ravel()] = np.repeat(by_half_rank[2 * (starts % n) + lengths - 1], lengths)
    return scores.reshape(draws.shape)


@lru_cache(maxsize=8)
def _scores_by_half_rank(n: int) -> Floats:
    """For the ranks 1, 1.5, 2, ..., n."""
    return ndtri((np.arange(2, 2 * n + 1) / 2 - _BLOM_OFFSET) / (n + 1 - 2 * _BLOM_OFFSET))


def _rhat(draws: Floats) -> Floats:
    n = draws.shape[2]
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (n - 1) / n)


def _effective_size(draws: Floats) -> Floats:
    """Sums the autocorrelations by Geyer's (1992) initial monotone sequence."""
    n_quantities, n_chains, n_draws = draws.shape
    correlations = _autocorrelations(draws)
    n_pairs = max((n_draws - 1) // 2, 1)
    even = correlations[:, 0 : 2 * n_pairs : 2]
    pairs = even + correlations[:, 1 : 2 * n_pairs : 2]
    # The sum ends at the first pair of lags that is not positive, or else at the last pair.
    goes_on = pairs > 0
    goes_on[:, -1] = False
    end = goes_on.argmin(axis=1)
    kept = np.minimum.accumulate(pairs, axis=1) * (np.arange(n_pairs) < end[:, None])
    # Adding that pair's even lag steadies the estimate for antithetic chains.
    at_end = np.arange(n_quantities), end
    last = np.where((even[at_end] > 0) | (pairs[at_end] >= 0), even[at_end], 0.0)
    total = n_chains * n_draws
    return total / np.maximum(2 * kept.sum(axis=1) - 1 + last, 1 / np.log10(total))


def _autocorrelations(draws: Floats) -> Floats:
    """(quantities, lags), against a variance that includes the differences between chains."""
    n = draws.shape[2]
    means = draws.mean(axis=2)
    length = fft.next_fast_len(2 * n, real=True)
    spectra = fft.rfft(draws - means[..., None], length)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariances = fft.irfft(power, length)[:, :n] / n
    within = covariances[:, :1] * n / (n - 1)
    overall = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / overall
    correlations[:, 0] = 1
    return correlations
