"""Cubic B-splines of one column, turned so that A is the identity and D is diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from plam._typing import BoolArray, FloatArray
from plam.design import Kind
from plam.terms.de_boor import spline_values
from plam.terms.line import LineBasis


@dataclass(frozen=True)
class SplineBasis:
    """Coordinates of a numeric term, centred over the training rows.

    Coordinate 0 is the straight line and the others follow from smooth to rough. With coefficients
    b, ‖b‖_A is the Euclidean norm and ‖b‖_D² is Σ roughness · b².

    Attributes
    ----------
    lower, upper
        The training range.
    knots
        The full knot vector, on the column mapped to [0, 1].
    coefficients
        Shape (B-splines, size): each coordinate as a combination of the B-splines.
    slopes
        Each coordinate's additional slope in the column itself. It carries the line beside compressed
        tails.
    roughness
        The diagonal of D.
    tail_centre, tail_scale
        The splines act on asinh((x − tail_centre) / tail_scale), or on x where `tail_scale` is 0.
    inner
        If the column has far values, the range of the others. The splines span that, and are flat beyond it.
    flat_ends
        Whether the coordinates stay flat below the range and above it, and do not follow their tangents.
    """

    kind: ClassVar[Kind] = Kind.SPLINE

    lower: float
    upper: float
    knots: FloatArray
    coefficients: FloatArray
    slopes: FloatArray
    roughness: FloatArray
    tail_centre: float = 0.0
    tail_scale: float = 0.0
    inner: tuple[float, float] | None = None
    flat_ends: tuple[bool, bool] = (False, False)

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return len(self.roughness)

    @property
    def slope(self) -> float:
        """That of the first coordinate, in the column's own units."""
        rise = self.coefficients[-1, 0] - self.coefficients[0, 0]
        return self.slopes[0] + rise / (self.upper - self.lower)

    def matrix(self, x: FloatArray) -> FloatArray:
        """The coordinates at `x`, shape (rows, size), continued as straight lines beyond the range."""
        inside = np.clip(x, self.lower, self.upper)
        values = self.within(inside, self.size)
        beyond = np.flatnonzero((inside != x) & ~self._is_flat(x))
        if beyond.size:
            values[beyond] += (x - inside)[beyond, None] * self.derivative(inside[beyond])
        return values

    def within(self, x: FloatArray, count: int) -> FloatArray:
        """The first `count` coordinates, at values in the range."""
        if count == 1:
            return LineBasis(self.lower, self.upper, self.coefficients[0, 0], self.slope).matrix(x)
        lower, upper = self.inner or (self.lower, self.upper)
        spanned = np.clip(x, lower, upper) if self.inner else x
        unit = to_unit(spanned, lower, upper, self.tail_centre, self.tail_scale)
        values = spline_values(self.knots, self.coefficients[:, :count], unit)
        for column in self.slopes[:count].nonzero()[0]:
            values[:, column] += (x - self.lower) * self.slopes[column]
        return values

    def derivative(self, x: FloatArray) -> FloatArray:
        """The coordinates' slopes at `x`, in the column's own units."""
        unit, stretch = self._unit(np.clip(x, self.lower, self.upper))
        slopes = spline_values(self.knots, self.coefficients, unit, 1)
        return (slopes * stretch[:, None] + self.slopes) * ~self._is_flat(x)[:, None]

    def unseen_variance(self, x: FloatArray, seen: FloatArray) -> FloatArray:
        """How far a curve may stray at `x` from what it does at `seen`, for each unit of ∫f″² a bend.

        The smoothing prior makes a curve an integrated Wiener process (Wahba 1978). This is its variance
        given its value and slope at the nearest data, which a basis without knots there cannot show.
        """
        inside = np.clip(x, self.lower, self.upper)
        (unit, stretch), data = self._unit(inside), np.unique(self._unit(seen)[0])
        above = np.clip(data.searchsorted(unit), 1, len(data) - 1)
        before, after = np.abs(unit - data[above - 1]), np.abs(data[above] - unit)
        return ((before * after / (before + after)) ** 3 + (np.abs(x - inside) * stretch) ** 3) / 3

    def _is_flat(self, x: FloatArray) -> BoolArray:
        return (self.flat_ends[0] & (x < self.lower)) | (self.flat_ends[1] & (x > self.upper))

    def _unit(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`x` on the splines' scale, and that map's derivative."""
        (lower, upper), centre, scale = (
            self.inner or (self.lower, self.upper),
            self.tail_centre,
            self.tail_scale,
        )
        spanned, stretch = np.clip(x, lower, upper), 1 / (upper - lower)
        if scale:
            stretch = 1 / (
                np.hypot(spanned - centre, scale)
                * np.ptp(np.arcsinh((np.array([lower, upper]) - centre) / scale))
            )
        return to_unit(spanned, lower, upper, centre, scale), stretch * (spanned == x)


def to_unit(x: FloatArray, lower: float, upper: float, centre: float, scale: float) -> FloatArray:
    """Map [lower, upper] to [0, 1]; with a `scale`, by way of asinh((x − centre) / scale)."""
    if scale:
        x, (lower, upper) = (np.arcsinh((each - centre) / scale) for each in (x, np.array([lower, upper])))
    unit = np.subtract(x, lower, dtype=float)
    unit /= upper - lower
    return unit
