"""Candidates expanded into their coordinates, side by side."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Candidates, Kind
from plam.runtime.linalg import CONSTANT_SPREAD
from plam.terms.factor import NO_BASIS, factor_basis
from plam.terms.far_values import without_far_values
from plam.terms.line import LineBasis, line_bases
from plam.terms.spline import SplineBasis, resistant_spline_basis, spline_basis
from plam.terms.term import Basis, Term, Terms

_Expansion: TypeAlias = tuple[Basis, FloatArray]


class Expander:
    """Expands candidates again and again, and builds no basis twice.

    `plain` is as in `spline_basis`. With `winsorise`, columns are taken `without_far_values`,
    and splines are resistant.
    """

    def __init__(self, candidates: Candidates, plain: bool = False, winsorise: bool = False) -> None:
        self.candidates, self._plain, self._winsorise = candidates, plain, winsorise
        self._known: dict[tuple[int, int], _Expansion] = {}

    def terms(self, positions: IntArray, straight: BoolArray | None = None) -> Terms:
        """The candidates at `positions`. Those marked `straight` are offered a line in place of a spline."""
        candidates = self.candidates
        kinds, forced = candidates.kinds[positions], candidates.forced[positions]
        if straight is not None:
            kinds[straight & (kinds == Kind.SPLINE)] = Kind.LINE
        keys = list(zip(positions.tolist(), kinds.tolist(), strict=True))
        new = [key for key in keys if key not in self._known]
        self._known.update(zip(new, self._expand(new), strict=True))
        precedence = np.lexsort((positions, ~candidates.written[positions], ~forced))
        originals = _find_copies([self._known[key][1] for key in keys], precedence)
        members, blocks = [], []
        for key, is_forced, original in zip(keys, forced.tolist(), originals.tolist(), strict=True):
            basis, block = self._known[key]
            if original < 0:
                members.append(Term(key[0], basis, is_forced))
            else:
                members.append(Term(key[0], NO_BASIS, is_forced, keys[original][0]))
            blocks.append(block[:, : members[-1].basis.size])
        return Terms(tuple(members), tuple(blocks))

    def _expand(self, keys: list[tuple[int, int]]) -> Iterator[_Expansion]:
        positions, kinds = np.array(keys, dtype=np.intp).reshape(-1, 2).T
        columns = self.candidates.take(positions)
        for place in np.flatnonzero(kinds != Kind.FACTOR) if self._winsorise else ():
            columns[:, place] = without_far_values(columns[:, place])
        lower, upper = columns.min(axis=0), columns.max(axis=0)
        varies = upper - lower > CONSTANT_SPREAD * np.maximum(np.abs(lower), np.abs(upper))
        lines = iter(line_bases(columns[:, varies & (kinds == Kind.LINE)]))
        for x, (position, kind), is_varying in zip(columns.T, keys, varies.tolist(), strict=True):
            if not is_varying:
                yield NO_BASIS, np.empty((len(x), 0))
            elif kind == Kind.LINE:
                yield next(lines)
            elif kind == Kind.SPLINE and self._winsorise:
                yield resistant_spline_basis(x, int(self.candidates.k[position]))
            elif kind == Kind.SPLINE:
                yield spline_basis(x, int(self.candidates.k[position]), self._plain)
            else:
                yield factor_basis(x)


def expand_terms(candidates: Candidates, positions: IntArray) -> Terms:
    """The candidates at `positions`, each in the basis that it asked for."""
    return Expander(candidates).terms(positions)


def _find_copies(blocks: list[FloatArray], precedence: IntArray) -> IntArray:
    """For each block, the first in order of precedence that spans the same line, or −1."""
    originals = np.full(len(blocks), -1)
    terms = np.array([term for term in precedence.tolist() if blocks[term].shape[1]], dtype=np.intp)
    if len(terms) < 2:
        return originals
    lines = np.array([blocks[term][:, 0] for term in terms])
    # Copies have one product with any fixed direction, so sorting by it brings them together.
    probe = np.sin(np.arange(lines.shape[1]) ** 2)
    keys = np.abs(lines @ probe) / (np.linalg.norm(lines, axis=1) * np.linalg.norm(probe))
    order = np.argsort(keys)
    groups = np.empty(len(terms), dtype=np.intp)
    groups[order] = np.cumsum(np.diff(keys[order], prepend=0.0) > 1e-6)
    for group in np.flatnonzero(np.bincount(groups) > 1):
        for first, second in itertools.combinations(terms[groups == group].tolist(), 2):
            if originals[first] < 0 and originals[second] < 0 and _spans(blocks[first], blocks[second]):
                originals[second] = first
    return originals


def _spans(original: FloatArray, copy: FloatArray) -> bool:
    """Whether `copy` adds nothing to `original`: factors can share a first contrast and differ after it."""
    rest = copy - original @ np.linalg.lstsq(original, copy, rcond=None)[0]
    return bool(np.linalg.norm(rest) <= 1e-5 * np.linalg.norm(copy))


def training_ranges(terms: Sequence[Term]) -> FloatArray:
    """Shape (terms, 2): the least and the greatest value on which each was learnt. A factor has no bounds."""
    bases = (term.basis for term in terms)
    ends = [
        (b.lower, b.upper) if isinstance(b, LineBasis | SplineBasis) else (-np.inf, np.inf) for b in bases
    ]
    return np.reshape(ends, (-1, 2))
