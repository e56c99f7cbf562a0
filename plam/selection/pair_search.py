"""The search for interactions: each of a model's largest terms, with every candidate as its partner.

A pair thus needs one member with an effect of its own, which is Chipman's (1996) weak heredity, and a round
costs one pass over the columns.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from plam._typing import IntArray
from plam.design import Candidates, Kind
from plam.design.candidate_spec import Pair
from plam.design.numbering import is_pair, members_of, pair_position
from plam.runtime import regimes
from plam.runtime.tall import beside
from plam.screening.iteration import best_of
from plam.screening.partners import MOST_STRAIGHT, close_correlates, partner_evidence
from plam.screening.scan import Scanner
from plam.selection.pilot import Pilot

# Partners are sought for this many candidates, and as many ordinary variables.
_MOST_ANCHORS = 10
# The pairs that a round hands to the exact search. Their log evidence falls short of the best of like pairs'
# by chance by at most this, since it is only a bound.
_BATCH, _ALLOWANCE = 8, 0.5
# A pair's member has up to this many stand-ins, correlated with it by this much.
_MOST_STAND_INS, _CLOSE = 5, 0.8
# A pair must take this share of the residual sum of squares: with enough rows, nothing is exactly additive.
_LEAST_SHARE = 0.01
# A round takes only the pairs with this share of the best one's gain.
_ECHO = 0.5
# The pairs found may have this many coordinates in all, which keeps the fit to seconds.
_MOST_COORDINATES = 300
# An additive fit names a pair that reaches this level over all pairs.
_NAMING_ALPHA = 1e-3


class _Proposal(NamedTuple):
    """`margin` is a pair's log evidence beyond the best that `multiplicity` pairs would show by chance."""

    margin: float
    position: int
    multiplicity: float


def add_pairs(pilot: Pilot) -> Pilot | None:
    """The pilot after a search among the most promising new pairs; None if there are none."""
    candidates = pilot.candidates
    tested = [
        (_test(pilot, each.position), each)
        for each in _proposals(pilot, candidates)[:_BATCH]
        if each.margin > -_ALLOWANCE
    ]
    tested.sort(key=lambda item: -item[0][0])
    # Weaker ones wait for a later round, since they may only echo the strongest.
    least = max([_LEAST_SHARE, *(_ECHO * share for (share, _), _ in tested[:1])])
    pairs = {each.position: Pair(each.multiplicity) for (share, _), each in tested if share >= least}
    if not (pairs := _within_budget(pilot, pairs)):
        return None
    members = [member for pair in pairs for member in members_of(pair) if member < len(candidates)]
    changes = {position: pilot.structure.get(position, 0) for position in (*members, *pairs)}
    return pilot.again(replace(candidates, pairs=candidates.pairs | pairs), changes)


def with_stand_in_pairs(pilot: Pilot, candidates: Candidates) -> Candidates:
    """The candidates with each pair that was found repeated for its members' near-copies."""
    found = [
        j for j, size in pilot.structure.items() if size and is_pair(j) and not candidates.pairs[j].written
    ]
    numeric = sorted({m for j in found for m in members_of(j) if m < candidates.numeric.shape[1]})
    if not numeric:
        return candidates
    scanner, pairs = Scanner(candidates, pilot.task.n_jobs, pilot.task.progress), {}
    close = dict(zip(numeric, close_correlates(scanner, numeric, _CLOSE, _MOST_STAND_INS), strict=True))
    for rank, position in itertools.product(range(_MOST_STAND_INS), found):
        for member, partner in (members_of(position), members_of(position)[::-1]):
            for other in close[member][rank : rank + 1] if member in close else ():
                if _is_new(candidates, other, partner):
                    pairs[pair_position(*sorted((other, partner)))] = candidates.pairs[position]
    return replace(candidates, pairs=candidates.pairs | _within_budget(pilot, pairs))


def strong_pair(pilot: Pilot) -> int | None:
    """A pair that an additive model plainly lacks."""
    candidates = scanned = pilot.candidates
    if math.prod(candidates.numeric.shape) > regimes.MISSED_PAIR_VALUES or candidates.numeric.is_remote:
        scanned = candidates.only(pilot.terms.positions[~is_pair(pilot.terms.positions)])
    rows, n = None, len(pilot.task.design.response)
    if n > regimes.MISSED_PAIR_ROWS and pilot.problem.row_map.is_identity:
        rows = np.sort(np.random.default_rng(0).choice(n, regimes.MISSED_PAIR_ROWS, replace=False))
    for margin, position, multiplicity in _proposals(pilot, scanned, rows)[:1]:
        if margin + _ALLOWANCE > -math.log10(_NAMING_ALPHA):
            share, pvalue = _test(pilot, position)
            if pvalue * multiplicity < _NAMING_ALPHA and share >= _LEAST_SHARE:
                return position
    return None


def _test(pilot: Pilot, position: int) -> tuple[float, float]:
    """The share of the residuals that a pair takes beyond its members' curves, and its p-value."""
    added, block = pilot.added_columns, pilot.block(position)
    mains = beside([pilot.block(member) for member in members_of(position)])
    gains, pvalues = zip(*(added.test(part, mains) for part in (block[:, :1], block)), strict=True)
    return max(gains) / added.total, min(pvalues)


def _within_budget(pilot: Pilot, pairs: dict[int, Pair]) -> dict[int, Pair]:
    """The first of these new pairs, as far as there is room."""
    searched = [position for position, pair in pilot.candidates.pairs.items() if not pair.written]
    widths = np.cumsum([pilot.block(position).shape[1] for position in (*searched, *pairs)])[len(searched) :]
    return dict(itertools.compress(pairs.items(), widths <= _MOST_COORDINATES))


def _anchors(pilot: Pilot) -> list[int]:
    """The variables of the largest terms, and the ordinary ones that have one column or are a factor."""
    order = np.argsort(-pilot.problem.effect_variances(pilot.fit.coef), kind="stable")
    terms, p = pilot.terms.positions[order[pilot.sizes[order] > 0]].tolist(), len(pilot.candidates)
    own = list(dict.fromkeys(member for term in terms for member in members_of(term) if member < p))
    ordinary = [
        p + place
        for place, (_, values, _) in enumerate(pilot.candidates.ordinary)
        if values.size == len(values)
    ]
    return own[:_MOST_ANCHORS] + ordinary[:_MOST_ANCHORS]


def _proposals(pilot: Pilot, scanned: Candidates, rows: IntArray | None = None) -> list[_Proposal]:
    """The best few new pairs of each anchor with one of the `scanned` candidates at `rows`, best first."""
    candidates, task = pilot.candidates, pilot.task
    anchors = pilot.expander.using(candidates).terms(np.array(_anchors(pilot), np.intp), pool=True)
    usable = [
        pair
        for pair in zip(anchors.members, anchors.blocks, strict=True)
        if 0 < pair[0].straight <= MOST_STRAIGHT
    ]
    if not usable or not len(scanned):
        return []
    score = pilot.problem.row_map.adjoint(pilot.target.weights * pilot.target.residual)
    at = slice(None) if rows is None else rows
    blocks = [
        (block[at, : max(pilot.structure.get(t.position, 0), t.straight + 2)], t.straight)
        for t, block in usable
    ]
    scanner = Scanner(scanned if rows is None else scanned.at_rows(rows), task.n_jobs, task.progress)
    log_evidence = partner_evidence(scanner, score[at], blocks)
    positions = (
        np.arange(len(scanned)) if scanned is candidates else candidates.labels.get_indexer(scanned.labels)
    )
    # Half of the prior is on the pairs of two anchors, and half on all the others.
    count, own = len(usable), [term.position for term, _ in usable]
    multiplicity = np.where(np.isin(positions, own), max(count * (count - 1), 2), 2 * count * len(candidates))
    found: dict[int, _Proposal] = {}
    for anchor, margins in zip(own, log_evidence.T - np.log10(multiplicity), strict=True):
        for place in best_of(margins, _BATCH + len(candidates.pairs)).tolist():
            if _is_new(candidates, anchor, partner := int(positions[place])):
                position = pair_position(*sorted((anchor, partner)))
                proposal = _Proposal(float(margins[place]), position, float(multiplicity[place]))
                found[position] = max(proposal, found.get(position, proposal))
    return sorted(found.values(), reverse=True)


def _is_new(candidates: Candidates, first: int, second: int) -> bool:
    """Whether the two make a pair that is not too large, and not yet a candidate."""
    offers = map(candidates.offer, (first, second))
    straight = math.prod(k - 1 for kind, k in offers if kind == Kind.FACTOR)
    known = (
        pair_position(first, second) in candidates.pairs or pair_position(second, first) in candidates.pairs
    )
    return first != second and not known and straight <= MOST_STRAIGHT
