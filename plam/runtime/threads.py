"""How many threads to use, a pool that runs them, and a limit that keeps BLAS from adding its own."""

import functools
import numbers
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


def checked_n_jobs(n_jobs: int | None) -> int:
    """`n_jobs` as joblib would take it."""
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0
    ):
        raise PlamError(
            f"n_jobs={n_jobs!r} is not a number of workers. "
            "Give a positive integer, None or -1 for every core, or -2 for all but one."
        )
    return -1 if n_jobs is None else int(n_jobs)


def worker_count(n_jobs: int | None) -> int:
    """The number of workers meant by `n_jobs`: None or -1 is every core, -2 all but one, and so on."""
    if (n_jobs := checked_n_jobs(n_jobs)) > 0:
        return n_jobs
    import joblib  # its count allows for a container's quota

    return max(1, joblib.cpu_count() + 1 + n_jobs)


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
            queued.append(pool.submit(with_one_blas_thread, function, item))
            if len(queued) > 2 * workers:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def with_one_blas_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, for a new thread or process, which may not have inherited a `blas_limit`."""
    with blas_limit(1):
        return function(*arguments)


class _Library:
    """A BLAS. Its limit is one for the process, but under OpenMP or MKL one for each thread."""

    def __init__(self, controller: Any) -> None:
        self._controller = controller
        self._is_by_thread = (
            controller.internal_api == "mkl" or getattr(controller, "threading_layer", "") == "openmp"
        )
        # By the thread that they hold for, or by None: the setting that was found, and the limits in force.
        self._limits: dict[int | None, list[int]] = {}
        self._original = 1

    def add(self, limit: int) -> None:
        scope, current = self._scope(), self._controller.num_threads
        if not self._limits:
            self._original = current
        self._limits.setdefault(scope, [current]).append(limit)
        self._set(min(self._limits[scope]))

    def remove(self, limit: int) -> None:
        limits = self._limits[scope := self._scope()]
        del limits[limits.index(limit, 1)]
        if len(limits) == 1:
            del self._limits[scope]
        # Some releases of threadpoolctl set MKL's limit for the process, so the last to leave restores it.
        self._set(min(limits) if self._limits else self._original)

    def _scope(self) -> int | None:
        return threading.get_ident() if self._is_by_thread else None

    def _set(self, count: int) -> None:
        if count != self._controller.num_threads:
            self._controller.set_num_threads(count)
            # Recent threadpoolctl ignores every thread but the first to call it, until that one lets go.
            getattr(self._controller, "clear_controlling_thread", lambda: None)()


_lock = threading.Lock()
_known: dict[str, _Library] = {}


@functools.cache
def _blas_libraries(scipy_is_loaded: bool) -> list[_Library]:
    """The search takes milliseconds, so it is repeated only once scipy has brought in its own BLAS."""
    controllers = ThreadpoolController().select(user_api="blas").lib_controllers
    return [_known.setdefault(controller.filepath, _Library(controller)) for controller in controllers]


@contextmanager
def blas_limit(n_threads: int) -> Iterator[None]:
    """Keep BLAS to at most `n_threads` threads, for this thread at least.

    Of several limits in force, nested or in different threads, the smallest holds, and the last to end
    restores what the first one found.
    """
    with _lock:
        libraries = _blas_libraries("scipy.linalg" in sys.modules)
        for library in libraries:
            library.add(n_threads)
    try:
        yield
    finally:
        with _lock:
            for library in libraries:
                library.remove(n_threads)
