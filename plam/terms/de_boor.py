"""B-splines by the recurrence of de Boor (1972). It runs once a piece, and leaves a cubic for the rows."""

import numpy as np

from plam._typing import FloatArray
from plam.runtime.jit import kernel, subkernel

# Unsigned offsets spare the check for a negative index.
_ONE, _TWO, _THREE, _FOUR = map(np.uintp, range(1, 5))


def spline_values(knots: FloatArray, coefficients: FloatArray, x: FloatArray, order: int = 0) -> FloatArray:
    """Each column of `coefficients` as a spline at `x`, or that derivative of it, in Fortran order."""
    for _ in range(order):
        if not (degree := len(knots) - len(coefficients) - 1):
            return np.zeros((len(x), coefficients.shape[1]))
        spans = knots[degree + 1 : -1] - knots[1 : -degree - 1]
        coefficients, knots = (coefficients[1:] - coefficients[:-1]) * (degree / spans)[:, None], knots[1:-1]
    x = np.require(x, float, ["C", "W"])
    return _evaluate(np.array(knots), np.array(coefficients, order="C"), x)[0].T


def b_spline_means(knots: FloatArray, count: int, x: FloatArray) -> FloatArray:
    """The mean over `x` of each of the `count` B-splines."""
    return _evaluate(knots, np.empty((count, 0)), np.require(x, float, ["C", "W"]))[1] / len(x)


@kernel
def _evaluate(knots: FloatArray, coefficients: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The splines' values, a row for each, or if there are none the sum of each B-spline."""
    count, width = coefficients.shape
    degree, n = len(knots) - count - 1, len(x)
    values, sums, pieces = np.empty((width, n)), np.zeros(count), np.zeros(n, np.intp)
    # Four coefficients in a row for each piece and spline, and last the piece's sums of powers.
    step = 4 * width + 4
    cubics, b = np.zeros((count - degree) * step), np.zeros((count - degree, 20))
    for piece in range(count - degree):
        _b_splines(knots, degree, piece + degree, b[piece])
        for column in range(width):
            for m in range(4 * degree + 4):
                cubics[piece * step + 4 * column + m % 4] += (
                    b[piece, m] * coefficients[piece + m // 4, column]
                )
        knot = knots[piece + degree]
        for i in range(n if piece else 0):
            pieces[i] += x[i] >= knot
    for i in range(n):
        t, at = x[i] - knots[np.uintp(pieces[i] + degree)], np.uintp(pieces[i] * step)
        for column in range(width):
            values[column, i] = cubics[at] + t * (
                cubics[at + _ONE] + t * (cubics[at + _TWO] + t * cubics[at + _THREE])
            )
            at += _FOUR
        if not width:
            cubics[at] += 1.0
            cubics[at + _ONE] += t
            cubics[at + _TWO] += t * t
            cubics[at + _THREE] += t * t * t
    for piece in range(count - degree):
        for m in range(4 * degree + 4):
            sums[piece + m // 4] += b[piece, m] * cubics[piece * step + m % 4]
    return values, sums


@subkernel
def _b_splines(knots: FloatArray, degree: int, piece: int, b: FloatArray) -> None:
    """Fill the zeroed `b` with the B-splines alive after that knot, each as four coefficients of powers.

    The powers are of the distance from the knot, and the degree is at most 3.
    """
    b[0], left, carried = 1.0, knots[piece], 16
    for d in range(1, degree + 1):
        for r in range(d):
            start, stop, lower = knots[piece + r + 1 - d], knots[piece + r + 1], 0.0
            for m in range(4):
                share = b[4 * r + m] / (stop - start)
                b[4 * r + m] = b[carried + m] + (stop - left) * share - lower
                b[carried + m], lower = (left - start) * share + lower, share
        for m in range(4):
            b[4 * d + m], b[carried + m] = b[carried + m], 0.0
