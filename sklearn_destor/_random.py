"""Turns every kind of `random_state` into NumPy's own."""

import numpy as np

RandomStateLike = int | np.random.Generator | np.random.RandomState | None


def as_generator(random_state: RandomStateLike) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    return np.random.default_rng(random_state)


def as_seed_sequence(random_state: RandomStateLike) -> np.random.SeedSequence:
    return np.random.SeedSequence(as_generator(random_state).integers(2**32, size=4).tolist())
