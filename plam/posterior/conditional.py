"""The distribution of one term over all candidates, given the others, with every coefficient integrated out.

That is the single-effect regression of Wang, Sarkar, Carbonetto and Stephens (2020). A structure has a
*place* for each of its terms, and a vacant one. Several responses, as for several classes, share one
structure and one prior, so that their Bayes factors multiply (Brown, Vannucci and Fearn 1998).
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
    band, band_starts, gradient
        `band[lag, c]` is the product of c with c − lag, within a term. The terms are in order of width, so
        each lag is needed only from its entry in `band_starts` on. `gradient` has a row of products for
        each response.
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
    band_starts: IntArray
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
        R, and R times the cross-products, the responses' last. With v for such a column, its coefficients
        are normal with mean Rᵀv and variance σ²RᵀR. R has a row for each coordinate that has ever joined.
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
    terms, count, none = np.empty(len(sizes), np.intp), 0, np.empty(0, np.intp)
    for j in range(len(sizes)):
        if sizes[j]:
            terms[count], count = j, count + 1
    root, explained = np.empty((0, 0)), np.empty((0, len(offer.columns) + len(offer.gradient)))
    empty = Given(
        none, np.zeros(1, np.intp), int(np.intp(0)), none, root, explained, offer.band, offer.gradient
    )
    return joined(offer, empty, terms[:count], sizes, sd_indices)


@subkernel
def joined(offer: Offer, given: Given, terms: IntArray, sizes: IntArray, sd_indices: IntArray) -> Given:
    """The structure with these `terms` in further places."""
    places, old, free = len(given.holders), len(given.used), given.free
    holders, firsts = np.empty(places + len(terms), np.intp), np.zeros(places + len(terms) + 1, np.intp)
    for place in range(len(holders)):
        if place < places:
            holders[place], firsts[place + 1] = given.holders[place], given.firsts[place + 1]
        else:
            j = holders[place] = terms[place - places]
            firsts[place + 1], free = firsts[place] + sizes[j], free + (not offer.forced[j])
    used, prior_precisions = np.empty(firsts[-1], np.intp), np.empty(firsts[-1] - old)
    for place, j in enumerate(holders):
        for a in range(firsts[place], firsts[place + 1]):
            used[a] = offer.starts[j] + a - firsts[place]
            if a >= old:
                prior_precisions[a - old] = offer.variance * offer.precisions[sd_indices[j]]
    _learn_products(offer, used[old:])
    root, explained = _integrate_out(offer, given, used[old:], prior_precisions)
    band, gradient = _updated(offer, given.band, given.gradient, explained[len(given.root) :], -1.0)
    return Given(holders, firsts, free, used, root, explained, band, gradient)


@subkernel
def vacated(offer: Offer, given: Given, place: int) -> Given:
    """The structure without that place. The later places move up."""
    first, size = given.firsts[place], given.firsts[place + 1] - given.firsts[place]
    directions, count = _own_directions(given, place), len(given.holders) - 1
    regained, spread = np.dot(directions, given.explained), np.dot(directions, given.root)
    holders, firsts = np.empty(count, np.intp), np.zeros(count + 1, np.intp)
    for new in range(count):
        old = new + (new >= place)
        holders[new], firsts[new + 1] = given.holders[old], given.firsts[old + 1] - size * (new >= place)
    used, explained = np.empty(firsts[-1], np.intp), given.explained.copy()
    root = np.empty((len(explained), len(used)))
    for new in range(len(used)):
        used[new] = given.used[new + size * (new >= first)]
    for m in range(len(root)):
        for new in range(len(used)):
            old = new + size * (new >= first)
            root[m, new] = given.root[m, old]
            for a in range(size):
                root[m, new] -= directions[a, m] * spread[a, old]
        for a in range(size):
            share = directions[a, m]
            for c in range(explained.shape[1]):
                explained[m, c] -= share * regained[a, c]
    band, gradient = _updated(offer, given.band, given.gradient, regained, 1.0)
    free = given.free - (not offer.forced[given.holders[place]])
    return Given(holders, firsts, free, used, root, explained, band, gradient)


@subkernel
def score_place(offer: Offer, given: Given, place: int, sd_index: int, scores: FloatArray) -> float:
    """Fill `scores` with each term's log weight in that place, straight and then whole, at that prior sd.

    Returns the log weight of leaving the place empty. The place after the last holder's is the vacant one.
    """
    band, gradient, holder = given.band, given.gradient, -1
    if place < len(given.holders):
        holder = given.holders[place]
        regained = np.dot(_own_directions(given, place), given.explained)
        band, gradient = _updated(offer, band, gradient, regained, 1.0)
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
    offer: Offer, given: Given, new: IntArray, prior_precisions: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """`Given.root` and `.explained` with a row for each `new` coordinate, as Cholesky's method adds one."""
    (rows, old), count, width = given.root.shape, len(new), len(offer.columns)
    shared = np.empty((count, rows))
    for a in range(count):
        for m in range(rows):
            shared[a, m] = -given.explained[m, new[a]]
    left, through = np.dot(shared, given.explained), np.dot(shared, given.root)
    system, lower = np.zeros((2 * count, count)), np.empty((count, count))
    for a in range(count):
        row = offer.products[offer.slots[new[a]]]
        for c in range(width):
            left[a, c] += row[c]
        for r in range(len(offer.gradient)):
            left[a, width + r] += offer.gradient[r, new[a]]
        for b in range(a + 1):
            system[a, b] = left[a, new[b]]
        system[a, a] = max(system[a, a], 0.0) + 1e-13 * row[new[a]] + prior_precisions[a]
        system[count + a, a] = 1.0
    factorise(system, count, count, np.zeros(count))
    for a in range(count):
        for b in range(count):
            lower[a, b] = system[count + b, a]
    left, through = np.dot(lower, left), np.dot(lower, through)
    root, explained = np.zeros((rows + count, old + count)), np.empty((rows + count, left.shape[1]))
    for m in range(rows + count):
        on_old, own = (given.root[m], given.explained[m]) if m < rows else (through[m - rows], left[m - rows])
        for b in range(old):
            root[m, b] = on_old[b]
        for b in range(m - rows + 1):
            root[m, old + b] = lower[m - rows, b]
        for c in range(len(own)):
            explained[m, c] = own[c]
    return root, explained


@subkernel
def _own_directions(given: Given, place: int) -> FloatArray:
    """Orthonormal combinations of R's rows: those that go when the term in that place is dropped."""
    root, first = given.root, given.firsts[place]
    directions = np.empty((given.firsts[place + 1] - first, len(root)))
    for a in range(len(directions)):
        for m in range(len(root)):
            directions[a, m] = root[m, first + a]
        for b in range(a + 1):
            product = 0.0
            for m in range(len(root)):
                product += directions[a, m] * directions[b, m]
            factor = 1 / math.sqrt(product) if b == a and product > 0 else 1.0
            for m in range(len(root)):
                directions[a, m] = directions[a, m] * factor - (b < a) * product * directions[b, m]
    return directions


@subkernel
def _updated(
    offer: Offer, band: FloatArray, gradient: FloatArray, part: FloatArray, sign: float
) -> tuple[FloatArray, FloatArray]:
    """`band` and `gradient` with `sign` times the cross-products of `part` added."""
    old, band, gradient, width = band, np.empty(band.shape), gradient.copy(), len(offer.columns)
    for lag in range(len(band)):
        start = offer.band_starts[lag]
        own, before = band[lag, start:], old[lag, start:]
        for c in range(len(own)):
            own[c] = before[c]
        for m in range(len(part)):
            later, earlier = part[m, start:], part[m, start - lag :]
            for c in range(len(own)):
                own[c] += sign * later[c] * earlier[c]
    for m in range(len(part)):
        for r in range(len(gradient)):
            response = sign * part[m, width + r]
            for c in range(width):
                gradient[r, c] += response * part[m, c]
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
    reciprocals, solved = np.empty(len(band)), np.empty((len(gradient), len(band)))
    for j in range(len(starts) - 1):
        start, width = starts[j], starts[j + 1] - starts[j]
        explained, log_volume, volume = 0.0, 0.0, 1.0
        scores[2 * j] = scores[2 * j + 1] = -np.inf
        for a in range(width):  # LDLᵀ, a row at a time
            pivot, squares = band[0, start + a], 0.0
            for b in range(a):
                entry = band[a - b, start + a]
                for m in range(b):
                    entry -= scaled[a, m] * lower[b, m]
                scaled[a, b], lower[a, b] = entry, entry * reciprocals[b]
                pivot -= entry * lower[a, b]
            for r in range(len(gradient)):
                value = gradient[r, start + a]
                for b in range(a):
                    value -= lower[a, b] * solved[r, b]
                solved[r, a], squares = value, squares + value * value
            reciprocals[a] = 1.0 / (max(pivot, 0.0) + precision)
            explained, volume = explained + squares * reciprocals[a], volume * precision * reciprocals[a]
            if a == straight[j] - 1 or a == width - 1 or volume < 1e-100:
                log_volume, volume = log_volume + len(gradient) * math.log(volume), 1.0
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
