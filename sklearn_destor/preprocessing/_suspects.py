"""Keeps a few bad cells from setting the effects that every row is adjusted by."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks.data.evidence import Evidence
from .._data.heaps import find_heaps
from .._data.outliers import distances_from_median, find_outliers
from .._data.tally import FEWEST_VALUES, Tally
from .._typing import Floats
from .._warnings import warn
from ._effects import Effects

_BULK = 0.98  # quantile of the distances from the median: "a few cells" are the last 2% at most
_SWAY = 2  # standard errors. Real extremes, such as liver in vitamin A, move effects by less


def code_message(label: Any, code: float, n_rows: int, is_clear: bool) -> str:
    """Worded alike for fit and transform, so that Python shows it once for both."""
    outcome = "it comes out as NaN" if is_clear else "it is adjusted, as it could be a real value"
    return (
        f"Column {label!r} holds {code:.10g} in {n_rows} row(s), and that is likely a code for "
        f"missing values. The effects do not rest on it, and {outcome}. Set codes to NaN."
    )


def without_codes(evidence: Evidence, at: int, label: Any) -> tuple[Floats, list[float]]:
    """Return a feature's values with NaN for likely codes, and the codes that are beyond doubt."""
    values, codes = evidence.data.values[:, at], evidence.codes(at)
    for code, is_clear in codes.items():
        warn(code_message(label, code, int(np.sum(values == code)), is_clear))
    for heap in find_heaps(evidence.tallies[at].without(list(codes))):
        warn(
            f"Column {label!r} has a heap at {heap:.10g}, which adjusting will scatter. If it is "
            "a detection limit or a cap, give DensityDeconvolver detection_limits, and "
            "nuisance_columns in place of this step. If it is a code, set it to NaN."
        )
    clear = [code for code, is_clear in codes.items() if is_clear]
    return np.where(np.isin(values, list(codes)), np.nan, values), clear


def guarded_effects(
    estimate: Callable[[Floats], Effects | None], values: Floats, evidence: Evidence, label: Any
) -> Effects | None:
    """Estimate without gross outliers, and without lesser ones if they would sway the result."""
    data = evidence.data
    tally = Tally.of(values[evidence.in_core[data.owners]])
    tally = tally.without(list(find_heaps(tally)))
    left_out = find_outliers(values, tally)
    effects = estimate(np.where(left_out, np.nan, values))
    if (extreme := _find_extremes(values, tally) & ~left_out).any():
        rest = estimate(np.where(left_out | extreme, np.nan, values))
        if rest is not None and (effects is None or _is_swayed(effects, rest)):
            effects, left_out = rest, left_out | extreme
    if data.weights is not None:
        left_out &= data.weights[data.owners] > 0
    if left_out.any():
        row = np.argmax(np.where(left_out, np.abs(values - tally.median()), 0))
        warn(
            f"Subject {data.subject_ids[data.owners[row]]} has {values[row]:.6g} in column "
            f"{label!r}, far out of line with its median of {tally.median():.6g}. The effects were "
            f"estimated without {left_out.sum()} such value(s), which would distort the adjustment "
            "of every row. They stay in the table: correct any mistakes, or set them to NaN."
        )
    return effects


def _find_extremes(values: Floats, tally: Tally) -> NDArray[np.bool_]:
    """Mark values as many times past the bulk as its end is past a typical distance."""
    centre, distances = distances_from_median(tally)
    if len(distances) < FEWEST_VALUES:
        return np.zeros(len(values), dtype=bool)
    typical, bulk = np.quantile(distances, [0.5, _BULK], method="lower")
    return (np.abs(values - centre) > bulk * (bulk / typical)) & (values != 0)


def _is_swayed(effects: Effects, rest: Effects) -> bool:
    """Data without noise have no standard error, so rounding error must not count."""
    return not np.allclose(effects.values, rest.values, atol=_SWAY * rest.errors)
