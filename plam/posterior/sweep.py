"""One sweep of the Gibbs sampler: the terms, their coefficients and sizes, ρ and σ², and the response."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.posterior.conditional import Given, Offer, choose
from plam.posterior.latent_draws import Bounds, redraw_response
from plam.posterior.steps import conditional_probabilities, redraw_terms
from plam.runtime.jit import kernel, subkernel

# A term's bends cost several times what its line does, and are seldom wanted. They are offered at this share
# of its rate. Any value is exact.
BENDS_RATE = 0.25


class Arrays(NamedTuple):
    """The model on one shortlist, as the kernels take it.

    Attributes
    ----------
    columns, rotated, rest
        The coordinates on the rows and on the background's axes, and their cross-products outside the axes.
        `rest` is empty where the axes span all rows.
    smoother, smoothed
        The background's `smoother`, and the coordinates times it. They are empty if it has none.
    log_priors
        For each ρ: its log prior, plus half the log determinant of its precision for each response.
    precisions, log_shares
        A coefficient's precision at each prior sd, and `EffectSizes.log_shares`.
    least, greatest, floor
        The range of σ², and the variance that is only rounding.
    response_stride
        The response is redrawn in one of so many sweeps.
    rounds
        A sweep redraws all but the structure so many times.
    """

    columns: FloatArray
    rotated: FloatArray
    rest: FloatArray
    smoother: FloatArray
    smoothed: FloatArray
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
    bounds: Bounds
    least: float
    greatest: float
    floor: float
    is_scale_free: bool
    response_stride: int
    rounds: int


class Position(NamedTuple):
    """Where the sampler is. `rotated` and `smoothed` are the products of `z` with the axes and the smoother.

    `products` are those of the coordinates with `z` less `smoothed`. These four have a row for each response.
    """

    sizes: IntArray
    sd_indices: IntArray
    z: FloatArray
    rotated: FloatArray
    smoothed: FloatArray
    products: FloatArray


class Sweeps(NamedTuple):
    """A row for each sweep. `terms` and `background` hold each response's conditional mean and a draw."""

    sizes: IntArray
    sd_indices: IntArray
    ratio_indices: IntArray
    variances: FloatArray
    terms: FloatArray
    background: FloatArray


@kernel
def run_sweeps(
    model: Arrays,
    at: Position,
    ratio_index: int,
    variance: float,
    offer_rates: FloatArray,
    moves: int,
    out: Sweeps,
    generator: np.random.Generator,
) -> tuple[int, float, FloatArray]:
    """Fill the zeroed `out`, and move `at` along. `offer_rates` has a row for each sweep.

    Returns the last place of ρ in its grid, σ², and the last structure's `conditional_probabilities`.
    """
    residual, left, smooth = np.empty(at.z.shape), np.empty(at.rotated.shape), np.empty(at.smoothed.shape)
    probabilities, none_offered = np.zeros((2, 0, 0)), np.zeros(len(at.sizes))
    for step in range(model.rounds * len(out.ratio_indices)):
        sweep, is_last = step // model.rounds, (step + 1) % model.rounds == 0
        rates, count = (offer_rates[sweep], moves) if is_last else (none_offered, 0)
        log_shares = model.log_shares[_draw_typical_size(model, at, generator)]
        offer, offered = _offer(model, at, ratio_index, variance, log_shares, rates, count, generator)
        sizes, sd_indices = np.empty(len(offered), np.intp), np.empty(len(offered), np.intp)
        for place, j in enumerate(offered):
            sizes[place], sd_indices[place] = at.sizes[j], at.sd_indices[j]
        given = redraw_terms(offer, sizes, sd_indices, count, generator)
        for place, j in enumerate(offered):
            at.sizes[j], at.sd_indices[j] = sizes[place], sd_indices[place]
        if is_last and sweep == len(out.ratio_indices) - 1:
            probabilities = conditional_probabilities(
                offer, given, sd_indices, offered, len(at.sizes), generator.random()
            )
        used, weights = given.used, model.weights[ratio_index]
        for m in range(len(used)):
            used[m] = offer.coordinates[used[m]]
        sd, draw = math.sqrt(variance), out.terms[sweep, 1]
        _draw_coefficients(given, sd, out.terms[sweep], generator)
        for part in range(2):
            _subtract(at.rotated, out.terms[sweep, part], model.rotated, used, left)
            _subtract(at.z, out.terms[sweep, part], model.columns, used, residual)
            for r in range(len(left)):
                own = out.background[sweep, part, r]
                for k in range(len(weights)):
                    error = part * sd * math.sqrt(1 - weights[k]) * generator.standard_normal()
                    own[k] = (1 - weights[k]) * left[r, k] + error
                for i in range(len(smooth[r])):
                    own[len(weights) + i] = residual[r, i]
        _subtract(at.smoothed, draw, model.smoothed, used, smooth)
        size = _redraw_sds(model, at, draw, log_shares, generator)
        for j in range(len(at.sizes)):
            out.sizes[sweep, j], out.sd_indices[sweep, j] = at.sizes[j], at.sd_indices[j]
        out.ratio_indices[sweep], out.variances[sweep] = ratio_index, variance

        ratio_index, variance, factor = _redraw_variances(
            model, residual, left, smooth, size, len(used), given.free, ratio_index, variance, generator
        )
        for values in (at.z, at.rotated, at.smoothed, at.products, residual, left, smooth):
            if factor != 1:
                _add(values, values, factor - 1)
        if sweep % model.response_stride:
            continue
        _add(at.rotated, left, -1.0)
        _add(at.smoothed, smooth, -1.0)
        rows, changes = redraw_response(
            at.z, residual, left, model.axes, model.weights[ratio_index], smooth, model.smoother,
            model.bounds, variance, generator,
        )  # fmt: skip
        _add(at.rotated, left, 1.0)
        _add(at.smoothed, smooth, 1.0)
        for c in range(len(model.rest)):
            for r in range(len(changes)):
                for m in range(len(rows)):
                    at.products[r, c] += model.columns[c, rows[m]] * changes[r, m]
                for m in range(len(rows) if smooth.size else 0):
                    at.products[r, c] -= model.smoothed[c, rows[m]] * changes[r, m]
    return ratio_index, variance, probabilities


@subkernel
def _draw_coefficients(given: Given, sd: float, out: FloatArray, generator: np.random.Generator) -> None:
    """Fill `out` with their mean and a draw, each of shape (responses, coordinates)."""
    used, root = given.used, given.root
    for r in range(out.shape[1]):
        mean, draw = out[0, r], out[1, r]
        for c in range(len(mean)):
            mean[c] = draw[c] = 0.0
        for m in range(len(root)):
            solved = given.explained[m, r - out.shape[1]]
            noisy = solved + sd * generator.standard_normal()
            for a in range(len(used)):
                mean[used[a]] += solved * root[m, a]
                draw[used[a]] += noisy * root[m, a]


@subkernel
def _add(values: FloatArray, others: FloatArray, multiple: float) -> None:
    for r in range(len(values)):
        for i in range(values.shape[1]):
            values[r, i] += multiple * others[r, i]


@subkernel
def _subtract(
    values: FloatArray, coef: FloatArray, columns: FloatArray, used: IntArray, out: FloatArray
) -> None:
    for r in range(len(out)):
        for i in range(out.shape[1]):
            out[r, i] = values[r, i]
        for c in used:
            slope = coef[r, c]
            for i in range(out.shape[1]):
                out[r, i] -= slope * columns[c, i]


@subkernel
def _offer(
    model: Arrays,
    at: Position,
    ratio_index: int,
    variance: float,
    log_shares: FloatArray,
    rates: FloatArray,
    moves: int,
    generator: np.random.Generator,
) -> tuple[Offer, IntArray]:
    """The terms in use and a random part of the others, with their numbers in the shortlist."""
    offered, starts, log_weights = _draw_offered(model, at, rates, generator)
    count, used, weights = len(offered), 0, model.weights[ratio_index]
    widest = max(starts[count] - starts[max(count - 1, 0)], 1)
    coordinates, band_starts = np.empty(starts[count], np.intp), np.empty(widest, np.intp)
    straight, forced = np.empty(count, np.intp), np.empty(count, np.bool_)
    columns, weighted = np.empty((starts[count], len(weights))), np.empty(len(weights))
    band, gradient = np.zeros((widest, starts[count])), np.empty((len(at.z), starts[count]))
    band_starts[0] = 0
    for place in range(count - 1, -1, -1):
        j = offered[place]
        straight[place], forced[place], used = model.straight[j], model.forced[j], used + at.sizes[j]
        for a in range(starts[place + 1] - starts[place]):
            c, own = starts[place] + a, model.starts[j] + a
            band_starts[a], coordinates[c] = c, own
            for k in range(len(weights)):
                value = model.rotated[own, k]
                columns[c, k], weighted[k] = value, value * weights[k]
            for r in range(len(gradient)):
                on_axes = plain = 0.0
                for k in range(len(weights)):
                    value = at.rotated[r, k]
                    on_axes, plain = on_axes + weighted[k] * value, plain + columns[c, k] * value
                gradient[r, c] = on_axes + (at.products[r, own] - plain if len(model.rest) else 0.0)
            for lag in range(a + 1):
                product = model.rest[own, own - lag] if len(model.rest) else 0.0
                for k in range(len(weights)):
                    product += weighted[k] * model.rotated[own - lag, k]
                band[lag, c] = product
    # Each move brings in one term at most, and the swap of a pair brings two.
    products, slots = np.empty((used + (moves + 2) * widest, len(columns))), np.full(len(columns) + 1, -1)
    slots[-1] = 0
    log_odds = model.log_odds[min(ratio_index, 1, len(model.log_odds) - 1) :]
    offer = Offer(
        columns, weights, model.rest, coordinates, products, slots, band, band_starts, gradient, starts,
        straight, log_weights, forced, log_odds, model.precisions, log_shares, variance,
    )  # fmt: skip
    return offer, offered


@subkernel
def _draw_offered(
    model: Arrays, at: Position, rates: FloatArray, generator: np.random.Generator
) -> tuple[IntArray, IntArray, FloatArray]:
    """The terms on offer, narrowest first; where their coordinates start; and `Offer.log_weights`.

    A term is offered whole, straight or not at all, but with no less than it uses. Dividing each prior by the
    chance of the offer keeps the posterior exact. `rates` over 1 raise the chance of the bends alone.
    """
    chosen, widths = np.empty(len(rates), np.intp), np.empty(len(rates), np.intp)
    chances, count, widest = np.empty((len(rates), 2)), 0, 0
    for j in range(len(rates)):
        if not (at.sizes[j] or rates[j] > 0):
            continue
        whole, line = model.starts[j + 1] - model.starts[j], min(rates[j], 1.0)
        bends = min(BENDS_RATE * rates[j], 1.0) if model.log_weights[j, 0] > -np.inf else line
        chance = generator.random() * (line if at.sizes[j] else 1.0)
        if at.sizes[j] or (chance < line and whole):
            is_whole = chance < bends or at.sizes[j] > model.straight[j] or model.log_weights[j, 0] == -np.inf
            chosen[count], widths[count] = j, whole if is_whole else model.straight[j]
            chances[count, 0], chances[count, 1] = max(line, 1e-9), max(bends, 1e-9) if is_whole else np.inf
            count, widest = count + 1, max(widest, widths[count])
    offered, starts = np.empty(count, np.intp), np.zeros(count + 1, np.intp)
    log_weights, place = np.empty((count, 2)), 0
    for width in range(1, widest + 1):
        for m in range(count):
            if widths[m] == width:
                offered[place], starts[place + 1] = chosen[m], starts[place] + width
                for kind in range(2):
                    log_weights[place, kind] = model.log_weights[chosen[m], kind] - math.log(chances[m, kind])
                place += 1
    return offered, starts, log_weights


@subkernel
def _draw_typical_size(model: Arrays, at: Position, generator: np.random.Generator) -> int:
    """A row of `log_shares`, given the prior sds of the terms in use."""
    scores = np.zeros(len(model.log_shares))
    for j in range(len(at.sizes)):
        for row in range(len(scores) if at.sizes[j] else 0):
            scores[row] += model.log_shares[row, at.sd_indices[j]]
    return choose(scores, -np.inf, generator.random())


@subkernel
def _redraw_sds(
    model: Arrays, at: Position, coef: FloatArray, log_shares: FloatArray, generator: np.random.Generator
) -> float:
    """Draw each term's prior sd. Returns the coefficients' sum of squares in those units."""
    scores, total = np.empty(len(model.precisions)), 0.0
    for j in range(len(at.sizes)):
        if at.sizes[j]:
            squares, count = 0.0, len(coef) * at.sizes[j]
            for r in range(len(coef)):
                for a in range(at.sizes[j]):
                    squares += coef[r, model.starts[j] + a] ** 2
            for sd_index in range(len(scores)):
                precision = model.precisions[sd_index]
                scores[sd_index] = (
                    log_shares[sd_index] + (count * math.log(precision) - squares * precision) / 2
                )
            at.sd_indices[j] = choose(scores, -np.inf, generator.random())
            total += squares * model.precisions[at.sd_indices[j]]
    return total


@subkernel
def _redraw_variances(
    model: Arrays,
    residual: FloatArray,
    rotated: FloatArray,
    smooth: FloatArray,
    size: float,
    used: int,
    terms: int,
    ratio_index: int,
    variance: float,
    generator: np.random.Generator,
) -> tuple[int, float, float]:
    """Draw ρ and σ². Also returns the factor by which the response is to be rescaled.

    They trade off along a ridge, so ρ is drawn with the scale integrated out. Under the probit the scale is
    the response's own: the parameter expansion of Liu and Wu (1999).
    """
    n, outside, on_axes = model.n, 0.0, np.zeros(rotated.shape[1])
    for r in range(len(residual)):
        for i in range(residual.shape[1]):
            outside += residual[r, i] * residual[r, i]
        for i in range(smooth.shape[1]):
            outside -= residual[r, i] * smooth[r, i]
        for k in range(len(on_axes)):
            outside, on_axes[k] = outside - rotated[r, k] ** 2, on_axes[k] + rotated[r, k] ** 2
    outside = max(outside, 0.0) if n > len(on_axes) else 0.0
    df = len(residual) * (n + used if model.is_scale_free else n - model.fixed_count)
    count = len(model.weights)
    squares, scores, log_priors = np.empty(count), np.empty(count), np.empty(count)
    # A background is as much less likely before the first term as a term is.
    log_odds = model.log_odds[min(terms, len(model.log_odds) - 1)] - model.log_odds[-1]
    for place in range(len(squares)):
        total = outside + n * model.floor + (size * variance if model.is_scale_free else 0.0)
        for k in range(len(on_axes)):
            total += model.weights[place, k] * on_axes[k]
        log_priors[place] = model.log_priors[place] + (log_odds if place else 0.0)
        squares[place], scores[place] = total, log_priors[place] - df / 2 * math.log(total)
    proposed = choose(scores, -np.inf, generator.random())
    drawn = squares[proposed] / (2 * generator.standard_gamma(df / 2))
    if model.is_scale_free:
        return proposed, variance, math.sqrt(variance / drawn)
    if model.least <= drawn <= model.greatest:
        ratio_index, variance = proposed, drawn
    if model.greatest == np.inf:
        return ratio_index, variance, 1.0
    for place in range(len(squares)):
        scores[place] = log_priors[place] - squares[place] / (2 * variance)
    return choose(scores, -np.inf, generator.random()), variance, 1.0
