"""What a predictor brings to the stack, and how a score is put on the family's scale."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.inference.estimate import conditional_inference
from plam.posterior.averaging import REACH
from plam.regression import Problem, fit_irls
from plam.runtime.tall import side_by_side
from plam.terms import Term

# A score whose spread about the ordinary terms is under this share of its size is theirs, but for rounding.
_LEAST_SPREAD = 1e-7


@dataclass(frozen=True)
class Member:
    """An additive predictor.

    Attributes
    ----------
    fitted, held_out
        Its η for each of the data's rows; and for each mapped row, as the other rows predict it. Both are
        flat, as in a `Problem`. In the coefficients, several columns of η are a second axis.
    fixed
        Multiplies the intercept and the ordinary terms, as the design holds them.
    terms, coef, lines
        Terms; the coefficients of each one's whole basis; and its least-squares line over the rows, as a
        multiple of its first coordinate.
    prior_odds
        Of its having any weight in the stack.
    places, slopes
        Plain numeric candidates, and the slope of each when it is standardised.
    """

    fitted: FloatArray
    held_out: FloatArray
    fixed: FloatArray
    terms: tuple[Term, ...] = ()
    coef: tuple[FloatArray, ...] = ()
    lines: tuple[FloatArray, ...] = ()
    prior_odds: float = 1.0
    places: IntArray = field(default_factory=lambda: np.empty(0, np.intp))
    slopes: FloatArray = field(default_factory=lambda: np.empty(0))


def within_reach(held_out: FloatArray, known: FloatArray) -> FloatArray:
    """Held-out values, kept as near to the range of `known` ones as the average keeps a term to its own.

    A row with a leverage near 1 would otherwise decide every comparison by itself.
    """
    reach = REACH * np.ptp(known)
    return np.clip(held_out, known.min() - reach, known.max() + reach)


def calibrate(
    null: Problem, score: FloatArray, is_scaled: bool = False
) -> tuple[FloatArray, float, FloatArray]:
    """Fit the family to the ordinary terms and a held-out score, as Tibshirani and Efron (2002) do.

    Returns the coefficients of the problem's fixed columns, that of the score, and the held-out η. A score
    that points the wrong way gets none. One that `is_scaled` already keeps a coefficient of 1, which predicts
    better than an estimated one.
    """
    if is_scaled:
        coef, held_out = _regress(replace(null, offset=null.offset + score))
        return coef, 1.0, held_out
    fixed = null.matrix[:]
    rest = score - fixed @ (shared := np.linalg.lstsq(fixed, score, rcond=None)[0])
    if np.linalg.norm(rest) > _LEAST_SPREAD * np.linalg.norm(score) and null.n > null.fixed_count + 2:
        spread, roughness = float(np.sqrt(np.mean(rest**2))), np.zeros(null.fixed_count + 1)
        matrix = side_by_side([fixed, rest[:, None] / spread])
        coef, held_out = _regress(replace(null, matrix=matrix, starts=null.starts + 1, roughness=roughness))
        if (factor := float(coef[-1]) / spread) > 0:
            return coef[:-1] - factor * shared, factor, held_out
    coef, held_out = _regress(null)
    return coef, 0.0, held_out


def _regress(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """The coefficients of the fixed columns, and the held-out η."""
    fit, hessian = fit_irls(problem, problem.smallest), np.zeros((problem.fixed_count,) * 2)
    estimate = conditional_inference(problem, problem.smallest, fit, hessian, (0.0, 0.0), None)
    return fit.coef, estimate.held_out_eta
