"""Shows how far a fit has got: a bar on a terminal, and a few lines anywhere else."""

import sys
import threading
from time import monotonic

from tqdm import tqdm

# In a log, a stage gets a line when it starts, after this long, and each time its age doubles.
_QUIET_SECONDS = 15.0


class Progress:
    """One stage at a time, with the share of it that is done. Any thread may call any method.

    A stage's text may end in a detail in brackets, as in "sampling (ESS 90 of 400)". A change
    of detail does not begin a new stage.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._display: _Bar | _Lines | None = None
        self._stage, self._share, self._n_counted, self._n_expected = "", 0.0, 0, 0
        self._best_shares: dict[str, float] = {}

    def expect(self, stage: str, n_iterations: int) -> None:
        """From here on, the share is that of these iterations, unless the stage is `reach`ed."""
        with self._lock:
            reached = self._best_shares.get(_name(stage))
            self._n_counted, self._n_expected = 0, n_iterations if reached is None else 0
            self._show(stage, reached or 0.0)

    def count(self, n_iterations: int) -> None:
        with self._lock:
            if self._display is not None:
                self._n_counted += n_iterations
                share = self._n_counted / self._n_expected if self._n_expected else self._share
                self._show(self._stage, share)

    def reach(self, stage: str, share: float) -> None:
        """Estimates of the way to convergence are noisy, so a stage shows its best so far."""
        with self._lock:
            best = max(self._best_shares.get(_name(stage), 0.0), share)  # NaN is never larger
            self._best_shares[_name(stage)], self._n_expected = best, 0
            self._show(stage, best)

    def close(self) -> None:
        with self._lock:
            if self._display is not None:
                self._display.close()
            self._display, self._best_shares = None, {}

    def _show(self, stage: str, share: float) -> None:
        self._stage, self._share = stage, min(share, 1.0)
        if self._display is None:
            is_terminal = getattr(sys.stderr, "isatty", lambda: False)()
            self._display = _Bar(stage) if is_terminal else _Lines()
        self._display.show(stage, self._share)


class _Bar:
    def __init__(self, stage: str) -> None:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"
        self._bar = tqdm(desc=stage, total=1.0, bar_format=layout, miniters=0, dynamic_ncols=True)

    def show(self, stage: str, share: float) -> None:
        is_new = _name(stage) != _name(self._bar.desc)
        self._bar.n = share
        self._bar.set_description_str(stage, refresh=is_new)
        self._bar.update(0)  # redraws, at most ten times a second

    def close(self) -> None:
        self._bar.close()


class _Lines:
    def __init__(self) -> None:
        self._began_and_due: dict[str, tuple[float, float]] = {}

    def show(self, stage: str, share: float) -> None:
        name, now = _name(stage), monotonic()
        if name not in self._began_and_due:
            self._began_and_due[name] = now, now + _QUIET_SECONDS
            print(stage, file=sys.stderr, flush=True)
        began, due = self._began_and_due[name]
        if now >= due:
            self._began_and_due[name] = began, now + (now - began)
            print(f"{stage}: {share:.0%} after {now - began:.0f} s", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Every line is complete already."""


def _name(stage: str) -> str:
    return stage.partition(" (")[0]
