"""Probabilities from accumulated conditional probabilities, which are far more precise than counts of draws.

A *reading* of the sampler gives, for each place in its structure, the probability of every term there given
the terms in the other places. Summed over the places, that is an unbiased estimate of a term's probability
(Rao–Blackwellisation), and it sees all of 300 near-copies at once, where a draw sees one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.terms import State


@dataclass(frozen=True)
class Reading:
    """Each term's `State`, and the `probabilities` that it holds a place, and that it does so as a curve.

    Those have the shape (2, places, terms). The vacant place comes last.
    """

    states: IntArray
    probabilities: FloatArray

    @cached_property
    def totals(self) -> FloatArray:
        """The sums over the places."""
        return self.probabilities.sum(axis=1)


@dataclass(frozen=True)
class Readings:
    """Readings together.

    Attributes
    ----------
    states
        Shape (readings, terms).
    trust
        Each term's weight on its conditional probabilities. The rest goes to its state.
    by_term
        Shape (2, readings, terms): each reading's estimate that a term acts, and that it curves.
    """

    each: Sequence[Reading]
    states: IntArray
    trust: FloatArray
    by_term: FloatArray

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> Readings:
        states = np.array([each.states for each in readings])
        totals = np.stack([each.totals for each in readings], axis=1)
        is_met = np.array([states != State.ZERO, states == State.NONLINEAR])
        trust = _trust(totals[0], is_met[0])
        return cls(readings, states, trust, (totals * trust + is_met * (1 - trust)).astype(float))

    def __len__(self) -> int:
        return len(self.each)

    def at_places(
        self, terms: Sequence[int] | IntArray, as_curve: bool = False
    ) -> tuple[FloatArray, BoolArray]:
        """Shape (terms, places of all readings): the estimate that a term holds the place, or does so as a
        curve; and whether it does that in another place, on which the estimate is conditional.
        """
        probabilities, others = self._stacked
        own = others[terms]
        return probabilities[int(as_curve), terms], own == State.NONLINEAR if as_curve else own != State.ZERO

    def any_of(self, members: Sequence[int], as_curve: bool = False) -> FloatArray:
        """Each reading's estimate that one of these terms acts, or that one does as a curve.

        That is the sum, over the members, of the probability that it is the first to do so.
        """
        own, is_met = self.at_places(members, as_curve)
        ends = np.cumsum(self._counts)
        return np.add.reduceat(np.sum(own * before_any(is_met), axis=0, dtype=float), ends - self._counts)

    @cached_property
    def _counts(self) -> IntArray:
        return np.array([each.probabilities.shape[1] for each in self.each])

    @cached_property
    def _stacked(self) -> tuple[FloatArray, IntArray]:
        probabilities = np.concatenate([each.probabilities for each in self.each], axis=1)
        probabilities *= self.trust
        others = np.repeat(self.states.T, self._counts, axis=1)
        terms, places = (
            np.nonzero(self.states)[1],
            np.delete(np.arange(others.shape[1]), np.cumsum(self._counts) - 1),
        )
        probabilities[0, places, terms] += 1 - self.trust[terms]
        probabilities[1, places, terms] += (1 - self.trust[terms]) * (
            others[terms, places] == State.NONLINEAR
        )
        others[terms, places] = State.ZERO
        return np.ascontiguousarray(probabilities.transpose(0, 2, 1)), others


def before_any(is_met: BoolArray) -> BoolArray:
    """Where neither this row nor one above it is met."""
    first = np.where(is_met.any(axis=0), is_met.argmax(axis=0), len(is_met))
    return np.arange(len(is_met))[:, None] < first


def _trust(estimates: FloatArray, is_in: BoolArray) -> FloatArray:
    """Any `Readings.trust` is unbiased.

    Beside many doubtful terms, a likely one that happens to be out is counted in each
    of their places, and its estimate swings widely. This weight makes it about the same whether it is in or
    out.
    """
    when_in = np.sum(estimates * is_in, axis=0) / np.maximum(is_in.sum(axis=0), 1)
    outside = estimates * ~is_in
    when_out = np.sum(outside**2, axis=0) / np.maximum(outside.sum(axis=0), 1e-30)
    swing = when_out - np.where(is_in.any(axis=0), when_in, when_out)
    return (1 / np.maximum(1 + swing, 1.0)).astype(estimates.dtype)
