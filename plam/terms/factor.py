"""Coordinates of a categorical candidate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import helmert

from plam._typing import FloatArray
from plam.design import Kind
from plam.terms.term import State


@dataclass(frozen=True)
class FactorBasis:
    """Orthonormal contrasts, centred over the training rows, so that the penalty treats all levels alike.

    Attributes
    ----------
    contrasts
        Shape (levels, size): the coordinates of each level.
    """

    kind: ClassVar[Kind] = Kind.FACTOR

    contrasts: FloatArray

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return self.contrasts.shape[1]

    @property
    def roughness(self) -> FloatArray:
        """The diagonal of D: a factor has no curvature."""
        return np.zeros(self.size)

    @property
    def states(self) -> tuple[State, ...]:
        """A factor uses all of its coordinates or none."""
        return (State.ZERO,) + (State.IMPOSSIBLE,) * (self.size - 1) + (State.FACTOR,) * (self.size > 0)

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates of level codes. Code −1, a level not met in training, gets the average effect."""
        codes = x.astype(np.intp)
        return self.contrasts[codes] * (codes >= 0)[:, None]


# Of a term that can only be zero: a factor of one level.
NO_BASIS = FactorBasis(np.zeros((1, 0)))


def factor_basis(codes: FloatArray) -> tuple[FactorBasis, FloatArray]:
    """Learn the basis of codes 0, 1, …, and evaluate it on them. A single value gives no coordinates."""
    counts = np.bincount(codes.astype(np.intp))
    contrasts = helmert(len(counts)).T * np.sqrt(len(counts))
    basis = FactorBasis(contrasts - counts @ contrasts / len(codes))
    return basis, basis.matrix(codes)
