"""Run one job on many parts of a design: in this process, on threads, or wherever joblib sends it."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from plam.design import Design
from plam.fitting.options import check_running
from plam.formula.environment import whole_or_not_at_all
from plam.runtime import regimes
from plam.runtime.progress import track
from plam.runtime.threads import blas_limit, ordered_map, worker_count

Part = TypeVar("Part")
Result = TypeVar("Result")
Job = Callable[[Design, Part], Result]

# What new processes take to import the package and load its kernels.
_START_SECONDS = 3.0


def repeat(
    job: Job[Part, Result],
    design: Design,
    parts: Sequence[Part],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
) -> list[Result]:
    """`job(design, part)` for each part, in order. The job must be picklable, and draw nothing at random."""
    check_running(n_jobs, progress)
    results = _results(job, design, parts, n_jobs)
    # One BLAS thread everywhere also means the same rounding, whatever the number of workers.
    with blas_limit(1):
        return list(track(results, total=len(parts), description=description, show=progress))


def _results(
    job: Job[Part, Result], design: Design, parts: Sequence[Part], n_jobs: int | None
) -> Iterator[Result]:
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    done = 0
    if n_jobs is None and configured is None and isinstance(backend, joblib.parallel.LokyBackend):
        # Nobody has said how to run, so work here for as long as workers would cost more than they save.
        n_jobs, fastest = worker_count(None), math.inf
        while done < len(parts):
            started = time.perf_counter()
            result = job(design, parts[done])
            fastest, done = min(fastest, time.perf_counter() - started), done + 1
            yield result
            left = len(parts) - done
            if fastest * (left - math.ceil(left / n_jobs)) > _START_SECONDS:
                break
    rest = [parts[number] for number in range(done, len(parts))]
    workers = min(joblib.effective_n_jobs(n_jobs), len(rest))
    if workers <= 1:
        yield from (job(design, part) for part in rest)
    elif getattr(backend, "uses_threads", False) or (parcel := _pack(job, design)) is None:
        yield from ordered_map(partial(job, design), rest, min(workers, worker_count(None)))
    else:
        # Some backends give their results only all at once.
        streams = getattr(backend, "supports_return_generator", False)
        processes = joblib.Parallel(workers, return_as="generator" if streams else "list")
        yield from processes(joblib.delayed(_unpack_and_run)(part, *parcel) for part in rest)


def _pack(job: Job[Part, Result], design: Design) -> list[np.ndarray] | None:
    """The job and the design, pickled once; None if they should stay in this process.

    joblib sends a large array to its workers only once, as a memory map or by Dask's scatter, provided that
    it is an argument of its own. So the pickle and the buffers of its arrays travel as arrays of bytes.
    """
    wide = design.candidates.numeric
    if wide.is_remote or math.prod(wide.shape) > regimes.COPIED_VALUES:
        return None
    buffers: list[pickle.PickleBuffer] = []
    try:
        with whole_or_not_at_all():
            head = pickle.dumps((job, design), protocol=5, buffer_callback=buffers.append)
    except Exception:  # the caller's functions and labels can fail to pickle in any way
        return None
    return [
        np.frombuffer(piece, np.uint8) for piece in (memoryview(head), *map(pickle.PickleBuffer.raw, buffers))
    ]


def _unpack_and_run(part: Any, head: Any, *buffers: Any) -> Any:
    job, design = pickle.loads(head, buffers=buffers)
    with blas_limit(1):
        return job(design, part)
