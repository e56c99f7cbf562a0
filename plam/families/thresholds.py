"""The thresholds between ordered classes, at their likeliest for a given η.

The probability of class k or a lower one is F(θₖ − η), for the logistic distribution F. The thresholds θ are
profiled out of the likelihood, as the baseline hazard is in Cox's model.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit, logit

from plam._typing import FloatArray, IntArray
from plam.families.quadratic import TiedRows
from plam.runtime.jit import kernel, subkernel
from plam.runtime.linalg import factorise, inverse

# Newton's method takes about four steps. After one this short, the error is about its square.
_MOST_STEPS, _SETTLED = 500, 1e-6
# The logistic's curvature holds for about this far, and a step may close this share of a class's width.
_SAFE_STEP, _MOST_OF_GAP = 0.5, 0.9
# A row that is fitted with certainty still needs a positive weight.
_LEAST_CURVATURE = 1e-15
# Thresholds further apart have no bearing on each other, and the square of its exponential is finite.
_WIDEST_GAP = 300.0


def log_probabilities(cuts: FloatArray) -> FloatArray:
    """Those of the classes, from θ − η along the last axis."""
    ends = np.full((*cuts.shape[:-1], 1), np.inf)
    return _log_between(np.concatenate((-ends, cuts), axis=-1), np.concatenate((cuts, ends), axis=-1))


def _log_between(lower: FloatArray, upper: FloatArray) -> FloatArray:
    with np.errstate(invalid="ignore"):  # a row that lacks a value stays NaN
        return log_expit(upper) + log_expit(-lower) + np.log(np.maximum(-np.expm1(lower - upper), 1e-300))


class Thresholds(TiedRows):
    """`y` numbers the classes from 0, and has every one.

    Attributes
    ----------
    values
        θ, rising.
    information
        The observed information about them, given η.
    lower, upper
        For each row, the thresholds on either side of its class, less η.
    """

    def __init__(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> None:
        self._codes, self._weights = y.astype(np.intp), weights
        shares = np.cumsum(np.bincount(self._codes, weights))
        ends = eta.mean() + logit(np.append(0.0, shares / shares[-1])) * np.sqrt(1 + 3 * eta.var() / np.pi**2)
        rows = np.array([eta, weights], float)
        self.information = _maximise(self._codes, rows, ends, float(np.ptp(eta)) + 1)
        self.values, self.lower, self.upper = ends[1:-1], ends[self._codes] - eta, ends[self._codes + 1] - eta
        self._below, self._above = expit(self.lower), expit(-self.upper)

    @property
    def logs(self) -> FloatArray:
        """The log probability of each row's class."""
        return _log_between(self.lower, self.upper)

    @property
    def _densities(self) -> tuple[FloatArray, FloatArray]:
        return self._below * (1 - self._below), self._above * (1 - self._above)

    def _by_threshold(self, on_lower: FloatArray, on_upper: FloatArray) -> FloatArray:
        table, rows = np.zeros((len(on_lower), len(self.values) + 2)), np.arange(len(on_lower))
        table[rows, self._codes], table[rows, self._codes + 1] = on_lower, on_upper
        return table[:, 1:-1] * self._weights[:, None]

    @property
    def row_scores(self) -> FloatArray:
        """Shape (rows, thresholds): each row's part in their score."""
        pressures = 1 / np.expm1(np.minimum(self.upper - self.lower, _WIDEST_GAP))
        return self._by_threshold(-self._below - pressures, self._above + pressures)

    @property
    def residuals(self) -> FloatArray:
        """Each row's score for its η, unweighted: the chance of a lower class less that of a higher."""
        return self._below - self._above

    @cached_property
    def curvatures(self) -> FloatArray:
        """Each row's observed information about its η given the thresholds, unweighted."""
        return np.add(*self._densities) + _LEAST_CURVATURE

    @cached_property
    def _shared(self) -> FloatArray:
        return self._by_threshold(*self._densities)

    def following(self, columns: FloatArray) -> FloatArray:
        """Shape (thresholds, columns): how far each threshold moves with each column's coefficient."""
        return inverse(self.information) @ (self._shared.T @ columns)

    def score_residuals(self, columns: FloatArray) -> FloatArray:
        """Its own, and that by way of the thresholds."""
        return (self._weights * self.residuals)[:, None] * columns + self.row_scores @ self.following(columns)

    @cached_property
    def _absorbed(self) -> tuple[FloatArray, FloatArray]:
        """The directions among the whitened rows of which the thresholds take a part, and the root left."""
        axes, triangle = np.linalg.qr(self._shared / np.sqrt(self._weights * self.curvatures)[:, None])
        taken, turn = np.linalg.eigh(triangle @ inverse(self.information) @ triangle.T)
        kept = np.sqrt(np.maximum(1 - taken, 0.0))
        kept[-1] = 0.0  # they take all of a shift
        return axes @ turn, kept

    def root(self, columns: FloatArray) -> FloatArray:
        """R for which RᵀR is the information about the columns, with the thresholds profiled out.

        A last row holds the columns' mean in place.
        """
        (axes, kept), roots = self._absorbed, np.sqrt(self._weights * self.curvatures)
        scaled, held = roots[:, None] * columns, np.sqrt(self._weights.sum()) * columns.mean(axis=0)
        return np.vstack((scaled - (axes * (1 - kept)) @ (axes.T @ scaled), held))

    def whitened_score(self) -> FloatArray:
        (axes, kept), scaled = self._absorbed, np.sqrt(self._weights / self.curvatures) * self.residuals
        return np.append(scaled - (axes * (1 - 1 / np.where(kept > 0, kept, np.inf))) @ (scaled @ axes), 0.0)


@kernel
def _maximise(codes: IntArray, rows: FloatArray, ends: FloatArray, longest: float) -> FloatArray:
    """Newton's method on `ends`, the thresholds between −∞ and ∞. Returns their information.

    `rows` holds η and the weights. No step is over `longest`.
    """
    count = len(ends) - 2
    step, before, length = np.zeros(count + 2), -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        loglik, system = _derivatives(codes, rows, ends)
        if length < _SETTLED:
            break
        if length > _SAFE_STEP and loglik < before:
            for k in range(len(ends)):
                step[k] /= 2
                ends[k] -= step[k]
            length /= 2
            continue
        factorise(system, count, np.intp(1), np.zeros(count))
        length, excess, before = 0.0, 1.0, loglik
        for k in range(count, 0, -1):
            later = system[k, k - 1] * step[k + 1] if k < count else 0.0
            step[k] = (system[count, k - 1] - later) * system[k - 1, k - 1]
            closing = (step[k] - step[k + 1]) / (ends[k + 1] - ends[k])
            length = max(length, abs(step[k]), min(abs(closing), _SAFE_STEP))
            excess = max(excess, abs(step[k]) / longest, closing / _MOST_OF_GAP)
        for k in range(len(ends)):
            step[k] /= excess
            ends[k] += step[k]
        length = max(length / excess, min(length, _SAFE_STEP))
    return _derivatives(codes, rows, ends)[1][:count] if length >= _SETTLED else system[:count]


@subkernel
def _derivatives(codes: IntArray, rows: FloatArray, ends: FloatArray) -> tuple[float, FloatArray]:
    """The log-likelihood; and the thresholds' information, with their score for a last row."""
    count, loglik = len(ends) - 2, 0.0
    system, totals = np.zeros((count + 1, count)), np.zeros(count + 1)
    for i, code in enumerate(codes):
        weight = rows[1, i]
        totals[code] += weight
        for k in range(max(code - 1, 0), min(code + 1, count)):
            sign = 1.0 if k == code else -1.0
            inside = sign * (ends[k + 1] - rows[0, i])
            tail = math.exp(-abs(inside))
            beyond = (tail if inside > 0 else 1.0) / (1 + tail)
            loglik += weight * (min(inside, 0.0) - math.log(1 + tail))
            system[count, k] += sign * weight * beyond
            system[k, k] += weight * (beyond * (1 - beyond) + _LEAST_CURVATURE)
    for k in range(1, count):  # a class's rows keep its two thresholds apart
        pressure = 1 / math.expm1(min(ends[k + 1] - ends[k], _WIDEST_GAP))
        force, stiffness = totals[k] * pressure, totals[k] * pressure * (1 + pressure)
        loglik -= totals[k] * math.log1p(pressure)
        system[count, k - 1], system[count, k] = system[count, k - 1] - force, system[count, k] + force
        system[k - 1, k - 1], system[k, k] = system[k - 1, k - 1] + stiffness, system[k, k] + stiffness
        system[k, k - 1] = system[k - 1, k] = -stiffness
    return loglik, system
