"""Runs work on threads, with a progress bar and a prompt answer to Ctrl-C."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController

from .progress import Progress

T = TypeVar("T")


class _CancelledError(Exception):
    """Unwinds a worker after Ctrl-C, or after another worker's error."""


class Workers:
    """Without an executor the work runs in the calling thread."""

    def __init__(self, executor: ThreadPoolExecutor | None = None, verbose: bool = False) -> None:
        self._executor, self._verbose = executor, verbose
        self._cancelled, self._progress = threading.Event(), Progress()

    def inline(self) -> "Workers":
        """For work that already runs on these threads, and stops with them.

        Its iterations count towards the current stage, but it names no stages of its own.
        """
        nested = Workers()
        nested._cancelled, nested._progress = self._cancelled, self._progress
        return nested

    def checkpoint(self, n_done: int) -> None:
        """Count the iterations done since the last call, and stop here if the work is cancelled."""
        if self._cancelled.is_set():
            raise _CancelledError
        self._progress.count(n_done)

    def announce(self, stage: str, n_more: int) -> None:
        """Begin a stage, or a round of one, that lasts a known number of iterations."""
        if self._verbose:
            self._progress.expect(stage, n_more)

    def progress(self, stage: str, share: float) -> None:
        """From any thread, report the share of the way to convergence that a stage has come."""
        if self._verbose:
            self._progress.reach(stage, share)

    def close_bar(self) -> None:
        """End the bar's line, so that a warning can start on its own."""
        self._progress.close()

    def map(self, function: Callable[..., T], items: Iterable[Any]) -> list[T]:
        if self._executor is None:
            return [function(item) for item in items]
        futures = [self._executor.submit(function, item) for item in items]
        pending = set(futures)
        while pending:
            # A timeout, since an endless wait ignores Ctrl-C on some platforms.
            done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]


@contextmanager
def workers(n_jobs: int | None, verbose: bool = False) -> Iterator[Workers]:
    executor = ThreadPoolExecutor(effective_n_jobs(n_jobs))
    team = Workers(executor, verbose)
    try:
        with _ONE_BLAS_THREAD:
            yield team
    finally:
        team._cancelled.set()
        executor.shutdown(cancel_futures=True)
        team.close_bar()


class _OneBlasThread:
    """BLAS rounds differently on more threads, and a chain amplifies that.

    The limit is process-wide, so it is counted: fits on several threads may overlap.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _controller().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_controller = cache(ThreadpoolController)
_ONE_BLAS_THREAD = _OneBlasThread()
