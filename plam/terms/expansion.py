"""Candidates expanded into their coordinates, side by side."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Candidates, Kind
from plam.design.candidate_spec import Pair
from plam.design.numbering import members_of
from plam.exceptions import PlamError
from plam.runtime import limits
from plam.runtime.linalg import CONSTANT_SPREAD
from plam.runtime.wording import count
from plam.terms.cyclic import cyclic_basis
from plam.terms.factor import NO_BASIS, factor_basis
from plam.terms.far_values import inner_range, range_within_gaps
from plam.terms.line import line_bases
from plam.terms.pair import MOST_PRODUCTS, pair_basis
from plam.terms.spline import resistant_spline_basis, spline_basis
from plam.terms.term import Basis, Term, Terms

# Its multiples fall evenly on the unit interval, and follow no pattern that a column would.
_GOLDEN = (math.sqrt(5) - 1) / 2

# From so many rows on, a basis that was only tried is not worth its memory.
_TALL = 20_000

_Expansion: TypeAlias = tuple[Basis, FloatArray]


class _Offer(NamedTuple):
    """A variable, and all that decides its basis."""

    position: int
    kind: Kind
    k: int
    pool: bool


class Expander:
    """Expands candidates again and again, and builds no basis twice.

    `plain` is as in `spline_basis`, and ignores the order of levels.
    """

    def __init__(self, candidates: Candidates, plain: bool = False) -> None:
        self.candidates, self._plain, self._winsorise = candidates, plain, False
        self._known: dict[tuple[_Offer, ...], _Expansion] = {}
        self._unwinsorised: dict[tuple[_Offer, ...], _Expansion] = {}

    def winsorised(self) -> Expander:
        """One that takes columns `without_far_values`, makes splines resistant, and pools rare levels."""
        other = Expander(self.candidates)
        other._winsorise, other._unwinsorised = True, self._known
        return other

    def using(self, candidates: Candidates) -> Expander:
        """The same for those candidates with other pairs or other `k`. The two share what they have built."""
        other = copy.copy(self)
        other.candidates = candidates
        return other

    def terms(
        self, positions: IntArray, straight: BoolArray | None = None, pool: bool = False, keep: bool = True
    ) -> Terms:
        """The terms at `positions`. Those marked `straight` are offered a line in place of a spline.

        With `pool`, the rare levels of a factor that is not forced have no effects of their own. Without
        `keep`, a tall table's new bases are forgotten again.
        """
        known = self._known if keep or self.candidates.numeric.shape[0] < _TALL else dict(self._known)
        forced, written = (np.isin(positions, self.candidates.where(flag)) for flag in ("forced", "written"))
        lines = np.zeros(len(positions), bool) if straight is None else straight
        pooled = (pool or self._winsorise) & ~forced
        keys = list(map(self._offers, positions.tolist(), lines.tolist(), pooled.tolist()))
        _check_size(keys, self.candidates.numeric.shape[0])
        new = list(dict.fromkeys(offer for key in keys for offer in key if (offer,) not in known))
        known.update(zip(((offer,) for offer in new), self._expand(new), strict=True))
        for key in keys:
            if key not in known:
                known[key] = _paired(*(known[offer,] for offer in key))
        originals = _find_copies([known[key][1] for key in keys], np.lexsort((positions, ~written, ~forced)))
        members, blocks = [], []
        for position, key, is_forced, original in zip(
            positions.tolist(), keys, forced.tolist(), originals.tolist(), strict=True
        ):
            basis, block = known[key]
            if original < 0:
                members.append(Term(position, basis, is_forced))
            else:
                members.append(Term(position, NO_BASIS, is_forced, int(positions[original])))
            blocks.append(block[:, : members[-1].basis.size])
        return Terms(tuple(members), tuple(blocks))

    def _offers(self, position: int, is_line: bool, pool: bool) -> tuple[_Offer, ...]:
        """One for each of a term's variables. A pair never gives a rare level a curve of its own."""
        variables, pair, offers = members_of(position), self.candidates.pairs.get(position, Pair()), []
        for place, variable in enumerate(variables):
            kind, k = self.candidates.offer(variable)
            if kind == Kind.SPLINE and (is_line or (place and pair.is_by)):
                kind, k = Kind.LINE, 2
            k = (pair.k or k) if kind in (Kind.SPLINE, Kind.CYCLIC) else k
            offers.append(_Offer(variable, kind, k, kind >= Kind.FACTOR and (pool or len(variables) > 1)))
        return tuple(offers)

    def _expand(self, offers: list[_Offer]) -> Iterator[_Expansion]:
        positions, kinds = np.array([offer[:2] for offer in offers], dtype=np.intp).reshape(-1, 2).T
        columns = self.candidates.take(positions)
        is_tame = np.ones(len(offers), bool)
        for place in np.flatnonzero(kinds <= Kind.SPLINE).tolist() if self._winsorise else ():
            distinct = np.unique(columns[:, place])
            is_tame[place] = (
                inner_range(distinct) == range_within_gaps(distinct) == (distinct[0], distinct[-1])
            )
            columns[:, place] = np.clip(columns[:, place], *inner_range(distinct))
        lower, upper = columns.min(axis=0), columns.max(axis=0)
        varies = upper - lower > CONSTANT_SPREAD * np.maximum(np.abs(lower), np.abs(upper))
        lines = iter(line_bases(columns[:, varies & (kinds == Kind.LINE)]))
        for place, (x, offer) in enumerate(zip(columns.T, offers, strict=True)):
            position, kind, k, pool = offer
            if not varies[place]:
                yield NO_BASIS, np.empty((len(x), 0))
            elif kind == Kind.LINE:
                yield next(lines)
            elif kind == Kind.SPLINE and not is_tame[place]:
                yield resistant_spline_basis(x, k)
            elif kind == Kind.SPLINE:
                yield self._unwinsorised.get((offer,)) or spline_basis(x, k, self._plain)
            elif kind == Kind.CYCLIC:
                yield cyclic_basis(x, k, self.candidates.periods[position])
            else:
                yield factor_basis(x, kind == Kind.ORDERED and not self._plain, pool)


def _paired(first: _Expansion, second: _Expansion) -> _Expansion:
    if first[0].size and second[0].size:
        basis, block = pair_basis(first, second)
        if np.ptp(block[:, basis.roughness == 0], axis=0).max() > 1e-9:
            return basis, block
    return NO_BASIS, first[1][:, :0]


def _check_size(keys: list[tuple[_Offer, ...]], n: int) -> None:
    """Refuse terms that are too many, before their coordinates take any memory."""
    width = 0
    for key in keys:
        straight = math.prod(offer.k - 1 for offer in key if offer.kind >= Kind.FACTOR)
        width += key[0].k - 1 if len(key) == 1 else max(straight, MOST_PRODUCTS)
    advice = "Screen with a smaller keep=, force fewer columns, use a smaller k, or merge factors' levels."
    if width > limits.MAX_COORDINATES:
        raise PlamError(
            f"The model would hold {count(len(keys), 'term')} with {width:,} coefficients, and the limit is "
            f"{limits.MAX_COORDINATES:,}. {advice}"
        )
    limits.check_entries(n, width, "The candidates' bases", advice)


def expand_terms(candidates: Candidates, positions: IntArray) -> Terms:
    """The candidates at `positions`, each in the basis that it asked for."""
    return Expander(candidates).terms(positions)


def _find_copies(blocks: list[FloatArray], precedence: IntArray) -> IntArray:
    """For each block, the first in order of precedence that spans the same line, or −1."""
    originals = np.full(len(blocks), -1)
    terms = np.array([term for term in precedence.tolist() if blocks[term].shape[1]], dtype=np.intp)
    if len(terms) < 2:
        return originals
    lines = [blocks[term][:, 0] for term in terms]
    # Copies have one product with any fixed direction, so sorting by it brings them together.
    probe = np.arange(len(lines[0])) * _GOLDEN % 1 - 0.5
    keys = np.array([abs(line @ probe) / math.sqrt(line @ line) for line in lines]) / np.linalg.norm(probe)
    order = np.argsort(keys)
    groups = np.empty(len(terms), dtype=np.intp)
    groups[order] = np.cumsum(np.diff(keys[order], prepend=0.0) > 1e-6)
    for group in np.flatnonzero(np.bincount(groups) > 1):
        for first, second in itertools.combinations(terms[groups == group].tolist(), 2):
            if originals[first] < 0 and originals[second] < 0 and _spans(blocks[first], blocks[second]):
                originals[second] = first
    return originals


def _spans(original: FloatArray, other: FloatArray) -> bool:
    """Whether `other` adds nothing to `original`: factors can share a first contrast and differ after it."""
    rest = other - original @ np.linalg.lstsq(original, other, rcond=None)[0]
    return bool(np.linalg.norm(rest) <= 1e-5 * np.linalg.norm(other))
