"""The likelihood of a generalised linear model with a normal intercept for each group.

Row i of group g has the linear predictor ηᵢ + σ·v_g, where v_g is standard normal. Each v_g is integrated out
by adaptive Gauss-Hermite quadrature (Liu and Pierce 1994).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse

from plam._typing import FloatArray, IntArray
from plam.families import Family
from plam.runtime.linalg import inverse

# A group without events has a skewed intercept. Up to an sd of 4, so many nodes give the estimates of twice
# as many to a hundredth of a standard error.
_NODES, _NODE_WEIGHTS = hermegauss(21)
_LOG_NODE_WEIGHTS = np.log(_NODE_WEIGHTS / _NODE_WEIGHTS.sum()) + _NODES**2 / 2
# On the scale of a logit or a logarithm. Groups whose rows all agree would otherwise take it to infinity.
_LARGEST_SD = 10.0
# A fit starts at no smaller sd, since the likelihood is level in it at zero.
_FIRST_SD = 0.3
_MOST_STEPS, _MOST_HALVINGS = 100, 12
# Newton's method stops when the log-likelihood can rise by less than the first. Where the quadrature's own
# error stops it sooner, it has still converged under the second.
_SETTLED, _NEARLY_SETTLED = 1e-9, 0.05
# No step moves an η further than this.
_LONGEST_STEP = 4.0


@dataclass(frozen=True)
class GroupedResponse:
    """A response whose rows share intercepts. The `weights` are over any dispersion."""

    family: Family
    y: FloatArray
    weights: FloatArray
    codes: IntArray

    @cached_property
    def has_free_scale(self) -> bool:
        return self.family.quadratic(self.y, np.zeros(len(self.y)), self.weights).known_scale is None

    @cached_property
    def summing(self) -> Any:
        """The sparse matrix that adds up each group's rows."""
        return sparse.csr_array((np.ones(len(self.codes)), (self.codes, np.arange(len(self.codes)))))


class Integral:
    """The groups' intercepts given the data, at η and σ.

    Attributes
    ----------
    modes, spreads
        Of each v_g, and its standard deviation in the normal approximation there.
    nodes, shares
        Shape (groups, nodes): values of v_g, and their posterior probabilities.
    deviance
        −2 log-likelihood, less that of a fit which meets every row.
    """

    def __init__(
        self, rows: GroupedResponse, eta: FloatArray, sd: float, start: FloatArray | None = None
    ) -> None:
        self.rows, self.eta, self.sd = rows, eta, sd
        self.modes, self.spreads = self._find_modes(start)
        self.nodes = self.modes[:, None] + self.spreads[:, None] * _NODES
        self._etas = eta[:, None] + sd * self.nodes[rows.codes]
        deviances = rows.weights[:, None] * rows.family.unit_deviance(rows.y[:, None], self._etas)
        logs = _LOG_NODE_WEIGHTS - (rows.summing @ deviances + self.nodes**2) / 2
        largest = logs.max(axis=1)
        self.shares = np.exp(logs - largest[:, None])
        totals = self.shares.sum(axis=1)
        self.shares /= totals[:, None]
        self.deviance = -2 * float(np.sum(largest + np.log(totals * self.spreads)))

    def _find_modes(self, start: FloatArray | None) -> tuple[FloatArray, FloatArray]:
        rows, sd = self.rows, self.sd
        modes = np.zeros(rows.summing.shape[0]) if start is None else start
        for _ in range(_MOST_STEPS):
            local = rows.family.quadratic(rows.y, self.eta + sd * modes[rows.codes], rows.weights)
            precisions = 1 + sd**2 * np.bincount(rows.codes, local.curvature)
            step = (sd * np.bincount(rows.codes, local.score) - modes) / precisions
            # The curvature changes at most e-fold for a unit of η, so this share of a step cannot overshoot.
            length = np.maximum(sd * np.abs(step), 1e-300)
            modes = modes + step * np.log1p(length) / length
            if np.max(step**2 * precisions) < 1e-8:
                break
        return modes, precisions**-0.5

    @cached_property
    def _at_nodes(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Shape (rows, nodes): the probability, the score, and the observed and expected information."""
        rows = self.rows
        local = rows.family.quadratic(rows.y[:, None], self._etas, rows.weights[:, None])
        return self.shares[rows.codes], local.score, local.curvature, local.information

    @cached_property
    def scores(self) -> FloatArray:
        """The slope of the log-likelihood in each row's η."""
        shares, scores = self._at_nodes[:2]
        return np.sum(shares * scores, axis=1)

    @cached_property
    def row_information(self) -> FloatArray:
        """Each row's, were its group's intercept known."""
        return np.sum(self._at_nodes[0] * self._at_nodes[3], axis=1)

    def pearson(self, df: float) -> float:
        """The dispersion about the groups' own means, by Pearson's statistic averaged over the intercepts.

        The statistic has the mean `df`. The part that the intercepts' uncertainty adds is taken from both.
        """
        (shares, scores, _, information), spent = self._at_nodes, min(self.spent_df, 0.9 * df)
        return max(float(np.sum(shares * scores * (scores / information))) - spent, 0.0) / (df - spent)

    @property
    def spent_df(self) -> float:
        """The degrees of freedom that the intercepts take."""
        return float(np.sum(1 - self.spreads**2))

    @cached_property
    def level_information(self) -> FloatArray:
        """What each group says of a shift in all of its η."""
        (shares, scores, curvatures, _), summing = self._at_nodes, self.rows.summing
        observed, expected = summing @ np.sum(shares * curvatures, axis=1), summing @ self.row_information
        variances = np.sum(self.shares * (summing @ (scores - self.scores[:, None])) ** 2, axis=1)
        # The floor only keeps the quadrature's error from making it negative.
        return expected * np.maximum(1 - variances / observed, self.spreads**2 / 10)

    def derivatives(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The score and the observed information (Louis 1982) of the coefficients of `matrix`, and then σ."""
        (shares, scores, curvatures, _), rows = self._at_nodes, self.rows
        (n, count), nodes, curvatures = shares.shape, self.nodes[rows.codes], shares * curvatures
        information = np.empty((matrix.shape[1] + 1,) * 2)
        information[:-1, :-1] = (matrix.T * curvatures.sum(axis=1)) @ matrix
        information[-1, :-1] = information[:-1, -1] = np.sum(curvatures * nodes, axis=1) @ matrix
        information[-1, -1] = np.sum(curvatures * nodes**2)
        deviations = np.sqrt(shares) * (scores - self.scores[:, None])
        places = (rows.codes[:, None] * count + np.arange(count)).ravel()
        by_node = sparse.csc_array((deviations.ravel(), places, np.arange(n + 1) * count))
        for_sd = self.nodes * (rows.summing @ scores)
        means = np.sum(self.shares * for_sd, axis=1)
        spread = np.column_stack(
            (by_node @ matrix, (np.sqrt(self.shares) * (for_sd - means[:, None])).ravel())
        )
        return np.append(self.scores @ matrix, means.sum()), information - spread.T @ spread


@dataclass(frozen=True)
class Maximum:
    """The coefficients and σ that fit best.

    Attributes
    ----------
    information
        About the coefficients and then σ, with the penalty's.
    dispersion
        By which the `integral`'s weights have been divided.
    """

    coef: FloatArray
    integral: Integral
    information: FloatArray
    dispersion: float
    converged: bool

    @property
    def covariance(self) -> FloatArray:
        """That of the coefficients, allowing for the uncertainty of σ if the likelihood has a peak in it."""
        given, shared = inverse(self.information[:-1, :-1]), self.information[-1, :-1]
        slopes = given @ shared
        left = self.information[-1, -1] - slopes @ shared
        is_peaked = left > 0 and self.integral.sd < _LARGEST_SD
        return given + np.outer(slopes, slopes) / left if is_peaked else given


@dataclass(frozen=True)
class MixedLikelihood:
    """That of the coefficients of `matrix`, with Σ `ridge` · coef² added to the deviance."""

    rows: GroupedResponse
    offset: FloatArray
    matrix: FloatArray
    ridge: FloatArray

    @property
    def df(self) -> int:
        """The rows, less the coefficients that are not penalised."""
        return max(len(self.offset) - int(np.count_nonzero(self.ridge == 0)), 1)

    def at(self, coef: FloatArray, sd: float, dispersion: float) -> Maximum:
        """Values that were found in another way, described as if they were the maximum."""
        integral = self._integral(np.append(coef, sd), dispersion, None)
        information = integral.derivatives(self.matrix)[1] + np.diag(np.append(self.ridge / dispersion, 0.0))
        information[-1, :-1] = information[:-1, -1] = 0.0
        return Maximum(coef, integral, information, dispersion, True)

    def _integral(self, point: FloatArray, dispersion: float, modes: FloatArray | None) -> Integral:
        rows = self.rows if dispersion == 1 else replace(self.rows, weights=self.rows.weights / dispersion)
        return Integral(rows, self.offset + self.matrix @ point[:-1], float(point[-1]), modes)

    def maximise(
        self,
        coef: FloatArray,
        sd: float,
        dispersion: float = 1.0,
        is_dispersion_free: bool = False,
        least_sd: float = 0.0,
        restriction: tuple[FloatArray, FloatArray] | None = None,
    ) -> Maximum:
        """By Newton's method from these values. A free dispersion is Pearson's.

        A `restriction` (ℓ, w) adds ½ Σ ℓ log(1 + σ²w) to the log-likelihood: see `restricted`.
        """
        leverages, totals = restriction or (np.zeros(0), np.zeros(0))

        def tried(point: FloatArray, modes: FloatArray | None) -> tuple[Integral, float]:
            integral = self._integral(point, dispersion, modes)
            penalty = self.ridge @ point[:-1] ** 2 / dispersion
            return integral, float(
                integral.deviance + penalty - leverages @ np.log1p(point[-1] ** 2 * totals)
            )

        point = np.append(coef, min(max(sd, least_sd, _FIRST_SD), _LARGEST_SD))
        integral, value = tried(point, None)
        for _ in range(_MOST_STEPS):
            factor = float(np.clip(integral.pearson(self.df), 0.25, 4.0)) if is_dispersion_free else 1.0
            if is_moving := abs(factor - 1) > 1e-5 and dispersion * factor > 1e-12 * self._spread:
                dispersion *= factor
                integral, value = tried(point, integral.modes)
            score, information = integral.derivatives(self.matrix)
            kept = totals / (1 + point[-1] ** 2 * totals)
            score += np.append(-self.ridge * point[:-1] / dispersion, point[-1] * leverages @ kept)
            bend = leverages @ (2 * (point[-1] * kept) ** 2 - kept)
            information += np.diag(np.append(self.ridge / dispersion, bend))
            is_held = point[-1] >= _LARGEST_SD if score[-1] > 0 else point[-1] <= least_sd
            step = _ascent(score, information, is_held)
            if (gain := float(score @ step) / 2) < _SETTLED and not is_moving:
                break
            step /= (
                max(np.abs(self.matrix @ step[:-1]).max(), 2 * abs(step[-1]), _LONGEST_STEP) / _LONGEST_STEP
            )
            for _ in range(_MOST_HALVINGS):
                moved = point + step
                moved[-1] = np.clip(abs(moved[-1]), least_sd, _LARGEST_SD)
                trial, lower = tried(moved, integral.modes * min(point[-1] / max(moved[-1], 1e-300), 2.0))
                if lower < value or gain < _NEARLY_SETTLED / 10:
                    break
                step /= 2
            if lower < value + _NEARLY_SETTLED / 10:
                point, integral, value = moved, trial, lower
            elif not is_moving:
                break
        return Maximum(point[:-1], integral, information, dispersion, gain < _NEARLY_SETTLED)

    @cached_property
    def _spread(self) -> float:
        return self.rows.family.spread(self.rows.y, self.rows.weights, self.offset) ** 2


def _ascent(score: FloatArray, information: FloatArray, is_sd_held: bool) -> FloatArray:
    """Newton's step, turned uphill in any direction in which the log-likelihood is convex."""
    free = slice(0, len(score) - is_sd_held)
    lengths = np.sqrt(np.abs(information.diagonal()[free])) + 1e-150
    values, axes = np.linalg.eigh(information[free, free] / np.outer(lengths, lengths))
    step = np.zeros(len(score))
    step[free] = axes @ ((score[free] / lengths) @ axes / np.maximum(np.abs(values), 1e-12)) / lengths
    return step
