"""The refit of a chosen structure: lines unpenalised, curves smoothed and factors shrunk."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression import Fit, Problem, fit_irls
from plam.regression.irls import separation_ridge
from plam.regression.separation import mle_diverges
from plam.runtime.linalg import inverse

_MAX_UPDATES = 60
# The share by which no term's degrees of freedom may still be changing.
_SETTLED = 3e-4
# A curve's smoothest bend, and a factor's levels, keep about this share of their effect or more.
_LEAST_KEPT = 0.2


def refit(problem: Problem, sizes: IntArray) -> tuple[Fit, FloatArray, bool]:
    """Fit the structure, each curve in its whole basis for the smoothing to tame.

    Returns the fit, each column's ridge, and whether the data are separable. Separable data have no finite
    maximum likelihood, and keep the family's weak ridge.
    """
    sizes = problem.whole(sizes)
    guarded, smoothing = _smooth(problem, sizes)
    fit = fit_irls(problem, sizes, smoothing, guarded, tolerance=1e-10)
    if problem.family.support.separation_ridge() and mle_diverges(problem, sizes, smoothing, fit):
        ridge = smoothing + separation_ridge(problem)
        return fit_irls(problem, sizes, ridge, guarded, tolerance=1e-10), ridge, True
    return fit, smoothing, False


def _smooth(problem: Problem, sizes: IntArray) -> tuple[Fit, FloatArray]:
    """The fit under the family's weak ridge, and the ridge that the priors put on each column.

    A curve's bends have a prior on their roughness, and a factor's levels one on their spread. Each has its
    weight by restricted maximum likelihood (the fixed point of Wood and Fasiolo 2017). Another prior expects
    a curve to be about as large over its whole range as it is at the rows, so that it cannot swing through a
    gap, or cancel another curve, to reach a few outlying rows.
    """
    columns, base, priors = problem.columns(sizes), separation_ridge(problem), _Priors(problem, sizes)
    fit = fit_irls(problem, sizes, base + priors.ridge)
    for _ in range(_MAX_UPDATES if priors.penalties.any() else 0):
        # The updates are made on the quadratic approximation at the fit, which takes no pass over the rows.
        products, coef, edf = problem.information(fit.eta, columns), fit.coef.copy(), np.zeros(len(base))
        target = (products + np.diag((base + priors.ridge)[columns])) @ coef[columns]
        information = float(problem.quadratic(fit.eta).information @ problem.matrix[:, 0] ** 2)
        for step in range(_MAX_UPDATES):
            unscaled = inverse(products + np.diag((base + priors.ridge)[columns]))
            coef[columns], edf[columns] = unscaled @ target, np.sum(unscaled * products, axis=1)
            if not step:
                noise = problem.dispersion(problem.pearson(fit.eta, edf.sum()), edf.sum()).for_smoothing
            if not priors.update(coef, edf, noise + problem.floor, information):
                break
        if not step:
            break
        fit = fit_irls(problem, sizes, base + priors.ridge, fit)
    return fit, priors.ridge


class _Priors:
    """Those of `_smooth`. `penalties` has a row for the curves' bends, and one for the factors' levels."""

    def __init__(self, problem: Problem, sizes: IntArray) -> None:
        self._problem, self._curves = problem, problem.is_curve(sizes)
        levels = problem.per_column(problem.is_shrunk & (sizes > 0)) * (problem.roughness == 0)
        self.penalties = np.array([np.multiply(problem.roughness, problem.per_column(self._curves)), levels])
        information = problem.total_weight * problem.mean_squares
        smoothest = (problem.starts[:-1] + problem.straight)[self._curves]
        self._largest, self._spent = np.zeros((2, 2, len(sizes)))
        self._largest[0, self._curves] = information[smoothest] / problem.roughness[smoothest] / _LEAST_KEPT
        self._largest[1] = (
            problem.per_term(information * levels) / np.maximum(problem.straight, 1) / _LEAST_KEPT
        )
        self.ridge, self._noise = self._ridge(1e-5 * self._largest, np.zeros(len(sizes))), 0.0

    def update(self, coef: FloatArray, edf: FloatArray, noise: float, information: float) -> bool:
        """One step, unless the last changed nothing. `information` is that of all rows together."""
        problem, before = self._problem, self._spent
        self._spent = np.array([problem.per_term(edf * (penalty > 0)) for penalty in self.penalties])
        is_same = (np.abs(self._spent - before) < _SETTLED * np.maximum(before, 1.0)).all()
        if is_same and abs(noise - self._noise) < _SETTLED * noise:
            return False
        self._noise = noise
        squares = np.array([problem.per_term(penalty * coef**2) for penalty in self.penalties])
        largest = self._largest * information / problem.total_weight
        smoothing_parameters = np.minimum(noise * self._spent / np.maximum(squares, 1e-290), largest)
        # Its own uncertainty counts toward a curve's size, so that a weak curve is not shrunk to nothing.
        # That is a line's at least, or one that other terms make needless would shrink without end.
        uncertainties = noise * np.maximum(problem.per_term(edf), 1.0) / information
        variances = problem.effect_variances(coef) + uncertainties
        self.ridge = self._ridge(smoothing_parameters, noise / np.where(self._curves, variances, np.inf))
        return True

    def _ridge(self, smoothing_parameters: FloatArray, size_precisions: FloatArray) -> FloatArray:
        weights = np.array([self._problem.per_column(each) for each in smoothing_parameters])
        return np.sum(weights * self.penalties, axis=0) + self._problem.per_column(size_precisions)
