"""What the columns are scored against: the response, less a model's fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.families.robust import OUTLYING_IN_SCREEN, robust_scale, winsorised
from plam.regression import Problem


@dataclass(frozen=True)
class Target:
    """Residuals, centred under weights that sum to 1."""

    residual: FloatArray
    weights: FloatArray

    @classmethod
    def of(cls, weights: FloatArray, residual: FloatArray) -> Target:
        """From a family's working weights and residuals."""
        weights = weights / weights.sum()
        return cls(residual - weights @ residual, weights)

    @cached_property
    def variance(self) -> float:
        """Weighted mean square of the residuals."""
        return max(float(self.weights @ self.residual**2), np.finfo(float).tiny)

    @cached_property
    def ranks(self) -> IntArray:
        """Each residual's place among the distinct residuals. Those equal but for rounding are tied."""
        order = np.argsort(self.residual)
        tolerance = 1e-11 * robust_scale(np.abs(self.residual))
        ranks = np.empty(len(order), dtype=np.intp)
        ranks[order] = np.cumsum(np.diff(self.residual[order], prepend=self.residual.min()) > tolerance)
        return ranks

    @cached_property
    def distribution(self) -> FloatArray:
        """Ĝₙ at each residual, centred. Ties share the largest rank."""
        values = np.cumsum(np.bincount(self.ranks, self.weights))[self.ranks]
        return values - self.weights @ values


def screening_residuals(
    problem: Problem, eta: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The weights and residuals against which the iterative screen scores columns. Outliers are pulled in."""
    if not problem.has_additive_noise:
        return problem.family.pseudo_residuals(problem.response, eta, weights)
    return weights, winsorised(problem.response - eta, OUTLYING_IN_SCREEN, np.sqrt(weights))
