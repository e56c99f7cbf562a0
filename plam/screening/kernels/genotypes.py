"""The marginal fit of columns that hold only 0, 1 and 2. Splines fit each value's mean."""

import numpy as np

from plam._typing import FloatArray
from plam.runtime.jit import kernel, subkernel
from plam.screening.kernels.tiling import flat, row_at

_Sums = tuple[float, float, float, float, float, float]
_NOTHING = (0.0,) * 6
# Columns whose sums are kept at a time: a constant, so that the compiler knows they do not overlap.
_LANES = 512


def as_genotypes(block: FloatArray) -> np.ndarray | None:
    """The block as bytes, if it holds only 0, 1 and 2."""
    if not block.size or not all(value in (0, 1, 2) for value in block[0, :8].tolist()):
        return None
    with np.errstate(invalid="ignore"):
        counts = block.astype(np.int8, copy=False)
    return (
        counts if counts.view(np.uint8).max() <= 2 and (counts is block or (counts == block).all()) else None
    )


def genotype_products(counts: np.ndarray, rows: FloatArray) -> FloatArray:
    """As `power_products`."""
    linear, square = _power_sums(*flat(counts), counts.shape[1], rows)
    ones, twos = 2 * linear - square, (square - linear) / 2
    weights, first, second = np.stack((rows.sum(axis=1)[:, None] - ones - twos, ones, twos), axis=1)
    # A value that is absent leaves only rounding, far below any row's weight.
    is_present = weights > max(rows[0].min() / 2, 1e-12)
    products = np.sum(first * second / np.where(is_present, weights, np.inf), axis=0)
    return np.where(is_present.sum(axis=0) > 1, products, 0.0)


@subkernel
def _added(t: _Sums, x: float, w: float, f: float, s: float) -> _Sums:
    xx = x * x
    return t[0] + w * x, t[1] + f * x, t[2] + s * x, t[3] + w * xx, t[4] + f * xx, t[5] + s * xx


@kernel
def _power_sums(
    values: np.ndarray, row_step: int, column_step: int, count: int, rows: FloatArray
) -> FloatArray:
    """Shape (2, 3, columns): the products of x, and of x², with the three `rows`."""
    n, found, sums = rows.shape[1], np.empty((6, count)), np.empty(6 * _LANES)
    for start in range(0, count, _LANES):
        lanes = min(_LANES, count - start)
        for j in range(6 * _LANES):
            sums[j] = 0.0
        for j in range(lanes if row_step == 1 else 0):
            t, first = _NOTHING, np.uintp((start + j) * column_step)
            for i in range(n):
                t = _added(t, float(values[first + np.uintp(i)]), rows[0, i], rows[1, i], rows[2, i])
            for m in range(6):
                sums[j + m * _LANES] = t[m]
        for i in range(0, 0 if row_step == 1 else n, 4):
            # Four rows share one load and store of the sums.
            r0, w0, f0, s0 = row_at(rows, i, row_step)
            r1, w1, f1, s1 = row_at(rows, i + 1, row_step)
            r2, w2, f2, s2 = row_at(rows, i + 2, row_step)
            r3, w3, f3, s3 = row_at(rows, i + 3, row_step)
            for j in range(lanes):
                lane = np.uintp(start + j)
                t = _added(_NOTHING, float(values[r0 + lane]), w0, f0, s0)
                t = _added(t, float(values[r1 + lane]), w1, f1, s1)
                t = _added(t, float(values[r2 + lane]), w2, f2, s2)
                t = _added(t, float(values[r3 + lane]), w3, f3, s3)
                for m in range(6):
                    sums[j + m * _LANES] += t[m]
        for m in range(6):
            for j in range(lanes):
                found[m, start + j] = sums[j + m * _LANES]
    return found.reshape(2, 3, count)
