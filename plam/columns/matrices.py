"""The kinds of matrix that can be read, and how a block is cut from each."""

import sys
from typing import Any

import numpy as np

from plam._typing import FloatArray
from plam.columns.indexing import Selection, indexer
from plam.exceptions import PlamError


def is_sparse(matrix: Any) -> bool:
    """Whether this is a scipy sparse matrix or array. Whoever holds one has imported the module."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def is_dask(matrix: Any) -> bool:
    """Whether this is a Dask array."""
    return "dask.array" in sys.modules and isinstance(matrix, sys.modules["dask.array"].Array)


def accept(matrix: Any) -> Any:
    """The matrix as a plain ndarray, a Dask array or, since only that format cuts cheaply, sparse columns."""
    if not (is_sparse(matrix) or is_dask(matrix)):
        matrix = _unmasked(matrix)
    if matrix.ndim != 2:
        raise PlamError(
            f"The matrix has shape {matrix.shape}. Give one with two dimensions: rows and columns."
        )
    if matrix.dtype.kind not in "biuf":
        raise PlamError(f"The matrix holds {matrix.dtype}, not real numbers. Convert it with .astype(float).")
    if is_dask(matrix) and np.isnan(matrix.shape).any():
        raise PlamError("The Dask array's chunk sizes are unknown. Call its .compute_chunk_sizes() first.")
    return matrix.tocsc() if is_sparse(matrix) else matrix


def _unmasked(matrix: Any) -> np.ndarray:
    if np.any(getattr(matrix, "_mask", False)) and matrix.dtype.kind in "biuf":
        return np.where(matrix.mask, np.nan, matrix.data)
    return np.asarray(matrix)


def is_surely_finite(matrix: Any) -> bool:
    """Whether the type alone, or the stored entries of a sparse matrix, rule out NaN and infinity."""
    if matrix.dtype.kind != "f":
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        return is_sparse(matrix) and bool(np.isfinite(matrix.data.sum()))


def is_viewable(matrix: Any) -> bool:
    """Whether a kernel can read slices of the matrix where they lie: native floats, with one unit stride."""
    return (
        isinstance(matrix, np.ndarray)
        and matrix.dtype in (np.float64, np.float32)
        and matrix.flags.aligned
        and matrix.itemsize in matrix.strides
        and min(matrix.strides) > 0
    )


def cut(matrix: Any, rows: Selection, columns: Selection) -> FloatArray:
    """Those rows and columns of a dense or sparse matrix, as float32 if it is that and else as float64."""
    block = matrix[:, indexer(columns)]
    if is_sparse(block):
        block = block.toarray(order="F")
    if isinstance(rows, range) or not block.flags.f_contiguous:
        block = block[indexer(rows)]
    else:  # gathering within each column is several times faster, and keeps the layout
        block = block.T.take(rows, axis=1).T
    return block if is_viewable(block) else block.astype(np.float32 if block.dtype == "f4" else np.float64)
