"""The kinds of matrix that can be read, and how a block is cut from each."""

import sys
from typing import Any

import numpy as np

from plam._typing import FloatArray
from plam.columns.indexing import Selection, indexer, shifted
from plam.exceptions import PlamError


def is_sparse(matrix: Any) -> bool:
    """Whether this is a scipy sparse matrix or array. Whoever holds one has imported the module."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def is_dask(matrix: Any) -> bool:
    """Whether this is a Dask array."""
    return "dask.array" in sys.modules and isinstance(matrix, sys.modules["dask.array"].Array)


def is_sliced(matrix: Any) -> bool:
    """Whether this is some other two-dimensional array of numbers, which is then read only by slices."""
    return (
        not (isinstance(matrix, np.ndarray) or is_sparse(matrix) or is_dask(matrix))
        and isinstance(getattr(matrix, "dtype", None), np.dtype)
        and matrix.dtype.kind in "biuf"
        and len(getattr(matrix, "shape", ())) == 2
        and hasattr(matrix, "__getitem__")
    )


def accept(matrix: Any) -> Any:
    """The matrix as it can be cut: a plain ndarray, sparse columns, a Dask array or one that `is_sliced`."""
    if not (is_sparse(matrix) or is_dask(matrix) or is_sliced(matrix)):
        matrix = _unmasked(matrix)
    if len(matrix.shape) != 2:
        raise PlamError(
            f"The matrix has shape {matrix.shape}. Give one with two dimensions: rows and columns."
        )
    if matrix.dtype.kind not in "biuf":
        raise PlamError(f"The matrix holds {matrix.dtype}, not real numbers. Convert it with .astype(float).")
    if is_dask(matrix) and np.isnan(matrix.shape).any():
        raise PlamError("The Dask array's chunk sizes are unknown. Call its .compute_chunk_sizes() first.")
    return matrix.tocsc() if is_sparse(matrix) else matrix


def as_dense(block: Any) -> np.ndarray:
    """A block of a dense or sparse matrix as an ndarray."""
    return block.toarray() if is_sparse(block) else block


def _unmasked(matrix: Any) -> np.ndarray:
    if np.any(getattr(matrix, "_mask", False)) and matrix.dtype.kind in "biuf":
        return np.where(matrix.mask, np.nan, matrix.data)
    return np.asarray(matrix)


def is_surely_finite(matrix: Any) -> bool:
    """Whether the type alone, or the stored entries of a sparse matrix, rule out NaN and infinity."""
    if matrix.dtype.kind != "f":
        return isinstance(matrix, np.ndarray) or is_sparse(matrix)  # the others' chunks may be masked
    with np.errstate(over="ignore", invalid="ignore"):
        return is_sparse(matrix) and bool(np.isfinite(matrix.data.sum()))


def is_viewable(matrix: Any) -> bool:
    """Whether a kernel can read slices of it where they lie: floats or bytes, with one unit stride."""
    return (
        isinstance(matrix, np.ndarray)
        and matrix.dtype in (np.float64, np.float32, np.int8)
        and matrix.flags.aligned
        and matrix.itemsize in matrix.strides
        and min(matrix.strides) > 0
    )


def cut(matrix: Any, rows: Selection, columns: Selection) -> FloatArray:
    """Those rows and columns of a dense or sparse matrix, as float64 unless it is float32 or int8."""
    if isinstance(matrix, np.ndarray) and 0 < 2 * len(rows) < len(matrix):  # lest whole columns be copied
        first, last = (rows[0], rows[-1]) if isinstance(rows, range) else (int(rows.min()), int(rows.max()))
        matrix, rows = matrix[first : last + 1], shifted(rows, -first)
    block = matrix[:, indexer(columns)]
    if is_sparse(block):
        block = block.toarray(order="F")
    if isinstance(rows, range) or not block.flags.f_contiguous:
        block = block[indexer(rows)]
    else:  # gathering within each column is several times faster, and keeps the layout
        block = block.T.take(rows, axis=1).T
    return block if is_viewable(block) else block.astype(_block_type(block))


def _block_type(block: np.ndarray) -> type:
    if block.dtype == "f4":
        return np.float32
    is_small = block.dtype.kind in "biu" and block.size and block.min() >= -128 and block.max() <= 127
    return np.int8 if is_small else np.float64
