"""The moves among structures, and the conditional probabilities of the structure at which they end."""

from __future__ import annotations

import math

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.posterior.conditional import (
    Given,
    Offer,
    choose,
    condition_on,
    joined,
    log_total,
    score_place,
    vacated,
)
from plam.runtime.jit import subkernel

# A move redraws one of the terms, each with weight 1, or with this weight a vacant place. Any value is exact.
VACANCIES = 2.0
# The first of a new pair is proposed by its log Bayes factor, scaled down until the best is this. Any column
# with a good share of the best one's evidence then has a chance, and noise has little. Any value is exact.
_FLATTENED_EVIDENCE = 8.0


@subkernel
def redraw_terms(
    offer: Offer, sizes: IntArray, sd_indices: IntArray, moves: int, generator: np.random.Generator
) -> Given:
    """Try to replace two terms together, and then make that many Gibbs steps, each of which redraws one.

    A step moves freely among near-copies, where adding and dropping one column at a time would not. `sizes`
    and `sd_indices` change in place. Returns the last structure.
    """
    scores, given = np.empty(2 * len(sizes)), condition_on(offer, sizes, sd_indices)
    if moves and given.free > 1:
        given = _replace_pair(offer, given, sizes, sd_indices, scores, generator)
    for _ in range(moves):
        terms = len(given.holders)
        place = min(int(generator.random() * (terms + VACANCIES)), terms)
        old = given.holders[place] if place < terms else -1
        sd_index = (
            sd_indices[old] if old >= 0 else choose(offer.log_shares.copy(), -np.inf, generator.random())
        )
        vacant, others = score_place(offer, given, place, sd_index, scores), terms - (old >= 0)
        # The odds of picking this place in the structure without a term here, against one with.
        vacant += math.log(VACANCIES * (others + 1 + VACANCIES) / (others + VACANCIES))
        choice = choose(scores, vacant, generator.random())
        new, size = choice // 2, _size(offer, choice)
        if (new == old and (old < 0 or size == sizes[old])) or (new != old and vacant == -np.inf):
            continue
        if old >= 0:
            sizes[old], given = 0, vacated(offer, given, place)
        if new >= 0:
            given = _with_choice(offer, given, choice, sd_index, sizes, sd_indices)
    return given


@subkernel
def _with_choice(
    offer: Offer, given: Given, choice: int, sd_index: int, sizes: IntArray, sd_indices: IntArray
) -> Given:
    """The structure with the term of that entry of the scores, which `sizes` and `sd_indices` then hold."""
    term = np.empty(1, np.intp)
    term[0] = j = choice // 2
    sizes[j], sd_indices[j] = _size(offer, choice), sd_index
    return joined(offer, given, term, sizes, sd_indices)


@subkernel
def _size(offer: Offer, choice: int) -> int:
    """The number of coordinates that an entry of the scores stands for."""
    j = choice // 2
    return 0 if choice < 0 else offer.starts[j + 1] - offer.starts[j] if choice % 2 else offer.straight[j]


@subkernel
def _replace_pair(
    offer: Offer,
    given: Given,
    sizes: IntArray,
    sd_indices: IntArray,
    scores: FloatArray,
    generator: np.random.Generator,
) -> Given:
    """A Metropolis–Hastings step that swaps two terms for two others.

    Two pairs may each explain the response while every mixture of them does badly, so that single steps never
    cross. The first newcomer is proposed without either old term, and the second is summed over.
    """
    terms = len(given.holders)
    first, second = int(generator.random() * terms), int(generator.random() * (terms - 1))
    second += second >= first
    a, b = given.holders[first], given.holders[second]
    if offer.forced[a] or offer.forced[b]:
        return given
    sd_index_a, sd_index_b = sd_indices[a], sd_indices[b]
    old = 2 * a + (sizes[a] > offer.straight[a] or offer.log_weights[a, 0] == -np.inf)
    other = vacated(offer, vacated(offer, given, max(first, second)), min(first, second))
    score_place(offer, other, terms - 2, sd_index_a, scores)
    best, flattened = _FLATTENED_EVIDENCE, np.empty(len(scores))
    for score in scores:
        best = max(best, score)
    power = _FLATTENED_EVIDENCE / best
    for i in range(len(scores)):
        flattened[i] = power * scores[i]
    new = choose(flattened, -np.inf, generator.random())
    if new < 0 or new == old:
        return given
    log_ratio = (1 - power) * (scores[new] - scores[old])
    score_place(offer, given, second, sd_index_b, scores)
    log_ratio -= log_total(scores, -np.inf)
    other = _with_choice(offer, other, new, sd_index_a, sizes.copy(), sd_indices.copy())
    score_place(offer, other, terms - 1, sd_index_b, scores)
    if not math.log(1 - generator.random()) < log_ratio + log_total(scores, -np.inf):
        return given
    sizes[a] = sizes[b] = 0
    sizes[new // 2], sd_indices[new // 2] = _size(offer, new), sd_index_a
    partner = choose(scores, -np.inf, generator.random())
    return _with_choice(offer, other, partner, sd_index_b, sizes, sd_indices)


@subkernel
def conditional_probabilities(
    offer: Offer, given: Given, sd_indices: IntArray, offered: IntArray, count: int, chance: float
) -> FloatArray:
    """Shape (2, places, `count`): the probability of each term in each place, given the other places.

    The first is for straight terms and the second for whole ones. `offered` has the terms' numbers among the
    `count`, by which the places are ordered, and `chance` draws the prior sd of the vacant place.
    """
    terms, scores = len(given.holders), np.empty(2 * len(sd_indices))
    probabilities = np.zeros((2, terms + 1, count))
    for place in range(terms + 1):
        sd_index = (
            sd_indices[given.holders[place]]
            if place < terms
            else choose(offer.log_shares.copy(), -np.inf, chance)
        )
        total = log_total(scores, score_place(offer, given, place, sd_index, scores))
        rank = 0
        for j in given.holders:
            rank += place == terms or offered[j] < offered[given.holders[place]]
        for i in range(len(scores)):
            if scores[i] > total - 20:
                probabilities[i % 2, rank, offered[i // 2]] = math.exp(scores[i] - total)
    return probabilities
