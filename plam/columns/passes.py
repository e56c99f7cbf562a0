"""Passes over a remote matrix, which several jobs can share so that each chunk is read once for them all."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from functools import partial, reduce
from queue import SimpleQueue
from typing import Any, NamedTuple, TypeVar

import numpy as np

from plam.columns.indexing import Selection, compact, narrow, positions_of
from plam.columns.sliced import Sliced
from plam.runtime.threads import with_one_blas_thread

Value = TypeVar("Value")


class Pass(NamedTuple):
    """`function(matrix, columns, *rest)` for each chunk of `array` whose (columns, *rest) are given.

    If only the results' sum is wanted, it `is_summed`, and Dask gives that in their place.
    """

    array: Any
    function: Callable[..., Any]
    arguments: dict[int, tuple[Any, ...]]
    is_summed: bool = False

    def run(self, **options: Any) -> Iterable[Any]:
        """The results, in the order of `arguments`."""
        if (job := _current.get()) is not None:
            return job.wait_for(self)
        if isinstance(self.array, Sliced):
            return self.array.run_on_chunks(self.function, self.arguments, **options)
        from plam.columns.cluster import run_on_chunks

        return run_on_chunks(*self, **options)


class _Job:
    """A function that pauses at each pass. It has a thread for that alone, and runs only when resumed."""

    def __init__(self, function: Callable[[], Any]) -> None:
        self._replies: SimpleQueue[list[Any] | None] = SimpleQueue()
        self._news: SimpleQueue[Pass | None] = SimpleQueue()
        self.request: Pass | None = None
        self.value: Any = None
        self._error: BaseException | None = None
        threading.Thread(target=self._work, args=(function,), name="plam", daemon=True).start()

    def resume(self, results: list[Any]) -> None:
        """Run until the next `request`, or to the end."""
        self._replies.put(results)
        self.request = self._news.get()
        if self._error is not None:
            raise self._error

    def cancel(self) -> None:
        self._replies.put(None)

    def wait_for(self, request: Pass) -> list[Any]:
        self._news.put(request)
        return self._reply()

    def _reply(self) -> list[Any]:
        if (results := self._replies.get()) is None:
            raise CancelledError
        return results

    def _work(self, function: Callable[[], Any]) -> None:
        _current.set(self)
        try:
            self._reply()
            self.value = with_one_blas_thread(function)
        except BaseException as error:  # raised again in the caller's thread
            self._error = error
        self._news.put(None)


_current: ContextVar[_Job | None] = ContextVar("job", default=None)


def sharing_passes(functions: Sequence[Callable[[], Value]], **options: Any) -> list[Value]:
    """Call each function. They take turns, and the passes that they ask for are made together."""
    jobs = [_Job(function) for function in functions]
    try:
        for job in jobs:
            job.resume([])
        while waiting := [(job, job.request) for job in jobs if job.request is not None]:
            alike = [(job, request) for job, request in waiting if request.array is waiting[0][1].array]
            answers = _run_together([request for _, request in alike], **options)
            for (job, _), results in zip(alike, answers, strict=True):
                job.resume(results)
        return [job.value for job in jobs]
    finally:
        for job in jobs:
            job.cancel()


def _run_together(passes: Sequence[Pass], **options: Any) -> list[list[Any]]:
    arguments = {}
    for chunk in sorted({chunk for each in passes for chunk in each.arguments}):
        asked = {place: each.arguments[chunk] for place, each in enumerate(passes) if chunk in each.arguments}
        union = reduce(
            np.union1d, (positions_of(columns) for columns, *_ in asked.values()), np.empty(0, np.intp)
        )
        calls = [
            (place, compact(union.searchsorted(positions_of(columns))), rest)
            for place, (columns, *rest) in asked.items()
        ]
        arguments[chunk] = compact(union), calls
    joint = Pass(passes[0].array, partial(_each_call, [each.function for each in passes]), arguments)
    found = dict(zip(arguments, joint.run(**options), strict=True))
    return [[found[chunk][place] for chunk in each.arguments] for place, each in enumerate(passes)]


def _each_call(
    functions: Sequence[Callable[..., Any]], matrix: Any, union: Selection, calls: Sequence[Any]
) -> dict[int, Any]:
    return {
        place: functions[place](matrix, narrow(union, positions_of(own)), *rest) for place, own, rest in calls
    }
