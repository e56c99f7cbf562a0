"""Arithmetic for use inside kernels, in forms that the compiler turns into vector instructions.

A call of the C library's `log` or `exp` stops that, and a call of BLAS costs more than a small product does.
"""

import math

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.runtime.jit import in_place

# Exponentials count as zero from this far below zero.
NEGLIGIBLE_LOG = -20.0
_MANTISSA_BITS, _BIAS = 52, 1023
_SHIFT = int(np.float64(1.0).view(np.int64) - np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)


@in_place
def logarithms(values: FloatArray) -> None:
    """Replace positive normal floats by their logarithms, to within 10⁻¹²."""
    for i in range(len(values)):
        bits = np.float64(values[i]).view(np.int64)
        exponent = ((bits + _SHIFT) >> _MANTISSA_BITS) - _BIAS
        mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)  # from √½ to √2
        s = (mantissa - 1) / (mantissa + 1)
        t = s * s
        series = 2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13))))))
        values[i] = s * series + _LOG_2 * np.int32(exponent)


@in_place
def exponentials(values: FloatArray, factor: float, shift: float, out: FloatArray) -> float:
    """Fill `out` with exp(`factor` · `values` + `shift`), which is at most 1, and return its sum."""
    total = 0.0
    for i in range(len(values)):
        exponent = factor * values[i] + shift
        x = exponent / 64
        e = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))))
        for _ in range(6):
            e *= e
        out[i] = e = e if exponent > NEGLIGIBLE_LOG else 0.0
        total += e
    return total


@in_place
def add_product(out: FloatArray, coef: FloatArray, rows: FloatArray, width: int) -> None:
    """Add `coef` times the first `width` columns of `rows` to `out`. `coef` may have columns to spare."""
    blocked, paired = len(rows) - len(rows) % 4, len(out) - len(out) % 2
    for m in range(0, blocked, 4):  # four rows share each store, and two of `out` each load
        p, q, r, s = rows[m], rows[m + 1], rows[m + 2], rows[m + 3]
        for i in range(0, paired, 2):
            own, a, b, c, d = out[i], coef[i, m], coef[i, m + 1], coef[i, m + 2], coef[i, m + 3]
            other, theirs = out[i + 1], coef[i + 1, m:]
            e, f, g, h = theirs[0], theirs[1], theirs[2], theirs[3]
            for k in range(width):
                w, x, y, z = p[k], q[k], r[k], s[k]
                own[k] += a * w + b * x + c * y + d * z
                other[k] += e * w + f * x + g * y + h * z
        for i in range(paired, len(out)):
            own, a, b, c, d = out[i], coef[i, m], coef[i, m + 1], coef[i, m + 2], coef[i, m + 3]
            for k in range(width):
                own[k] += a * p[k] + b * q[k] + c * r[k] + d * s[k]
    for m in range(blocked, len(rows)):
        for i in range(len(out)):
            add_multiple(out[i, :width], coef[i, m], rows[m])


@in_place
def add_multiple(out: FloatArray, multiple: float, values: FloatArray) -> None:
    """Add that multiple of the first of the `values` to `out`."""
    for k in range(len(out)):
        out[k] += multiple * values[k]


@in_place
def dot(first: FloatArray, second: FloatArray) -> float:
    """The product of `first` with as many of `second`."""
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@in_place
def row_products(out: FloatArray, vectors: FloatArray, matrix: FloatArray, chosen: IntArray) -> None:
    """Start the rows of `out` with the products of the `vectors` and the `chosen` rows of `matrix`."""
    last = len(chosen) - 1
    for m in range(0, len(chosen), 4):  # four rows share each load of a vector
        second, third, fourth = min(m + 1, last), min(m + 2, last), min(m + 3, last)
        p, q, r, s = matrix[chosen[m]], matrix[chosen[second]], matrix[chosen[third]], matrix[chosen[fourth]]
        for i in range(len(vectors)):
            own = vectors[i]
            a = b = c = d = 0.0
            for k in range(len(own)):
                value = own[k]
                a, b, c, d = a + value * p[k], b + value * q[k], c + value * r[k], d + value * s[k]
            out[i, m], out[i, second], out[i, third], out[i, fourth] = a, b, c, d
