"""A curve that repeats: harmonics, under Ramsay and Silverman's (2005) harmonic acceleration penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from plam._typing import FloatArray
from plam.design import Kind
from plam.runtime.tall import Matrix, on_rows, summed


@dataclass(frozen=True)
class CyclicBasis:
    """The cosine and sine of each harmonic in turn, less their training `means`."""

    kind: ClassVar[Kind] = Kind.CYCLIC

    period: float
    means: FloatArray

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return len(self.means)

    @property
    def roughness(self) -> FloatArray:
        """A plain sinusoid is as smooth as a cycle can be."""
        return (2 * np.pi) ** 4 * (self._harmonics**2 - 1.0) ** 2

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates at any `x`, shape (rows, size)."""
        return np.sqrt(2) * np.cos(self._angles(x)) - self.means

    def within(self, x: FloatArray, count: int) -> FloatArray:
        """`matrix`, as `on_rows` takes it."""
        return self.matrix(x)

    def derivative(self, x: FloatArray) -> FloatArray:
        """The coordinates' slopes at `x`, in the column's own units."""
        return -np.sqrt(2) * np.sin(self._angles(x)) * (2 * np.pi / self.period * self._harmonics)

    @property
    def _harmonics(self) -> FloatArray:
        return np.arange(self.size) // 2 + 1.0

    def _angles(self, x: FloatArray) -> FloatArray:
        turns = np.outer(x % self.period / self.period, self._harmonics)
        return 2 * np.pi * (turns - np.arange(self.size) % 2 / 4)


def cyclic_basis(x: FloatArray, k: int, period: float) -> tuple[CyclicBasis, Matrix]:
    """As many whole harmonics as fit in k − 1 coordinates, and as the distinct phases can tell apart."""
    phases = len(np.unique(np.round(x / period, 9) % 1))
    size = 2 * max((min(k, phases) - 1) // 2, 1)
    raw = CyclicBasis(period, np.zeros(size))
    basis = CyclicBasis(period, summed(lambda rows: raw.matrix(x[rows]).sum(axis=0), len(x)) / len(x))
    return basis, on_rows(basis.within, x, size)
