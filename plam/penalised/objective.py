"""The doubly penalised fit at given (λ1, λ2), for any family."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.penalised import solver
from plam.penalised.penalties import EXCLUDED, Penalty, term_norms
from plam.penalised.proximal import shrink_each
from plam.regression import Fit, Problem, fit_irls
from plam.regression.gram import Gram
from plam.regression.irls import predictor, reweight, separation_ridge
from plam.regression.separation import separates
from plam.runtime.linalg import inverse
from plam.runtime.tall import LazyMatrix

_MAX_LINEARISATIONS = 100


class _Quadratic:
    """Weighted least squares in a structure's columns, divided by n, with the fixed ones profiled out."""

    def __init__(
        self, owner: PenalisedObjective, sizes: IntArray, gram: Gram, score: FloatArray, coef: FloatArray
    ) -> None:
        problem, q = owner.problem, owner.problem.fixed_count
        columns = problem.columns(sizes)
        products = gram.square(columns, keep=False)
        target = (score @ problem.matrix)[columns] + products @ coef[columns]
        products[np.diag_indices(len(columns))] += owner.ridge[columns]
        fixed = inverse(products[:q, :q])
        self.base, self.through = fixed @ target[:q], fixed @ products[:q, q:]
        self.gram = -products[q:, :q] @ self.through
        self.gram += products[q:, q:]
        self.gram /= problem.n
        self.target = (target[q:] - products[q:, :q] @ self.base) / problem.n
        self.terms, self.columns = np.flatnonzero(sizes), columns[q:]
        self.starts = np.concatenate(([0], np.cumsum(sizes[self.terms])))
        self.roughness = problem.roughness[self.columns]
        self.steps = solver.step_sizes(self.gram, self.starts, products.diagonal()[q:] / problem.n)

    def minimise(self, thresholds: FloatArray, coef: FloatArray, gap: float) -> tuple[FloatArray, bool]:
        b = coef[self.columns]
        converged = solver.solve(
            self.gram,
            self.target,
            b,
            self.starts,
            self.roughness,
            thresholds.take(self.terms, axis=1),
            self.steps,
            gap,
            solver.MAX_SWEEPS,
        )
        solution = np.zeros(len(coef))
        solution[self.columns], solution[: len(self.base)] = b, self.base - self.through @ b
        return solution, converged


class PenalisedObjective:
    """Minimises deviance / 2n + penalty for one problem, at one (λ1, λ2) after another.

    Attributes
    ----------
    ridge
        For each column: the family's separation ridge on every term if `separated`, and on the ordinary and
        forced terms where they alone separate the data. Otherwise zero.
    null
        The fit of the ordinary terms alone.
    spread
        The root mean square of its working residuals, Huber's cut off at his threshold.
    """

    def __init__(self, problem: Problem, separated: bool = False) -> None:
        # A path reads every column at every step.
        self.problem = problem = (
            replace(problem, matrix=problem.matrix[:]) if isinstance(problem.matrix, LazyMatrix) else problem
        )
        self.ridge = separation_ridge(problem)
        if not separated:
            self.ridge *= (problem.per_column(1.0 - problem.forced) == 0) & separates(
                problem, problem.smallest
            )
        self.null = fit_irls(problem, np.zeros_like(problem.widths), self.ridge, tolerance=1e-6)
        local = problem.quadratic(self.null.eta)
        self._score = local.score
        # Under Huber's own weights, an outlier's square would still grow with its size.
        self.spread = math.sqrt(self._score @ (self._score / local.information) / problem.n + problem.floor)

    def origin(self, penalty: Penalty, detect_linear: bool) -> tuple[Fit, float]:
        """Where a path starts: the fit that no larger penalty would change, and a λ that gives it.

        Every term is zero there but the forced ones, which are straight if `detect_linear`.
        """
        problem, fit, score = self.problem, self.null, self._score
        weights = penalty.weights * [np.ones_like(problem.forced), problem.forced & detect_linear]
        if problem.forced.any():
            fit = self._solve_convex(np.pad(EXCLUDED * (weights > 0), ((0, 1), (0, 0))), fit, 1e-8)
            score = problem.quadratic(fit.eta).score
        squares = (score @ problem.matrix / problem.n) ** 2
        bends = squares / np.where(problem.roughness > 0, problem.roughness, np.inf)
        pulls = np.sqrt([problem.per_term(squares), problem.per_term(bends)])
        largest = float((pulls / np.where(weights > 0, weights, np.inf)).max(initial=0.0))
        return fit, 1.001 * largest if largest > 1e-50 else self.spread

    def solve(self, penalty: Penalty, lambdas: tuple[float, float], start: Fit, tolerance: float) -> Fit:
        """Solve to a KKT gap of `tolerance` times the response's spread.

        A concave penalty is replaced by its tangent again and again, starting from the lasso's solution,
        so that the answer does not depend on `start`.
        """
        thresholds = penalty.thresholds(lambdas)
        fit = self._solve_convex(thresholds, start, tolerance)
        if penalty.slope is None:
            return fit
        for _ in range(_MAX_LINEARISATIONS):
            before, thresholds = thresholds, penalty.thresholds(lambdas, term_norms(self.problem, fit.coef))
            if (
                not fit.converged
                or (
                    np.abs(thresholds - before)[:2] <= max(tolerance, 1e-7) * self.spread * penalty.weights
                ).all()
            ):
                return fit
            fit = self._solve_convex(thresholds, fit, tolerance)
        return replace(fit, converged=False)

    def is_separated(self, penalty: Penalty, lambdas: tuple[float, float], fit: Fit) -> bool:
        """Whether what `penalty` leaves unpenalised at `fit` separates the data."""
        problem = self.problem
        holds_size, holds_bend = penalty.thresholds(lambdas, term_norms(problem, fit.coef))[:2] > 0
        sizes = structure(problem, fit.coef)
        free = np.where(holds_bend, np.minimum(sizes, problem.straight), sizes) * ~holds_size
        return separates(problem, free)

    @cached_property
    def _whole(self) -> _Quadratic:
        return _Quadratic(self, self.problem.widths, self.problem.gram, self._score, self.null.coef)

    def _solve_convex(self, thresholds: FloatArray, start: Fit, tolerance: float) -> Fit:
        problem, gap = self.problem, tolerance * self.spread
        if problem.is_least_squares:
            coef, converged = self._whole.minimise(thresholds, start.coef, gap)
            return Fit(coef, predictor(problem, coef), converged)
        solved = True

        def step(gram: Gram, score: FloatArray, coef: FloatArray) -> FloatArray:
            # New weights mean new cross-products, so only coordinates that are in or may enter get them.
            nonlocal solved
            sizes, pull = structure(problem, coef), score @ problem.matrix / problem.n
            shrink_each(pull, problem.roughness, problem.starts, thresholds[0] * (sizes == 0), thresholds[1])
            sizes = np.maximum(sizes, structure(problem, pull))
            coef, solved = _Quadratic(self, sizes, gram, score, coef).minimise(thresholds, coef, gap)
            return coef

        def size(coef: FloatArray) -> float:
            norms = term_norms(problem, coef)
            on_terms = 2 * np.sum(thresholds[:2] * norms) + thresholds[2] @ norms[0] ** 2
            return float(problem.n * on_terms + self.ridge @ coef**2)

        with np.errstate(invalid="ignore", over="ignore"):  # `reweight` refuses a step that has diverged
            fit = reweight(problem, step, size, start, 30 * tolerance)
        return replace(fit, converged=fit.converged and solved)


def structure(problem: Problem, coef: FloatArray) -> IntArray:
    """The sizes of a penalised estimate: zero, a line, or all of the term's coordinates."""
    size, bend = term_norms(problem, coef) > 0
    return np.maximum(np.where(bend, problem.widths, problem.straight) * size, problem.smallest)


def curvature(problem: Problem, thresholds: FloatArray, coef: FloatArray) -> FloatArray:
    """n times the penalty's Hessian, over the columns of `structure`."""
    nonzero = np.flatnonzero(coef[problem.fixed_count :]) + problem.fixed_count
    lower = np.zeros((len(nonzero) + 1, len(nonzero)))
    solver.add_curvature(lower, coef, problem.starts, problem.roughness, thresholds)
    columns = problem.columns(structure(problem, coef))
    places = np.searchsorted(columns, nonzero)
    hessian = np.zeros((len(columns), len(columns)))
    hessian[places[:, None], places] = problem.n * (lower[:-1] + np.tril(lower[:-1], -1).T)
    return hessian
