"""A numeric column that can only be a straight line."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from plam._typing import FloatArray
from plam.design import Kind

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
        return (self.at_lower + (x - self.lower) * self.slope)[:, None]

    def derivative(self, x: FloatArray) -> FloatArray:
        """The coordinate's slope at `x`, in the column's own units."""
        return np.full((len(x), 1), self.slope)


def line_bases(columns: FloatArray) -> list[tuple[LineBasis, FloatArray]]:
    """Learn and evaluate each column's line, scaled as a spline's first coordinate is."""
    lower, upper = columns.min(axis=0), columns.max(axis=0)
    unit = (columns - lower) / (upper - lower)
    centres = unit.mean(axis=0)
    norms = np.sqrt(1 / 12 + (0.5 - centres) ** 2)
    fields = np.column_stack((lower, upper, -centres / norms, 1 / (norms * (upper - lower))))
    bases = (LineBasis(*row) for row in fields.tolist())
    return list(zip(bases, ((unit - centres) / norms).T[:, :, None], strict=True))
