"""One sweep of the Gibbs sampler: the terms, their coefficients and sizes, ρ and σ², and the response."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.posterior.conditional import choose, redraw_terms
from plam.posterior.latent import redraw_response
from plam.runtime.jit import kernel, subkernel


class Arrays(NamedTuple):
    """The model on one shortlist, as the kernels take it.

    Attributes
    ----------
    columns, rotated, rest
        The coordinates on the rows and on the background's axes, and their cross-products outside the axes.
        `rest` is empty where the axes span all rows.
    log_priors
        For each ρ: its log prior, plus half the log determinant of its precision.
    precisions, log_shares
        Of a coefficient at each level of its prior.
    least, greatest, floor
        The range of σ², and the variance that is only rounding.
    response_stride
        The response is redrawn in one of so many sweeps.
    """

    columns: FloatArray
    rotated: FloatArray
    rest: FloatArray
    starts: IntArray
    straight: IntArray
    log_weights: FloatArray
    forced: BoolArray
    log_odds: FloatArray
    precisions: FloatArray
    log_shares: FloatArray
    axes: FloatArray
    weights: FloatArray
    log_priors: FloatArray
    n: int
    fixed_count: int
    lower: FloatArray
    upper: FloatArray
    least: float
    greatest: float
    floor: float
    is_scale_free: bool
    outlier_rate: float
    upward_share: float
    outliers: FloatArray
    response_stride: int


class Position(NamedTuple):
    """Where the sampler is. `rotated` and `products` are those of `z` with the axes and the coordinates."""

    sizes: IntArray
    levels: IntArray
    z: FloatArray
    rotated: FloatArray
    products: FloatArray


class Sweeps(NamedTuple):
    """A row for each sweep. `terms` and `background` hold the coefficients' conditional mean and a draw."""

    sizes: IntArray
    levels: IntArray
    strengths: IntArray
    variances: FloatArray
    terms: FloatArray
    background: FloatArray


@kernel
def run_sweeps(
    model: Arrays,
    at: Position,
    strength: int,
    variance: float,
    attention: FloatArray,
    moves: int,
    out: Sweeps,
    generator: np.random.Generator,
) -> tuple[int, float]:
    """Fill the zeroed `out`, and move `at` along. Returns the last place of ρ in its grid, and σ²."""
    residual, left = np.empty(len(at.z)), np.empty(len(at.rotated))
    for sweep in range(len(out.strengths)):
        weights, sd = model.weights[strength], math.sqrt(variance)
        used, root, solved = _redraw_offered(model, at, weights, variance, attention, moves, generator)
        mean, draw = out.terms[sweep, 0], out.terms[sweep, 1]
        for m in range(len(used)):
            noisy = solved[m] + sd * generator.standard_normal()
            for a in range(m + 1):
                mean[used[a]] += solved[m] * root[m, a]
                draw[used[a]] += noisy * root[m, a]
        for part in range(2):
            _subtract(at.rotated, out.terms[sweep, part], model.rotated, used, left)
            for k in range(len(left)):
                error = part * sd * math.sqrt(1 - weights[k]) * generator.standard_normal()
                out.background[sweep, part, k] = (1 - weights[k]) * left[k] + error
        _subtract(at.z, draw, model.columns, used, residual)
        size = _redraw_levels(model, at, draw, generator)
        for j in range(len(at.sizes)):
            out.sizes[sweep, j], out.levels[sweep, j] = at.sizes[j], at.levels[j]
        out.strengths[sweep], out.variances[sweep] = strength, variance

        strength, variance, factor = _redraw_variances(
            model, residual, left, size, len(used), strength, variance, generator
        )
        for values in (at.z, at.rotated, at.products, residual, left):
            for i in range(len(values) if factor != 1 else 0):
                values[i] *= factor
        if sweep % model.response_stride:
            continue
        for k in range(len(left)):
            at.rotated[k] -= left[k]
        rows, changes = redraw_response(
            at.z, residual, left, model.axes, model.weights[strength], model.lower, model.upper, variance,
            model.outlier_rate, model.upward_share, model.outliers, generator,
        )  # fmt: skip
        for k in range(len(left)):
            at.rotated[k] += left[k]
        for c in range(len(model.rest)):
            for m in range(len(rows)):
                at.products[c] += model.columns[c, rows[m]] * changes[m]
    return strength, variance


@subkernel
def _subtract(
    values: FloatArray, coef: FloatArray, columns: FloatArray, used: IntArray, out: FloatArray
) -> None:
    for i in range(len(out)):
        out[i] = values[i]
    for c in used:
        slope = coef[c]
        for i in range(len(out)):
            out[i] -= slope * columns[c, i]


@subkernel
def _redraw_offered(
    model: Arrays,
    at: Position,
    weights: FloatArray,
    variance: float,
    attention: FloatArray,
    moves: int,
    generator: np.random.Generator,
) -> tuple[IntArray, FloatArray, FloatArray]:
    """`redraw_terms` among the terms in use and a random part of the others.

    Dividing each term's prior by `attention`, its chance of being offered, keeps the posterior exact.
    """
    offered, starts = np.empty(len(attention), np.intp), np.zeros(len(attention) + 1, np.intp)
    count, widest = 0, 1
    for j in range(len(attention)):
        if at.sizes[j] or generator.random() < attention[j]:
            width = model.starts[j + 1] - model.starts[j]
            offered[count], starts[count + 1] = j, starts[count] + width
            count, widest = count + 1, max(widest, width)
    sizes, levels, forced = np.empty(count, np.intp), np.empty(count, np.intp), np.empty(count, np.bool_)
    log_weights, coordinates = np.empty((count, 2)), np.empty(starts[count], np.intp)
    straight = np.empty(count, np.intp)
    columns, weighted = np.empty((starts[count], len(weights))), np.empty(len(weights))
    band, gradient = np.zeros((widest, starts[count])), np.empty(starts[count])
    for place in range(count):
        j = offered[place]
        sizes[place], levels[place], forced[place] = at.sizes[j], at.levels[j], model.forced[j]
        straight[place] = model.straight[j]
        for kind in range(2):
            log_weights[place, kind] = model.log_weights[j, kind] - math.log(max(attention[j], 1e-9))
        for a in range(starts[place + 1] - starts[place]):
            c, own = starts[place] + a, model.starts[j] + a
            on_axes = plain = 0.0
            for k in range(len(weights)):
                value = model.rotated[own, k]
                columns[c, k], weighted[k] = value, value * weights[k]
                on_axes, plain = on_axes + weighted[k] * at.rotated[k], plain + value * at.rotated[k]
            coordinates[c], gradient[c] = (
                own,
                on_axes + (at.products[own] - plain if len(model.rest) else 0.0),
            )
            for lag in range(a + 1):
                product = model.rest[own, own - lag] if len(model.rest) else 0.0
                for k in range(len(weights)):
                    product += weighted[k] * model.rotated[own - lag, k]
                band[lag, c] = product
    used, root, solved = redraw_terms(
        columns, weights, model.rest, coordinates, band, gradient, starts[: count + 1], straight, log_weights,
        forced, model.log_odds, model.precisions, model.log_shares, variance, sizes, levels, moves, generator,
    )  # fmt: skip
    for place in range(count):
        at.sizes[offered[place]], at.levels[offered[place]] = sizes[place], levels[place]
    for m in range(len(used)):
        used[m] = coordinates[used[m]]
    return used, root, solved


@subkernel
def _redraw_levels(model: Arrays, at: Position, coef: FloatArray, generator: np.random.Generator) -> float:
    """Draw each term's prior sd. Returns the coefficients' sum of squares in those units."""
    scores, total = np.empty(len(model.precisions)), 0.0
    for j in range(len(at.sizes)):
        if at.sizes[j]:
            squares = 0.0
            for a in range(at.sizes[j]):
                squares += coef[model.starts[j] + a] ** 2
            for level in range(len(scores)):
                precision = model.precisions[level]
                scores[level] = (
                    model.log_shares[level] + (at.sizes[j] * math.log(precision) - squares * precision) / 2
                )
            at.levels[j] = choose(scores, -np.inf, generator.random())
            total += squares * model.precisions[at.levels[j]]
    return total


@subkernel
def _redraw_variances(
    model: Arrays,
    residual: FloatArray,
    rotated: FloatArray,
    size: float,
    used: int,
    strength: int,
    variance: float,
    generator: np.random.Generator,
) -> tuple[int, float, float]:
    """Draw ρ and σ². Also returns the factor by which the response is to be rescaled.

    They trade off along a ridge, so ρ is drawn with the scale integrated out. Under the probit the scale is
    the response's own: the parameter expansion of Liu and Wu (1999).
    """
    n, outside = model.n, 0.0
    for i in range(len(residual)):
        outside += residual[i] * residual[i]
    for k in range(len(rotated)):
        outside -= rotated[k] * rotated[k]
    outside = max(outside, 0.0) if n > len(rotated) else 0.0
    df = n + used if model.is_scale_free else n - model.fixed_count
    squares, scores = np.empty(len(model.weights)), np.empty(len(model.weights))
    for place in range(len(squares)):
        total = outside + n * model.floor + (size * variance if model.is_scale_free else 0.0)
        for k in range(len(rotated)):
            total += model.weights[place, k] * rotated[k] ** 2
        squares[place], scores[place] = total, model.log_priors[place] - df / 2 * math.log(total)
    proposed = choose(scores, -np.inf, generator.random())
    drawn = squares[proposed] / (2 * generator.standard_gamma(df / 2))
    if model.is_scale_free:
        return proposed, variance, math.sqrt(variance / drawn)
    if model.least <= drawn <= model.greatest:
        strength, variance = proposed, drawn
    if model.greatest == np.inf:
        return strength, variance, 1.0
    for place in range(len(squares)):
        scores[place] = model.log_priors[place] - squares[place] / (2 * variance)
    return choose(scores, -np.inf, generator.random()), variance, 1.0
