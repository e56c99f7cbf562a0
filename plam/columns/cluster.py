"""Work on a Dask array where its chunks are. Imported only once such an array has been given."""

import functools
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.delayed import delayed

from plam.columns.matrices import accept, as_dense, is_dask, is_sparse
from plam.exceptions import PlamError, reading
from plam.runtime import progress as bars
from plam.runtime import regimes
from plam.runtime.threads import worker_count

# The results that one task adds up. It holds them all.
_ADDED = 4


def side_by_side(matrices: Sequence[Any]) -> Any:
    """One Dask array whose chunks hold whole columns, from matrices of which at least one is a Dask array."""
    parts = [_with_whole_columns(matrix) if is_dask(matrix) else _as_dask(matrix) for matrix in matrices]
    return da.concatenate(parts, axis=1)


def with_known_chunks(array: Any) -> Any:
    """The array or, if its chunks are of unknown size, one that has measured them. That takes a pass."""
    with reading("The Dask array", errors=OSError):
        return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def gathered(array: Any) -> Any:
    """A small array in memory, since a fit would compute its chunks many times. A cluster's stays there."""
    if not 0 < array.nbytes <= regimes.COMPUTED_BYTES or _client_of([array]) is not None:
        return array
    with reading("The Dask array", errors=OSError):
        chunks = dask.compute(*_with_whole_columns(array).to_delayed()[0])
    return np.hstack([as_dense(accept(chunk)) for chunk in chunks])


def _with_whole_columns(array: Any) -> Any:
    if array.numblocks[0] == 1:
        return array
    # Chunks are only ever narrowed: Dask's "auto" would also widen them, and leave the workers few to share.
    width = dask.utils.parse_bytes(dask.config.get("array.chunk-size")) // max(
        array.shape[0] * array.itemsize, 1
    )
    return array.rechunk({0: -1} if array.chunksize[1] <= width else {0: -1, 1: max(width, 1)})


def _as_dask(matrix: Any) -> Any:
    # name=False spares a pass to hash the contents.
    array = da.from_array(matrix, chunks=(-1, "auto"), name=False, asarray=False)
    if is_sparse(matrix):
        return array.map_blocks(type(matrix).toarray, meta=np.empty((0, 0), matrix.dtype))
    return array


def run_on_chunks(
    array: Any,
    function: Callable[..., Any],
    arguments: dict[int, tuple[Any, ...]],
    is_summed: bool = False,
    *,
    n_jobs: int | None = None,
    progress: bool | None = False,
    description: str = "",
) -> Sequence[Any]:
    """`function(chunk, *arguments[i])` for each column chunk i that is named, on the active scheduler.

    If it `is_summed`, the workers add the results up, so that only one reaches the client. `n_jobs` limits
    a local scheduler; a cluster has the workers that it was started with.
    """
    chunks = array.to_delayed()[0]
    # As a value of the graph, the function and what it carries are stored once, not in every task.
    shared = delayed(functools.partial(_identity, function))()
    tasks = [delayed(_call)(shared, chunks[i], *extra) for i, extra in arguments.items()]
    keys = {task.key for task in tasks}
    while is_summed and len(tasks) > 1:
        tasks = [delayed(sum)(tasks[start : start + _ADDED]) for start in range(0, len(tasks), _ADDED)]
    client = _client_of(tasks)
    options: dict[str, Any] = {} if n_jobs is None else {"num_workers": worker_count(n_jobs)}
    with (
        reading("The Dask array", errors=OSError),
        bars.counter(
            total=len(keys if client is None else tasks), description=description, show=progress
        ) as step,
    ):
        if client is not None:
            return _gather(client, tasks, step)

        def after_task(key: Any, *state: Any) -> None:
            if key in keys:
                step()

        if bars.may_show(progress):  # otherwise leave the user's own callbacks in force
            options["callbacks"] = [(None, None, None, after_task, None)]
        return dask.compute(*tasks, **options)


def _client_of(tasks: list[Any]) -> Any:
    """The distributed Client that would run the tasks, if this thread may wait for it."""
    distributed = sys.modules.get("distributed")
    client = getattr(get_scheduler(collections=tasks), "__self__", None)
    if distributed is None or not isinstance(client, distributed.Client):
        return None
    try:
        distributed.get_worker()
    except ValueError:
        return client
    # A task that waits must give up its worker's thread or it may wait for ever, and `dask.compute` does so.
    return None


def _gather(client: Any, tasks: list[Any], step: Callable[[], None]) -> Sequence[Any]:
    from distributed import KilledWorker, as_completed

    # A pass carries some vectors as long as the rows, once. Dask's advice on large graphs does not apply.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GB"}):
        futures = client.compute(tasks)
    results = {}
    try:
        # With with_results=True, a cancellation would be handed over as if it were the result.
        for future in as_completed(futures, loop=client.loop):
            results[future.key] = future.result()
            step()
    except (CancelledError, KilledWorker) as error:
        raise PlamError(
            f"Dask could not compute a chunk of the array ({type(error).__name__}: {error}). A worker may "
            "have died with data that cannot be made again. Build the array anew, and try again."
        ) from error
    finally:  # after Ctrl-C the traceback keeps the futures alive, and the cluster would work on
        client.cancel(futures)
    return [results[future.key] for future in futures]


def _identity(value: Any) -> Any:
    return value


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)
