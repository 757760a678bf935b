"""Arrays by subject are lanes: (blocks, ..., WIDTH). See packing.py."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._typing import Floats, Integers

WIDTH: int

def vector_build_runs() -> bool: ...

class Blocks:
    n_blocks: int
    n_features: int
    max_depth: int
    def __init__(self, values: Floats, counts: Floats, starts: Integers) -> None: ...

class Population:
    size: int
    def __init__(
        self,
        points: Floats,
        log_jacobian: Floats,
        bounds: Floats,
        blur: Floats,
        has_edge: NDArray[np.bool_],
        edge_softness: float,
        n_components: int,
        concentration: float,
        softness: float,
        lkj_shape: float,
    ) -> None: ...
    def tabulate(self, draws: Floats) -> Floats: ...

class Likelihood:
    size: int

class Rotation(Likelihood):
    def __init__(
        self,
        x: Floats,
        kappa_basis: Floats,
        kappa_floor: float,
        radial_basis: Floats,
        radial_range: Floats,
        scale_basis: Floats,
        mixed: bool,
        householder: bool,
    ) -> None: ...

class LocationScale(Likelihood):
    def __init__(
        self,
        centres: Floats,
        basis: Floats,
        shapes: Floats,
        softness: float,
        lkj_shape: float,
        log_scale: bool,
    ) -> None: ...

class Target:
    size: int
    def __init__(
        self,
        population: Population,
        likelihood: Likelihood,
        blocks: Blocks,
        weights: Floats,
        blend: Floats,
        prior_mean: Floats,
        prior_precision: sparse.csr_array,
    ) -> None: ...
    def log_posterior(
        self, parameters: Floats, latent: Floats
    ) -> tuple[float, Floats, Floats, Floats]: ...
    def positions(self, parameters: Floats, latent: Floats) -> Floats: ...

class State:
    log_posterior: float
    def __init__(self, target: Target, parameters: Floats, latent: Floats) -> None: ...
    def refresh(self) -> None: ...

class SubjectStep:
    def __init__(
        self,
        target: Target,
        factor: Floats,
        kick: Floats,
        repeats: int,
        offset: Floats,
        momentum: Floats,
        level: Floats,
        acceptance: Floats,
    ) -> None: ...

class ParameterStep:
    level: float
    acceptance: float  # summed over the steps
    divergences: int
    def __init__(
        self,
        target: Target,
        factor: Floats,
        covariance: Floats,
        lower: Floats,
        upper: Floats,
        momentum: Floats,
    ) -> None: ...

def iterate(
    state: State,
    subjects: SubjectStep | None,
    parameters: ParameterStep,
    noise: Floats,
    jitter: Floats,
    leaps: NDArray[np.uint8],
    subject_persistence: float,
    persistence: float,
    angle: float,
    n_steps: int,
    draws: Floats,
    gradients: Floats,
) -> None: ...
def integrate(
    target: Target,
    draws: Floats,
    points: Floats,
    log_proposal: Floats,
    centre: Floats,
    factor: Floats,
    rivals: Floats,
    freedom: float,
    x_nodes: Floats,
    with_covariance: bool,
    checkpoint: Callable[[int], None],
) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...
def log_mean_density(
    positions: Floats, nodes: Floats, quadratic: Floats, offset: Floats, out: Floats
) -> None: ...
