"""What further columns would take from a fit's residuals, and so what each curve's basis misses."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import chdtrc

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Kind
from plam.families import robust_scale
from plam.inference.estimate import Estimate
from plam.regression import Problem
from plam.runtime.linalg import inverse
from plam.terms import Terms
from plam.terms.spline import spline_basis

# In robust standard deviations: normal noise is all but untouched, and no outlier can pass for detail.
_CLIP = 3.0
# A row with this many times the mean leverage, and at least 0.2, can bend a curve away from all the others.
_MOST_LEVERAGE = 20.0


class AddedColumns:
    """Score tests against the residuals at η, with the structure `sizes` projected out.

    If `resistant`, outliers are cut off or set aside, and overdispersed rows count for less.
    """

    def __init__(self, problem: Problem, sizes: IntArray, eta: FloatArray, resistant: bool = False) -> None:
        family, y, columns = problem.family, problem.response, problem.columns(sizes)
        weights = family.dispersed_weights(y, eta, problem.weights) if resistant else problem.weights
        self._root, residual = family.whitened(y, eta, weights)
        self._rows, self._model = problem.row_map, self._root(problem.matrix[:, columns])
        self._projector = inverse(self._model.T @ self._model)
        if resistant and family.has_free_shape:
            leverage = np.einsum("ij,ij->i", self._model @ self._projector, self._model)
            if not (kept := leverage < _MOST_LEVERAGE * max(leverage.mean(), 0.01)).all():
                self._root = whiten = partial(_on_rows, self._root, kept)
                self._model, residual = whiten(problem.matrix[:, columns]), residual[kept]
                self._projector = inverse(self._model.T @ self._model)
        residual = self._projected(residual)
        if resistant and family.has_free_shape:
            limit = _CLIP * robust_scale(np.abs(residual))
            residual = self._projected(np.clip(residual, -limit, limit))
        self._residual, self._left = residual, problem.n - len(columns)
        self.total = float(residual @ residual) + problem.n * problem.floor

    def _projected(self, residual: FloatArray) -> FloatArray:
        return residual - self._model @ (self._projector @ (residual @ self._model))

    def _gain(self, block: FloatArray) -> tuple[float, int]:
        added = self._root(self._rows.apply(block))
        shared, whole = added.T @ self._model, added.T @ added
        spreads, directions = np.linalg.eigh(whole - shared @ self._projector @ shared.T)
        new = spreads > 1e-8 * whole.trace()
        return float(np.sum((self._residual @ added @ directions[:, new]) ** 2 / spreads[new])), int(
            new.sum()
        )

    def test(self, block: FloatArray, beside: FloatArray | None = None) -> tuple[float, float]:
        """The sum of squares that columns on the data's rows take beyond chance, and its p-value."""
        before, spent = (0.0, 0) if beside is None else self._gain(beside)
        gain, df = self._gain(block if beside is None else np.hstack((beside, block)))
        gain, df, left = gain - before, df - spent, self._left - spent
        if not 0 < df < left / 2:
            return 0.0, 1.0
        noise = max(self.total - before - gain, 1e-12 * self.total) / (left - df)
        statistic = (left - df / 2 - 1) * np.log1p(max(gain, 0.0) / (noise * (left - df)))
        return max(gain - df * noise, 0.0), float(chdtrc(df, statistic))


def _on_rows(root: Callable[[FloatArray], FloatArray], kept: BoolArray, columns: FloatArray) -> FloatArray:
    return root(columns)[kept]


def lack_of_fit(problem: Problem, estimate: Estimate, terms: Terms) -> tuple[FloatArray, FloatArray]:
    """Offer each spline a basis twice as large, and see what it takes from the residuals.

    Returns, for each term, the mean square of that beyond chance, by which its bands widen, and its p-value.
    """
    bias, pvalues = np.zeros(len(estimate.sizes)), np.ones(len(estimate.sizes))
    curves = np.flatnonzero(problem.is_curve(estimate.sizes) & (problem.kinds == Kind.SPLINE))
    if not len(curves) or 2 * len(estimate.coef) > problem.n:
        return bias, pvalues
    added = AddedColumns(problem, estimate.sizes, estimate.eta)
    for term in curves:
        # The first coordinate is the column itself, shifted and scaled.
        richer = spline_basis(terms.blocks[term][:, 0], 2 * problem.widths[term] + 1)[1]
        bias[term], pvalues[term] = added.test(richer)
    return bias / problem.family.information(problem.response, estimate.eta, problem.weights).sum(), pvalues
