"""The diffuse background: a normal effect with covariance ρσ²K, where K = XDXᵀ / p for standardised X.

D has each column's variance from `linkage`. Along the eigenvectors of K the background only scales the noise,
so it can be integrated out at no cost.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from plam._typing import BoolArray, FloatArray
from plam.posterior.latent import Response
from plam.posterior.linkage import Linkage

# Beside any term, the prior probability of no background: neither answer is favoured.
_ABSENT = 0.5
# Among few columns the background may spend a quarter of a degree of freedom on each. Its effects are then
# too small to be seen singly, and it cannot take the place of a term. Among many no one column matters to it,
# and the part that is withheld falls: by half at this many.
_FEW_COLUMNS_SHARE, _MANY_COLUMNS = 0.25, 400
# Nor all of the rows': at that point the noise would be zero.
_MOST_DF_A_ROW = 0.995
# Values of ρ. Their steps are about one posterior standard deviation at a few thousand rows.
_GRID = 48
# Precisions within this factor of one another change a rough Bayes factor too little to matter.
_ALIKE = 1.5
_ROWS_AT_A_TIME = 1024


@dataclass(frozen=True)
class Background:
    """The directions, among the whitened rows, in which the ordinary terms and the background act.

    Attributes
    ----------
    axes
        Shape (rows, directions), orthonormal: those of the ordinary terms, then the eigenvectors of K.
    eigenvalues
        Of K with the ordinary terms projected out.
    dual, spill
        K maps column k of `dual` to eigenvector k, plus column k of `spill` on the ordinary terms' axes.
    variance_ratios, log_prior
        The grid of ρ, which starts at zero, and its log prior.
    weights
        Shape (ratios, directions): the precision in each direction, times σ². It is 1 in all others.
    unspanned
        The mean square of a new row outside the span of the training rows, by leaving one out. With a
        `smoother` it stands for all that is unknown of the row's background.
    linkage
        Gives D. It is None if there is no background.
    smoother, column_precision
        Where K is not decomposed, ρ has one possible value, and the axes are the ordinary terms' alone. The
        smoother is then ρK(I + ρK)⁻¹, in single precision, and `spill` is K on those axes. `column_precision`
        is the mean precision in the columns' directions.
    is_sketched
        Whether the eigenvectors are only K's leading ones.
    """

    axes: FloatArray
    eigenvalues: FloatArray
    dual: FloatArray
    spill: FloatArray
    variance_ratios: FloatArray
    log_prior: FloatArray
    weights: FloatArray
    unspanned: float
    linkage: Linkage | None = None
    smoother: FloatArray = field(default_factory=lambda: np.empty((0, 0), np.float32))
    column_precision: float = 1.0
    is_sketched: bool = False

    @classmethod
    def absent(cls, response: Response) -> Background:
        """The ordinary terms alone."""
        n, q = response.fixed.shape
        weights, zero = np.full((1, q), response.fixed_weight), np.zeros(1)
        axes = np.ascontiguousarray(response.fixed)
        return cls(axes, np.empty(0), np.empty((n, 0)), np.empty((q, 0)), zero, zero, weights, 0.0)

    @property
    def width(self) -> int:
        """The number of its coefficients: one for each axis, then with a `smoother` each row's residual."""
        return self.axes.shape[1] + len(self.smoother)

    @property
    def fixed_count(self) -> int:
        return self.axes.shape[1] - len(self.eigenvalues)

    @property
    def is_complete(self) -> bool:
        """Whether the axes span all rows."""
        return self.axes.shape[0] == self.axes.shape[1]

    @cached_property
    def half_log_determinants(self) -> FloatArray:
        """Half the log determinant of the precision at each ρ, up to a constant."""
        return np.log(self.weights[:, self.fixed_count :]).sum(axis=1) / 2

    def uneven_axes(self, ratio_index: int) -> tuple[float, BoolArray]:
        """The typical precision at that place in the grid, and the eigenvectors whose own is far from it."""
        weights = self.weights[ratio_index, self.fixed_count :]
        typical = float(np.median(weights)) if self.is_complete and len(weights) else self.column_precision
        return typical, (weights * _ALIKE < typical) | (weights > _ALIKE * typical)

    def apply_precision(self, ratio_index: int, values: FloatArray) -> FloatArray:
        """The precision at that place in the grid, times σ², applied to the columns of `values`."""
        left = values - self.axes @ ((1 - self.weights[ratio_index, :, None]) * (self.axes.T @ values))
        return left - self.smooth(values) if ratio_index and len(self.smoother) else left

    def precision_diagonal(self, ratio_index: int) -> FloatArray:
        """The diagonal of that precision."""
        diagonal = 1 - np.einsum("ik,ik,k->i", self.axes, self.axes, 1 - self.weights[ratio_index])
        return diagonal - self.smoother.diagonal() if ratio_index and len(self.smoother) else diagonal

    def smooth(self, values: FloatArray) -> FloatArray:
        """The `smoother` times `values`, in double precision."""
        smoothed = np.empty((len(self.smoother), *values.shape[1:]))
        for start in range(0, len(smoothed), _ROWS_AT_A_TIME):
            rows = slice(start, start + _ROWS_AT_A_TIME)
            smoothed[rows] = self.smoother[rows].astype(float) @ values
        return smoothed

    def on_rows(self, coef: FloatArray) -> FloatArray:
        """The fit of the ordinary terms and the background, for coefficients in columns."""
        on_axes, residuals = np.split(coef, [self.axes.shape[1]])
        return self.axes @ on_axes + (self.smooth(residuals) if len(residuals) else 0.0)

    def dual_of(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What K maps to the background of these coefficients, and its spill on the ordinary terms' axes."""
        own = coef[self.fixed_count :]
        if not len(self.smoother):
            return self.dual @ own, self.spill @ own
        dual = self.variance_ratios[-1] * (own - self.axes @ (self.axes.T @ own) - self.smooth(own))
        return dual, self.spill @ dual


def ratio_grid(eigenvalues: FloatArray, counts: FloatArray, p: int) -> tuple[FloatArray, FloatArray]:
    """The grid of ρ and its log prior, for K of p columns with each of these eigenvalues `counts` times.

    The grid has zero, and the ρ at which the root of the background's degrees of freedom takes even steps.
    """
    if not len(eigenvalues):
        return np.zeros(1), np.zeros(1)
    withheld = (1 - _FEW_COLUMNS_SHARE) / (1 + p / _MANY_COLUMNS)
    most_df = min((1 - withheld) * p, _MOST_DF_A_ROW * float(counts.sum()))
    trials = np.geomspace(1e-6 / eigenvalues.max(), 1e3 / eigenvalues.min(), 200)
    df = (1 - 1 / (1 + np.outer(trials, eigenvalues))) @ counts
    wanted = most_df * (np.arange(1, _GRID + 1) / _GRID) ** 2
    ratios = np.concatenate(([0.0], np.exp(np.interp(np.log(wanted), np.log(df), np.log(trials)))))
    return ratios, np.log(np.where(ratios > 0, (1 - _ABSENT) / _GRID, _ABSENT))


def product_width(block: FloatArray) -> int:
    """Columns to take at a time for XXᵀ, so that adding up its parts costs less than making them."""
    return min(max(256, len(block) // 2), max(2**21 // len(block), 8))
