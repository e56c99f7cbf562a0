"""Probabilities from accumulated conditional probabilities, which are far more precise than counts of draws.

A *reading* of the sampler gives, for each place in its structure, the probability of every term there given
the terms in the other places. Summed over the places, that is an unbiased estimate of a term's probability
(Rao–Blackwellisation), and it sees all of 300 near-copies at once, where a draw sees one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.terms import State


class Reading(NamedTuple):
    """Each term's `State`, and arrays of shape (places, terms). The vacant place comes last.

    Attributes
    ----------
    acts, curves
        The probability that a term holds the place, and that it does so as a curve.
    """

    states: IntArray
    acts: FloatArray
    curves: FloatArray


@dataclass(frozen=True)
class Readings:
    """Readings with their places stacked.

    Attributes
    ----------
    others
        Shape (places, terms): the states that each place's probabilities are conditional on.
    firsts
        The row at which each reading starts.
    by_term
        Shape (2, readings, terms): each reading's estimate that a term acts, and that it curves.
    """

    others: IntArray
    acts: FloatArray
    curves: FloatArray
    firsts: IntArray
    by_term: FloatArray

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> Readings:
        states = np.array([each.states for each in readings])
        acts, curves = (
            np.concatenate([each.acts for each in readings]),
            np.concatenate([each.curves for each in readings]),
        )
        counts = np.array([len(each.acts) for each in readings])
        firsts, others = np.cumsum(counts) - counts, np.repeat(states, counts, axis=0)
        held = np.delete(np.arange(len(others)), firsts + counts - 1), np.nonzero(states)[1]
        trust = _trust(_by_reading(acts, firsts), states != State.ZERO).astype(acts.dtype)
        acts, curves = acts * trust, curves * trust
        acts[held] += 1 - trust[held[1]]
        curves[held] += (1 - trust[held[1]]) * (others[held] == State.NONLINEAR)
        others[held] = State.ZERO
        return cls(
            others, acts, curves, firsts, np.array([_by_reading(each, firsts) for each in (acts, curves)])
        )

    def __len__(self) -> int:
        return len(self.firsts)

    def any_of(self, members: Sequence[int], as_curve: bool = False) -> FloatArray:
        """Each reading's estimate that one of these terms acts, or that one does as a curve.

        That is the sum, over the members, of the probability that it is the first to do so.
        """
        others, own = self.others[:, members], (self.curves if as_curve else self.acts)[:, members]
        is_met: BoolArray = others == State.NONLINEAR if as_curve else others != State.ZERO
        is_first = ~np.logical_or.accumulate(is_met, axis=1)
        return np.add.reduceat(np.sum(own * is_first, axis=1, dtype=float), self.firsts)


def _by_reading(values: FloatArray, firsts: IntArray) -> FloatArray:
    return np.array([part.sum(axis=0) for part in np.split(values, firsts[1:])], float)


def _trust(estimates: FloatArray, is_in: BoolArray) -> FloatArray:
    """Each term's weight on its conditional probabilities. The rest goes to whether it is in the structure.

    Any weight is unbiased. Beside many doubtful terms, a likely one that happens to be out is counted in each
    of their places, and its estimate swings widely. This weight makes it about the same whether it is in or
    out.
    """
    when_in = np.sum(estimates * is_in, axis=0) / np.maximum(is_in.sum(axis=0), 1)
    outside = estimates * ~is_in
    when_out = np.sum(outside**2, axis=0) / np.maximum(outside.sum(axis=0), 1e-300)
    return 1 / np.maximum(1 + when_out - np.where(is_in.any(axis=0), when_in, when_out), 1.0)
