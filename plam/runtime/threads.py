"""How many threads to use, a pool that runs them, and a limit that keeps BLAS from adding its own."""

import functools
import numbers
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from plam.exceptions import PlamError

Item = TypeVar("Item")
Result = TypeVar("Result")


def worker_count(n_jobs: int | None) -> int:
    """The number of workers meant by `n_jobs`: None or -1 is every core, -2 all but one, and so on."""
    if n_jobs is None:
        n_jobs = -1
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise PlamError(
            f"n_jobs={n_jobs!r} is not a number of workers. "
            "Give a positive integer, None or -1 for every core, or -2 for all but one."
        )
    if n_jobs > 0:
        return int(n_jobs)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, cores + 1 + int(n_jobs))


def ordered_map(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Generator[Result, None, None]:
    """`map` on `workers` threads, with few items queued, so that an error or Ctrl-C stops it promptly."""
    if workers == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(workers, thread_name_prefix="plam")
    queued: deque[Future[Result]] = deque()
    try:
        for item in items:
            queued.append(pool.submit(function, item))
            if len(queued) > 4 * workers:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@functools.cache
def _blas_libraries(scipy_is_loaded: bool) -> list[Any]:
    """The search takes milliseconds, so it is repeated only once scipy has brought in its own BLAS."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


_lock = threading.Lock()
_limits: list[int] = []
_original_threads: dict[str, int] = {}


def _apply_limits() -> None:
    for library in _blas_libraries("scipy.linalg" in sys.modules):
        current = library.num_threads
        wanted = min([_original_threads.setdefault(library.filepath, current), *_limits])
        if wanted != current:
            library.set_num_threads(wanted)
            # Recent threadpoolctl ignores every thread but the first to call it, until that one lets go.
            getattr(library, "clear_controlling_thread", lambda: None)()
    if not _limits:
        _original_threads.clear()


@contextmanager
def blas_limit(n_threads: int) -> Iterator[None]:
    """Keep BLAS to at most `n_threads` threads.

    The setting belongs to the whole process, so of several limits in force, nested or in different
    threads, the smallest holds, and the last to end restores what the first one found.
    """
    try:
        with _lock:
            _limits.append(n_threads)
            _apply_limits()
        yield
    finally:
        with _lock:
            _limits.remove(n_threads)
            _apply_limits()
