"""The pairs of an error model and an engine that fits it, for tests to loop over."""

from typing import NamedTuple

import pytest

from sklearn_destor import DensityDeconvolver
from sklearn_destor._error_models import ERROR_MODELS, has_exact_rows, selectable_models
from sklearn_destor._estimator.engines import ENGINES, choose_engine


class Case(NamedTuple):
    error_model: str
    inference: str = "joint"

    def __str__(self):
        return f"{self.inference}-{self.error_model}"

    @property
    def is_exact(self):
        return has_exact_rows(self.error_model)

    def estimator(self, **params):
        return DensityDeconvolver(**self._asdict() | params)


CASES = [
    Case(name, engine) for name in selectable_models() for engine in ERROR_MODELS[name].engines
]
NOISY = [case for case in CASES if not case.is_exact]


def on_each_engine(error_model):
    return [Case(error_model, engine) for engine in ENGINES]


def is_default(case):
    """Whether this is the engine that the error model gets unless another is asked for."""
    return case.inference == choose_engine(case.error_model).name


def each(cases, quick=lambda case: True):
    """Cases that are not `quick` run with the slow tests."""
    marked = [pytest.param(case, marks=[] if quick(case) else pytest.mark.slow) for case in cases]
    return pytest.mark.parametrize("case", marked, ids=str)
