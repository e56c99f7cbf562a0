"""The diffuse background: a normal effect with covariance ρσ²K, where K = XDXᵀ / p for standardised X.

D has each column's variance from `linkage`. Along the eigenvectors of K the background only scales the noise,
so it can be integrated out at no cost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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
# Conjugate gradients take a few steps on genotypes, and on spectra at most as many as a fold has rows.
_MOST_STEPS = 100


class BackgroundFit(NamedTuple):
    """K maps `dual` to the background, plus `spill` on the ordinary terms' axes.

    `on_rows` is the fit of the background and the ordinary terms together.
    """

    dual: FloatArray
    spill: FloatArray
    on_rows: FloatArray


@dataclass(frozen=True)
class Background:
    """The directions, among the whitened rows, in which the ordinary terms and the background act.

    Attributes
    ----------
    axes
        Shape (rows, directions), orthonormal: those of the ordinary terms, then the eigenvectors of K.
    eigenvalues
        Of K with the ordinary terms projected out.
    spill
        What K makes of each eigenvector on the ordinary terms' axes, over its eigenvalue.
    variance_ratios, log_prior
        The grid of ρ, which starts at zero, and its log prior.
    weights, outside
        The precision times σ² along each axis, shape (ratios, directions), and in all other directions.
    unspanned
        The mean square of a new row outside the span of the training rows, by leaving one out.
    linkage
        Gives D. It is None if there is no background.
    """

    axes: FloatArray
    eigenvalues: FloatArray
    spill: FloatArray
    variance_ratios: FloatArray
    log_prior: FloatArray
    weights: FloatArray
    unspanned: float
    linkage: Linkage | None = None
    outside: float = 1.0

    @classmethod
    def absent(cls, response: Response) -> Background:
        """The ordinary terms alone."""
        q = response.fixed.shape[1]
        weights, zero = np.full((1, q), response.fixed_weight), np.zeros(1)
        axes = np.ascontiguousarray(response.fixed)
        return cls(axes, np.empty(0), np.empty((q, 0)), zero, zero, weights, 0.0)

    @property
    def width(self) -> int:
        """The number of its coefficients. The sampler gives those beyond the axes each row's residual."""
        return self.axes.shape[1]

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
        typical = float(np.median(weights)) if self.is_complete and len(weights) else 1.0
        return typical, (weights * _ALIKE < typical) | (weights > _ALIKE * typical)

    def covering(self, columns: Callable[[], FloatArray]) -> Background:
        """The background with a precision that is exact on these columns, as this one's is on all."""
        return self

    def apply_precision(self, ratio_index: int, values: FloatArray) -> FloatArray:
        """The precision at that place in the grid, times σ², applied to the columns of `values`."""
        shortfalls = self.outside - self.weights[ratio_index, :, None]
        return self.outside * values - self.axes @ (shortfalls * (self.axes.T @ values))

    def precision_diagonal(self, ratio_index: int) -> FloatArray:
        """The diagonal of that precision."""
        shortfalls = self.outside - self.weights[ratio_index]
        return self.outside - np.einsum("ik,ik,k->i", self.axes, self.axes, shortfalls)

    def mean_precision(self, ratio_index: int) -> float:
        """The mean of that diagonal."""
        return self.outside - float(np.sum(self.outside - self.weights[ratio_index])) / len(self.axes)

    def pulls(self, ratio_index: int, z: FloatArray, folds: BoolArray) -> FloatArray:
        """The precision times `z`, for all rows and then without each fold.

        Leaving rows out is the same as replacing their `z` by what the other rows predict.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        def by_fold(values: FloatArray) -> FloatArray:
            return self.apply_precision(ratio_index, folds * values.reshape(-1, 1))

        pull = self.apply_precision(ratio_index, z[:, None])
        within_folds = LinearOperator((len(z), len(z)), lambda values: by_fold(values)[folds], dtype=float)
        errors = cg(within_folds, pull[:, 0], atol=0.0, maxiter=_MOST_STEPS)[0]
        return np.hstack((pull, (pull - by_fold(np.nan_to_num(errors))) * ~folds))

    def on_rows(self, coef: FloatArray) -> FloatArray:
        """The fit of the ordinary terms and the background, for coefficients in columns."""
        return self.axes @ coef

    def fit_of(self, coef: FloatArray) -> BackgroundFit:
        """The same, with what gives it as slopes of the columns."""
        own, values = coef[self.fixed_count :], np.where(self.eigenvalues > 0, self.eigenvalues, np.inf)
        dual = self.axes[:, self.fixed_count :] @ (own / values[:, None])
        return BackgroundFit(dual, self.spill @ own, self.on_rows(coef))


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
