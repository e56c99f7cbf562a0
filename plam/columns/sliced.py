"""Matrices on disk that are read by slices, such as zarr's, h5py's and PLINK's."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from plam.columns.indexing import Selection, positions_of
from plam.columns.matrices import accept, is_sparse
from plam.runtime.progress import track
from plam.runtime.threads import ordered_map, worker_count

# Values in one read: enough that a library's overhead vanishes, and no more than 32 MB as float64.
_READ_SIZE = 2**22
# A stored chunk is unpacked whole for any part of it, so reads follow the chunks up to this many values.
_LARGEST_READ = 2**26
# Columns up to this far apart are read together.
_NEAR = 16
# What bed-reader gives for a missing genotype among 8-bit integers.
_MISSING = -127


class BedMatrix:
    """The genotypes of bed-reader's `open_bed`, as counts of an allele with NaN for a gap."""

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, bed: Any) -> None:
        self._bed, self.shape = bed, tuple(bed.shape)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        columns = np.arange(*index[1].indices(self.shape[1]))
        counts = self._bed.read((index[0], columns), dtype="int8", order="F", num_threads=1)
        if counts.min(initial=0) != _MISSING:
            return counts
        values = counts.astype(np.float32)
        np.copyto(values, np.nan, where=counts == _MISSING)
        return values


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
            step, width = self._step(matrix), matrix.shape[1]
            self._chunks += [(matrix, start) for start in range(0, width, step)]
            widths += [min(step, width - start) for start in range(0, width, step)]
        self.edges = np.cumsum(widths)

    def _step(self, matrix: Any) -> int:
        n, stored = max(self.shape[0], 1), _stored_width(matrix)
        if n * stored > _LARGEST_READ:
            return max(_LARGEST_READ // n, 1)
        return max(_READ_SIZE // (n * stored), 1) * stored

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
            return function(*self._read(chunk, columns), *rest)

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
        parts = [accept(matrix[:, first + span.start : first + span.stop]) for span in spans]
        held = np.concatenate([positions_of(span) for span in spans])
        dense = [part.toarray() if is_sparse(part) else part for part in parts]
        return dense[0] if len(dense) == 1 else np.hstack(dense), held.searchsorted(columns)


def _stored_width(matrix: Any) -> int:
    chunks = getattr(matrix, "chunks", None)
    return int(chunks[1]) if isinstance(chunks, tuple) and isinstance(chunks[1], int | np.integer) else 1
