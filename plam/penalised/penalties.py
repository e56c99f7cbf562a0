"""How (λ1, λ2) become each term's two thresholds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plam._typing import FloatArray
from plam.design import Kind
from plam.regression import Problem

# Stands for an infinite weight, yet times a zero λ or a zero norm is zero.
EXCLUDED = 1e100


def _scad_slope(size: FloatArray, lam: FloatArray) -> FloatArray:
    """Fan and Li (2001), with a = 3.7."""
    return np.clip((3.7 * lam - size) / 2.7, 0.0, lam)


def _mcp_slope(size: FloatArray, lam: FloatArray) -> FloatArray:
    """Zhang (2010), with γ = 3."""
    return np.maximum(lam - size / 3.0, 0.0)


Slope = Callable[[FloatArray, FloatArray], FloatArray]
PENALTIES: dict[str, Slope | None] = {"adaptive_lasso": None, "scad": _scad_slope, "mcp": _mcp_slope}


@dataclass(frozen=True)
class Penalty:
    """Σⱼ p_λ1(w₁ⱼ‖bⱼ‖_A) + p_λ2(w₂ⱼ‖bⱼ‖_D).

    Attributes
    ----------
    weights
        Shape (2, terms).
    slope
        The derivative of a concave p_λ; None for the lasso's p_λ(t) = λt.
    ridge
        Adds ½ ridge · λ1 Σⱼ (w₁ⱼ‖bⱼ‖_A)², as the elastic net does.
    """

    weights: FloatArray
    slope: Slope | None = None
    ridge: float = 0.0

    def thresholds(self, lambdas: tuple[float, float], norms: FloatArray | None = None) -> FloatArray:
        """The penalty's slope in each norm, at `norms` or else at zero, and the ridge: shape (3, terms)."""
        thresholds = self._unit * np.array([[lambdas[0]], [lambdas[1]], [lambdas[0]]])
        if self.slope is not None and norms is not None:
            thresholds[:2] = self.slope(self.weights * norms, np.array(lambdas)[:, None]) * self.weights
        return thresholds

    @cached_property
    def _unit(self) -> FloatArray:
        return np.vstack((self.weights, self.ridge * self.weights[0] ** 2))


def term_norms(problem: Problem, coef: FloatArray) -> FloatArray:
    """‖bⱼ‖_A and ‖bⱼ‖_D, shape (2, terms)."""
    return np.sqrt([problem.per_term(coef**2), problem.per_term(problem.roughness * coef**2)])


def plain_weights(problem: Problem) -> FloatArray:
    """Those of the initial group lasso: 1 on a spline's ‖b‖_A, and none on ‖b‖_D.

    A factor or a pair has its standard weight, or one with many levels would fill the model with noise first.
    """
    first = np.where(problem.kinds >= Kind.FACTOR, _spreads(problem), 1.0) * ~problem.forced
    return np.array([first, np.zeros(len(first))])


def adaptive_weights(problem: Problem, initial: FloatArray) -> FloatArray:
    """The reciprocals of the initial estimate's norms (Zou 2006), so that what it set to zero stays zero."""
    weights = 1 / np.maximum(term_norms(problem, initial), 1 / EXCLUDED)
    weights[0, problem.forced] = 0.0
    return weights


def standard_weights(problem: Problem) -> FloatArray:
    """Weights under which a line is charged its standard deviation, as in the lasso on standardised columns.

    The second weight charges the smoothest curve alike in both norms, so that λ1 and λ2 share a scale.
    """
    weights = np.zeros((2, len(problem.widths)))
    # Measured as the loss measures it, so that the unit of the row weights changes nothing.
    weights[0] = _spreads(problem) * np.sqrt(problem.total_weight / problem.n)
    curved = np.flatnonzero(problem.is_curve(problem.widths))
    weights[1, curved] = weights[0, curved] / np.sqrt(
        problem.roughness[(problem.starts[:-1] + problem.straight)[curved]]
    )
    weights[0, problem.forced] = 0.0
    return weights


def _spreads(problem: Problem) -> FloatArray:
    """The standard deviation of each term's line."""
    # A factor's contrasts are alike, and noise alone gives its gradient a length of √width.
    return np.sqrt(problem.per_term(problem.mean_squares * (problem.roughness == 0)))
