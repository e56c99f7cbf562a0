"""The terms among which one sweep chooses: those in use, and a random part of the others."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, Floats2D, IntArray
from plam.runtime.jit import in_place

# A term's bends cost several times what its line does, and are seldom wanted. They are offered at a share of
# its rate: at first this one, and later its probability of being a curve, down to the least. Any is exact.
FIRST_BEND_SHARE, LEAST_BEND_SHARE = 0.25, 0.08


class Shortlisted(NamedTuple):
    """The fields of `TermPriors` that the kernels need, and `Sampler.bend_shares`."""

    starts: IntArray
    straight: IntArray
    log_weights: Floats2D
    forced: BoolArray
    bend_shares: FloatArray


class Offer(NamedTuple):
    """The terms on offer, narrowest first.

    Attributes
    ----------
    terms, coordinates
        Their numbers in the shortlist, and those of their coordinates, which each has from its `starts` on.
    lag_starts
        The first coordinate that has another of its own term so many before it.
    log_weights
        The log prior weights of all terms as straight, and then of all as whole. Scores have that order.
    """

    terms: IntArray
    coordinates: IntArray
    starts: IntArray
    lag_starts: IntArray
    straight: IntArray
    log_weights: FloatArray


@in_place
def draw_widths(
    shortlist: Shortlisted,
    sizes: IntArray,
    rates: FloatArray,
    chosen: IntArray,
    widths: IntArray,
    generator: np.random.Generator,
) -> tuple[int, int, int]:
    """Start `chosen` with the terms to offer, and `widths` with how many coordinates each brings.

    A term is offered whole, straight or not at all, but with no less than it uses. `rates` over 1 raise the
    chance of the bends alone. Returns the number of terms, the sum of their widths and the largest.
    """
    count, total, widest = 0, 0, 1
    for j in range(len(rates)):
        size, rate = sizes[j], rates[j]
        if size or rate > 0:
            chance = generator.random() * (min(rate, 1.0) if size else 1.0)
            if size or chance < rate:
                width = shortlist.straight[j]
                is_bent = size > width or shortlist.log_weights[j, 0] == -np.inf
                if is_bent or chance < shortlist.bend_shares[j] * rate:
                    width = shortlist.starts[j + 1] - shortlist.starts[j]
                chosen[count], widths[count] = j, width
                count, total, widest = count + (width > 0), total + width, max(widest, width)
    return count, total, widest


@in_place
def fill_offer(
    offer: Offer, shortlist: Shortlisted, rates: FloatArray, chosen: IntArray, widths: IntArray
) -> None:
    """Dividing each prior by the chance of the offer keeps the posterior exact."""
    count, t, c = len(offer.terms), 0, 0
    for lag in range(len(offer.lag_starts)):
        offer.lag_starts[lag] = c + lag
        for m in range(count):
            if widths[m] != lag + 1:
                continue
            j = chosen[m]
            first, rate = shortlist.starts[j], max(rates[j], 1e-9)
            offer.terms[t], offer.starts[t], offer.straight[t] = j, c, shortlist.straight[j]
            line, whole = shortlist.log_weights[j, 0], shortlist.log_weights[j, 1]
            rate_of_whole = shortlist.bend_shares[j] * rate if line > -np.inf else rate
            is_whole = first + lag + 1 == shortlist.starts[j + 1]
            offer.log_weights[t] = line - math.log(min(rate, 1.0))
            offer.log_weights[count + t] = whole - math.log(min(rate_of_whole, 1.0)) if is_whole else -np.inf
            for a in range(lag + 1):
                offer.coordinates[c + a] = first + a
            t, c = t + 1, c + lag + 1
    offer.starts[count] = c
