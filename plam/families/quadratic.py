"""The least-squares problem that approximates a likelihood near a fit η."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plam._typing import FloatArray
from plam.runtime.tall import quadratic_forms

# A row with more leverage determines a coefficient by itself, as a level's only row does.
ALONE = 1 - 1e-8
# On the logit or log scale: the working response is a tangent, and holds for about this far.
LONGEST_STEP = 2.0


@dataclass(frozen=True)
class Quadratic:
    """After a step d in η, the deviance is about a constant plus Σ `weights` · (`residual` − d)².

    That is the whole of it where each entry of η has a term of the likelihood to itself. A subclass for any
    other overrides `mixing` and `whitened_residual`.

    Attributes
    ----------
    weights, residual
        The working weights and residuals.
    information
        Each row's weight in the expected information.
    known_scale
        The dispersion, or None if it is estimated from the residuals.
    is_exact
        The quadratic is the deviance itself, at any η. So one step is the fit, and rows can be compressed.
    may_overshoot
        It is a tangent and not an upper bound, so a step is halved until the deviance falls.
    longest_step
        How far in η the tangent holds.
    slow_tolerance
        A reweighting that runs out of steps has still converged if η moves less than this, in noise sd.
    observed
        Each row's weight in the observed information, if that is not `information`.
    """

    weights: FloatArray
    residual: FloatArray
    information: FloatArray
    known_scale: float | None = None
    is_exact: bool = False
    may_overshoot: bool = True
    longest_step: float = math.inf
    slow_tolerance: float = 0.0
    observed: FloatArray | None = None

    @property
    def curvature(self) -> FloatArray:
        """Each row's weight in the observed information."""
        return self.information if self.observed is None else self.observed

    @property
    def score(self) -> FloatArray:
        """The weighted residuals, whose product with a column is the score of its coefficient."""
        return self.weights * self.residual

    @property
    def mixing(self) -> Callable[[FloatArray], FloatArray] | None:
        """`whiten` if it mixes rows, and so needs them all and may give more. None if it only scales each."""
        return None

    def whiten(self, columns: FloatArray) -> FloatArray:
        """R for which RᵀR is the information about the columns, and Rᵀ `whitened_residual()` the score."""
        mixing = self.mixing
        return np.sqrt(self.information)[:, None] * columns if mixing is None else mixing(columns)

    def information_about(self, columns: FloatArray) -> FloatArray:
        """The information itself, for which `whiten` may have only a close root."""
        whitened = self.whiten(columns)
        return whitened.T @ whitened

    def whitened_residual(self) -> FloatArray:
        """The response that goes with `whiten`: for independent rows, Pearson's residuals."""
        return self.score / np.sqrt(self.information)

    def row_scores(self, columns: FloatArray) -> FloatArray:
        """Each row's part in the score of each of these columns."""
        return self.score[:, None] * columns

    def left_out(self, columns: FloatArray, unscaled: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's leverage, and how far its η would fall without it, given the inverse information."""
        reach = quadratic_forms(columns, unscaled)
        leverage = np.minimum(reach * self.information, 1.0)
        return leverage, self.limited(reach * self.score / np.where(leverage > ALONE, 1.0, 1 - leverage))

    def limited(self, step: FloatArray) -> FloatArray:
        """A change in η, cut short where the working response would mislead."""
        return np.clip(step, -self.longest_step, self.longest_step)

    def noise_variance(self, weights: FloatArray, n: int, floor: float) -> float:
        """The variance beside which a step in η is small or large, given the user's weights."""
        if self.known_scale is not None:
            return self.known_scale
        in_use = weights * (self.weights.sum() / weights.sum())  # in the unit of the information
        return float((score := self.score) @ (score / in_use) / n + floor)

    def predicted_change(self, squares: FloatArray, noise: float, n: int) -> FloatArray:
        """The change in `neg2_profile_loglik` that goes with a change in the sum of squares."""
        if self.known_scale is not None:
            return squares / max(noise, self.known_scale)
        return n * np.log(np.maximum(1 + squares / (n * noise), 1e-15))


class TiedRows(ABC):
    """A likelihood at η whose rows share parameters that are profiled or conditioned out of it."""

    @abstractmethod
    def root(self, columns: FloatArray) -> FloatArray:
        """R for which RᵀR is the information about the columns' coefficients."""

    @abstractmethod
    def whitened_score(self) -> FloatArray:
        """The residuals whose products with `root` of any columns are the score."""

    @abstractmethod
    def score_residuals(self, columns: FloatArray) -> FloatArray:
        """Each row's part in the score."""

    def information_about(self, columns: FloatArray) -> FloatArray:
        """Override this where `root` is only close."""
        return (root := self.root(columns)).T @ root


@dataclass(frozen=True, kw_only=True)
class TiedQuadratic(Quadratic):
    """That of `TiedRows`, whose working weights are not the whole of the curvature."""

    rows: TiedRows

    @classmethod
    def of(cls, rows: TiedRows, weights: FloatArray, residual: FloatArray) -> TiedQuadratic:
        return cls(weights, residual, weights, known_scale=1.0, longest_step=LONGEST_STEP, rows=rows)

    @property
    def mixing(self) -> Callable[[FloatArray], FloatArray]:
        return self.rows.root

    def information_about(self, columns: FloatArray) -> FloatArray:
        return self.rows.information_about(columns)

    def whitened_residual(self) -> FloatArray:
        return self.rows.whitened_score()

    def row_scores(self, columns: FloatArray) -> FloatArray:
        return self.rows.score_residuals(columns)
