"""Given a structure, draws of the coefficients and their sizes, of ρ and σ², and of the response."""

from __future__ import annotations

import math

import numpy as np

from plam._typing import FloatArray
from plam.posterior.arrays import Arrays, Position, Remainder, Sweeps
from plam.posterior.conditional import (
    PLACES,
    SIZE,
    TERM,
    USED,
    Given,
)
from plam.posterior.latent_draws import redraw_response
from plam.posterior.offer import Offer
from plam.posterior.steps import (
    Odds,
    choose,
    free_terms,
)
from plam.runtime.jit import in_place
from plam.runtime.vectorised import add_multiple, dot


@in_place
def redraw_parameters(
    model: Arrays,
    at: Position,
    left: Remainder,
    offer: Offer,
    given: Given,
    odds: Odds,
    ratio_index: int,
    sweep: int,
    is_recorded: bool,
    out: Sweeps,
    changes: FloatArray,
    spare: FloatArray,
    generator: np.random.Generator,
) -> tuple[int, float]:
    """Returns the place of ρ in its grid, and σ². `changes` and `spare` are room to work in."""
    variance, kept = odds.variance, sweep + len(out.terms) - len(out.variances)
    for part in range(1 - is_recorded, 2):
        sd = part * math.sqrt(variance)
        _draw_coefficients(given, len(offer.coordinates), sd, left.coef, generator)
        row = part * kept if is_recorded and (kept > 0 or not part) else -1
        _subtract_terms(model, at, left, offer, given, ratio_index, sd, out, row, generator)
    size = _redraw_sds(at, offer, given, left.coef, model.precisions, odds.shares, spare[0], generator)
    for j in range(len(at.sizes) * is_recorded):
        out.sizes[sweep, j], out.sd_indices[sweep, j] = at.sizes[j], at.sd_indices[j]
    out.ratio_indices[sweep], out.variances[sweep] = ratio_index, variance
    free = free_terms(offer, given, odds.forced)
    ratio_index, variance, factor = _redraw_variances(
        model, left, size, given.counts[USED], free, ratio_index, variance, spare, generator
    )
    for values in (at.z, at.rotated, at.products, left.z, left.rotated):
        for r in range(len(values) * (factor != 1)):
            add_multiple(values[r], factor - 1, values[r])
    if sweep % model.response_stride:
        return ratio_index, variance
    for sign in (-1.0, 1.0):
        for r in range(len(changes)):
            add_multiple(at.rotated[r], sign, left.rotated[r])
        if sign < 0:
            redraw_response(
                at.z, left.z, left.rotated, model.axes, model.weights[ratio_index], model.bounds, variance,
                changes, spare, generator,
            )  # fmt: skip
    for r in range(len(changes) if len(model.rest) else 0):
        _add_products(at.products[r], model.columns, changes[r])
    return ratio_index, variance


@in_place
def _add_products(out: FloatArray, columns: FloatArray, changes: FloatArray) -> None:
    """Gross errors change a few rows, and a censored response all."""
    count = 0
    for i in range(len(changes)):
        count += changes[i] != 0
    if 8 * count > len(changes):
        for c in range(len(out)):
            out[c] += dot(changes, columns[c])
        return
    for i in range(len(changes)):
        for c in range(len(out) if changes[i] else 0):
            out[c] += changes[i] * columns[c, i]


@in_place
def _draw_coefficients(
    given: Given, offered: int, sd: float, out: FloatArray, generator: np.random.Generator
) -> None:
    """Start each row of `out` with a response's coefficients in use. With no `sd` they are the mean."""
    used = given.counts[USED]
    for r in range(len(out)):
        own = out[r, :used]
        for a in range(used):
            own[a] = 0.0
        for m in range(used):
            row = given.explained[m]
            add_multiple(own, row[offered + r] + sd * generator.standard_normal(), row[offered + len(out) :])


@in_place
def _subtract_terms(
    model: Arrays,
    at: Position,
    left: Remainder,
    offer: Offer,
    given: Given,
    ratio_index: int,
    sd: float,
    out: Sweeps,
    row: int,
    generator: np.random.Generator,
) -> None:
    """Fill `left` from its coefficients. Add those and the background's to that `row` of `out`, unless −1."""
    weights, shrinkage = model.weights[ratio_index], model.shrinkage[ratio_index]
    pairs = (left.z, at.z, model.columns), (left.rotated, at.rotated, model.rotated)
    for r in range(len(left.z)):
        for part in range(2):
            residuals, values, columns = pairs[part]
            own, m = residuals[r], 0
            for i in range(len(own)):
                own[i] = values[r, i]
            for place in range(given.counts[PLACES]):
                first = offer.coordinates[offer.starts[given.holders[place, TERM]]]
                for c in range(first, first + given.holders[place, SIZE]):
                    add_multiple(own, -left.coef[r, m], columns[c])
                    if row >= 0 and not part:
                        out.terms[row, r, c] += shrinkage * left.coef[r, m]
                    m += 1
        if row >= 0:
            own = out.background[row, r]
            for k in range(len(weights)):
                error = sd * math.sqrt(max(1 - weights[k], 0.0)) * generator.standard_normal() if sd else 0.0
                own[k] += shrinkage * ((1 - weights[k]) * left.rotated[r, k] + error)
            add_multiple(own[len(weights) :], shrinkage, left.z[r])


@in_place
def _redraw_sds(
    at: Position,
    offer: Offer,
    given: Given,
    coef: FloatArray,
    precisions: FloatArray,
    shares: FloatArray,
    spare: FloatArray,
    generator: np.random.Generator,
) -> float:
    """Draw each term's prior sd. Returns the coefficients' sum of squares in those units."""
    scores, total, first = spare[: len(precisions)], 0.0, 0
    for place in range(given.counts[PLACES]):
        size, squares = given.holders[place, SIZE], 0.0
        for r in range(len(coef)):
            squares += dot(coef[r, first : first + size], coef[r, first:])
        for k in range(len(scores)):
            density = (len(coef) * size * math.log(precisions[k]) - squares * precisions[k]) / 2
            scores[k] = math.log(shares[k]) + density
        sd_index = at.sd_indices[offer.terms[given.holders[place, TERM]]] = choose(scores, generator.random())
        total, first = total + squares * precisions[sd_index], first + size
    return total


@in_place
def _redraw_variances(
    model: Arrays,
    left: Remainder,
    size: float,
    used: int,
    terms: int,
    ratio_index: int,
    variance: float,
    spare: FloatArray,
    generator: np.random.Generator,
) -> tuple[int, float, float]:
    """Draw ρ and σ². Also returns the factor by which the response is to be rescaled.

    They trade off along a ridge, so ρ is drawn with the scale integrated out. Under the probit the scale is
    the response's own: the parameter expansion of Liu and Wu (1999).
    """
    n, outside, count = model.n, 0.0, len(model.weights)
    on_axes, squares, scores = spare[0, : left.rotated.shape[1]], spare[1], spare[2, :count]
    for k in range(len(on_axes)):
        on_axes[k] = 0.0
    for r in range(len(left.z)):
        z, rotated = left.z[r], left.rotated[r]
        outside += dot(z, z) - dot(rotated, rotated)
        for k in range(len(on_axes)):
            on_axes[k] += rotated[k] * rotated[k]
    outside = (max(outside, 0.0) if n > len(on_axes) else 0.0) + n * model.floor
    outside += size * variance * model.is_scale_free
    df = len(left.z) * (n + used if model.is_scale_free else n - model.fixed_count)
    # A background is as much less likely before the first term as a term is.
    log_odds = model.log_odds[min(terms, len(model.log_odds) - 1)] - model.log_odds[-1]
    for place in range(count):
        squares[place] = outside + dot(on_axes, model.weights[place])
        scores[place] = model.log_priors[place] + log_odds * (place > 0) - df / 2 * math.log(squares[place])
    proposed = choose(scores, generator.random())
    drawn = squares[proposed] / (2 * generator.standard_gamma(df / 2))
    if model.is_scale_free:
        return proposed, variance, math.sqrt(variance / drawn)
    if model.least <= drawn <= model.greatest:
        ratio_index, variance = proposed, drawn
    if model.greatest == np.inf:
        return ratio_index, variance, 1.0
    for place in range(count):
        scores[place] = model.log_priors[place] + log_odds * (place > 0) - squares[place] / (2 * variance)
    return choose(scores, generator.random()), variance, 1.0
