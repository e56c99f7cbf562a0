"""What is enough: the averaged predictor projected on the likely signals and a few proxies.

The target is the average's linear predictor, so one least-squares problem serves every family (Hahn and
Carvalho 2015; Catalina, Bürkner and Vehtari 2021). The double penalty picks the proxies and their kinds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.penalised.objective import PenalisedObjective, structure
from plam.penalised.path import ROUGH
from plam.penalised.penalties import EXCLUDED, PENALTIES, Penalty, standard_weights
from plam.regression import Fit, Problem
from plam.runtime.linalg import inverse
from plam.selection.proxy_pool import Pool
from plam.selection.settings import Tuning

# λ2 / λ1: a proxy bends only where a line would plainly miss the target.
_CURVATURE_RATIO = 0.6
# λ1 falls by this factor, which seldom admits more than two terms, at most to the 10⁻⁸ that a large panel of
# spectra needs.
_STEP, _STEPS = 0.8, 84
# A step that admits too many terms is halved this often.
_BISECTIONS = 6
# The KKT gap, as a share of λ1. A wider one would let near-copies of a proxy in beside it.
_GAP = 0.01
# A term's effect in the average counts as at least this share of the largest, so that a panel can be filled.
_LEAST_EFFECT = 1e-3
# The refit starts from the information of this many rows for a prior, and updates that so often.
_FIRST_RIDGE, _UPDATES = 1e-3, 3


@dataclass(frozen=True)
class Point:
    """A penalised fit of the target, and the refit of its structure.

    Attributes
    ----------
    coef, ridge
        The refit, and the prior precision that it gave each column.
    distance, df
        The weighted sum of squares by which it misses the target, and its degrees of freedom.
    """

    lambdas: tuple[float, float]
    penalised: Fit
    sizes: IntArray
    coef: FloatArray
    ridge: FloatArray
    distance: float
    df: float

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.sizes))


class Projector:
    """Fits the response of a least-squares problem by the terms of a pool. Those that it holds are forced."""

    def __init__(self, problem: Problem, pool: Pool, tuning: Tuning) -> None:
        self.problem, self._pool, self._objective = problem, pool, PenalisedObjective(problem)
        weights, slope = standard_weights(problem), PENALTIES[tuning.penalty]
        if slope is None:  # the adaptive lasso, with the average for its initial estimate
            weights /= np.maximum(pool.effects / (pool.effects.max() or 1.0), _LEAST_EFFECT)
        weights[0, ~pool.may_enter] = weights[1, ~pool.may_bend] = EXCLUDED
        weights[1, problem.is_curve(pool.signals)] = 0.0
        self._penalty, self._ratio = Penalty(weights, slope), _CURVATURE_RATIO * tuning.detect_linear
        # Each column's prior precision, for a term whose effect has variance 1. Rougher bends are smaller.
        smoothest = np.minimum(problem.starts[:-1] + problem.straight, problem.starts[-1] - 1)
        relative = problem.roughness / np.maximum(problem.per_column(problem.roughness[smoothest]), 1e-300)
        self._precisions = problem.mean_squares * np.maximum(relative, 1.0)
        self._precisions[problem.columns(problem.smallest)] = 0.0

    def walk(self) -> Iterator[Point]:
        """From no proxy to ever more, until all are in."""
        fit, largest = self._objective.origin(self._penalty, detect_linear=True)
        yield (point := self._refitted((largest, self._ratio * largest), fit))
        most = np.count_nonzero(self._pool.may_enter & (self.problem.widths > 0))
        for step in range(1, _STEPS):
            if point.count >= most:
                return
            yield (point := self._at(largest * _STEP**step, point))

    def with_count(self, count: int, fewer: Point, more: Point) -> Point:
        """The point with that many terms, between two with fewer and with more."""
        for _ in range(_BISECTIONS):
            middle = self._at(float(np.sqrt(fewer.lambdas[0] * more.lambdas[0])), fewer)
            if middle.count == count:
                return middle
            fewer, more = (middle, more) if middle.count < count else (fewer, middle)
        # Of terms that enter together, the smallest go.
        problem, fit = self.problem, more.penalised
        effects = np.where(problem.forced, np.inf, problem.effect_variances(fit.coef))
        is_dropped = np.argsort(np.argsort(-effects, kind="stable")) >= count
        return self._refitted(
            more.lambdas, replace(fit, coef=fit.coef * (problem.per_column(is_dropped) == 0))
        )

    def _at(self, lam: float, start: Point) -> Point:
        lambdas, tolerance = (lam, self._ratio * lam), min(ROUGH, _GAP * lam / self._objective.spread)
        fit = self._objective.solve(self._penalty, lambdas, start.penalised, tolerance)
        if np.array_equal(self._sizes(fit), start.sizes):
            return replace(start, lambdas=lambdas, penalised=fit)
        return self._refitted(lambdas, fit)

    def _sizes(self, fit: Fit) -> IntArray:
        return np.maximum(structure(self.problem, fit.coef), self._pool.held)

    def _refitted(self, lambdas: tuple[float, float], fit: Fit) -> Point:
        """The penalty's shrinkage undone, but for a normal prior whose variance is estimated with the fit.

        The proxies share one variance. A signal's line is free, and its bends vary as its effect does.
        """
        problem, sizes = self.problem, self._sizes(fit)
        columns, is_proxy = problem.columns(sizes), (sizes > 0) & ~problem.forced
        chosen, target = problem.matrix[:, columns], problem.response - problem.offset
        products, pull = problem.gram.square(columns, keep=False), (problem.weights * target) @ chosen
        coef, ridge = (
            np.zeros(len(fit.coef)),
            self._precisions * problem.total_weight / problem.n * _FIRST_RIDGE,
        )
        floor = problem.floor * problem.n / problem.total_weight  # that of an effect, which has no weights
        for step in range(_UPDATES + 1):
            unscaled = inverse(products + np.diag(ridge[columns]))
            coef[columns], df = unscaled @ pull, float(np.sum(unscaled * products))
            distance = float(problem.weights @ (target - chosen @ coef[columns]) ** 2)
            if step < _UPDATES:
                variances = problem.per_term(problem.mean_squares * coef**2) / problem.copies
                variances[is_proxy] = variances[is_proxy].sum() / max(is_proxy.sum(), 1)
                noise = distance / max(problem.n - df, 1.0)
                ridge = self._precisions * problem.per_column(noise / (variances + floor) * (sizes > 0))
        return Point(lambdas, fit, sizes, coef, ridge, distance, df)
