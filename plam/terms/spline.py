"""Cubic B-splines of one column, turned so that A is the identity and D is diagonal."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.linalg import lapack

from plam._typing import BoolArray, FloatArray
from plam.design import Kind
from plam.runtime.tall import Matrix, on_rows
from plam.terms.de_boor import b_spline_means, spline_values
from plam.terms.far_values import BEYOND_SPLINES, inner_range, range_within_gaps
from plam.terms.line import LineBasis, line_basis

# Four Gauss-Legendre nodes a piece integrate a product of two cubics exactly.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
# D grows as the inverse cube of a piece's length, so shorter pieces would swamp its small eigenvalues.
_SHORTEST_PIECE = 1e-3
# In interquartile ranges. Normal and uniform columns stay well below it; lognormal ones pass it.
_TAIL_LIMIT = 4.0
# Plain splines are compressed only for tails that the arithmetic could not bear.
_PLAIN_TAIL_LIMIT = 200.0


@dataclass(frozen=True)
class SplineBasis:
    """Coordinates of a numeric term, centred over the training rows.

    Coordinate 0 is the straight line and the others follow from smooth to rough. With coefficients
    b, ‖b‖_A is the Euclidean norm and ‖b‖_D² is Σ roughness · b².

    Attributes
    ----------
    lower, upper
        The training range.
    knots
        The full knot vector, on the column mapped to [0, 1].
    coefficients
        Shape (B-splines, size): each coordinate as a combination of the B-splines.
    slopes
        Each coordinate's additional slope in the column itself. It carries the line beside compressed
        tails.
    roughness
        The diagonal of D.
    tail_centre, tail_scale
        The splines act on asinh((x − tail_centre) / tail_scale), or on x where `tail_scale` is 0.
    inner
        If the column has far values, the range of the others. The splines span that, and are flat beyond it.
    flat_ends
        Whether the coordinates stay flat below the range and above it, and do not follow their tangents.
    """

    kind: ClassVar[Kind] = Kind.SPLINE

    lower: float
    upper: float
    knots: FloatArray
    coefficients: FloatArray
    slopes: FloatArray
    roughness: FloatArray
    tail_centre: float = 0.0
    tail_scale: float = 0.0
    inner: tuple[float, float] | None = None
    flat_ends: tuple[bool, bool] = (False, False)

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return len(self.roughness)

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates at `x`, shape (rows, size), continued as straight lines beyond the range."""
        inside = np.clip(x, self.lower, self.upper)
        values = self.within(inside, self.size)
        beyond = np.flatnonzero((inside != x) & ~self._is_flat(x))
        if beyond.size:
            values[beyond] += (x - inside)[beyond, None] * self.derivative(inside[beyond])
        return values

    def within(self, x: FloatArray, count: int) -> FloatArray:
        """The first `count` coordinates, at values in the range."""
        if count == 1:
            first, last = self.coefficients[[0, -1], 0]
            slope = self.slopes[0] + (last - first) / (self.upper - self.lower)
            return LineBasis(self.lower, self.upper, first, slope).matrix(x)
        lower, upper = self.inner or (self.lower, self.upper)
        spanned = np.clip(x, lower, upper) if self.inner else x
        unit = _to_unit(spanned, lower, upper, self.tail_centre, self.tail_scale)
        values = spline_values(self.knots, self.coefficients[:, :count], unit)
        for column in self.slopes[:count].nonzero()[0]:
            values[:, column] += (x - self.lower) * self.slopes[column]
        return values

    def derivative(self, x: FloatArray) -> FloatArray:
        """The coordinates' slopes at `x`, in the column's own units."""
        unit, stretch = self._unit(np.clip(x, self.lower, self.upper))
        slopes = spline_values(self.knots, self.coefficients, unit, 1)
        return (slopes * stretch[:, None] + self.slopes) * ~self._is_flat(x)[:, None]

    def unseen_variance(self, x: FloatArray, seen: FloatArray) -> FloatArray:
        """How far a curve may stray at `x` from what it does at `seen`, for each unit of ∫f″² a bend.

        The smoothing prior makes a curve an integrated Wiener process (Wahba 1978). This is its variance
        given its value and slope at the nearest data, which a basis without knots there cannot show.
        """
        inside = np.clip(x, self.lower, self.upper)
        (unit, stretch), data = self._unit(inside), np.unique(self._unit(seen)[0])
        above = np.clip(data.searchsorted(unit), 1, len(data) - 1)
        before, after = np.abs(unit - data[above - 1]), np.abs(data[above] - unit)
        return ((before * after / (before + after)) ** 3 + (np.abs(x - inside) * stretch) ** 3) / 3

    def _is_flat(self, x: FloatArray) -> BoolArray:
        return (self.flat_ends[0] & (x < self.lower)) | (self.flat_ends[1] & (x > self.upper))

    def _unit(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`x` on the splines' scale, and that map's derivative."""
        (lower, upper), centre, scale = (
            self.inner or (self.lower, self.upper),
            self.tail_centre,
            self.tail_scale,
        )
        spanned, stretch = np.clip(x, lower, upper), 1 / (upper - lower)
        if scale:
            stretch = 1 / (
                np.hypot(spanned - centre, scale)
                * np.ptp(np.arcsinh((np.array([lower, upper]) - centre) / scale))
            )
        return _to_unit(spanned, lower, upper, centre, scale), stretch * (spanned == x)


def spline_basis(x: FloatArray, k: int, plain: bool = False) -> tuple[SplineBasis | LineBasis, Matrix]:
    """Learn the basis of a column that is not constant, and give its coordinates on that column.

    Parameters
    ----------
    k
        Number of B-splines, constant included. Few distinct values give fewer, and two give a line.
    plain
        Whether to keep the paper's splines. Otherwise they span only the values that are not far, and act on
        the asinh of a column with a long tail, beside the straight line in the column itself. One cubic piece
        would else swing across the empty stretch.
    """
    ordered = np.sort(x)
    distinct = ordered[np.concatenate(([True], ordered[1:] > ordered[:-1]))]
    if min(k, len(distinct)) == 2:
        return line_basis(x)
    whole = float(ordered[0]), float(ordered[-1])
    lower, upper = whole if plain else inner_range(distinct, BEYOND_SPLINES)
    if (inner := None if (lower, upper) == whole else (lower, upper)) is not None:
        ordered, distinct = (each[(each >= lower) & (each <= upper)] for each in (ordered, distinct))
    k = min(k, len(distinct))
    tail = (
        _tail(distinct, _PLAIN_TAIL_LIMIT if plain else _TAIL_LIMIT)
        if 4 <= k < len(distinct) - 1
        else (0.0, 0.0)
    )
    unit = _to_unit(np.clip(x, lower, upper) if inner else x, lower, upper, *tail)
    degree = min(k - 1, 3)
    breaks = np.concatenate(([0.0], _interior_knots(ordered, distinct, k - 4, tail), [1.0]))
    knots = np.concatenate((np.zeros(degree), breaks, np.ones(degree)))
    coefficients, roughness = _diagonalise(
        knots, breaks, b_spline_means(knots, len(knots) - degree - 1, unit)
    )
    slopes = np.zeros(len(roughness))
    if tail[1] or inner:
        line = line_basis(x)[0]
        coefficients = np.insert(coefficients, 0, line.at_lower, axis=1)
        slopes = np.concatenate(([line.slope], slopes))
        # The line on the splines' scale is a curve in x, and the smoothest of them.
        roughness = np.concatenate(([0.0, roughness[1] / 4], roughness[1:]))
    basis = SplineBasis(*whole, knots, coefficients, slopes, roughness, *tail, inner)
    return basis, on_rows(basis.within, x, basis.size)


def resistant_spline_basis(x: FloatArray, k: int) -> tuple[SplineBasis | LineBasis, Matrix]:
    """`spline_basis`, with bends that stay flat across a gap in a tail, and so cannot meet an outlier."""
    inner = range_within_gaps(np.unique(x))
    basis, matrix = spline_basis(np.clip(x, *inner), k)
    if inner == (x.min(), x.max()) or not isinstance(basis, SplineBasis):
        return basis, matrix
    line, coefficients, slopes = line_basis(x)[0], basis.coefficients.copy(), basis.slopes.copy()
    coefficients[:, 0], slopes[0] = line.at_lower, line.slope
    basis = replace(basis, coefficients=coefficients, slopes=slopes, inner=basis.inner or inner)
    basis = replace(basis, lower=line.lower, upper=line.upper)
    return basis, on_rows(basis.within, x, basis.size)


def root_basis(x: FloatArray, side: float, k: int) -> tuple[SplineBasis | LineBasis, Matrix]:
    """The line, and one bend of the same sd: the spline nearest to the root of the distance from an end.

    `side` is 1 for the minimum, and −1 for the maximum.
    """
    basis, matrix = spline_basis(x, k)
    if not isinstance(basis, SplineBasis):
        return basis, matrix
    root = np.sqrt(side * x - np.min(side * x))
    root = (root - root.mean()) * (matrix[:, 0].std() / root.std())
    turn = np.column_stack((np.eye(basis.size)[0], np.linalg.lstsq(matrix[:], root, rcond=1e-6)[0]))
    roughness = np.array([0.0, max(basis.roughness @ turn[:, 1] ** 2, basis.roughness[1] * 1e-6)])
    basis = replace(
        basis, coefficients=basis.coefficients @ turn, slopes=basis.slopes @ turn, roughness=roughness
    )
    return basis, on_rows(basis.within, x, 2)


def _quantiles(ordered: FloatArray, shares: FloatArray) -> FloatArray:
    """`np.quantile` of sorted values, without its cost of a partition and checks."""
    position = shares * (len(ordered) - 1)
    below = position.astype(np.intp)
    return ordered[below] + (position - below) * (ordered[below + 1] - ordered[below])


def _tail(distinct: FloatArray, limit: float) -> tuple[float, float]:
    """Centre and scale of the compression that the column's tails need; zeros where they need none."""
    first, median, third = _quantiles(distinct, np.array([0.25, 0.5, 0.75])).tolist()
    longest = max(first - distinct[0], distinct[-1] - third)
    return (median, third - first) if longest > limit * (third - first) else (0.0, 0.0)


def _to_unit(x: FloatArray, lower: float, upper: float, centre: float, scale: float) -> FloatArray:
    """Map [lower, upper] to [0, 1]."""
    if scale:
        x, (lower, upper) = (
            np.arcsinh((x - centre) / scale),
            np.arcsinh((np.array([lower, upper]) - centre) / scale),
        )
    unit = np.subtract(x, lower, dtype=float)
    unit /= upper - lower
    return unit


def _interior_knots(
    ordered: FloatArray, distinct: FloatArray, count: int, tail: tuple[float, float]
) -> FloatArray:
    """Sample quantiles on the unit scale; those of the distinct values where ties make them coincide."""
    if count <= 0:
        return np.empty(0)
    shares = np.arange(1, count + 1) / (count + 1)
    for values in (ordered, distinct):
        knots = _to_unit(_quantiles(values, shares), ordered[0], ordered[-1], *tail)
        before = np.concatenate(([0.0], knots[:-1]))
        apart = (knots - before > _SHORTEST_PIECE) & (knots < 1 - _SHORTEST_PIECE)
        if apart.all():
            break
    return knots[apart]


def _diagonalise(knots: FloatArray, breaks: FloatArray, means: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve the generalised eigenproblem of D = ∫B″B″ᵀ and A = ∫BBᵀ for the centred B-splines.

    The line is split off first, so that it is exactly straight rather than an eigenvector to rounding.
    """
    degree, each = len(knots) - len(means) - 1, np.eye(len(means))
    half = (breaks[1:] - breaks[:-1])[:, None] / 2
    nodes = (breaks[:-1, None] + half * (_NODES + 1)).ravel()
    weights = (half * _NODE_WEIGHTS).reshape(-1, 1)
    values = spline_values(knots, each, nodes)
    A = values.T @ (weights * values)
    # B-splines sum to one, so subtracting a constant from the coefficients centres the function.
    line = np.convolve(knots[1:-1], np.ones(degree), "valid")
    line -= means @ line
    line /= np.sqrt(line @ A @ line)
    curves = (each - means)[:, 1:-1]
    curves = curves - np.outer(line, line @ A @ curves)
    bends = spline_values(knots, curves, nodes, 2)
    roughness, rotation, _ = lapack.dsygv(bends.T @ (weights * bends), curves.T @ A @ curves)
    return np.column_stack((line, curves @ rotation)), np.concatenate(([0.0], roughness))
