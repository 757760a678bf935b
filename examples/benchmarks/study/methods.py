"""Which methods meet which design, and what is measured on one data set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sklearn_destor import DensityDeconvolver
from sklearn_destor.metrics import integrated_squared_error, marginal_integrated_squared_error

from . import box_cox, peers, settings
from .designs import PERCENTILES, SUPPORT, Dataset, Design, Floats

Record = dict[str, Any]

_GRID = np.linspace(*SUPPORT, 301)
_PROBABILITIES = np.divide(PERCENTILES, 100)
_MODELS: dict[str, dict[str, str]] = {
    "rotation": {"error_model": "rotation"},
    "householder": {"error_model": "rotation", "rotation_likelihood": "householder"},
    "additive": {"error_model": "additive"},
    "multiplicative": {"error_model": "multiplicative"},
    "true-x": {"error_model": "none"},
}


class NotApplicableError(Exception):
    """The method does not take this data set."""


@dataclass(frozen=True, eq=False)
class Method:
    """`measure` is called with a data set and with `settings` as keywords."""

    name: str
    groups: tuple[str, ...]
    measure: Callable[..., Record]
    settings: dict[str, Any]


def methods_for(design: Design) -> list[Method]:
    if design.part == "realistic":
        auto = _parameters(error_model="auto", **settings.COVERAGE_RUN)
        return [Method("auto", ("ours",), _our_percentiles, auto)] + [
            Method(name, ("peers",), partial(_baseline_percentiles, quantiles), settings.BOOTSTRAP)
            for name, quantiles in [
                ("box-cox", box_cox.box_cox_quantiles),
                ("subject-means", box_cox.naive_quantiles),
            ]
        ]
    ours = [
        Method(
            f"{name}-{group}",
            ("ours", group),
            _our_errors,
            _parameters(bounds=bounds, **model, **settings.DENSITY_RUN),
        )
        for group, bounds in [("bounded", SUPPORT), ("default", None)]
        for name, model in _MODELS.items()
    ]
    fits: list[tuple[str, Callable[..., Any], dict[str, int]]] = [
        ("kde", lambda replicates, _: peers.KernelDensity(replicates), {}),
        ("gaussian-mixture", peers.fit_gaussian_mixture, settings.GAUSSIAN_MIXTURE),
        ("xdgmm", peers.fit_xdgmm, settings.XDGMM[design.name]),
    ]
    return ours + [
        Method(name, ("peers",), partial(_peer_errors, fit), options) for name, fit, options in fits
    ]


def fit_ours(data: Dataset, **parameters: Any) -> DensityDeconvolver:
    model = DensityDeconvolver(**parameters).set_params(random_state=data.seed)
    n_negative = np.count_nonzero(data.replicates < 0)
    if model.error_model == "multiplicative" and n_negative:
        raise NotApplicableError(f"{n_negative} negative value(s)")
    return model.fit(data.x if model.error_model == "none" else data.replicates)


def _parameters(**chosen: Any) -> dict[str, Any]:
    """With the defaults spelled out, so that a change of default prior outdates old results."""
    return DensityDeconvolver(**chosen).get_params()


def _our_errors(data: Dataset, **parameters: Any) -> Record:
    model = fit_ours(data, **parameters)
    return _errors(data, model, lambda _: model) | {"min_ess": model.diagnostics_.min_ess}


def _peer_errors(fit: Callable[..., Any], data: Dataset, **options: int) -> Record:
    density = fit(data.replicates, data.seed, **options)
    return _errors(data, density, density.marginal)


def _errors(data: Dataset, joint: Any, marginal: Callable[[int], Any]) -> Record:
    """Absolute ISE in three dimensions; beyond that only the joint ISE, relative to ∫f²."""
    d = data.x.shape[1]
    error = integrated_squared_error(data.truth, joint, relative=d > 3, draws=data.scoring_draws)
    if d > 3:
        return {"joint": error}
    marginals = [
        marginal_integrated_squared_error(data.truth, marginal(k), feature=k, grid=_GRID)
        for k in range(d)
    ]
    return {"joint": error, "marginal": marginals}


def _our_percentiles(data: Dataset, **parameters: Any) -> Record:
    model = fit_ours(data, **parameters)
    estimate = model.quantile(_PROBABILITIES)
    return _compare(data, estimate.value, estimate.lower, estimate.upper) | {
        "chosen": model.error_model_,
        "min_ess": model.diagnostics_.min_ess,
    }


def _baseline_percentiles(
    quantiles: Callable[..., Floats], data: Dataset, **options: int
) -> Record:
    return _compare(data, *quantiles(data.replicates, _PROBABILITIES, data.seed, **options))


def _compare(data: Dataset, value: Floats, lower: Floats, upper: Floats) -> Record:
    """Each entry is shaped (percentiles, features)."""
    true = data.truth.percentiles()
    return {
        "relative_error": (value / true - 1).tolist(),
        "relative_width": ((upper - lower) / true).tolist(),
        "covered": ((lower <= true) & (true <= upper)).tolist(),
    }
