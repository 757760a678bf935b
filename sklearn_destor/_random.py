"""Sources of random and quasi-random numbers."""

from threading import Lock

import numpy as np
from scipy.stats import qmc

RandomStateLike = int | np.random.Generator | np.random.RandomState | None

_SOBOL_LOCK = Lock()


def as_generator(random_state: RandomStateLike) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    return np.random.default_rng(random_state)


def as_seed_sequence(random_state: RandomStateLike) -> np.random.SeedSequence:
    return np.random.SeedSequence(as_generator(random_state).integers(2**32, size=4).tolist())


def sobol(n_dimensions: int, seed: int) -> qmc.Sobol:
    # Older SciPy fills a shared table on first use, and a second thread can read it still empty.
    with _SOBOL_LOCK:
        return qmc.Sobol(n_dimensions, seed=seed)
