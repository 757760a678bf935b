"""Runs work on threads, with a progress bar and a prompt answer to Ctrl-C."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from joblib import effective_n_jobs
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

T = TypeVar("T")


class _CancelledError(Exception):
    """Unwinds a worker after Ctrl-C, or after another worker's error."""


class Workers:
    """Without an executor the work runs in the calling thread."""

    def __init__(self, executor: ThreadPoolExecutor | None = None, bar: tqdm | None = None) -> None:
        self._executor, self._bar = executor, bar
        self._cancelled, self._lock = threading.Event(), threading.Lock()

    def inline(self) -> "Workers":
        """For work that already runs on one of these threads: silent, and cancelled with them."""
        nested = Workers()
        nested._cancelled = self._cancelled
        return nested

    def checkpoint(self, n_done: int) -> None:
        if self._cancelled.is_set():
            raise _CancelledError
        if self._bar is not None and n_done:
            with self._lock:
                self._bar.update(n_done)

    def announce(self, stage: str, n_more: int = 0) -> None:
        if self._bar is not None:
            self._bar.total += n_more
            self._bar.set_description_str(stage)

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
    bar = tqdm(total=0, unit=" iterations") if verbose else None
    team = Workers(executor, bar)
    try:
        with _ONE_BLAS_THREAD:
            yield team
    finally:
        team._cancelled.set()
        executor.shutdown(cancel_futures=True)
        if bar is not None:
            bar.close()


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
