"""The one loop of iteratively reweighted least squares, and the unpenalised or ridge fit built on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression.gram import Gram
from plam.regression.problem import Problem
from plam.runtime import regimes
from plam.runtime.linalg import inverse
from plam.runtime.tall import times

_MAX_REWEIGHTINGS = 100
_MAX_HALVINGS = 30
# On the scale of a link, such a coefficient comes only of a separated fit that has left no weight on any row.
_DIVERGED = 1e30
# Of the separation ridge, for ordinary terms: ten times the prior sd, so that they are all but unpenalised.
_ORDINARY_SHARE = 0.01
# Relative to η: a response far from zero, or free of noise, cannot be fitted more finely than this.
_ROUNDING = 64 * np.finfo(float).eps

# Given the weighted cross-products, the weighted working residuals and the current coefficients,
# a step returns the coefficients that solve that least-squares problem.
Step = Callable[[Gram, FloatArray, FloatArray], FloatArray]


@dataclass(frozen=True)
class Fit:
    """Coefficients, one for every column of the problem, and the linear predictor that they give."""

    coef: FloatArray
    eta: FloatArray
    converged: bool


def reweight(
    problem: Problem,
    step: Step,
    penalty: Callable[[FloatArray], float],
    start: Fit,
    tolerance: float,
    predict: Callable[[FloatArray], FloatArray] | None = None,
) -> Fit:
    """Repeat `step` on reweighted data until η moves by less than `tolerance` noise standard deviations.

    `penalty` is what `step` adds to the deviance. Newton's method can overshoot, so a step that raises
    their sum is halved. `predict` is a quicker `predictor`.
    """

    def objective(coef: FloatArray, eta: FloatArray) -> float:
        return problem.family.deviance(problem.response, eta, problem.weights) + penalty(coef)

    coef, eta, before = start.coef, start.eta, None
    for _ in range(_MAX_REWEIGHTINGS):
        local = problem.quadratic(eta)
        proposal = step(problem.gram_of(local), local.score, coef)
        if local.may_overshoot and not np.abs(proposal).max() < _DIVERGED:
            return Fit(coef, eta, False)
        moved = predict(proposal) if predict else predictor(problem, proposal)
        if local.is_exact:
            return Fit(proposal, moved, True)
        noise = local.noise_variance(problem.weights, problem.n, problem.floor)
        movement = local.weights @ ((moved - eta) ** 2 - (_ROUNDING * eta) ** 2) / problem.n
        if movement <= tolerance**2 * noise:
            return Fit(proposal, moved, True)
        if local.may_overshoot:
            before = objective(coef, eta) if before is None else before
            for _ in range(_MAX_HALVINGS):
                value = objective(proposal, moved)
                if value <= before + 1e-9 * (abs(before) + 1):
                    break
                proposal, moved = (proposal + coef) / 2, (moved + eta) / 2
            before = value
        coef, eta = proposal, moved
    return Fit(coef, eta, bool(movement <= local.slow_tolerance**2 * noise))


def predictor(problem: Problem, coef: FloatArray) -> FloatArray:
    """η, offset included."""
    used = np.flatnonzero(coef)
    if 4 * len(used) > len(coef):
        return problem.offset + problem.matrix @ coef
    return problem.offset + times(problem.matrix, coef[used], used)


def fit_irls(
    problem: Problem,
    sizes: IntArray,
    ridge: FloatArray | None = None,
    start: Fit | None = None,
    tolerance: float = 1e-3,
) -> Fit:
    """Fit a structure, with Σ ridge · coef² added to the deviance: by default the family's weak ridge."""
    columns = problem.columns(sizes)
    penalties = (separation_ridge(problem) if ridge is None else ridge)[columns]
    chosen = problem.matrix[:, columns]
    keep = problem.is_least_squares and len(problem.matrix) < regimes.LAZY_ROWS

    def step(gram: Gram, score: FloatArray, coef: FloatArray) -> FloatArray:
        system = (gram.square(columns, keep) if keep else gram.of(chosen)) + np.diag(penalties)
        updated = coef.copy()
        updated[columns] += inverse(system) @ (score @ chosen - penalties * coef[columns])
        return updated

    def predict(coef: FloatArray) -> FloatArray:
        return problem.offset + chosen @ coef[columns]

    coef = np.zeros(problem.matrix.shape[1])
    if start is None:
        coef[: len(problem.intercepts)] = problem.intercepts
    else:
        coef[columns] = start.coef[columns]
    first = Fit(coef, predict(coef), False)
    return reweight(
        problem, step, lambda coef: float(penalties @ coef[columns] ** 2), first, tolerance, predict
    )


def separation_ridge(problem: Problem) -> FloatArray:
    """The family's weak ridge for each column. Ordinary terms get a far weaker one, the intercept none."""
    if not (precision := problem.family.support.separation_ridge()):
        return np.zeros(problem.matrix.shape[1])
    unit = problem.family.spread(problem.response, problem.weights, problem.offset) ** 2
    ridge = precision * unit * problem.mean_squares
    ridge[: problem.fixed_count] *= _ORDINARY_SHARE
    ridge[: problem.copies] = 0
    return ridge
