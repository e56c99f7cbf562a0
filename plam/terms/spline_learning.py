"""Learn the spline bases of many columns at once. Every array here has a row for each column."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.runtime import regimes
from plam.runtime.tall import Matrix, on_rows
from plam.terms.de_boor import b_spline_means, spline_values
from plam.terms.far_values import BEYOND_SPLINES, inner_ranges, ranges_within_gaps
from plam.terms.line import LineBasis, line_bases
from plam.terms.sorted_values import Sorted
from plam.terms.spline import SplineBasis, to_unit

Learnt: TypeAlias = tuple[SplineBasis | LineBasis, Matrix]

# Four Gauss-Legendre nodes a piece integrate a product of two cubics exactly.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
# D grows as the inverse cube of a piece's length, so shorter pieces would swamp its small eigenvalues.
_SHORTEST_PIECE = 1e-3
# In interquartile ranges. Normal and uniform columns stay well below it; lognormal ones pass it.
_TAIL_LIMIT = 4.0
# Plain splines are compressed only for tails that the arithmetic could not bear.
_PLAIN_TAIL_LIMIT = 200.0


class _Scale(NamedTuple):
    """The range that the splines span, and `SplineBasis.tail_centre` and `.tail_scale`."""

    ends: FloatArray
    tails: FloatArray

    def take(self, rows: IntArray) -> _Scale:
        return _Scale(self.ends[rows], self.tails[rows])

    def unit(self, x: FloatArray) -> FloatArray:
        """`to_unit` of each row, held within the range."""
        lower, upper = self.ends[:, :1], self.ends[:, 1:]
        x = x.clip(lower, upper)
        unit = (x - lower) / (upper - lower)
        for row in np.flatnonzero(self.tails[:, 1]):
            unit[row] = to_unit(x[row], *self.ends[row], *self.tails[row])
        return unit


def spline_basis(x: FloatArray, k: int) -> Learnt:
    """`spline_bases` of one column."""
    return spline_bases(x[None], k)[0]


def spline_bases(
    columns: FloatArray, k: int, plain: bool = False, resistant: BoolArray | None = None
) -> list[Learnt]:
    """The bases of columns that are not constant, each with its coordinates on that column.

    Parameters
    ----------
    k
        Number of B-splines, constant included. Few distinct values give fewer, and two give a line.
    plain
        Whether to keep the paper's splines. Otherwise they span only the values that are not far, and act on
        the asinh of a column with a long tail, beside the straight line in the column itself. One cubic piece
        would else swing across the empty stretch.
    resistant
        The columns whose bends stay flat across a gap in a tail, and so cannot meet an outlier.
    """
    if not len(columns):
        return []
    ordered = Sorted.of(columns)
    whole = held = ordered.ends
    if resistant is not None and resistant.any():
        held = np.where(resistant[:, None], ranges_within_gaps(ordered.distinct()), whole)
        ordered = ordered._replace(values=ordered.values.clip(held[:, :1], held[:, 1:]))
    distinct = ordered.distinct()
    ends = held if plain else inner_ranges(distinct, BEYOND_SPLINES)
    if (ends != held).any():
        ordered, distinct = ordered.between(ends), distinct.between(ends)
    counts = np.minimum(k, distinct.counts)
    scale = _Scale(ends, _tails(distinct, counts, _PLAIN_TAIL_LIMIT if plain else _TAIL_LIMIT))
    # Where the splines are not of the column itself, their smoothest is a curve, and the line is added.
    has_line = (scale.tails[:, 1] > 0) | np.any(ends != held, axis=1)
    learnt: dict[int, Learnt] = {}
    for rows in _alike(2 * counts + has_line):
        if (count := int(counts[rows[0]])) == 2:
            learnt.update(zip(rows.tolist(), line_bases(_rows_of(columns, rows)), strict=True))
            continue
        knots, is_apart = _interior_knots(
            ordered.take(rows), distinct.take(rows), count - 4, scale.take(rows)
        )
        for part in _alike(is_apart.sum(axis=1)):
            own, interior = rows[part], knots[part][is_apart[part]].reshape(len(part), -1)
            shape = min(count - 1, 3), bool(has_line[own[0]])
            bases = _bases(_rows_of(columns, own), whole[own], scale.take(own), interior, *shape)
            learnt.update(zip(own.tolist(), bases, strict=True))
    return [learnt[row] for row in range(len(columns))]


def root_basis(basis: SplineBasis, matrix: Matrix, side: float, x: FloatArray) -> Learnt:
    """The line, and one bend of the same sd: the spline nearest to the root of the distance from an end.

    `side` is 1 for the minimum of the column `x`, and −1 for its maximum.
    """
    root = np.sqrt(side * x - np.min(side * x))
    root = (root - root.mean()) * (matrix[:, 0].std() / root.std())
    turn = np.column_stack((np.eye(basis.size)[0], np.linalg.lstsq(matrix[:], root, rcond=1e-6)[0]))
    roughness = np.array([0.0, max(basis.roughness @ turn[:, 1] ** 2, basis.roughness[1] * 1e-6)])
    basis = replace(
        basis, coefficients=basis.coefficients @ turn, slopes=basis.slopes @ turn, roughness=roughness
    )
    return basis, on_rows(basis.within, x, 2)


def _alike(keys: IntArray) -> Iterator[IntArray]:
    return (np.flatnonzero(keys == key) for key in np.unique(keys))


def _rows_of(columns: FloatArray, rows: IntArray) -> FloatArray:
    """Without a copy if they are all, since a lazy basis keeps its column."""
    return columns if len(rows) == len(columns) else columns[rows]


def _tails(distinct: Sorted, counts: IntArray, limit: float) -> FloatArray:
    """Centre and scale of the compression that the tails need; zeros where they need none."""
    (first, median, third), (lower, upper) = distinct.quantiles(np.arange(1, 4) / 4).T, distinct.ends.T
    is_long = np.maximum(first - lower, upper - third) > limit * (third - first)
    is_long &= (counts >= 4) & (counts < distinct.counts - 1)
    return np.where(is_long[:, None], np.column_stack((median, third - first)), 0.0)


def _interior_knots(
    ordered: Sorted, distinct: Sorted, count: int, scale: _Scale
) -> tuple[FloatArray, BoolArray]:
    """Sample quantiles on the unit scale; those of the distinct values where ties make them coincide.

    Also says which lie far enough apart to be used.
    """

    def is_apart(knots: FloatArray) -> BoolArray:
        return (np.diff(knots, axis=1, prepend=0.0) > _SHORTEST_PIECE) & (knots < 1 - _SHORTEST_PIECE)

    shares = np.arange(1, count + 1) / (max(count, 0) + 1)
    knots, others = (scale.unit(values.quantiles(shares)) for values in (ordered, distinct))
    knots = np.where(is_apart(knots).all(axis=1, keepdims=True), knots, others)
    return knots, is_apart(knots)


def _bases(
    columns: FloatArray, whole: FloatArray, scale: _Scale, interior: FloatArray, degree: int, has_line: bool
) -> list[Learnt]:
    """Those of columns with as many `interior` knots each, and with the ranges `whole`."""
    ends = np.ones((len(columns), degree + 1))
    knots, unit = np.hstack((0 * ends, interior, ends)), scale.unit(columns)
    coefficients, roughness = _diagonalise(knots, b_spline_means(knots, knots.shape[1] - degree - 1, unit))
    if has_line:
        coefficients = np.concatenate((coefficients[:, :, :1], coefficients), axis=2)
        roughness = np.column_stack((roughness[:, 0], roughness[:, 1] / 4, roughness[:, 1:]))
    slopes, is_narrowed = np.zeros_like(roughness), np.any(scale.ends != whole, axis=1)
    if len(rows := np.flatnonzero(is_narrowed | has_line)):
        lines = np.array([(line.at_lower, line.slope) for line, _ in line_bases(columns[rows])])
        coefficients[rows, :, 0], slopes[rows, 0] = lines[:, :1], lines[:, 1]
    inner = [tuple(own) if each else None for own, each in zip(scale.ends.tolist(), is_narrowed, strict=True)]
    fields = *whole.T.tolist(), knots, coefficients, slopes, roughness, *scale.tails.T.tolist(), inner
    bases = list(map(SplineBasis, *fields))
    if columns.shape[1] >= regimes.LAZY_ROWS:
        return [(each, on_rows(each.within, x, each.size)) for each, x in zip(bases, columns, strict=True)]
    values = spline_values(knots, coefficients, unit)
    values[:, :, 0] += (columns - whole[:, :1]) * slopes[:, :1]
    return list(zip(bases, values, strict=True))


def _diagonalise(knots: FloatArray, means: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve the generalised eigenproblem of D = ∫B″B″ᵀ and A = ∫BBᵀ for the centred B-splines.

    The line is split off first, so that it is exactly straight rather than an eigenvector to rounding.
    """
    m, count = means.shape
    degree, each = knots.shape[1] - count - 1, np.tile(np.eye(count), (m, 1, 1))
    breaks = knots[:, degree:-degree, None]
    half = np.diff(breaks, axis=1) / 2
    nodes = (breaks[:, :-1] + half * (_NODES + 1)).reshape(m, -1)
    roots = np.sqrt(half * _NODE_WEIGHTS).reshape(m, -1, 1)
    values = roots * spline_values(knots, each, nodes)
    # B-splines sum to one, so subtracting a constant from the coefficients centres the function.
    line = sum(knots[:, start : start + count, None] for start in range(1, degree + 1))
    line = line - means[:, None] @ line
    line /= np.linalg.norm(values @ line, axis=1, keepdims=True)
    curves = (each - means[:, None])[:, :, 1:-1]
    curves = curves - line @ _products(values @ line, values @ curves)
    whitening = np.linalg.inv(np.linalg.cholesky(_products(values @ curves, values @ curves)))
    curves = curves @ whitening.transpose(0, 2, 1)
    bends = roots * spline_values(knots, curves, nodes, 2)
    roughness, rotation = np.linalg.eigh(_products(bends, bends))
    return np.concatenate((line, curves @ rotation), axis=2), np.column_stack((np.zeros(m), roughness))


def _products(first: FloatArray, second: FloatArray) -> FloatArray:
    return first.transpose(0, 2, 1) @ second
