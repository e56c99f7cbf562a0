"""The error of predictions on the rows that each fold leaves out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression import Problem

# Tenths: the held-out error cannot tell finer shares of the short model apart.
_SHARES = np.linspace(0, 1, 11)


@dataclass(frozen=True)
class Fold:
    """A problem screened and built on training rows, and the other rows in the same columns."""

    problem: Problem
    positions: IntArray
    hint: IntArray | None
    rows: IntArray
    matrix: FloatArray


class HeldOut:
    """Scores coefficients, one set for each fold, on the rows that each fold left out."""

    def __init__(self, problem: Problem, folds: Sequence[Fold]) -> None:
        self.folds, self.family = folds, problem.family
        self.response, self.offset = (
            self.family.held_out_response(problem.response, problem.weights),
            problem.offset,
        )
        self.weights = problem.weights / problem.weights.sum()

    def eta(self, coefs: Sequence[FloatArray]) -> FloatArray:
        """Every row's linear predictor from the fold that did not see it."""
        eta = self.offset.copy()
        for fold, coef in zip(self.folds, coefs, strict=True):
            eta[fold.rows] += fold.matrix @ coef
        return eta

    def error(self, eta: FloatArray) -> float:
        """The mean deviance."""
        return self.family.deviance(self.response, eta, self.weights)

    def is_clearly_better(self, eta: FloatArray, other: FloatArray) -> bool:
        """Whether `eta` beats `other` by over a standard error of the difference, row by row."""
        gains = self.family.unit_deviance(self.response, other) - self.family.unit_deviance(
            self.response, eta
        )
        gain = self.weights @ gains
        return bool(gain > np.linalg.norm(self.weights * (gains - gain)))

    def best_share(self, eta: FloatArray, other: FloatArray) -> float:
        """The share of `other` in the average of the two that predicts best; none unless it clearly helps."""
        share = float(min(_SHARES, key=lambda share: self.error(eta + share * (other - eta))))
        return share if self.is_clearly_better(eta + share * (other - eta), eta) else 0.0

    def middle(self, errors: FloatArray) -> int:
        """The mean step along a row, each weighted by its held-out likelihood: steadier than the best one."""
        losses = self.family.held_out_neg2_loglik(errors, len(self.response))
        return round(np.average(np.arange(len(errors)), weights=np.exp((losses.min() - losses) / 2)))
