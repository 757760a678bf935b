"""Notices new subjects who are so unlike the fitted ones that their units are probably wrong."""

from collections.abc import Iterator

import numpy as np

from .._data.container import Replicates
from .._data.tally import FEWEST_VALUES
from .._results.interface import Posterior
from .._typing import Floats

_SIMULATED = 500  # subjects; five of them then lie past each end of the usual range
_USUAL_RANGE = 0.01, 0.99  # kilojoules for kilocalories put most subjects outside it


def wrong_units_messages(posterior: Posterior, data: Replicates) -> Iterator[str]:
    """A message for each feature in which most subjects lie outside the usual range of means.

    That range is simulated for these subjects' covariates, known errors and limits.
    """
    usable = np.flatnonzero(data.counts > 0 if data.weights is None else data.weights > 0)
    data = data.take(usable[:: 1 + len(usable) // _SIMULATED])
    means = _means(data, posterior)
    # The true values' 5th and 95th percentile are at hand, and nearly always clear a feature.
    # They say little of a food's eating days.
    central = posterior.by_chain["percentile"].mean(axis=(0, 1))[:, [0, -1]]
    doubtful = [
        at
        for at, (own, is_food) in enumerate(zip(means, posterior.episodic, strict=True))
        if len(own) and (is_food or _mostly_outside(own, *central[at]))
    ]
    if not doubtful:
        return
    copies = data.take(np.arange(_SIMULATED) % data.n_subjects)
    simulated = _means(posterior.simulate(copies, np.random.default_rng(0)), posterior)
    for at in doubtful:
        if len(simulated[at]) < FEWEST_VALUES:
            continue
        low, high = np.quantile(simulated[at], _USUAL_RANGE)
        if _mostly_outside(means[at], *_widened(low, high, 1 / len(means[at]))):
            yield (
                f"Most of these subjects lie far outside the fitted population in "
                f"{posterior.labels[at]!r}: their median is {np.median(means[at]):.4g}, where the "
                f"fit expects {low:.4g} to {high:.4g}. Check that its units are those of the fit. "
                "The model knows nothing of such people, and draws them back towards its own range."
            )


def _means(data: Replicates, posterior: Posterior) -> list[Floats]:
    """Each feature's subject means. A food's are of its eating days, since 0 has no units."""
    not_eaten = posterior.episodic & (data.values == 0)
    means = data.with_values(np.where(not_eaten, np.nan, data.values)).means()
    return [column[~np.isnan(column)] for column in means.T]


def _widened(low: float, high: float, share: float) -> tuple[float, float]:
    """A few subjects may be extreme by chance. Positive values widen on the log scale."""
    if low > 0:
        factor = (high / low) ** share
        return low / factor, high * factor
    return low - share * (high - low), high + share * (high - low)


def _mostly_outside(values: Floats, low: float, high: float) -> bool:
    return bool(2 * np.sum((values < low) | (values > high)) > len(values))
