"""B-splines by the recurrence of de Boor (1972). It runs once a piece, and leaves a cubic for the rows."""

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.runtime.jit import in_place, kernel

# Unsigned offsets spare the check for a negative index.
_ONE, _TWO, _THREE, _FOUR = map(np.uintp, range(1, 5))


def spline_values(knots: FloatArray, coefficients: FloatArray, x: FloatArray, order: int = 0) -> FloatArray:
    """Each column of `coefficients` as a spline at `x`, or that derivative of it, in Fortran order.

    The arguments may all have a further first axis, for several bases of one shape.
    """
    if knots.ndim == 1:
        return spline_values(knots[None], coefficients[None], x[None], order)[0]
    for _ in range(order):
        if not (degree := knots.shape[1] - coefficients.shape[1] - 1):
            return np.zeros((*x.shape, coefficients.shape[2]))
        spans = knots[:, degree + 1 : -1] - knots[:, 1 : -degree - 1]
        coefficients, knots = np.diff(coefficients, axis=1) * (degree / spans)[:, :, None], knots[:, 1:-1]
    return _evaluated(knots, coefficients, x)[0].transpose(0, 2, 1)


def b_spline_means(knots: FloatArray, count: int, x: FloatArray) -> FloatArray:
    """For each row of `knots` and `x`, the mean of each of the `count` B-splines."""
    return _evaluated(knots, np.empty((len(x), count, 0)), x)[1] / x.shape[1]


def _evaluated(knots: FloatArray, coefficients: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    knots, coefficients, x = (np.require(each, float, ["C", "W"]) for each in (knots, coefficients, x))
    values, sums = np.empty((len(x), coefficients.shape[2], x.shape[1])), np.zeros(coefficients.shape[:2])
    pieces = 2 * coefficients.shape[1] + 1 - knots.shape[1]
    # Four coefficients in a row for each piece and spline, and last the piece's sums of powers.
    cubics, b = np.zeros((len(x), pieces * 4 * (coefficients.shape[2] + 1))), np.zeros((len(x), pieces, 20))
    _evaluate_each(knots, coefficients, x, values, sums, np.zeros(x.shape, np.intp), cubics, b)
    return values, sums


@kernel
def _evaluate_each(
    knots: FloatArray,
    coefficients: FloatArray,
    x: FloatArray,
    values: FloatArray,
    sums: FloatArray,
    pieces: IntArray,
    cubics: FloatArray,
    b: FloatArray,
) -> None:
    for j in range(len(x)):
        _evaluate(knots[j], coefficients[j], x[j], values[j], sums[j], pieces[j], cubics[j], b[j])


@in_place
def _evaluate(
    knots: FloatArray,
    coefficients: FloatArray,
    x: FloatArray,
    values: FloatArray,
    sums: FloatArray,
    pieces: IntArray,
    cubics: FloatArray,
    b: FloatArray,
) -> None:
    """Fill `values` with a row for each spline, or if there are none add each B-spline's sum to `sums`.

    The last three are zeroed room to work in.
    """
    count, width = coefficients.shape
    degree, n, step = len(knots) - count - 1, len(x), 4 * width + 4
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


@in_place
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
