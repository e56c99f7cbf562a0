"""Matrices on disk that are read by slices, such as zarr's, h5py's and PLINK's."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from plam._typing import IntArray
from plam.columns.bed import BedMatrix
from plam.columns.blocks import WIDTH_STEP, wide
from plam.columns.indexing import Selection, compact, indexer, positions_of
from plam.columns.matrices import accept, as_dense, is_dask, is_sparse
from plam.exceptions import reading
from plam.runtime.progress import track
from plam.runtime.threads import ordered_map, worker_count

# Values in one read, unless a wide block has more: enough that a library's overhead vanishes.
_READ_SIZE = 2**22
# A stored chunk is unpacked whole for any part of it, so reads follow the chunks up to this many values.
_LARGEST_READ = 2**26
# Columns up to this far apart are read together.
_NEAR = 16
_STAYS_OPEN = "Its file must be whole, and stay open and in place while the results read it."


class _Rows:
    """Chosen rows of a matrix on disk."""

    ndim = 2

    def __init__(self, matrix: Any, rows: IntArray) -> None:
        self._matrix, self._rows = matrix, rows
        self.shape, self.dtype = (len(rows), matrix.shape[1]), matrix.dtype
        self.chunks = (len(rows), _stored_width(matrix))

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        # Whole columns are read, and may be far taller than these rows.
        start, stop, _ = index[1].indices(self.shape[1])
        step, rows = _read_width(self._matrix), self._rows[index[0]]
        strips = (self._matrix[:, j : min(j + step, stop)] for j in range(start, max(stop, start + 1), step))
        return np.hstack([as_dense(accept(strip)[rows]) for strip in strips])


def at_rows(matrix: Any, rows: IntArray) -> Any:
    """These rows of any matrix. One in memory is copied unless they are adjacent, and the others stay put."""
    if isinstance(matrix, BedMatrix):
        return replace(matrix, people=rows)
    if is_sparse(matrix):
        return matrix[rows]
    if is_dask(matrix):
        from plam.columns.cluster import side_by_side

        return side_by_side([matrix])[rows]
    if isinstance(matrix, np.ndarray) and (isinstance(compact(rows), range) or not _is_mapped(matrix)):
        return matrix[indexer(compact(rows))]
    return _Rows(matrix, rows)


def _is_mapped(array: Any) -> bool:
    return isinstance(array, np.memmap) or (isinstance(array, np.ndarray) and _is_mapped(array.base))


class Sliced:
    """Matrices side by side, cut into chunks of whole columns that are each worth a read.

    Attributes
    ----------
    edges
        Chunk i holds the columns from `edges[i]` to `edges[i + 1]`.
    """

    def __init__(self, matrices: Sequence[Any]) -> None:
        self.shape = (matrices[0].shape[0], sum(matrix.shape[1] for matrix in matrices))
        self.dtype = np.result_type(*(matrix.dtype for matrix in matrices))
        self._chunks, widths = [], [0]
        for matrix in matrices:
            step, width = _read_width(matrix), matrix.shape[1]
            self._chunks += [(matrix, start) for start in range(0, width, step)]
            widths += [min(step, width - start) for start in range(0, width, step)]
        self.edges = np.cumsum(widths)

    def run_on_chunks(
        self,
        function: Callable[..., Any],
        arguments: dict[int, tuple[Any, ...]],
        *,
        n_jobs: int | None = None,
        progress: bool | None = False,
        description: str = "",
    ) -> Iterator[Any]:
        """`function(matrix, columns, *rest)` on threads, for each chunk whose (columns, *rest) are given."""

        def run(chunk: int) -> Any:
            columns, *rest = arguments[chunk]
            with reading("The matrix", _STAYS_OPEN):
                held = self._read(chunk, columns)
            return function(*held, *rest)

        workers = max(min(worker_count(n_jobs), len(arguments)), 1)
        with closing(ordered_map(run, arguments, workers)) as results:
            yield from track(results, total=len(arguments), description=description, show=progress)

    def _read(self, chunk: int, columns: Selection) -> tuple[Any, Selection]:
        """A matrix in memory that holds these columns of a chunk, and where they are in it."""
        matrix, first = self._chunks[chunk]
        if isinstance(columns, range):
            return matrix[:, first + columns.start : first + columns.stop], range(len(columns))
        wanted = np.unique(columns)
        cuts = [0, *(np.flatnonzero(np.diff(wanted) > max(_NEAR, _stored_width(matrix))) + 1), len(wanted)]
        spans = [range(wanted[start], wanted[stop - 1] + 1) for start, stop in itertools.pairwise(cuts)]
        dense = [as_dense(accept(matrix[:, first + span.start : first + span.stop])) for span in spans]
        held = np.concatenate([positions_of(span) for span in spans])
        return dense[0] if len(dense) == 1 else np.hstack(dense), held.searchsorted(columns)


def _read_width(matrix: Any) -> int:
    n, stored = max(matrix.shape[0], 1), _stored_width(matrix)
    if n * stored > _LARGEST_READ:
        return max(_LARGEST_READ // n, 1)
    return max(max(_READ_SIZE // n, wide(n) // WIDTH_STEP * WIDTH_STEP) // stored, 1) * stored


def _stored_width(matrix: Any) -> int:
    chunks = getattr(matrix, "chunks", None)
    return int(chunks[1]) if isinstance(chunks, tuple) and isinstance(chunks[1], int | np.integer) else 1
