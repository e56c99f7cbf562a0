"""What every kind of term has."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Protocol

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Kind


class State(IntEnum):
    """What a term is when it uses some of its coordinates. In lower case, the results' `kind`."""

    IMPOSSIBLE = -1
    ZERO, LINEAR, NONLINEAR, FACTOR = range(4)


class Basis(Protocol):
    """A term's coordinates, centred over the training rows and ordered from smooth to rough."""

    kind: ClassVar[Kind]

    @property
    def size(self) -> int:
        """The number of coordinates."""

    @property
    def roughness(self) -> FloatArray:
        """The diagonal of the curvature penalty D."""

    @property
    def states(self) -> tuple[State, ...]:
        """The term's state when it uses its first 0, 1, …, `size` coordinates."""

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates at `x`, shape (rows, size)."""


@dataclass(frozen=True)
class Term:
    """A candidate in its basis.

    Attributes
    ----------
    position
        Its column: its number among the candidates.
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
        """The kind of its basis, which is a line where the column has two values only."""
        return self.basis.kind

    @property
    def states(self) -> tuple[State, ...]:
        """See `Basis.states`."""
        return self.basis.states


@dataclass(frozen=True)
class Terms:
    """Terms ready for fitting, and the coordinates of each on the training rows."""

    members: tuple[Term, ...]
    blocks: tuple[FloatArray, ...]

    @property
    def positions(self) -> IntArray:
        """Each term's number among the candidates."""
        return positions_of_terms(self.members)


def positions_of_terms(terms: Sequence[Term]) -> IntArray:
    """Each term's number among the candidates."""
    return np.array([term.position for term in terms], dtype=np.intp)


def places_of_terms(terms: Sequence[Term]) -> dict[int, int]:
    """Each candidate's place among the terms; for a copy, that of its original."""
    own = {term.position: place for place, term in enumerate(terms)}
    return {term.position: own.get(term.copy_of, place) for place, term in enumerate(terms)}
