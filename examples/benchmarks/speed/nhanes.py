"""The cases that compare our own fits to NHANES recalls.

Unless a case says otherwise, they are multiplicative fits to the adults' three minerals.
"""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from sklearn_destor import kernel_build
from sklearn_destor.survey import replicate_estimate

from ..common.figures import Figure, Table, at_least, at_most
from ..common.inputs import (
    COVARIATES,
    DAY_EFFECTS,
    DESIGN,
    FOODS,
    MINERALS,
    NUTRIENTS,
    WEIGHTS,
    Inputs,
    SkippedError,
    fay_weights,
)
from ..common.machine import in_fresh_process
from .simulated import base_case
from .timing import fit_seconds, ratio, seconds


def adults_seconds(
    inputs: Inputs,
    features: list[str] = MINERALS,
    error_model: str = "multiplicative",
    **parameters: Any,
) -> float:
    return fit_seconds(*inputs.prepare(inputs.adults, features, error_model, **parameters))


def joint(inputs: Inputs) -> Iterator[Figure]:
    """The joint engine against the margins engine."""
    times = adults_seconds(inputs, inference="joint"), adults_seconds(inputs)
    yield ratio('Three minerals: `inference="joint"` ÷ margins', *times, at_least(10), at_least(30))


def twelve(inputs: Inputs) -> Iterator[Figure]:
    """Twelve nutrients against three."""
    times = adults_seconds(inputs, inputs.some(NUTRIENTS[:12])), adults_seconds(inputs)
    yield ratio("Twelve nutrients ÷ three minerals", *times, at_most(5), at_most(4))


def auto(inputs: Inputs) -> Iterator[Figure]:
    """Choosing the error model against naming it."""
    times = adults_seconds(inputs, error_model="auto"), adults_seconds(inputs)
    yield ratio('Three minerals: `"auto"` ÷ multiplicative', *times, at_most(2.5), at_most(1.5))


def kernels(inputs: Inputs) -> Iterator[Figure]:
    """The scalar kernels against the vector ones, in both engines."""
    if kernel_build() != "vector":
        raise SkippedError("the vector kernels are not running")
    for name, run in (("three minerals", adults_seconds), ("base case", _base_seconds)):
        times = [in_fresh_process(run, inputs, build=build) for build in ("scalar", "vector")]
        yield ratio(f"Scalar kernels ÷ vector: {name}", *times, at_least(2.5), at_least(4))


def queries(inputs: Inputs) -> Iterator[Figure]:
    """`transform` and `score` on the fitted data, against the fit."""
    model, table = inputs.prepare(inputs.adults, MINERALS, "multiplicative")
    fit = fit_seconds(model, table)
    for method in (model.transform, model.score):
        query = seconds(lambda _, method=method: method(table))
        yield ratio(
            f"Three minerals: `{method.__name__}` ÷ fit", query, fit, at_most(2), at_most(1)
        )


def foods(inputs: Inputs) -> Iterator[Figure | Table]:
    """Each food alone, with the two-part model, against a nutrient alone."""
    nutrient = pd.Series([adults_seconds(inputs, [name]) for name in MINERALS]).median()
    times = pd.Series(
        {name: adults_seconds(inputs, [name], episodic=[name]) for name in inputs.some(FOODS)}
    )
    slowest = f"The slowest food (`{times.idxmax()}`)"
    for name, time in (("The median food", times.median()), (slowest, times.max())):
        yield ratio(f"{name} ÷ the median mineral", time, nutrient, at_most(4), at_most(2))
    frame = pd.DataFrame({"Seconds": times, "÷ the median mineral": times / nutrient})
    yield Table("Each food alone", frame, "{:.3g}")


def covariates(inputs: Inputs) -> Iterator[Figure]:
    """Ten nutrients and five foods at all ages, with and without age and sex."""
    survey = inputs.everyone, inputs.table_features, "auto"
    model, table = inputs.prepare(*survey, **DESIGN, **DAY_EFFECTS, **COVARIATES)
    without = fit_seconds(*inputs.prepare(*survey, **DESIGN, **DAY_EFFECTS))
    name = "The survey table's fit ÷ the same without covariates"
    yield ratio(name, fit_seconds(model, table), without, at_most(4))


def design(inputs: Inputs) -> Iterator[Figure]:
    """Weights, strata and PSUs against none of them."""
    times = adults_seconds(inputs, **DESIGN), adults_seconds(inputs)
    yield ratio("Three minerals: with the design ÷ plain", *times, at_most(1.5))


def brr(inputs: Inputs) -> Iterator[Figure]:
    """Fay's BRR of five percentiles, its full-sample fit included, against one weighted fit."""
    model, table = inputs.prepare(inputs.adults, MINERALS, "multiplicative", **WEIGHTS)
    weights = fay_weights(inputs.adults)

    def run(seed: int) -> None:
        replicate_estimate(
            model.set_params(random_state=seed),
            table,
            lambda fitted: fitted.quantile([0.05, 0.25, 0.5, 0.75, 0.95]),
            replicate_weights=weights,
            n_jobs=inputs.n_jobs,
        )

    name = f"Three minerals: BRR with {weights.weights.shape[1]} sets ÷ one weighted fit"
    yield ratio(name, seconds(run), fit_seconds(model, table), at_most(3))


def rotation(inputs: Inputs) -> Iterator[Figure]:
    """The rotation model on real recalls against the base case."""
    times = adults_seconds(inputs, error_model="rotation"), _base_seconds(inputs)
    yield ratio("Rotation: three minerals ÷ base case", *times, at_most(8), at_most(4))


def _base_seconds(inputs: Inputs) -> float:
    return fit_seconds(*base_case(inputs))
