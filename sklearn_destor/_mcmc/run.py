"""Runs any chains until they have converged, and keeps a bounded number of their draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._settings import Schedule
from .._typing import Floats
from .diagnostics import RHAT_LIMIT, effective_sizes, rhats
from .threads import Workers

_KEPT_DRAWS = 2400  # over all chains, unless the ESS asked for needs more
_KEPT_PER_ESS = 6  # thinning halves a full record, which then still holds three times the target
_ITERATIONS_AT_ONCE = 500  # bounds the memory for draws that thinning will drop
_FEWEST_ITERATIONS = 100  # before the first look: ESS and R-hat of fewer are too noisy
_FIRST_DRAWS_PER_ESS = 4  # few chains mix faster than this
# Each round lengthens the run by a factor within these limits: enough to be worth a look at
# the diagnostics, and too little to overshoot far. The power discounts a noisy ESS.
_LEAST_GROWTH, _MOST_GROWTH, _GROWTH_POWER = 1.15, 1.6, 0.8


@dataclass(frozen=True, eq=False)
class Run:
    """Thinned draws, by chain and draw. The sampler adds what it counted after warm-up."""

    draws: Floats
    monitored: Floats
    n_iterations: int
    divergences: int = 0
    acceptance_rate: float = np.nan


class Record:
    """Every `stride`-th draw of one chain. `extend` sets `draws` and `monitored`.

    `run(count)` advances the chain and returns (count, parameters). `monitor` maps such draws to
    the quantities that must converge.
    """

    def __init__(self, run: Callable[[int], Floats], monitor: Callable[[Floats], Floats]) -> None:
        self._run, self._monitor = run, monitor
        self.stride, self.n_iterations = 1, 0
        self.draws: Floats = np.empty((0, 0))
        self.monitored: Floats = np.empty((0, 0))

    def extend(self, until: int, capacity: int) -> None:
        """Run to iteration `until`, and thin so that at most `capacity` draws are kept."""
        while until > capacity * self.stride:
            self.stride *= 2
            self.draws, self.monitored = self.draws[1::2], self.monitored[1::2]
        while self.n_iterations < until:
            count = min(_ITERATIONS_AT_ONCE, until - self.n_iterations)
            kept = self._run(count)[(-self.n_iterations - 1) % self.stride :: self.stride]
            self.n_iterations += count
            if len(kept):
                self.draws = _append(self.draws, kept)
                self.monitored = _append(self.monitored, self._monitor(kept))


def _append(rows: Floats, more: Floats) -> Floats:
    return np.concatenate([rows.reshape(len(rows), more.shape[1]), more])


def record_capacity(schedule: Schedule) -> int:
    """The most draws to keep of each chain."""
    total = max(_KEPT_DRAWS, int(_KEPT_PER_ESS * (schedule.target_ess or 0)))
    return -(-total // schedule.n_chains)


def first_stop(schedule: Schedule) -> int:
    """The iteration at which to look at the diagnostics first."""
    if schedule.target_ess is None:
        return schedule.max_iter
    wanted = _FIRST_DRAWS_PER_ESS * schedule.target_ess / schedule.n_chains
    return min(int(max(_FEWEST_ITERATIONS, wanted)), schedule.max_iter)


def next_stop(monitored: Floats, done: int, schedule: Schedule) -> tuple[int, float] | None:
    """The iteration to go on to, and the smallest ESS so far; None when it is time to stop."""
    target = schedule.target_ess
    if target is None or done >= schedule.max_iter:
        return None
    ess = effective_sizes(monitored).min()
    if ess >= target and rhats(monitored).max() <= RHAT_LIMIT:
        return None
    growth = np.clip((target / max(ess, 1)) ** _GROWTH_POWER, _LEAST_GROWTH, _MOST_GROWTH)
    return min(int(done * growth), schedule.max_iter), float(ess)


def run_until_converged(records: Sequence[Record], schedule: Schedule, team: Workers) -> Run:
    """The chains meet at fixed iterations, so the number of threads does not matter."""
    until, stage = first_stop(schedule), "sampling"
    while True:
        team.announce(stage, (until - records[0].n_iterations) * len(records))
        team.map(partial(Record.extend, until=until, capacity=record_capacity(schedule)), records)
        monitored = np.array([record.monitored for record in records])
        if (more := next_stop(monitored, until, schedule)) is None:
            return Run(np.array([record.draws for record in records]), monitored, until)
        until, ess = more
        stage = f"sampling (ESS {ess:.0f} of {schedule.target_ess:.0f})"
