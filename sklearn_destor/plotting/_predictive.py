"""Statistics of the data, beside the same statistics of data sets simulated from the fit."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
from sklearn.utils import check_scalar

from .._data.container import Replicates
from .._random import RandomStateLike, as_generator
from .._results.interface import Posterior
from .._typing import Floats


def simulate_statistic(
    statistic: Callable[[Replicates], Floats],
    posterior: Posterior,
    data: Replicates,
    n_simulations: int,
    level: float,
    random_state: RandomStateLike,
) -> Floats:
    """The lower end, median and upper end of the statistic's predictive interval: (3, ...).

    They are NaN where any simulation gives NaN.
    """
    check_scalar(n_simulations, "n_simulations", Integral, min_val=1)
    # Another draw falls within the range of n draws with probability (n - 1) / (n + 1).
    needed = int(np.ceil((1 + level) / (1 - level) - 1e-9))
    if n_simulations < needed:
        raise ValueError(
            f"A band with level={level} needs n_simulations of at least {needed}; got "
            f"{n_simulations}. Raise n_simulations or lower level."
        )
    rng, draws = as_generator(random_state), posterior.spaced(n_simulations)
    results = [statistic(posterior.subset(draw).simulate(data, rng)) for draw in draws[:, None]]
    # Weibull's positions give the interval its stated coverage even from few draws.
    return np.quantile(results, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0, method="weibull")


def deviations(data: Replicates) -> Floats:
    """Cells less their subject's mean, scaled to the noise's variance; NaN without a repeat."""
    counts = data.cell_counts()
    scales = np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))
    return (data.values - data.means()[data.owners]) * scales[data.owners]
