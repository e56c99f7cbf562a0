"""The distribution of one term over all candidates, given the others, with every coefficient integrated out.

That is the single-effect regression of Wang, Sarkar, Carbonetto and Stephens (2020). A structure has a
*place* for each of its terms, and a vacant one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.runtime.jit import subkernel
from plam.runtime.linalg import factorise


class Offer(NamedTuple):
    """The terms on offer in one sweep, at that sweep's ρ, σ² and response.

    Attributes
    ----------
    columns, weights, rest, coordinates
        The coordinates' cross-products are those of the rows of `columns` under `weights`, plus `rest` at
        `coordinates` unless it is empty.
    products, slots
        The rows of those cross-products that have been needed so far, and each coordinate's row there, or −1.
        The last slot counts the rows.
    band, gradient
        `band[lag, c]` is the product of c with c − lag, within a term. `gradient` has those with the
        response.
    precisions, log_shares
        A coefficient's prior precision at each sd, and that sd's log probability.
    """

    columns: FloatArray
    weights: FloatArray
    rest: FloatArray
    coordinates: IntArray
    products: FloatArray
    slots: IntArray
    band: FloatArray
    gradient: FloatArray
    starts: IntArray
    straight: IntArray
    log_weights: FloatArray
    forced: BoolArray
    log_odds: FloatArray
    precisions: FloatArray
    log_shares: FloatArray
    variance: float


class Given(NamedTuple):
    """A structure, integrated out.

    Attributes
    ----------
    holders, firsts, free
        The term in each place; where its coordinates start among those `used`; how many are not forced.
    root, explained
        R, and R times the cross-products, the response's last. With v for that last column, the coefficients
        are normal with mean Rᵀv and variance σ²RᵀR.
    band, gradient
        What the structure leaves of the offer's.
    """

    holders: IntArray
    firsts: IntArray
    free: int
    used: IntArray
    root: FloatArray
    explained: FloatArray
    band: FloatArray
    gradient: FloatArray


@subkernel
def condition_on(offer: Offer, sizes: IntArray, sd_indices: IntArray) -> Given:
    """Integrate out the terms that have `sizes`, each with its own prior sd."""
    holders, terms, free, count = np.empty(len(sizes), np.intp), 0, 0, 0
    for j in range(len(sizes)):
        if sizes[j]:
            holders[terms] = j
            terms, free, count = terms + 1, free + (not offer.forced[j]), count + sizes[j]
    used, prior_precisions, firsts = np.empty(count, np.intp), np.empty(count), np.zeros(terms + 1, np.intp)
    for place in range(terms):
        j = holders[place]
        firsts[place + 1] = firsts[place] + sizes[j]
        for a in range(sizes[j]):
            used[firsts[place] + a] = offer.starts[j] + a
            prior_precisions[firsts[place] + a] = offer.variance * offer.precisions[sd_indices[j]]
    _learn_products(offer, used)
    root, explained = _integrate_out(offer.products, offer.slots, offer.gradient, used, prior_precisions)
    band, gradient = _updated(offer.band, offer.gradient, explained, -1.0)
    return Given(holders[:terms], firsts, free, used, root, explained, band, gradient)


@subkernel
def score_place(offer: Offer, given: Given, place: int, sd_index: int, scores: FloatArray) -> float:
    """Fill `scores` with each term's log weight in that place, straight and then whole, at that prior sd.

    Returns the log weight of leaving the place empty. The place after the last holder's is the vacant one.
    """
    band, gradient, holder = given.band, given.gradient, -1
    if place < len(given.holders):
        holder, first = given.holders[place], given.firsts[place]
        regained = _regained(given.root, given.explained, first, given.firsts[place + 1] - first)
        band, gradient = _updated(band, gradient, regained, 1.0)
    precision = offer.variance * offer.precisions[sd_index]
    _log_factors(
        band, gradient, offer.starts, offer.straight, offer.log_weights, precision, offer.variance, scores
    )
    for j in given.holders:
        if j != holder:
            scores[2 * j] = scores[2 * j + 1] = -np.inf
    if holder < 0 or not offer.forced[holder]:
        return -offer.log_odds[min(given.free - (holder >= 0), len(offer.log_odds) - 1)]
    for i in range(len(scores)):
        if i // 2 != holder:
            scores[i] = -np.inf
    return -np.inf


@subkernel
def _learn_products(offer: Offer, used: IntArray) -> None:
    columns, weights, coordinates = offer.columns, offer.weights, offer.coordinates
    slots, known = offer.slots, offer.slots[-1]
    new, weighted, count = np.empty(len(used), np.intp), np.empty((len(used), len(weights))), 0
    for a in used:
        if slots[a] < 0:
            for k in range(len(weights)):
                weighted[count, k] = columns[a, k] * weights[k]
            new[count], slots[a], count = a, known + count, count + 1
    slots[-1] += count
    rows = np.dot(columns, weighted[:count].T)
    for m in range(count):
        row = offer.products[known + m]
        for c in range(len(columns)):
            row[c] = rows[c, m]
        for c in range(len(columns) if len(offer.rest) else 0):
            row[c] += offer.rest[coordinates[new[m]], coordinates[c]]


@subkernel
def _integrate_out(
    products: FloatArray, slots: IntArray, gradient: FloatArray, used: IntArray, prior_precisions: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """R, the inverse Cholesky factor of the coefficients' precision; and R times their cross-products.

    The response comes last among those.
    """
    count, width = len(used), len(gradient)
    system, rows = np.zeros((2 * count, count)), np.empty((count, width + 1))
    for a in range(count):
        row = products[slots[used[a]]]
        for b in range(a + 1):
            system[a, b] = row[used[b]]
        system[a, a] = system[a, a] * (1 + 1e-13) + prior_precisions[a]
        system[count + a, a] = 1.0
        for c in range(width):
            rows[a, c] = row[c]
        rows[a, width] = gradient[used[a]]
    factorise(system, count, count, np.zeros(count))
    root = np.empty((count, count))
    for a in range(count):
        for b in range(count):
            root[a, b] = system[count + b, a]
    return root, np.dot(root, rows)


@subkernel
def _regained(root: FloatArray, explained: FloatArray, first: int, size: int) -> FloatArray:
    """The part of `explained` that comes back when these coefficients are dropped."""
    directions = np.empty((size, len(root)))
    for a in range(size):
        for m in range(len(root)):
            directions[a, m] = root[m, first + a]
        for b in range(a + 1):
            product = 0.0
            for m in range(len(root)):
                product += directions[a, m] * directions[b, m]
            for m in range(len(root)):
                if b < a:
                    directions[a, m] -= product * directions[b, m]
                elif product > 0:
                    directions[a, m] /= math.sqrt(product)
    return np.dot(directions, explained)


@subkernel
def _updated(
    band: FloatArray, gradient: FloatArray, part: FloatArray, sign: float
) -> tuple[FloatArray, FloatArray]:
    """`band` and `gradient` with `sign` times the cross-products of `part` added."""
    band, gradient, width = band.copy(), gradient.copy(), len(gradient)
    for m in range(len(part)):
        for lag in range(len(band)):
            for c in range(width - lag):
                band[lag, np.uintp(c + lag)] += sign * part[m, np.uintp(c + lag)] * part[m, c]
        response = sign * part[m, width]
        for c in range(width):
            gradient[c] += response * part[m, c]
    return band, gradient


@subkernel
def _log_factors(
    band: FloatArray,
    gradient: FloatArray,
    starts: IntArray,
    straight: IntArray,
    log_weights: FloatArray,
    precision: float,
    variance: float,
    scores: FloatArray,
) -> None:
    """Fill `scores` with each term's log Bayes factor and prior weight: straight, then whole."""
    lower, scaled = np.empty((len(band), len(band))), np.empty((len(band), len(band)))
    reciprocals, solved = np.empty(len(band)), np.empty(len(band))
    for j in range(len(starts) - 1):
        start, width = starts[j], starts[j + 1] - starts[j]
        explained, log_volume, volume = 0.0, 0.0, 1.0
        scores[2 * j] = scores[2 * j + 1] = -np.inf
        for a in range(width):  # LDLᵀ, a row at a time
            pivot, value = band[0, start + a], gradient[start + a]
            for b in range(a):
                entry = band[a - b, start + a]
                for m in range(b):
                    entry -= scaled[a, m] * lower[b, m]
                scaled[a, b], lower[a, b] = entry, entry * reciprocals[b]
                pivot, value = pivot - entry * lower[a, b], value - lower[a, b] * solved[b]
            reciprocals[a], solved[a] = 1.0 / (max(pivot, 0.0) + precision), value
            explained, volume = (
                explained + value * value * reciprocals[a],
                volume * precision * reciprocals[a],
            )
            if a == straight[j] - 1 or a == width - 1 or volume < 1e-100:
                log_volume, volume = log_volume + math.log(volume), 1.0
                scores[2 * j + 1] = (explained / variance + log_volume) / 2 + log_weights[j, 1]
                if a == straight[j] - 1:
                    scores[2 * j] = (explained / variance + log_volume) / 2 + log_weights[j, 0]


@subkernel
def choose(scores: FloatArray, vacant: float, chance: float) -> int:
    """An entry of `scores`, or −1 for `vacant`, in proportion to its exponential. `scores` is overwritten."""
    total, best = 0.0, vacant
    for score in scores:
        best = max(best, score)
    for i in range(len(scores)):
        if scores[i] > best - 20:
            total += math.exp(scores[i] - best)
        scores[i] = total
    threshold = chance * (total + math.exp(vacant - best))
    for i in range(len(scores)):
        if threshold < scores[i]:
            return i
    return -1


@subkernel
def log_total(scores: FloatArray, vacant: float) -> float:
    """The log of the sum of the exponentials of `scores` and `vacant`."""
    best = vacant
    for score in scores:
        best = max(best, score)
    total = math.exp(vacant - best)
    for score in scores:
        if score > best - 20:
            total += math.exp(score - best)
    return best + math.log(total)
