"""The refit of a chosen structure: lines unpenalised, each curve as smooth as its data suggest."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression import Fit, Problem, fit_irls
from plam.regression.irls import separation_ridge
from plam.regression.separation import mle_diverges
from plam.runtime.linalg import inverse

_MAX_UPDATES = 60
# A curve's smoothest coordinate keeps about this share of its effect or more, so it stays a curve.
_LEAST_BEND = 0.2


def refit(problem: Problem, sizes: IntArray) -> tuple[Fit, FloatArray, bool]:
    """Fit the structure, each curve in its whole basis for the smoothing to tame.

    Returns the fit, each column's ridge, and whether the data are separable. Separable data have no finite
    maximum likelihood, and keep the family's weak ridge.
    """
    sizes = problem.whole(sizes)
    guarded, smoothing = _smooth(problem, sizes)
    fit = fit_irls(problem, sizes, smoothing, guarded, tolerance=1e-10)
    if problem.family.separation_ridge and mle_diverges(problem, sizes, smoothing, fit):
        ridge = smoothing + separation_ridge(problem)
        return fit_irls(problem, sizes, ridge, guarded, tolerance=1e-10), ridge, True
    return fit, smoothing, False


def _smooth(problem: Problem, sizes: IntArray) -> tuple[Fit, FloatArray]:
    """The fit under the family's weak ridge, and the ridge that two priors put on each curve.

    One is on its roughness, with a weight by restricted maximum likelihood (the fixed point of
    Wood and Fasiolo 2017). The other expects it to be about as large over its whole range as it is at the
    rows, so that it cannot swing through a gap, or cancel another curve, to reach a few outlying rows.
    """
    columns, base = problem.columns(sizes), separation_ridge(problem)
    is_curve = problem.is_curve(sizes)
    curves, smoothest = np.flatnonzero(is_curve), problem.starts[:-1][is_curve] + 1
    largest = (
        problem.total_weight * problem.mean_squares[smoothest] / problem.roughness[smoothest] / _LEAST_BEND
    )
    smoothing_parameters, size_precisions = np.zeros((2, len(sizes)))
    smoothing_parameters[curves] = 1e-5 * largest
    before: FloatArray = np.zeros(len(curves))
    fit = None
    for _ in range(_MAX_UPDATES):
        ridge = problem.per_column(smoothing_parameters) * problem.roughness + problem.per_column(
            size_precisions
        )
        fit = fit_irls(problem, sizes, base + ridge, fit)
        if not len(curves):
            break
        products = problem.information(fit.eta, columns)
        unscaled = inverse(products + np.diag((base + ridge)[columns]))
        edf = np.zeros(len(ridge))
        edf[columns] = np.sum(unscaled * products, axis=1)
        bends = problem.per_term(edf * (problem.roughness > 0))[curves]
        if np.abs(bends - before).max() < 1e-3:
            break
        noise = (
            problem.family.smoothing_scale(
                problem.dispersion(fit.eta, edf.sum()), problem.response, problem.weights
            )
            + problem.floor
        )
        roughness = problem.per_term(problem.roughness * fit.coef**2)[curves]
        smoothing_parameters[curves] = np.minimum(noise * bends / np.maximum(roughness, 1e-290), largest)
        # Its own uncertainty counts toward a curve's size, so that a weak curve is not shrunk to nothing.
        uncertain = noise * problem.per_term(edf)[curves] / products[0, 0]
        size_precisions[curves] = noise / (problem.effect_variances(fit.coef)[curves] + uncertain)
        before = bends
    assert fit is not None
    return fit, ridge
