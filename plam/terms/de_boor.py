"""B-splines by the recurrence of de Boor (1972). They are most of the cost of a tall table's bases."""

import numpy as np

from plam._typing import FloatArray
from plam.runtime.jit import kernel


def spline_values(knots: FloatArray, coefficients: FloatArray, x: FloatArray, order: int = 0) -> FloatArray:
    """Each column of `coefficients` as a spline at `x`, or that derivative of it, in Fortran order."""
    for _ in range(order):
        if not (degree := len(knots) - len(coefficients) - 1):
            return np.zeros((len(x), coefficients.shape[1]))
        spans = knots[degree + 1 : -1] - knots[1 : -degree - 1]
        coefficients, knots = (coefficients[1:] - coefficients[:-1]) * (degree / spans)[:, None], knots[1:-1]
    return _evaluate(np.array(knots), np.array(coefficients, order="C"), np.array(x, float))[0].T


def b_spline_means(knots: FloatArray, count: int, x: FloatArray) -> FloatArray:
    """The mean over `x` of each of the `count` B-splines."""
    return _evaluate(knots, np.empty((count, 0)), x)[1] / len(x)


@kernel
def _evaluate(knots: FloatArray, coefficients: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The splines' values, a row for each, and the sum of each B-spline. The degree is at most 3."""
    count, width = coefficients.shape
    degree = len(knots) - count - 1
    values, sums, b = np.empty((width, len(x))), np.zeros(count), np.empty(4)
    reciprocals = np.empty((4, len(knots)))
    for d in range(1, degree + 1):
        for m in range(len(knots) - d):
            reciprocals[d, m] = 1.0 / (knots[m + d] - knots[m])
    for i in range(len(x)):
        piece = np.uintp(degree)
        for m in range(degree + 1, count):
            piece += np.uintp(x[i] >= knots[m])
        b[0] = 1.0
        for d in range(1, degree + 1):
            carried = 0.0
            for r in range(d):
                first = piece + np.uintp(r + 1) - np.uintp(d)
                share = b[r] * reciprocals[d, first]
                b[r], carried = (
                    carried + (knots[first + np.uintp(d)] - x[i]) * share,
                    (x[i] - knots[first]) * share,
                )
            b[d] = carried
        first = piece - np.uintp(degree)
        for r in range(degree + 1):
            sums[first + np.uintp(r)] += b[r]
        for column in range(width):
            total = 0.0
            for r in range(degree + 1):
                total += b[r] * coefficients[first + np.uintp(r), column]
            values[column, i] = total
    return values, sums
