"""Turns a user's conditions on covariates into masks of the fitted population's patterns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._data.levels import is_number
from ..._data.roles import Key
from ..._typing import Floats
from ..._warnings import warn
from ..population import Population

Mask = NDArray[np.bool_]


class Condition(NamedTuple):
    key: Key
    label: Any  # the value, or words for several
    mask: Mask


def require_covariate(population: Population | None, key: Any) -> Population:
    if population is None:
        raise ValueError(
            f"This model was fitted without covariates, so it knows nothing of {key!r}. Fit it "
            f"with covariate_columns=[{key!r}]."
        )
    if key not in list(population.traits):
        raise ValueError(
            f"Unknown covariate {key!r}. Use one of {list(population.traits)}, or add it to "
            "covariate_columns and fit again."
        )
    return population


def read_conditions(population: Population | None, conditions: Any) -> list[Condition]:
    if not isinstance(conditions, Mapping):
        raise TypeError(
            "Conditions are a dict by covariate, such as {'sex': 'female', 'age': (19, 50)}; got "
            f"{conditions!r}."
        )
    return [read_condition(population, key, given) for key, given in conditions.items()]


def read_condition(population: Population | None, key: Any, given: Any) -> Condition:
    """`given` is a value, an inclusive (low, high) tuple, a pandas.Interval or a list of them."""
    population = require_covariate(population, key)
    if isinstance(given, tuple):
        return _range(population, key, given)
    if hasattr(given, "open_left") and not is_list(given):  # an Interval; pandas is optional
        ends = [None if end in (-np.inf, np.inf) else end for end in (given.left, given.right)]
        return _range(population, key, tuple(ends), given.open_left, given.open_right)
    if not is_list(given):
        return _value(population, key, given.item() if isinstance(given, np.generic) else given)
    parts = [read_condition(population, key, item) for item in given]
    if not parts:
        raise ValueError(f"The list for {key!r} is empty, so it matches nobody. Give some values.")
    label = " or ".join(str(part.label) for part in parts)
    return Condition(key, label, np.logical_or.reduce([part.mask for part in parts]))


def is_list(given: Any) -> bool:
    return np.iterable(given) and not isinstance(given, str | bytes | tuple | Mapping)


def distinct_values(population: Population, key: Key, within: Mask) -> list[Any]:
    if key in population.numeric and np.ptp(population.spans[key], axis=1).any():
        raise ValueError(
            f"{key!r} has too many values for a group of each. Give ranges: by={{{key!r}: "
            "[(low, high), ...]}."
        )
    return _sorted(population.traits[key][within])


def _sorted(trait: np.ndarray) -> list[Any]:
    return sorted(set(trait.tolist()))


def _value(population: Population, key: Key, value: Any) -> Condition:
    trait = population.traits[key]
    if key in population.numeric:
        _require_fitted(population, key, value)
        low, high = population.spans[key].T
        label = int(value) if float(value).is_integer() else value
        mask = (low <= value) & (value <= high)
        _warn_if_approximate(population, key, label, mask & (low < high))
        return Condition(key, label, mask)
    levels = _sorted(trait)
    level = value if isinstance(value, str | int | float) else str(value)  # as they were read
    if level not in levels:
        raise ValueError(f"Unknown level {value!r} of {key!r}. Its levels are {levels}.")
    return Condition(key, levels[levels.index(level)], trait == level)


def _range(
    population: Population,
    key: Key,
    ends: tuple[Any, ...],
    open_low: bool = False,
    open_high: bool = False,
) -> Condition:
    trait = population.traits[key]
    if len(ends) != 2 or not (key in population.numeric or all(map(is_number, set(trait)))):
        raise ValueError(
            f"A tuple is a range (low, high) of a covariate that holds numbers, but {key!r} got "
            f"{ends!r}. For several values use a list: {list(ends)!r}."
        )
    numbers = _fitted_numbers(population, key)
    for end, is_open in zip(ends, (open_low, open_high), strict=True):
        if end is not None and not _is_next_to(numbers, end, is_open):
            _require_fitted(population, key, end)
    low, open_low = (numbers[0], False) if ends[0] is None else (ends[0], open_low)
    high, open_high = (numbers[-1], False) if ends[1] is None else (ends[1], open_high)
    if low > high:
        raise ValueError(f"The range for {key!r} must be (low, high); got {ends!r}.")

    def holds(values: np.ndarray) -> Mask:
        is_above = values > low if open_low else values >= low
        return is_above & (values < high if open_high else values <= high)

    label = f"{'over ' * open_low}{low:.10g} to {'under ' * open_high}{high:.10g}"
    if key in population.numeric:
        least, greatest = population.spans[key].T
        is_cut = (holds(least) != holds(greatest)) | ((least < low) & (high < greatest))
        _warn_if_approximate(population, key, label, is_cut)
    return Condition(key, label, holds(trait))


def _warn_if_approximate(population: Population, key: Key, label: Any, is_cut: Mask) -> None:
    if is_cut.any():
        spans = population.spans[key][is_cut]
        bins = " and ".join(f"{low:.6g} to {high:.6g}" for low, high in np.unique(spans, axis=0))
        warn(
            f"The group ({key}: {label}) is approximate. {key!r} has so many values that the fit "
            f"keeps them in bins, and {population.counts[is_cut].sum()} subjects with values of "
            f"{bins} may be on the wrong side. Use a range that ends at rounder numbers, or round "
            "the covariate and fit again."
        )


def _fitted_numbers(population: Population, key: Key) -> Floats:
    """The distinct values, or the bins' ends, in rising order."""
    return np.unique(np.asarray(population.spans.get(key, population.traits[key]), dtype=float))


def _is_next_to(numbers: Floats, end: Any, is_open: bool) -> bool:
    """Whether a range may end here, just beyond the fitted numbers, and claim no other people.

    So "under 81" may follow whole years up to 80, and "from 1" may precede an age of 1.004.
    """
    if not is_number(end) or len(numbers) < 2:
        return False
    lower, upper = np.diff(numbers)[: len(numbers) // 2], np.diff(numbers)[-(len(numbers) // 2) :]
    steps = max((numbers[0] - end) / lower.max(), (end - numbers[-1]) / upper.max())
    return bool(round(steps, 6) <= 1 if is_open else round(steps, 6) < 1)


def _require_fitted(population: Population, key: Key, number: Any) -> None:
    if not is_number(number):
        raise ValueError(
            f"{key!r} holds numbers, so it takes a number, a (low, high) tuple, a pandas.Interval "
            f"or a list of them; got {number!r}."
        )
    least, greatest = _fitted_numbers(population, key)[[0, -1]]
    if not least <= number <= greatest:
        raise ValueError(
            f"{number} is outside the fitted range of {key!r}, which is {least:.10g} to "
            f"{greatest:.10g}. Stay within it. None in a tuple, or infinity in an Interval, "
            "stands for its end."
        )
