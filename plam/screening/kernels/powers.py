"""The quick marginal spline fit: sums of powers, in one pass over memory for each knot.

The basis is 1, x, x², x³ and one truncated cube for each knot, pointing away from the middle. That is
cheap and, for skewed or tied columns, ill-conditioned. Those come back as NaN, for `bernstein` to do.
"""

import numpy as np

from plam._typing import FloatArray
from plam.runtime.instructions import prefetch
from plam.runtime.jit import kernel, subkernel
from plam.screening.kernels.tiling import flat, row_at

_Sums = tuple[float, ...]
_Limits = tuple[float, float] | None
_NOTHING = (0.0,) * 12

# Columns whose sums are kept at a time: a constant, so that the compiler knows they do not overlap.
_LANES = 224
# A row's share of the lanes is too short for the processor to foresee, so it is asked for this far ahead.
_ROWS_AHEAD = 8
# Where every pivot keeps this share of its function's sum of squares, nine digits or more are right.
_WELL_CONDITIONED = 1e-4


def power_products(block: FloatArray, origins: FloatArray, rows: FloatArray) -> FloatArray:
    """For each column, ⟨P·first, second⟩, where P projects on its cubic splines; NaN where that is inexact.

    Parameters
    ----------
    origins
        Shape (1 + knots, columns): a value near each column's middle, then its knots.
    rows
        Shape (3, rows): the weights, which sum to 1, then their products with a centred `first` and `second`.
    """
    return _products(*flat(block), origins, rows)


@kernel
def _products(
    values: FloatArray, row_step: int, column_step: int, origins: FloatArray, rows: FloatArray
) -> FloatArray:
    passes, count = origins.shape
    products = np.empty(count)
    sums = np.empty((passes, 12 * _LANES))
    system = np.empty((passes + 5, passes + 2, _LANES))
    for start in range(0, count, _LANES):
        lanes, part = min(_LANES, count - start), values[start * column_step :]
        _sum(part, row_step, column_step, origins[0, start : start + lanes], None, rows, sums[0])
        for m in range(1, passes):
            limits = (-np.inf, 0.0) if _points_down(m, passes) else (0.0, np.inf)
            _sum(part, row_step, column_step, origins[m, start : start + lanes], limits, rows, sums[m])
        _assemble(sums.reshape(passes, 12, _LANES), origins, start, lanes, rows[2].sum(), system)
        _eliminate(system, products[start : start + lanes])
    return products


@subkernel
def _points_down(m: int, passes: int) -> bool:
    return 0 < 2 * m < passes


@subkernel
def _plus(t: _Sums, z: float, limits: _Limits, w: float, f: float, s: float) -> _Sums:
    """Add one row to Σw·z¹⁻⁶, Σfirst·z¹⁻³ and Σsecond·z¹⁻³. A truncated cube needs none below the third."""
    if limits is not None:
        z = min(max(z, limits[0]), limits[1])
    z2 = z * z
    z3 = z2 * z
    w3 = w * z3
    if limits is None:
        low = (t[0] + w * z, t[1] + w * z2, t[6] + f * z, t[7] + f * z2, t[9] + s * z, t[10] + s * z2)
    else:
        low = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    return (
        *(low[0], low[1], t[2] + w3, t[3] + w3 * z, t[4] + w3 * z2, t[5] + w3 * z3),
        *(low[2], low[3], t[8] + f * z3, low[4], low[5], t[11] + s * z3),
    )


@subkernel
def _sum(
    values: FloatArray,
    row_step: int,
    column_step: int,
    origin: FloatArray,
    limits: _Limits,
    rows: FloatArray,
    sums: FloatArray,
) -> None:
    """Each column's sums of z = x − origin, cut off at `limits`, stored `_LANES` apart.

    The inner loop runs along whichever of rows and columns is contiguous.
    """
    n = rows.shape[1]
    if row_step == 1:
        for j in range(len(origin)):
            t, top, centre = _NOTHING, np.uintp(j * column_step), origin[j]
            for i in range(n):
                t = _plus(t, values[top + np.uintp(i)] - centre, limits, rows[0, i], rows[1, i], rows[2, i])
            for m in range(12):
                sums[j + m * _LANES] = t[m]
        return
    for j in range(len(sums)):
        sums[j] = 0.0
    for i in range(0, n, 4):
        # Four rows share one load and store of the sums.
        r0, w0, f0, s0 = row_at(rows, i, row_step)
        r1, w1, f1, s1 = row_at(rows, i + 1, row_step)
        r2, w2, f2, s2 = row_at(rows, i + 2, row_step)
        r3, w3, f3, s3 = row_at(rows, i + 3, row_step)
        for row in range(i + _ROWS_AHEAD, i + _ROWS_AHEAD + 4 * (limits is None)):
            first = row * row_step if row < n else (row - n) * row_step + _LANES
            for j in range(0, len(origin), 8):
                prefetch(values, first + j)
        for j in range(len(origin)):
            lane, centre = np.uintp(j), origin[j]
            t = _plus(_NOTHING, values[r0 + lane] - centre, limits, w0, f0, s0)
            t = _plus(t, values[r1 + lane] - centre, limits, w1, f1, s1)
            t = _plus(t, values[r2 + lane] - centre, limits, w2, f2, s2)
            t = _plus(t, values[r3 + lane] - centre, limits, w3, f3, s3)
            for m in range(12):
                sums[j + m * _LANES] += t[m]


@subkernel
def _assemble(
    sums: FloatArray, origins: FloatArray, start: int, lanes: int, total: float, system: FloatArray
) -> None:
    """The lower triangle of the centred basis's cross-products, then the two right-hand sides, then the
    uncentred squares against which the pivots are judged.
    """
    passes, size = len(sums), system.shape[1]
    for a in range(size):
        # Function a is the cube of pass m, or for a < 3 a power of pass 0.
        m, power = max(a - 2, 0), min(a, 2)
        for j in range(lanes):
            system[size, a, j] = sums[m, 6 + power, j]
            system[size + 1, a, j] = sums[m, 9 + power, j] - total * sums[m, power, j]
        for b in range(a + 1):
            other, degree = max(b - 2, 0), min(b, 2)
            # Of two cubes on one side, the outer one's sums serve: where it is not zero, z_inner = z + gap.
            down, other_down = _points_down(m, passes), _points_down(other, passes)
            outer, inner = (other, m) if other > 0 and down else (m, other)
            overlap = 1.0 if other == 0 or down == other_down else 0.0
            for j in range(lanes):
                gap = origins[outer, start + j] - origins[inner, start + j]
                m3, m4, m5, m6 = sums[outer, 2, j], sums[outer, 3, j], sums[outer, 4, j], sums[outer, 5, j]
                if not m:
                    product = sums[0, a + b + 1, j]
                elif degree == 0:
                    product = gap * m3 + m4
                elif degree == 1:
                    product = gap * (gap * m3 + 2 * m4) + m5
                else:
                    product = overlap * (gap * (gap * (gap * m3 + 3 * m4) + 3 * m5) + m6)
                system[a, b, j] = product - sums[m, power, j] * sums[other, degree, j]
        for j in range(lanes):
            system[size + 2, a, j] = sums[m, 2 * power + 1, j]


@subkernel
def _eliminate(system: FloatArray, products: FloatArray) -> None:
    size, lanes = system.shape[1], len(products)
    soundness = np.ones(lanes)
    for j in range(lanes):
        products[j] = 0.0
    for a in range(size):
        pivot = system[a, a]
        for j in range(lanes):
            soundness[j] = min(pivot[j] / system[size + 2, a, j], soundness[j]) if pivot[j] > 0 else 0.0
            pivot[j] = 1.0 / pivot[j]
            products[j] += system[size, a, j] * system[size + 1, a, j] * pivot[j]
        for row in range(a + 1, size + 2):
            for column in range(a + 1, min(row + 1, size)):
                for j in range(lanes):
                    system[row, column, j] -= system[row, a, j] * system[column, a, j] * pivot[j]
    for j in range(lanes):
        products[j] = products[j] if soundness[j] > _WELL_CONDITIONED else np.nan
