"""Test whether more coordinates of one term improve a fit, for any family."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import orth

from plam._typing import FloatArray, IntArray
from plam.families import FAMILIES
from plam.regression import Problem, fit_irls

# A direction that keeps less than this share of its length, once others are projected out, is rounding.
_NEGLIGIBLE = 1e-7


def cautious_test(problem: Problem, sizes: IntArray, term: int, fewer: int, more: int) -> float:
    """`score_test`, which under least squares must also be passed under Huber's loss.

    A curve can bend to meet one outlier at its edge, and the F-test takes that for proof.
    """
    problems = (
        [problem, replace(problem, family=FAMILIES["huber"])] if problem.is_least_squares else [problem]
    )
    return max(score_test(each, sizes, term, fewer, more) for each in problems)


def score_test(problem: Problem, sizes: IntArray, term: int, fewer: int, more: int) -> float:
    """The p-value of `term` having `more` coordinates rather than `fewer`, with the others at `sizes`.

    Only the smaller model is fitted, so a term that separates the classes is no obstacle. For least squares
    this is the exact F-test; for Huber's loss, the F-test on the clipped residuals.
    """
    family, start = problem.family, problem.starts[term]
    sizes = sizes.copy()
    sizes[term] = fewer
    fit = fit_irls(problem, sizes, tolerance=1e-6)
    local = problem.quadratic(fit.eta)
    pearson = local.whitened_residual()
    known = orth(_unit_length(local.whiten(problem.matrix[:, problem.columns(sizes)])), _NEGLIGIBLE)
    added = _unit_length(local.whiten(problem.matrix[:, start + fewer : start + more]))
    added = _span(added - known @ (known.T @ added))
    df, df_resid = added.shape[1], problem.n - known.shape[1] - added.shape[1]
    if df == 0 or df_resid < 1:
        return 1.0
    # The weak ridge that keeps separable fits finite leaves a little of the known columns in the residuals.
    pearson -= known @ (known.T @ pearson)
    return family.score_pvalue(pearson, added, np.sum(known**2, axis=1), df_resid, problem.floor)


def _unit_length(columns: FloatArray) -> FloatArray:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)


def _span(remainders: FloatArray) -> FloatArray:
    """An orthonormal basis of what is left of columns that had length 1."""
    directions, lengths, _ = np.linalg.svd(remainders, full_matrices=False)
    return directions[:, lengths > _NEGLIGIBLE]
