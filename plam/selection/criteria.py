"""The information criteria, as penalties added to −2 log-likelihood.

The extended BIC is from Chen and Chen (2008). `docs/method.md` writes each criterion out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam._typing import FloatArray
from plam.regression import Problem
from plam.regression.complexity import ComplexityPenalty, TermStates

# Calling a line a curve must clear the BIC by this much, which makes it a test at about the 0.5% level.
_BEND = 4.0
# Later coordinates only set how wiggly a curve is. Charged in full they would leave some of it behind,
# for correlated columns to pick up.
_FURTHER = 3.0


def refit_complexity(
    problem: Problem, criterion: str, detect_linear: bool, p: FloatArray | int
) -> ComplexityPenalty:
    """The penalty on a structure that is refitted, whose terms were each chosen among `p` candidates."""
    # An unpenalised fit with more coefficients than residual degrees of freedom starts to interpolate.
    plain = _per_coordinate(problem, criterion, detect_linear, (problem.n - problem.fixed_count) // 2)
    if criterion != "ebic":
        return plain
    states, log_n = plain.states, np.log(problem.n)
    first = log_n + 2 * (np.log(np.maximum(p, 1)) * ~problem.forced)[states.term]
    costs = first + _FURTHER * (states.size - 1) + (log_n + _BEND - _FURTHER) * states.is_curve
    return replace(plain, costs=costs * (states.size > 0), counts_curves=True)


def penalised_complexity(problem: Problem, criterion: str, detect_linear: bool) -> ComplexityPenalty:
    """The penalty on the structure of a penalised estimate."""
    # Shrunken coefficients spend less than their number, so there may be more of them than in a refit.
    plain = _per_coordinate(problem, criterion, detect_linear, 2 * (problem.n - problem.fixed_count) // 3)
    if criterion != "ebic":
        return plain
    # The paper's eBIC, times n. Its K counts the constant, and a factor's coordinates are parametric.
    states, n, d = plain.states, problem.n, max(len(problem.widths), 1)
    k = states.size + 1
    costs = np.where(states.is_curve, k * np.log(n / k * d), states.size * np.log(n * d))
    return replace(plain, costs=costs, small_sample=False)


def _per_coordinate(problem: Problem, criterion: str, detect_linear: bool, max_df: int) -> ComplexityPenalty:
    """GCV's 2 for each coordinate, or else the BIC's log n."""
    states, n = TermStates.of(problem, detect_linear), problem.n
    costs = states.size * (2.0 if criterion == "gcv" else np.log(n))
    max_df = max(max_df, int(problem.unpenalised(detect_linear).sum()))
    return ComplexityPenalty(states, costs, n, n - problem.fixed_count, max_df)
