"""A numeric column that can only be a straight line."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from plam._typing import FloatArray
from plam.design import Kind
from plam.runtime import regimes
from plam.runtime.tall import Matrix, on_rows

_STRAIGHT = np.zeros(1)


@dataclass(frozen=True)
class LineBasis:
    """One coordinate, which is `at_lower` at the start of the training range and rises by `slope`."""

    kind: ClassVar[Kind] = Kind.LINE
    size: ClassVar[int] = 1
    roughness: ClassVar[FloatArray] = _STRAIGHT

    lower: float
    upper: float
    at_lower: float
    slope: float

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinate at `x`, shape (rows, 1)."""
        values = np.subtract(x, self.lower, dtype=float)
        values *= self.slope
        values += self.at_lower
        return values[:, None]

    def within(self, x: FloatArray, count: int) -> FloatArray:
        """`matrix`, as `on_rows` takes it."""
        return self.matrix(x)

    def derivative(self, x: FloatArray) -> FloatArray:
        """The coordinate's slope at `x`, in the column's own units."""
        return np.full((len(x), 1), self.slope)


def line_bases(columns: FloatArray) -> list[tuple[LineBasis, Matrix]]:
    """Learn and evaluate the line of each row of `columns`, scaled as a spline's first coordinate is."""
    lower, upper = columns.min(axis=1, keepdims=True), columns.max(axis=1, keepdims=True)
    unit = (columns - lower) / (upper - lower)
    centres = unit.mean(axis=1, keepdims=True)
    norms = np.sqrt(1 / 12 + (0.5 - centres) ** 2)
    fields = np.hstack((lower, upper, -centres / norms, 1 / (norms * (upper - lower))))
    bases = [LineBasis(*row) for row in fields.tolist()]
    if columns.shape[1] >= regimes.LAZY_ROWS:
        return [(basis, on_rows(basis.within, x, 1)) for basis, x in zip(bases, columns, strict=True)]
    return list(zip(bases, ((unit - centres) / norms)[:, :, None], strict=True))
