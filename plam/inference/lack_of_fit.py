"""What further columns would take from a fit's residuals, and so what each curve's basis misses."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from plam._typing import FloatArray, IntArray
from plam.design import Kind
from plam.families.robust import winsorised
from plam.inference.estimate import Estimate
from plam.regression import Problem
from plam.regression.gains import unit_directions
from plam.runtime.linalg import inverse
from plam.runtime.tall import LazyMatrix, Matrix, beside, for_each_predictor, quadratic_forms, summed
from plam.terms import Terms
from plam.terms.spline_learning import spline_basis

# A row with this many times the mean leverage, and at least 0.2, can bend a curve away from all the others.
_MOST_LEVERAGE = 20.0
# Of a column: 80 to each piece of the largest basis. Rows too few for a lazy basis would each have their own.
_BINS = 4096


class AddedColumns:
    """Score tests against the residuals at η, with the structure `sizes` projected out.

    If `resistant`, outliers are cut off or set aside, and overdispersed rows count for less.
    """

    def __init__(self, problem: Problem, sizes: IntArray, eta: FloatArray, resistant: bool = False) -> None:
        family, y, columns = problem.family, problem.response, problem.columns(sizes)
        weights = family.dispersed_weights(y, eta, problem.weights) if resistant else problem.weights
        local, self._problem = family.quadratic(y, eta, weights), problem
        residual = local.whitened_residual()
        # Independent rows are only scaled, which can be done to a stretch of them at a time.
        self._root = local.mixing or _unchanged
        self._scales = np.ones(len(residual)) if local.mixing else np.sqrt(local.information)
        self._model = self._root(problem.matrix[:, columns])
        self._model *= self._scales[:, None]
        self._projector = inverse(
            problem.information(eta, columns) if problem.is_least_squares else self._model.T @ self._model
        )
        kept = np.ones(len(y), bool)
        if resistant and problem.has_additive_noise:
            leverage = quadratic_forms(self._model, self._projector)
            if not (kept := leverage < _MOST_LEVERAGE * max(leverage.mean(), 0.01)).all():
                self._scales[~kept] = self._model[~kept] = residual[~kept] = 0.0
                self._projector = inverse(self._model.T @ self._model)
        residual = self._projected(residual)
        if resistant and problem.has_additive_noise:
            residual[kept] = winsorised(residual[kept])
            residual = self._projected(residual)
        self._residual, self._left = residual, problem.n - len(columns)
        self._bins: list[FloatArray] = []
        # Mixed rows have no number of their own, so the size of their residuals says nothing of the noise.
        self.total = (self._left if local.mixing else float(residual @ residual)) + problem.n * problem.floor

    def _projected(self, residual: FloatArray) -> FloatArray:
        return residual - self._model @ (self._projector @ (self._model.T @ residual))

    def _products(self, added: Matrix) -> list[FloatArray]:
        """Those of columns on the data's rows with themselves, the model and the residuals."""
        if self._problem.shape:
            added = for_each_predictor(added, self._problem.copies)
        if not (self._problem.row_map.is_identity and self._root is _unchanged):
            added = self._root(self._problem.row_map.apply(added[:]))
        if isinstance(added, LazyMatrix) and added.source is not None:
            x, weights, sums = self._binned(added.source)
            own = added.at(x).T
            return [(own * weights) @ own.T, own @ sums[:, :-1], own @ sums[:, -1:]]

        def part(rows: slice) -> FloatArray:
            own = (added[rows] * self._scales[rows, None]).T
            return np.column_stack((own @ own.T, own @ self._model[rows], own @ self._residual[rows]))

        return np.split(summed(part, len(added)), [added.shape[1], -1], axis=1)

    def _binned(self, x: FloatArray) -> list[FloatArray]:
        """In bins of x with equal counts: its mean, the weight, and the sums of the model and the residuals.

        Functions of those means are as valid a test as functions of x, and all but as powerful.
        """
        if not self._bins or self._bins[0] is not x:
            order, bins = np.argsort(x), np.empty(len(x), np.intp)
            ordered = x[order]
            edges = np.unique(ordered[np.arange(_BINS) * len(x) // _BINS])  # so ties stay together
            firsts = ordered.searchsorted(edges)
            counts = np.diff(firsts, append=len(x))
            bins[order] = np.repeat(np.arange(len(firsts)), counts)
            columns = self._scales, *self._model.T, self._residual
            summing = sparse.csc_array((self._scales, bins, np.arange(len(x) + 1)))
            sums = np.column_stack([summing @ column for column in columns])
            means = np.clip(np.add.reduceat(ordered, firsts) / counts, ordered[0], ordered[-1])
            self._bins = [x, means, sums[:, 0], sums[:, 1:]]
        return self._bins[1:]

    def _gain(self, products: list[FloatArray], count: int) -> tuple[float, int]:
        """What the first `count` columns take from the residuals, and their degrees of freedom."""
        whole, shared, score = products[0][:count, :count], products[1][:count], products[2][:count, 0]
        scores = score @ unit_directions(whole - shared @ self._projector @ shared.T, whole.trace())
        return float(scores @ scores), len(scores)

    def family_pvalue(self, columns: slice) -> float:
        """That of the family's own test of these columns of the problem, which holds among few rows too."""
        problem, leverage = self._problem, quadratic_forms(self._model, self._projector)
        added = self._root(problem.matrix[:, columns]) * self._scales[:, None]
        left = self._projected(added)
        left = left @ unit_directions(left.T @ left, float(np.sum(added**2)))
        df_resid = problem.n - round(leverage.sum()) - left.shape[1]
        if not left.shape[1] or df_resid < 1:
            return 1.0
        return problem.family.score_pvalue(self._residual, left, leverage, df_resid, problem.floor)

    def test(self, block: Matrix, given: Matrix | None = None) -> tuple[float, float]:
        """The sum of squares that `block` takes beyond chance and the columns `given`, and its p-value."""
        products = self._products(block if given is None else beside([given, block]))
        before, spent = (
            (0.0, 0) if given is None else self._gain(products, given.shape[1] * self._problem.copies)
        )
        gain, df = self._gain(products, len(products[0]))
        gain, df, left = gain - before, df - spent, self._left - spent
        if not 0 < df < left / 2:
            return 0.0, 1.0
        noise = max(self.total - before - gain, 1e-12 * self.total) / (left - df)
        statistic = (left - df / 2 - 1) * np.log1p(max(gain, 0.0) / (noise * (left - df)))
        return max(gain - df * noise, 0.0), float(chdtrc(df, statistic))


def _unchanged(columns: FloatArray) -> FloatArray:
    return columns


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
        richer = spline_basis(terms.blocks[term][:, 0], 2 * terms.members[term].basis.size + 1)[1]
        bias[term], pvalues[term] = added.test(richer)
    return bias / problem.quadratic(estimate.eta).information.sum(), pvalues
