"""Test whether more coordinates of one term improve a fit, for any family."""

from __future__ import annotations

from dataclasses import replace

from plam._typing import IntArray
from plam.families import FAMILIES
from plam.inference.lack_of_fit import AddedColumns
from plam.regression import Problem, fit_irls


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
    start, sizes = problem.starts[term], sizes.copy()
    sizes[term] = fewer
    eta = fit_irls(problem, sizes, tolerance=1e-6).eta
    return AddedColumns(problem, sizes, eta).family_pvalue(slice(start + fewer, start + more))
