"""The one table of the estimator's parameters: the values allowed, and the engines that obey."""

from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_scalar

from .._engine import Engine
from .._error_models import AUTO

Constraint = Callable[[str, Any], None]  # given a name and a value, it raises if that is wrong

_MARGINS, _BOTH = ("margins",), ("margins", "joint")


@dataclass(frozen=True)
class Parameter:
    constraint: Constraint | None = None  # None if it can only be checked against the data
    engines: tuple[str, ...] | None = None  # None if every engine honours it
    idle: tuple[Any, ...] = ()  # values besides the default that ask nothing of an engine


def one_of(*choices: str | None) -> Constraint:
    def check(name: str, value: Any) -> None:
        if not isinstance(value, str | None) or value not in choices:
            raise ValueError(f"{name} must be one of {list(choices)}; got {value!r}.")

    return check


def _number(kind: type, least: float, greatest: float, *others: str | None) -> Constraint:
    def check(name: str, value: Any) -> None:
        if others and isinstance(value, str | None):
            if value not in others:
                raise ValueError(f"{name} must be a number or {others[0]!r}; got {value!r}.")
            return
        check_scalar(value, name, kind, min_val=least, max_val=greatest)
        if isinstance(value, bool) or np.isnan(value):
            raise ValueError(f"{name} must be a number; got {value!r}.")

    return check


def _thread_count(name: str, value: Any) -> None:
    if not isinstance(value, Integral | None) or value == 0:
        raise ValueError(f"{name} must be None or a non-zero integer; got {value!r}.")


def _seed(name: str, value: Any) -> None:
    if not isinstance(value, np.random.Generator | np.random.RandomState | None):
        check_scalar(value, name, Integral, min_val=0)


def _verbosity(name: str, value: Any) -> None:
    check_scalar(value, name, (Integral, np.bool_), min_val=0)


PARAMETERS = {
    "error_model": Parameter(),  # `choose_engine` checks these two against the registries
    "inference": Parameter(),
    "shape": Parameter(one_of(AUTO, "anchored", "free"), _MARGINS, idle=("free",)),
    "rotation_likelihood": Parameter(one_of("normalized", "householder"), _BOTH),
    "n_components": Parameter(_number(Integral, 1, 50), _BOTH),
    "n_knots": Parameter(_number(Integral, 2, 50), _BOTH),
    "weight_concentration_prior": Parameter(_number(Real, 0.01, 1000), _BOTH),
    "atom_width_prior": Parameter(_number(Real, 0.1, 10), _BOTH),
    "spline_smoothness_prior": Parameter(_number(Real, 0.01, 1000), _BOTH),
    "bounds": Parameter(engines=_BOTH),
    "scale": Parameter(one_of(AUTO, None), _BOTH),
    "subject_column": Parameter(),
    "weight_column": Parameter(),
    "episodic": Parameter(engines=_MARGINS, idle=(None,)),
    "detection_limits": Parameter(engines=_MARGINS),
    "error_columns": Parameter(engines=_MARGINS),
    "error_covariance": Parameter(engines=_MARGINS),  # an argument of `fit`
    "variance_ratio": Parameter(engines=_MARGINS),
    "covariate_columns": Parameter(engines=_MARGINS),
    "nuisance_columns": Parameter(engines=_MARGINS),
    "strata_column": Parameter(engines=_MARGINS),
    "psu_column": Parameter(engines=_MARGINS),
    "n_chains": Parameter(_number(Integral, 1, 64)),
    "n_warmup": Parameter(_number(Integral, 0, 10**7)),
    "max_iter": Parameter(_number(Integral, 1, 10**9, AUTO)),
    "target_ess": Parameter(_number(Real, 1, 10**5, None)),
    "n_jobs": Parameter(_thread_count),
    "random_state": Parameter(_seed),
    "verbose": Parameter(_verbosity),
}


def check_parameters(params: Mapping[str, Any]) -> None:
    for name, parameter in PARAMETERS.items():
        if parameter.constraint:
            parameter.constraint(name, params[name])


def honoured_by(engine: Engine) -> set[str]:
    """The names of the parameters that it obeys."""
    return {
        name
        for name, parameter in PARAMETERS.items()
        if parameter.engines is None or engine.name in parameter.engines or name in engine.options
    }


def options_in_use(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> set[str]:
    """The names of the values that ask for something. The defaults are all scalars or None."""

    def is_idle(name: str, value: Any) -> bool:
        if isinstance(value, str | Real | None):
            return value in (defaults.get(name), *PARAMETERS[name].idle)
        return isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and not len(value)

    return {name for name in PARAMETERS if not is_idle(name, given.get(name, defaults.get(name)))}
