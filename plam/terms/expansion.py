"""Candidates expanded into their coordinates, side by side."""

from __future__ import annotations

import copy
import functools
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
from plam.runtime import limits, regimes
from plam.runtime.linalg import CONSTANT_SPREAD
from plam.runtime.tall import Matrix
from plam.runtime.wording import count
from plam.terms.cyclic import cyclic_basis
from plam.terms.factor import NO_BASIS, factor_basis
from plam.terms.far_values import inner_range, range_within_gaps
from plam.terms.line import line_bases, line_basis
from plam.terms.pair import MOST_PRODUCTS, pair_basis
from plam.terms.spline import resistant_spline_basis, spline_basis
from plam.terms.term import Basis, Term, Terms

# Its multiples fall evenly on the unit interval, and follow no pattern that a column would.
_GOLDEN = (math.sqrt(5) - 1) / 2

_Expansion: TypeAlias = tuple[Basis, Matrix]


class _Offer(NamedTuple):
    """A variable, and all that decides its basis."""

    position: int
    kind: Kind
    k: int
    pool: bool


class Expander:
    """Expands candidates again and again, and builds no basis twice.

    `plain` is as in `spline_basis`, and ignores the order of levels. Of exact copies, the one with the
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

    def terms(
        self, positions: IntArray, straight: BoolArray | None = None, pool: bool = False, keep: bool = True
    ) -> Terms:
        """The terms at `positions`. Those marked `straight` are offered a line in place of a spline.

        With `pool`, the rare levels of a factor that is not forced have no effects of their own. Without
        `keep`, a tall table's new bases are forgotten again, since those of pairs and cycles are not lazy.
        """
        is_tall = self.candidates.numeric.shape[0] >= regimes.LAZY_ROWS
        known = dict(self._known) if is_tall and not keep else self._known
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
        precedence = np.lexsort(
            (positions, ~written, -self._prior_weights.take(positions, mode="clip"), ~forced)
        )
        originals = _find_copies([known[key][1] for key in keys], precedence, self._signatures(keys, known))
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

    def _signatures(
        self, keys: list[tuple[_Offer, ...]], known: dict[tuple[_Offer, ...], _Expansion]
    ) -> FloatArray:
        """The size of each term's correlation with a fixed direction, which its copies share."""
        if len(keys) < 2:
            return np.zeros(len(keys))
        for key in keys:
            if key not in self._signed and known[key][0].size:
                line = known[key][1][:, 0]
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

    def _expand(self, offers: list[_Offer]) -> Iterator[_Expansion]:
        positions, kinds = np.array([offer[:2] for offer in offers], dtype=np.intp).reshape(-1, 2).T
        if self.candidates.numeric.shape[0] >= regimes.LAZY_ROWS:
            return map(self._expanded, offers, self.vectors(positions))
        # Lines come by the thousand, and are learnt together.
        columns = self.candidates.take(positions)
        is_line = (kinds == Kind.LINE) & _varies(columns) & (not self._winsorise)
        lines = iter(line_bases(columns[:, is_line]))
        return (
            next(lines) if is_learnt else self._expanded(offer, x)
            for offer, x, is_learnt in zip(offers, columns.T, is_line.tolist(), strict=True)
        )

    def vectors(self, positions: IntArray) -> list[FloatArray]:
        """These variables' values, which all their bases share."""
        new = np.setdiff1d(positions, list(self._vectors)).astype(np.intp)
        self._vectors.update(zip(new.tolist(), self.candidates.vectors(new), strict=True))
        return [self._vectors[position] for position in positions.tolist()]

    def _expanded(self, offer: _Offer, x: FloatArray) -> _Expansion:
        (position, kind, k, pool), is_tame = offer, True
        if self._winsorise and kind <= Kind.SPLINE:
            distinct = np.unique(x)
            inner, whole = inner_range(distinct), (distinct[0], distinct[-1])
            is_tame = inner == range_within_gaps(distinct) == whole
            x = x if inner == whole else np.clip(x, *inner)
        if is_tame and kind <= Kind.SPLINE and (offer,) in self._unwinsorised:
            return self._unwinsorised[offer,]
        if not _varies(x):
            return NO_BASIS, np.empty((len(x), 0))
        if kind == Kind.LINE:
            return line_basis(x)
        if kind == Kind.SPLINE:
            return spline_basis(x, k, self._plain) if is_tame else resistant_spline_basis(x, k)
        if kind == Kind.CYCLIC:
            return cyclic_basis(x, k, self.candidates.periods[position])
        return factor_basis(x, kind == Kind.ORDERED and not self._plain, pool)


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
    return NO_BASIS, np.empty((len(first[1]), 0))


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
