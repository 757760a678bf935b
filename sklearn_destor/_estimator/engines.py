"""The registry of engines, and the choice of one."""

from collections.abc import Collection

from .._engine import Engine, Problem
from .._error_models import AUTO, ERROR_MODELS, selectable_models
from .._joint.engine import JointEngine
from .._margins.engine import MarginsEngine
from .parameters import honoured_by, one_of

# In the order that error_model="auto" prefers them.
ENGINES: dict[str, Engine] = {engine.name: engine for engine in (MarginsEngine(), JointEngine())}


def choose_engine(error_model: str, options: Collection[str] = (), inference: str = AUTO) -> Engine:
    """The engine that `inference` names, or else the first that can do all that is asked.

    `options` names the estimator's parameters and fit's arguments that are in use.
    """
    one_of(*selectable_models(), AUTO)("error_model", error_model)
    one_of(*ENGINES, AUTO)("inference", inference)
    fitting = list(ENGINES if error_model == AUTO else ERROR_MODELS[error_model].engines)
    if inference != AUTO and inference not in fitting:
        raise ValueError(
            f"The {inference} engine does not fit the {error_model} model. Use "
            f'inference="{fitting[0]}", or another error_model, such as "auto".'
        )
    allowed = [ENGINES[name] for name in (fitting if inference == AUTO else [inference])]
    needed = set(options)
    for engine in allowed:
        if needed <= honoured_by(engine):
            return engine
    option = min(needed - honoured_by(allowed[0]))
    raise ValueError(
        f"The {allowed[0].name} engine cannot honour {option}. "
        + _remedy(option, needed, error_model, fitting)
    )


def rival_engines(chosen: Engine, problem: Problem, options: Collection[str]) -> list[Engine]:
    """The other engines that could take the problem, if both it and the model are left open."""
    if problem.error_model != AUTO or "inference" in options:
        return []
    return [
        engine
        for engine in ENGINES.values()
        if engine is not chosen
        and set(options) <= honoured_by(engine)
        and problem.data.n_features <= engine.max_features
    ]


def _remedy(option: str, needed: set[str], error_model: str, fitting: list[str]) -> str:
    able = next(engine for engine in ENGINES.values() if option in honoured_by(engine))
    if lacking := needed - honoured_by(able):
        return f"The {able.name} engine can, but not {min(lacking)}. Leave one of them out."
    if able.name in fitting:
        return f'The {able.name} engine can: use inference="{able.name}", or leave {option} out.'
    return (
        f"The {able.name} engine can, but does not fit the {error_model} model. Use "
        f'error_model="auto", or leave {option} out.'
    )
