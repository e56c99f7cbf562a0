"""The careful marginal spline fit, for columns with long tails, ties or many knots."""

import numpy as np

from plam._typing import FloatArray
from plam.runtime.jit import kernel, subkernel
from plam.runtime.linalg import CONSTANT_SPREAD, DEPENDENT, factorise


@kernel
def bernstein_products(
    tile: FloatArray, breaks: FloatArray, weights: FloatArray, first: FloatArray, second: FloatArray
) -> FloatArray:
    """For each column, ⟨P·first, second⟩, where P projects on its cubic splines under `weights`.

    `tile` has shape (columns, rows), and `breaks` (columns, pieces + 1): the minimum, the knots and the
    maximum. `first` and `second` come multiplied by the weights. No basis is formed: each piece needs only
    sums of Bernstein polynomials. Unlike sums of powers these never cancel, so outliers cost no accuracy.
    """
    count, n = tile.shape
    products = np.zeros(count)
    most = breaks.shape[1] + 2
    knots = np.empty(most + 4)
    system = np.empty((most + 2, most))
    floors = np.empty(most)
    bezier = np.zeros((4, 4))
    for j in range(count):
        pieces = _distinct_knots(breaks[j], knots)
        if pieces == 0:
            continue
        size = pieces + 3
        for row in range(size + 2):
            for column in range(size):
                system[row, column] = 0.0
        for piece in range(pieces):
            left, right = knots[piece + 3], knots[piece + 4]
            limit = right if piece < pieces - 1 else np.inf
            width = 1.0 / (right - left)
            m0 = m1 = m2 = m3 = m4 = m5 = m6 = 0.0
            f0 = f1 = f2 = f3 = s0 = s1 = s2 = s3 = 0.0
            for i in range(n):
                x = tile[j, i]
                scale = width if (x >= left) & (x < limit) else 0.0
                u, v = (x - left) * scale, (right - x) * scale
                uu, vv = u * u, v * v
                b0, b1, b2, b3 = vv * v, vv * u, uu * v, uu * u
                w0, w3 = weights[i] * b0, weights[i] * b3
                m0, m1, m2, m3 = m0 + w0 * b0, m1 + w0 * b1, m2 + w0 * b2, m3 + w0 * b3
                m4, m5, m6 = m4 + w3 * b1, m5 + w3 * b2, m6 + w3 * b3
                f, s = first[i], second[i]
                f0, f1, f2, f3 = f0 + f * b0, f1 + f * b1, f2 + f * b2, f3 + f * b3
                s0, s1, s2, s3 = s0 + s * b0, s1 + s * b1, s2 + s * b2, s3 + s * b3
            _piece_of_splines(knots, piece, bezier)
            for a in range(4):
                c0, c1, c2, c3 = bezier[a, 0], bezier[a, 1], bezier[a, 2], bezier[a, 3]
                t0 = c0 * m0 + c1 * m1 + c2 * m2 + c3 * m3
                t1 = c0 * m1 + c1 * m2 + c2 * m3 + c3 * m4
                t2 = c0 * m2 + c1 * m3 + c2 * m4 + c3 * m5
                t3 = c0 * m3 + c1 * m4 + c2 * m5 + c3 * m6
                for b in range(a + 1):
                    system[piece + a, piece + b] += (
                        t0 * bezier[b, 0] + t1 * bezier[b, 1] + t2 * bezier[b, 2] + t3 * bezier[b, 3]
                    )
                system[size, piece + a] += c0 * f0 + c1 * f1 + c2 * f2 + c3 * f3
                system[size + 1, piece + a] += c0 * s0 + c1 * s1 + c2 * s2 + c3 * s3
        for a in range(size):
            floors[a] = DEPENDENT * system[a, a]
        factorise(system, size, np.intp(2), floors)
        for a in range(size):
            products[j] += system[size, a] * system[size + 1, a]
    return products


@subkernel
def _distinct_knots(breaks: FloatArray, knots: FloatArray) -> int:
    """Fill the knot vector, without the knots that ties make coincide. Returns the number of pieces."""
    lower, upper = breaks[0], breaks[-1]
    if upper - lower <= CONSTANT_SPREAD * max(abs(lower), abs(upper)):
        return 0
    pieces = 0
    knots[0] = knots[1] = knots[2] = knots[3] = lower
    for m in range(1, len(breaks)):
        if breaks[m] > knots[pieces + 3]:
            pieces += 1
            knots[pieces + 3] = breaks[m]
    knots[pieces + 4] = knots[pieces + 5] = knots[pieces + 6] = upper
    return pieces


@subkernel
def _piece_of_splines(knots: FloatArray, piece: int, bezier: FloatArray) -> None:
    """Fill row a with the a-th B-spline alive on a piece, as a combination of v³, uv², u²v and u³."""
    t1, t2, t3 = knots[piece + 1], knots[piece + 2], knots[piece + 3]
    t4, t5, t6 = knots[piece + 4], knots[piece + 5], knots[piece + 6]
    before, over, after = 1.0 / (t4 - t1), 1.0 / (t5 - t2), 1.0 / (t6 - t3)
    length = t4 - t3
    back, ahead = 1.0 / (t4 - t2), 1.0 / (t5 - t3)
    p, q = (t5 - t3) * over, (t3 - t2) * over
    r, s = (t5 - t4) * over, (t4 - t2) * over
    bezier[1, 1], bezier[2, 1], bezier[1, 2], bezier[2, 2] = 3 * p, 3 * q, 3 * r, 3 * s
    near, far = length * back, (t3 - t2) * back
    bezier[0, 0] = near * length * before
    bezier[1, 0] = near * (t3 - t1) * before + far * p
    bezier[2, 0] = far * q
    near, far = length * ahead, (t5 - t4) * ahead
    bezier[3, 3] = near * length * after
    bezier[2, 3] = near * (t6 - t4) * after + far * s
    bezier[1, 3] = far * r
