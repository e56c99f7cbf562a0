"""From draws of the structure to probabilities, and to sets of columns that stand in for one another.

The sets are the credible sets of Wang, Sarkar, Carbonetto and Stephens (2020), built from joint draws.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.posterior.priors import TermPriors
from plam.terms import State

# A set grows until this is the probability that one of its members acts.
COVERAGE = 0.9
# A signal is in the short model from here up. At one half, noise would join a sound model in
# a tenth of runs or more.
LIKELY = 0.8
# A stand-in has at least this correlation with the leader, in size: the usual bound on a set's purity.
LEAST_CORRELATION = 0.5
# A member must add this much to its set's probability. Less is within the sampling error.
_LEAST_GAIN = 0.005
# Signals below this probability are not listed.
_LEAST_LISTED = 0.2


@dataclass(frozen=True)
class Signal:
    """Candidates, the leader first; the probability that one of them acts, and that one does as a curve."""

    members: IntArray
    probability: float
    nonlinear: float


@dataclass(frozen=True)
class Inclusion:
    """The candidates that ever act, likeliest first, and the probability that each does as a curve or not."""

    positions: IntArray
    linear: FloatArray
    nonlinear: FloatArray


def inclusion(shortlist: TermPriors, states: IntArray) -> Inclusion:
    """`states` has shape (draws, terms). Exact copies share evenly, unless one is forced."""
    curves = np.mean(states == State.NONLINEAR, axis=0)
    lines = np.mean(states == State.LINEAR, axis=0)
    rows = []
    for place in np.flatnonzero(lines + curves).tolist():
        sharing = _with_copies(shortlist, place)[: 1 if shortlist.forced[place] else None]
        rows += [
            (position, lines[place] / len(sharing), curves[place] / len(sharing)) for position in sharing
        ]
    positions, linear, nonlinear = np.reshape(rows, (-1, 3)).T
    order = np.argsort(-np.round(linear + nonlinear, 12), kind="stable")
    return Inclusion(positions[order].astype(np.intp), linear[order], nonlinear[order])


def credible_sets(shortlist: TermPriors, acts: BoolArray) -> list[list[int]]:
    """Disjoint sets of terms, from the draws `acts` of shape (draws, terms).

    Each starts from the likeliest term left, and adds the correlated ones that act in most of the draws in
    which none of the set does yet.
    """
    seen = np.flatnonzero(acts.any(axis=0))
    seen = seen[np.argsort(-acts[:, seen].sum(axis=0), kind="stable")]
    alike, acting = _correlations(shortlist, seen) >= LEAST_CORRELATION, acts[:, seen].astype(np.float32)
    free, sets = np.ones(len(seen), bool), []
    for leader in range(len(seen)):
        if not free[leader] or acting[:, leader].mean() < 2 * _LEAST_GAIN:
            continue
        members, uncovered = [leader], 1 - acting[:, leader]
        rivals = np.flatnonzero(free & alike[leader])
        theirs = acting[:, rivals]
        while 1 - uncovered.mean(dtype=float) < COVERAGE and len(rivals):
            gains = uncovered @ theirs / len(acts)
            if gains.max() < _LEAST_GAIN:
                break
            members.append(rivals[gains.argmax()])
            uncovered *= 1 - acting[:, members[-1]]
        if 1 - uncovered.mean() >= _LEAST_LISTED:
            free[members] = False
            sets.append(seen[members].tolist())
    return sets


def signals(shortlist: TermPriors, states: IntArray) -> tuple[Signal, ...]:
    """The credible sets with their exact copies, likeliest first."""
    found = [
        Signal(
            np.array([position for place in members for position in _with_copies(shortlist, place)], np.intp),
            float(np.mean((states[:, members] != State.ZERO).any(axis=1))),
            float(np.mean((states[:, members] == State.NONLINEAR).any(axis=1))),
        )
        for members in credible_sets(shortlist, states != State.ZERO)
    ]
    return tuple(sorted(found, key=lambda signal: -signal.probability))


def _with_copies(shortlist: TermPriors, place: int) -> list[int]:
    position = shortlist.terms[place].position
    return [position, *sorted(term.position for term in shortlist.terms if term.copy_of == position)]


def _correlations(shortlist: TermPriors, places: IntArray) -> FloatArray:
    """Between the terms' lines, in size. With a factor, the largest canonical correlation."""
    spans = []
    for place in places:
        columns = shortlist.columns[shortlist.starts[place] :][: shortlist.straight[place]]
        columns = columns - np.outer(columns @ shortlist.intercept, shortlist.intercept)
        spans.append(
            np.linalg.qr(columns.T)[0].T if len(columns) > 1 else columns / (np.linalg.norm(columns) or 1.0)
        )
    if not spans:
        return np.empty((0, 0))
    stacked, ends = np.concatenate(spans), np.cumsum([0, *map(len, spans)])
    products = stacked @ stacked.T
    sizes = np.sqrt(np.add.reduceat(np.add.reduceat(products**2, ends[:-1], axis=0), ends[:-1], axis=1))
    wide = np.flatnonzero(np.diff(ends) > 1)
    for a, b in ((a, b) for a in wide for b in wide if sizes[a, b] >= LEAST_CORRELATION):
        sizes[a, b] = np.linalg.norm(products[ends[a] : ends[a + 1], ends[b] : ends[b + 1]], 2)
    return sizes
