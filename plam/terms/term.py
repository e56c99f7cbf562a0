"""What every kind of term has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Protocol

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Kind
from plam.design.numbering import members_of, values_by_term
from plam.runtime.tall import Matrix


class State(IntEnum):
    """What a term is in a model. In lower case, the results' `kind`."""

    ZERO, LINEAR, NONLINEAR, FACTOR, INTERACTION = range(5)


_STATES = {Kind.CYCLIC: State.NONLINEAR, Kind.FACTOR: State.FACTOR, Kind.PAIR: State.INTERACTION}


class Basis(Protocol):
    """A term's coordinates, centred over the training rows and ordered from smooth to rough."""

    @property
    def kind(self) -> Kind:
        """`FACTOR` for an ordered factor too, and `LINE` for a column with two values."""

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def roughness(self) -> FloatArray:
        """The diagonal of the curvature penalty D. Its zeros come first."""

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates at `x`, shape (rows, size)."""


@dataclass(frozen=True)
class Term:
    """A candidate in its basis.

    Attributes
    ----------
    position
        Its number among the candidates, or as a pair.
    basis
        A constant column, and a copy of another, has no coordinates and so can only be zero.
    forced
        Whether it must be in the model.
    copy_of
        The candidate that it repeats up to shift and scale, or −1.
    """

    position: int
    basis: Basis
    forced: bool = False
    copy_of: int = -1

    @property
    def kind(self) -> Kind:
        """That of its basis."""
        return self.basis.kind

    @cached_property
    def straight(self) -> int:
        """The number of first coordinates that have no curvature, and enter together.

        They are a line, a trend, a product, a factor's contrasts or a sinusoid. The others are its *bends*.
        """
        return self.basis.size - int(np.count_nonzero(self.basis.roughness))

    @property
    def margins(self) -> tuple[Basis, ...]:
        """The basis in each of its variables."""
        return getattr(self.basis, "margins", (self.basis,) * len(members_of(self.position)))

    def is_curve(self, size: int) -> bool:
        """Whether it counts as nonlinear when it uses that many coordinates."""
        return size > self.straight or (size > 0 and self.kind == Kind.CYCLIC)

    def state(self, size: int) -> State:
        """What it is when it uses that many coordinates."""
        return _STATES.get(self.kind, State(1 + (size > 1))) if size else State.ZERO


@dataclass(frozen=True)
class Terms:
    """Terms ready for fitting, and the coordinates of each on the training rows."""

    members: tuple[Term, ...]
    blocks: tuple[Matrix, ...]

    @property
    def positions(self) -> IntArray:
        """Each term's number among the candidates."""
        return positions_of_terms(self.members)

    def take(self, places: Sequence[int] | IntArray) -> Terms:
        """Those at these places."""
        return Terms(tuple(self.members[j] for j in places), tuple(self.blocks[j] for j in places))


def positions_of_terms(terms: Sequence[Term]) -> IntArray:
    """Each term's number among the candidates."""
    return np.array([term.position for term in terms], dtype=np.intp)


def places_of_terms(terms: Sequence[Term]) -> dict[int, int]:
    """Each candidate's place among the terms; for a copy, that of its original."""
    own = {term.position: place for place, term in enumerate(terms)}
    return {term.position: own.get(term.copy_of, place) for place, term in enumerate(terms)}


def coordinates(terms: Sequence[Term], values: FloatArray) -> list[FloatArray]:
    """Each term's whole basis at `values`, which has a column for each of their variables in turn."""
    columns = values_by_term(positions_of_terms(terms), values)
    return [
        term.basis.matrix(x) if term.basis.size else np.empty((len(x), 0))
        for term, x in zip(terms, columns, strict=True)
    ]


def range_of(basis: Basis) -> tuple[float, float]:
    """The least and the greatest value on which it was learnt. A factor and a cycle have no bounds."""
    return getattr(basis, "lower", -np.inf), getattr(basis, "upper", np.inf)


def training_ranges(terms: Sequence[Term]) -> FloatArray:
    """`range_of` each of the terms' variables in turn, shape (variables, 2)."""
    return np.reshape([range_of(margin) for term in terms for margin in term.margins], (-1, 2))
