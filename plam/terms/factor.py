"""Coordinates of a categorical candidate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import helmert

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Kind
from plam.runtime.tall import Matrix, on_rows

# A level is rare with under a quarter of an even share of the rows, and always with one row. From five rows
# on it is never rare: so many rows cannot be a few outliers.
_RARE_SHARE, _RARE_ROWS = 0.25, (2, 5)


@dataclass(frozen=True)
class FactorBasis:
    """Orthonormal contrasts, centred over the training rows, so that the penalty treats all levels alike.

    Attributes
    ----------
    contrasts
        Shape (levels, size): the coordinates of each level.
    roughness
        Zeros, but for an ordered factor. Its first coordinate is a trend, and the others bend ever more.
    """

    kind: ClassVar[Kind] = Kind.FACTOR

    contrasts: FloatArray
    roughness: FloatArray

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return self.contrasts.shape[1]

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates of level codes. Code −1, a level not met in training, gets the average effect."""
        codes = x.astype(np.intp)
        return self.contrasts[codes] * (codes >= 0)[:, None]

    def within(self, x: FloatArray, count: int) -> FloatArray:
        """The first `count` coordinates of levels met in training."""
        return self.contrasts[x.astype(np.intp), :count]


# Of a term that can only be zero: a factor of one level.
NO_BASIS = FactorBasis(np.zeros((1, 0)), np.zeros(0))


def is_rare(counts: IntArray) -> BoolArray:
    """The levels with too few rows to tell an effect from outliers."""
    return counts < np.clip(_RARE_SHARE * counts.mean(), *_RARE_ROWS)


def factor_basis(codes: FloatArray, ordered: bool = False, pool: bool = False) -> tuple[FactorBasis, Matrix]:
    """Learn the basis of codes 0, 1, …, and evaluate it on them.

    With `pool`, a rare level has no effect of its own: it takes the average or, if `ordered`, its
    neighbour's.
    """
    counts = np.bincount(codes.astype(np.intp))
    own = np.flatnonzero(~is_rare(counts)) if pool else np.arange(len(counts))
    if len(own) < 2:
        return NO_BASIS, np.empty((len(codes), 0))
    if ordered:
        values, roughness = _trend_and_bends(len(own))
        contrasts = values[np.abs(np.arange(len(counts))[:, None] - own).argmin(axis=1)]
    else:
        values, roughness = helmert(len(own)).T * np.sqrt(len(own)), np.zeros(len(own) - 1)
        contrasts = np.tile(counts[own] @ values / counts[own].sum(), (len(counts), 1))
        contrasts[own] = values
    basis = FactorBasis(contrasts - counts @ contrasts / len(codes), roughness)
    return basis, on_rows(basis.within, codes, basis.size)


def _trend_and_bends(levels: int) -> tuple[FloatArray, FloatArray]:
    """The eigenvectors of Whittaker's (1923) penalty on second differences, over [0, 1]."""
    steps, differences = np.arange(levels) - (levels - 1) / 2, np.diff(np.eye(levels), 2, axis=0)
    sizes, bends = np.linalg.svd(differences, full_matrices=False)[1:]
    values = np.column_stack((steps / steps.std(), bends[::-1].T * np.sqrt(levels)))
    return values, np.concatenate(([0.0], sizes[::-1] ** 2 * levels**4))
