"""One pass of the iterative screen: what each candidate would add to a model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.design import Kind
from plam.regression import Fit, Problem
from plam.runtime.linalg import DEPENDENT
from plam.screening.kernels.marginal import line_products, marginal_products
from plam.screening.scan import Scanner
from plam.screening.target import Target

# Counted beside the real columns, so that among a few a correlation must still be three standard errors.
_EXTRA_RIVALS = 50


@dataclass(frozen=True)
class Evidence:
    """Scores of every candidate against a model's residuals.

    Attributes
    ----------
    line, curve
        The strength of the column as a line, with the model projected out of it, and as a curve.
    stand_in
        How much of the model's fit comes from columns that this one is clearly correlated with. The model
        may hold them in its place.
    """

    line: FloatArray
    curve: FloatArray
    stand_in: FloatArray

    @property
    def best(self) -> FloatArray:
        """The greater of `line` and `curve`."""
        return np.maximum(self.line, self.curve)


@dataclass(frozen=True)
class Projection:
    """A model's residuals, and what it takes to project the model out of other columns.

    Attributes
    ----------
    model
        An orthonormal basis of the model's columns under `weights`, times the weights.
    variance, left
        The residuals' mean square and degrees of freedom.
    """

    weights: FloatArray
    model: FloatArray
    residual: FloatArray
    variance: float
    left: int

    @classmethod
    def of(cls, problem: Problem, sizes: IntArray, target: Target) -> Projection:
        """Project the structure `sizes` out of `target`: clipped residuals are not orthogonal to it."""
        chosen = problem.matrix[:, problem.columns(sizes)]
        weighted = chosen * target.weights[:, None]
        spreads, axes = np.linalg.eigh(weighted.T @ chosen)
        independent = spreads > DEPENDENT * spreads[-1]
        model = weighted @ (axes[:, independent] / np.sqrt(spreads[independent]))
        residual = target.residual - model @ (target.residual @ model) / target.weights
        variance = Target(residual, target.weights).variance
        return cls(target.weights, model, residual, variance, problem.n - model.shape[1])


def gather_evidence(
    scanner: Scanner, problem: Problem, sizes: IntArray, fit: Fit, projection: Projection
) -> Evidence:
    """Score all candidates against the residuals of the structure `sizes`."""
    weights, model, residual, n = projection.weights, projection.model, projection.residual, problem.n
    numeric = np.flatnonzero((sizes > 0) & (problem.kinds <= Kind.SPLINE))
    lines = problem.matrix[:, problem.starts[numeric]].T
    lines = lines - (lines @ weights)[:, None]
    lines *= weights / np.sqrt(lines**2 @ weights)[:, None]
    directions = np.vstack((weights * residual, lines, model.T)).T
    # About the largest squared correlation that so many independent columns would reach, with either sign.
    chance = 2 * np.log(2 * (len(scanner.candidates) + _EXTRA_RIVALS)) / n
    importance = problem.effect_variances(fit.coef)[numeric]

    scores = scanner.numeric(partial(_score, weights, residual, directions, importance, chance))
    fits, factor_df = scanner.level_means(residual, weights)
    line, curve, stand_in = np.vstack((scores, np.outer(weights @ fits**2, [0, 1, 0]))).T
    df = np.concatenate((scanner.candidates.k[: len(scores)] - 1, np.maximum(factor_df, 1)))
    total, left = projection.variance, projection.left
    return Evidence(strength(line / total, 1, left), strength(curve / total, df, left), stand_in.copy())


def _score(
    weights: FloatArray,
    residual: FloatArray,
    directions: FloatArray,
    importance: FloatArray,
    chance: float,
    block: FloatArray,
    k: int,
) -> FloatArray:
    squares = line_products(block, weights, directions) ** 2
    marginal, with_lines, with_model = np.split(squares, [1, 1 + len(importance)], axis=1)
    unexplained = 1 - with_model.sum(axis=1)
    line = np.divide(marginal[:, 0], unexplained, out=np.zeros(len(squares)), where=unexplained > 1e-9)
    curve = line if k == 2 else marginal_products(block, k, weights, residual, residual)
    return np.column_stack((line, curve, np.maximum(with_lines - chance, 0) @ importance))


def strength(explained: FloatArray, df: IntArray | int, left: int) -> FloatArray:
    """−log₁₀ of Chernoff's bound on the p-value of an R²; negative where it is below its mean by chance.

    It puts lines, curves and factors on one scale, and unlike the p-value it never underflows.
    """
    statistic = -np.maximum(left - df / 2 - 1, 1) * np.log1p(-np.clip(explained, 1e-12, 1 - 1e-12))
    return chi_squared_strength(statistic, df)


def chi_squared_strength(statistic: FloatArray, df: FloatArray | IntArray | int) -> FloatArray:
    """`strength`, of a positive χ² statistic."""
    excess = statistic - df
    return np.sign(excess) * (excess - df * np.log(statistic / df)) / (2 * np.log(10))
