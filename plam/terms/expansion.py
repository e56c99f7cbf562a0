"""Candidates expanded into their coordinates, side by side."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Candidates, Kind
from plam.design.candidate_spec import Pair
from plam.design.numbering import members_of
from plam.exceptions import PlamError
from plam.runtime import limits, regimes
from plam.runtime.linalg import CONSTANT_SPREAD
from plam.runtime.tall import Matrix
from plam.runtime.wording import count
from plam.terms.cyclic import cyclic_basis
from plam.terms.factor import NO_BASIS, factor_basis
from plam.terms.far_values import inner_ranges, ranges_within_gaps
from plam.terms.line import line_bases
from plam.terms.pair import MOST_PRODUCTS, pair_basis
from plam.terms.sorted_values import Sorted
from plam.terms.spline_learning import spline_bases
from plam.terms.term import Basis, Term, Terms

# Its multiples fall evenly on the unit interval, and follow no pattern that a column would.
_GOLDEN = (math.sqrt(5) - 1) / 2
_VALUES_AT_A_TIME = 2**16

_Expansion: TypeAlias = tuple[Basis, Matrix]


class _Offer(NamedTuple):
    """A variable, and all that decides its basis."""

    position: int
    kind: Kind
    k: int
    pool: bool


class Expander:
    """Expands candidates again and again, and builds no basis twice.

    `plain` is as in `spline_bases`, and ignores the order of levels. Of exact copies, the one with the
    largest of the `prior_weights` stands for the others.
    """

    def __init__(
        self, candidates: Candidates, plain: bool = False, prior_weights: FloatArray | None = None
    ) -> None:
        self._prior_weights = np.ones(1) if prior_weights is None else prior_weights
        self.candidates, self._plain, self._winsorise = candidates, plain, False
        self._known: dict[tuple[_Offer, ...], _Expansion] = {}
        self._unwinsorised: dict[tuple[_Offer, ...], _Expansion] = {}
        self._signed: dict[tuple[_Offer, ...], float] = {}
        self._vectors: dict[int, FloatArray] = {}

    def winsorised(self) -> Expander:
        """One that takes columns `without_far_values`, makes splines resistant, and pools rare levels."""
        other = Expander(self.candidates, prior_weights=self._prior_weights)
        other._winsorise, other._unwinsorised, other._vectors = True, self._known, self._vectors
        return other

    def using(self, candidates: Candidates) -> Expander:
        """The same for those candidates with other pairs or other `k`. The two share what they have built."""
        other = copy.copy(self)
        other.candidates = candidates
        return other

    def terms(self, positions: IntArray, straight: BoolArray | None = None, pool: bool = False) -> Terms:
        """The terms at `positions`. Those marked `straight` are offered a line in place of a spline.

        With `pool`, the rare levels of a factor that is not forced have no effects of their own.
        """
        known = self._known
        forced, written = (np.isin(positions, self.candidates.where(flag)) for flag in ("forced", "written"))
        lines = np.zeros(len(positions), bool) if straight is None else straight
        pooled = (pool or self._winsorise) & ~forced
        keys = list(map(self._offers, positions.tolist(), lines.tolist(), pooled.tolist()))
        check_size(len(keys), sum(map(_width, keys)), self.candidates.numeric.shape[0], len(keys))
        new = list(dict.fromkeys(offer for key in keys for offer in key if (offer,) not in known))
        known.update(((offer,), expansion) for offer, expansion in self._expand(new))
        for key in keys:
            if key not in known:
                known[key] = _paired(*(known[offer,] for offer in key))
        precedence = np.lexsort(
            (positions, ~written, -self._prior_weights.take(positions, mode="clip"), ~forced)
        )
        originals = _find_copies([known[key][1] for key in keys], precedence, self._signatures(keys))
        members, blocks = [], []
        for position, key, is_forced, original in zip(
            positions.tolist(), keys, forced.tolist(), originals.tolist(), strict=True
        ):
            basis, block = known[key]
            if original < 0:
                members.append(Term(position, basis, is_forced))
            else:
                members.append(Term(position, NO_BASIS, is_forced, int(positions[original])))
            blocks.append(block if original < 0 else np.empty((len(block), 0)))
        return Terms(tuple(members), tuple(blocks))

    def _signatures(self, keys: list[tuple[_Offer, ...]]) -> FloatArray:
        """The size of each term's correlation with a fixed direction, which its copies share."""
        if len(keys) < 2:
            return np.zeros(len(keys))
        for key in keys:
            if key not in self._signed and self._known[key][0].size:
                line = self._known[key][1][:, 0]
                self._signed[key] = abs(float(line @ _probe(len(line)))) / math.sqrt(line @ line)
        return np.array([self._signed.get(key, 0.0) for key in keys])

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

    def _expand(self, offers: list[_Offer]) -> Iterator[tuple[_Offer, _Expansion]]:
        """Lines and splines come by the thousand, so those that are alike are learnt together."""
        positions, n = np.array([each.position for each in offers], np.intp), self.candidates.numeric.shape[0]
        is_tall, alike = n >= regimes.LAZY_ROWS, defaultdict[tuple[Kind, int], list[int]](list)
        vectors = self.vectors(positions) if is_tall else self.candidates.take(positions).T
        for place, (offer, x) in enumerate(zip(offers, vectors, strict=True)):
            if offer.kind <= Kind.SPLINE:
                alike[offer.kind, offer.k].append(place)
            else:
                yield offer, self._cycle_or_factor(offer, x)
        step = 1 if is_tall else max(_VALUES_AT_A_TIME // n, 1)
        for places in alike.values():
            for own in (places[start : start + step] for start in range(0, len(places), step)):
                columns = vectors[own[0]][None] if is_tall else np.asarray(vectors)[own]
                yield from self._lines_or_splines([offers[place] for place in own], columns)

    def vectors(self, positions: IntArray) -> list[FloatArray]:
        """These variables' values, which all their bases share."""
        new = np.setdiff1d(positions, list(self._vectors)).astype(np.intp)
        self._vectors.update(zip(new.tolist(), self.candidates.vectors(new), strict=True))
        return [self._vectors[position] for position in positions.tolist()]

    def _lines_or_splines(
        self, offers: list[_Offer], columns: FloatArray
    ) -> Iterator[tuple[_Offer, _Expansion]]:
        """The offers are of one kind and `k`, and `columns` has a row for each."""
        is_wild = is_known = np.zeros(len(offers), bool)
        if self._winsorise:
            distinct = Sorted.of(columns).distinct()
            inner, whole = inner_ranges(distinct), distinct.ends
            is_wild = np.any((inner != whole) | (ranges_within_gaps(distinct) != whole), axis=1)
            is_known = ~is_wild & [(offer,) in self._unwinsorised for offer in offers]
            columns = columns if (inner == whole).all() else columns.clip(inner[:, :1], inner[:, 1:])
        is_new = ~is_known & _varies(columns.T)
        new = columns if is_new.all() else columns[is_new]
        k = offers[0].k if offers[0].kind == Kind.SPLINE else 2
        learnt = iter(line_bases(new) if k == 2 else spline_bases(new, k, self._plain, is_wild[is_new]))
        for offer, known, varies in zip(offers, is_known.tolist(), is_new.tolist(), strict=True):
            yield offer, self._unwinsorised[offer,] if known else next(learnt) if varies else _nothing(new.T)

    def _cycle_or_factor(self, offer: _Offer, x: FloatArray) -> _Expansion:
        if not _varies(x):
            return _nothing(x)
        if offer.kind == Kind.CYCLIC:
            return cyclic_basis(x, offer.k, self.candidates.periods[offer.position])
        return factor_basis(x, offer.kind == Kind.ORDERED and not self._plain, offer.pool)


def _nothing(rows: Matrix) -> _Expansion:
    return NO_BASIS, np.empty((len(rows), 0))


@functools.lru_cache(maxsize=1)
def _probe(n: int) -> FloatArray:
    direction = np.arange(n) * _GOLDEN % 1 - 0.5
    return direction / np.linalg.norm(direction)


def _varies(columns: FloatArray) -> BoolArray:
    lower, upper = columns.min(axis=0), columns.max(axis=0)
    return upper - lower > CONSTANT_SPREAD * np.maximum(abs(lower), abs(upper))


def _paired(first: _Expansion, second: _Expansion) -> _Expansion:
    if first[0].size and second[0].size:
        basis, block = pair_basis(first, second)
        if np.ptp(block[:, basis.roughness == 0], axis=0).max() > 1e-9:
            return basis, block
    return _nothing(first[1])


def _width(key: tuple[_Offer, ...]) -> int:
    """The most coordinates that the term can have."""
    if len(key) == 1:
        return key[0].k - 1
    return max(math.prod(offer.k - 1 for offer in key if offer.kind >= Kind.FACTOR), MOST_PRODUCTS)


def check_size(terms: int, width: int, n: int, stored: int) -> None:
    """Refuse so many terms of that width in all, for which `stored` columns of n rows would be held."""
    advice = "Screen with a smaller keep=, force fewer columns, use a smaller k, or merge factors' levels."
    if width > limits.MAX_COORDINATES:
        raise PlamError(
            f"The model would hold {count(terms, 'term')} with {width:,} coefficients, and the limit is "
            f"{limits.MAX_COORDINATES:,}. {advice}"
        )
    limits.check_entries(n, stored, "The candidates' bases", advice)


def expand_terms(candidates: Candidates, positions: IntArray) -> Terms:
    """The candidates at `positions`, each in the basis that it asked for."""
    return Expander(candidates).terms(positions)


def _find_copies(blocks: list[Matrix], precedence: IntArray, signatures: FloatArray) -> IntArray:
    """For each block, the first in order of precedence that spans the same line, or −1."""
    originals = np.full(len(blocks), -1)
    terms = np.array([term for term in precedence.tolist() if blocks[term].shape[1]], dtype=np.intp)
    if len(terms) < 2:
        return originals
    keys = signatures[terms]
    order = np.argsort(keys)
    groups = np.empty(len(terms), dtype=np.intp)
    groups[order] = np.cumsum(np.diff(keys[order], prepend=0.0) > 1e-6)
    for group in np.flatnonzero(np.bincount(groups) > 1):
        for first, second in itertools.combinations(terms[groups == group].tolist(), 2):
            if originals[first] < 0 and originals[second] < 0 and _spans(blocks[first][:], blocks[second][:]):
                originals[second] = first
    return originals


def _spans(original: FloatArray, other: FloatArray) -> bool:
    """Whether `other` adds nothing to `original`: factors can share a first contrast and differ after it."""
    rest = other - original @ np.linalg.lstsq(original, other, rcond=None)[0]
    return bool(np.linalg.norm(rest) <= 1e-5 * np.linalg.norm(other))
