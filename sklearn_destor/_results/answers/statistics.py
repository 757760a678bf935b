"""A function of the population that the user gives, under each posterior draw."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._typing import Floats, Integers
from ..._warnings import warn
from ..interface import Posterior
from .simulation import MOST_DRAWS, Batch, People, Quantity, Simulation, is_noisy

_FEWEST_PEOPLE, _PEOPLE_PER_SUBJECT = 2**12, 2  # so that their noise is small beside a survey's
_ROUNDING = 1e-9  # relative
_ORDER_MARGIN = 8  # posterior SDs, or people; two runs of a random statistic differ by less


def statistics(
    posterior: Posterior,
    quantities: Sequence[Quantity],
    statistic: Callable[..., Any],
    with_covariates: bool,
) -> tuple[Floats, tuple[Floats, Floats], Integers]:
    """The statistic of a large quasi-random population under each of many draws.

    Also its least and greatest possible value, as far as that can be told, and the columns
    that it may have read.
    """
    _check_covariates(posterior, with_covariates)
    covariates = [key for quantity in quantities for key in quantity.covariates]
    if with_covariates and posterior.population is not None:
        covariates = list(posterior.population.traits)
    simulation = Simulation(posterior, quantities, posterior.at_most(MOST_DRAWS), covariates)
    labels, trial = simulation.labels, simulation.trial()

    def evaluate(x: Any, people: People, rows: Any = slice(None)) -> Any:
        if not with_covariates:
            return statistic(x)
        return statistic(x, {key: people[key][rows] for key in simulation.traits})

    def on_array(people: People) -> Any:
        with _explaining_columns(labels):
            return evaluate(people.as_array(), people)

    first, read = _checked(on_array(trial), trial.size, None), set[int]()
    reads_columns = False
    with suppress(Exception):
        reads_columns = np.allclose(evaluate(_Columns(trial, read), trial), first, _ROUNDING, 0)

    def on_columns(people: People) -> Any:
        with suppress(Exception):  # a true error is raised again by the array
            return evaluate(_Columns(people, read), people)
        read.update(range(len(labels)))
        return on_array(people)

    def figure(batch: Batch) -> Floats:
        ask = on_columns if reads_columns else on_array
        return np.array([_checked(ask(people), people.size, first) for people in batch])

    for size in simulation.sizes(_FEWEST_PEOPLE, _PEOPLE_PER_SUBJECT):
        results = simulation.run(figure, size)
        if size < simulation.large:
            noise = simulation.noise(figure, results, size)
            # No noise at all may mean an event so rare that these populations never held it.
            if not np.any(is_noisy(results, noise) | (noise == 0)):
                break
    _warn_of_row_order(evaluate, trial, results)
    # A share of the people is a whole number of them over their count, a power of two.
    counts = results * simulation.large
    is_share = np.all(np.clip(np.round(counts), 0, simulation.large) == counts, axis=0)
    possible = np.where(is_share, 0, -np.inf), np.where(is_share, 1, np.inf)
    return results, possible, np.array(sorted(read) if reads_columns else range(len(labels)), int)


class _Columns:
    """Stands in for the array x, and simulates a column only when the statistic reads it.

    Any other use raises an error, after which the statistic gets the whole array.
    """

    def __init__(self, people: People, read: set[int]) -> None:
        self._people, self._read, self.shape = people, read, (people.size, len(people.labels))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Floats:
        if not isinstance(key, tuple):
            raise TypeError("Only columns can be read.")
        rows, columns = key[0], np.arange(self.shape[1])[key[1:]]
        if columns.ndim > isinstance(rows, slice):
            raise TypeError("Only columns can be read.")
        self._read.update(np.ravel(columns).tolist())
        if columns.ndim:
            values = np.column_stack([self._people.column(at) for at in columns])[rows]
        else:
            values = self._people.column(int(columns))[rows]
        values.flags.writeable = False  # a change here would not reach x
        return values

    def __eq__(self, other: object) -> bool:
        raise TypeError("Only columns can be read.")


def _check_covariates(posterior: Posterior, with_covariates: bool) -> None:
    if not isinstance(with_covariates, bool | np.bool_):
        raise TypeError(f"covariates must be True or False; got {with_covariates!r}.")
    if with_covariates and posterior.population is None:
        raise ValueError(
            "This model was fitted without covariates, so it has none to hand to statistic. Fit "
            "it with covariate_columns, or leave covariates=False."
        )


@contextmanager
def _explaining_columns(labels: list[str]) -> Iterator[None]:
    try:
        yield
    except (IndexError, AttributeError) as error:
        columns = ", ".join(f"x[:, {i}] is {label!r}" for i, label in enumerate(labels))
        error.add_note(f"statistic receives a NumPy array x with a row per person: {columns}.")
        raise
    except TypeError as error:
        error.add_note("It is called as statistic(x), or with covariates=True as statistic(x, z).")
        raise


def _warn_of_row_order(evaluate: Callable[..., Any], people: People, results: Floats) -> None:
    """Catches x[0] written for x[:, 0], which gives a plausible number about one person."""
    x = people.as_array()
    order = np.argsort(x[:, 0])
    rising, falling = (
        np.asarray(evaluate(x[rows], people, rows), dtype=float) for rows in (order, order[::-1])
    )
    with np.errstate(invalid="ignore"):
        # The margin allows for statistics that draw random numbers. Its SD is a robust one.
        sd = np.ptp(np.quantile(results, ndtr([-1, 1]), axis=0), axis=0) / 2
        margin = _ORDER_MARGIN * (sd + (1 + np.abs(rising)) / len(x))
        if len(results) >= 30 and np.any(np.abs(rising - falling) > margin):
            warn(
                "statistic depends on the order of the people, so it does not describe the "
                "population. Rows are people: the first feature is x[:, 0], not x[0]."
            )


def _checked(result: Any, n_rows: int, first: Floats | None) -> Floats:
    try:
        values = np.asarray(result, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"statistic must return a number or an array of numbers, not {type(result).__name__}."
        ) from error
    if values.shape[:1] == (n_rows,):
        raise ValueError(
            "statistic returned one value per person. It must summarise the population, as in "
            "lambda x: np.mean(x[:, 0] < 8)."
        )
    if np.isnan(values).any():
        raise ValueError("statistic returned NaN. It must be defined for every population.")
    if first is not None and values.shape != first.shape:
        raise ValueError(f"statistic must keep one shape; got {first.shape}, then {values.shape}.")
    return values
