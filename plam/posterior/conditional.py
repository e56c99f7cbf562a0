"""Redraw one term from all candidates at once, with every coefficient integrated out.

That is the single-effect update of Wang, Sarkar, Carbonetto and Stephens (2020), as a Gibbs step. It moves
freely among near-copies, where adding and dropping one column at a time would not.
"""

from __future__ import annotations

import math

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.runtime.jit import subkernel
from plam.runtime.linalg import factorise

# A move redraws one of the terms, each with weight 1, or with this weight a vacant place. Any value is exact.
VACANCIES = 2.0


@subkernel
def redraw_terms(
    columns: FloatArray,
    weights: FloatArray,
    rest: FloatArray,
    coordinates: IntArray,
    band: FloatArray,
    gradient: FloatArray,
    starts: IntArray,
    straight: IntArray,
    log_weights: FloatArray,
    forced: BoolArray,
    log_odds: FloatArray,
    precisions: FloatArray,
    log_shares: FloatArray,
    variance: float,
    sizes: IntArray,
    levels: IntArray,
    moves: int,
    generator: np.random.Generator,
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Make that many `moves`, changing `sizes` and `levels` in place.

    The coordinates' cross-products are those of the rows of `columns` under `weights`, plus `rest` at
    `coordinates` unless it is empty. `band[lag, c]` is that of c with c − lag, within a term. `gradient` has
    the products with the response. A term's level picks its prior precision from `precisions`, and a vacant
    place draws one by `log_shares`.

    Returns the coordinates in use, R and v. Their coefficients are normal with mean Rᵀv and variance σ²RᵀR.
    """
    width = len(columns)
    products, is_known = np.empty((width, width)), np.zeros(width, np.bool_)
    present, scores, move = np.empty(len(sizes), np.intp), np.empty(2 * len(sizes)), 0
    while True:
        terms = free = count = 0
        for j in range(len(sizes)):
            if sizes[j]:
                present[terms] = j
                terms, free, count = terms + 1, free + (not forced[j]), count + sizes[j]
        used, priors, firsts = np.empty(count, np.intp), np.empty(count), np.zeros(terms + 1, np.intp)
        for place in range(terms):
            j = present[place]
            firsts[place + 1] = firsts[place] + sizes[j]
            for a in range(sizes[j]):
                used[firsts[place] + a], priors[firsts[place] + a] = (
                    starts[j] + a,
                    variance * precisions[levels[j]],
                )
        _learn_products(products, is_known, used, columns, weights, rest, coordinates)
        root, explained = _integrate_out(products, gradient, used, priors)
        left, pull = _updated(band, gradient, explained, -1.0)
        while True:
            if move == moves:
                return used, root, explained[:, -1].copy()
            place = min(int(generator.random() * (terms + VACANCIES)), terms)
            old = present[place] if place < terms else -1
            size = sizes[old] if old >= 0 else 0
            level = levels[old] if old >= 0 else choose(log_shares.copy(), -np.inf, generator.random())
            is_held, others = old >= 0 and forced[old], terms - (old >= 0)
            freed, freed_pull = _updated(left, pull, _regained(root, explained, firsts[place], size), 1.0)
            _log_factors(
                freed,
                freed_pull,
                starts,
                straight,
                log_weights,
                variance * precisions[level],
                variance,
                scores,
            )
            for j in range(len(sizes)):
                if j != old and (is_held or sizes[j]):
                    scores[2 * j] = scores[2 * j + 1] = -np.inf
            # The prior odds of no term here, times the odds of picking this place in the two structures.
            vacant = math.log(VACANCIES * (others + 1 + VACANCIES) / (others + VACANCIES))
            vacant -= np.inf if is_held else log_odds[min(free - (old >= 0), len(log_odds) - 1)]
            choice, move = choose(scores, vacant, generator.random()), move + 1
            new = choice // 2
            new_size = 0 if choice < 0 else starts[new + 1] - starts[new] if choice % 2 else straight[new]
            if (new != old or new_size != size) and (new == old or not is_held):
                break
        if old >= 0:
            sizes[old] = 0
        if new >= 0:
            sizes[new], levels[new] = new_size, level


@subkernel
def _learn_products(
    products: FloatArray,
    is_known: BoolArray,
    used: IntArray,
    columns: FloatArray,
    weights: FloatArray,
    rest: FloatArray,
    coordinates: IntArray,
) -> None:
    new, weighted, count = np.empty(len(used), np.intp), np.empty((len(used), len(weights))), 0
    for a in used:
        if not is_known[a]:
            for k in range(len(weights)):
                weighted[count, k] = columns[a, k] * weights[k]
            new[count], is_known[a], count = a, True, count + 1
    rows = np.dot(columns, weighted[:count].T)
    for m in range(count):
        for c in range(len(columns)):
            products[new[m], c] = rows[c, m] + (
                rest[coordinates[new[m]], coordinates[c]] if len(rest) else 0.0
            )


@subkernel
def _integrate_out(
    products: FloatArray, gradient: FloatArray, used: IntArray, priors: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """R, the inverse Cholesky factor of the coefficients' precision; and R times their cross-products.

    The response comes last among those.
    """
    count, width = len(used), len(gradient)
    system, rows = np.zeros((2 * count, count)), np.empty((count, width + 1))
    for a in range(count):
        for b in range(a + 1):
            system[a, b] = products[used[a], used[b]]
        system[a, a] = system[a, a] * (1 + 1e-13) + priors[a]
        system[count + a, a] = 1.0
        for c in range(width):
            rows[a, c] = products[used[a], c]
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
