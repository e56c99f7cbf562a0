"""Hand a block of columns to the kernels, in either memory order and without needless copies."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided

from plam._typing import FloatArray
from plam.runtime.jit import kernel, subkernel

# A megabyte, which stays in the processor's second cache.
_TILE_VALUES = 1 << 17
_MOST_VALUES = 1 << 20
# BLAS copies the other factor of a product, which costs about as much as multiplying it by a dozen columns.
_PRODUCT_WIDTH = 128


def flat(block: FloatArray) -> tuple[FloatArray, int, int]:
    """The stretch of memory that a block spans, and the steps in it from row to row and column to column.

    One step is 1. Unlike the block the stretch is contiguous, which the compiler needs to vectorise, and
    always read-only, since numba compiles apart for writable arrays.
    """
    size = block.itemsize
    if min(block.strides) != size or max(block.strides) % size:
        block = block.copy()
    n, count = block.shape
    row_step, column_step = (stride // size for stride in block.strides)
    length = (n - 1) * row_step + (count - 1) * column_step + 1 if count else 0
    return as_strided(block, (length,), (size,), writeable=False), row_step, column_step


def affordable(width: int, n: int) -> int:
    """That many columns of n rows, or fewer if each thread would hold too much."""
    return min(width, max(_MOST_VALUES // n, 1))


def product_tiles(block: FloatArray, count: int) -> Iterator[FloatArray]:
    """`tiles` that are wide enough to be worth reading `count` other columns for their products."""
    return tiles(
        block, max(min(count, _PRODUCT_WIDTH, 4 * _MOST_VALUES // len(block)), affordable(8, len(block)))
    )


def tiles(block: FloatArray, least_width: int = 0, dtype: type = np.float64) -> Iterator[FloatArray]:
    """A few columns at a time, as the rows of an array that may be changed and is then used again."""
    n, count = block.shape
    values, row_step, column_step = flat(block)
    width = max(least_width or affordable(8, n), _TILE_VALUES // n // 8 * 8)
    scratch: FloatArray = np.empty((min(width, count), n), dtype)
    for start in range(0, max(count, 1), width):
        tile = scratch[: count - start]
        if row_step == 1 or block.dtype == np.int8:
            tile[:] = block[:, start : start + width].T
        else:
            _transpose(values[start * column_step :], row_step, tile)
        yield tile


@kernel
def _transpose(values: FloatArray, stride: int, turned: FloatArray) -> None:
    """Several times faster than numpy's, since eight rows at a time fill whole cache lines."""
    count, n = turned.shape
    whole = n - n % 8
    for i in range(0, whole, 8):
        for j in range(count):
            for row in range(8):
                turned[j, np.uintp(i + row)] = values[np.uintp((i + row) * stride + j)]
    for i in range(whole, n):
        for j in range(count):
            turned[j, i] = values[i * stride + j]


@subkernel
def row_at(rows: FloatArray, i: int, step: int) -> tuple[np.uintp, float, float, float]:
    """Where row i starts, and its three multipliers in `rows`. Past the end they are zero."""
    if i >= rows.shape[1]:
        return np.uintp(0), 0.0, 0.0, 0.0
    return np.uintp(i * step), rows[0, i], rows[1, i], rows[2, i]
