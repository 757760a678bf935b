"""The joint engine's draws in named arrays, and the scale that they live on."""

from dataclasses import dataclass

import numpy as np

from ..._results.interface import Posterior
from ..._typing import Floats, Integers
from ..models.error_model import ErrorModel
from ..models.population import PopulationModel
from ..models.scale import Scale
from .marginal import Marginal


@dataclass(frozen=True, eq=False)
class JointParameters(Posterior):
    errors: ErrorModel

    @property
    def scale(self) -> Scale:
        return self.errors.scale

    @property
    def bounds(self) -> Floats:
        return self.scale.bounds

    @property
    def unit(self) -> Floats:
        return self.scale.unit

    @property
    def feature_error_models(self) -> list[str]:
        return [self.errors.name] * self.n_features

    @property
    def population_model(self) -> PopulationModel:
        has_edge = np.isfinite(self.by_chain["edge"][0, 0])
        return PopulationModel(self.scale, self.by_chain["atom_mean"].shape[-1], has_edge)

    def parameters(self, draws: Integers) -> Floats:
        """The draws as the kernels take them."""
        arrays = self.select(draws)
        return np.hstack([self.population_model.pack(arrays), self.errors.pack(arrays)])

    def tables(self, draws: Integers) -> Floats:
        return self.population_model.kernel().tabulate(
            self.population_model.pack(self.select(draws))
        )

    def marginal(self, draws: Integers, feature: int) -> Marginal:
        return Marginal(self.scale, self.select(draws), feature)
