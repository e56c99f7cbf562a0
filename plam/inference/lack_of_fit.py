"""How far each curve's basis falls short of its data."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from plam._typing import FloatArray
from plam.inference.estimate import Estimate
from plam.regression import Problem
from plam.runtime.linalg import inverse
from plam.terms import Terms
from plam.terms.spline import spline_basis


def lack_of_fit(problem: Problem, estimate: Estimate, terms: Terms) -> tuple[FloatArray, FloatArray]:
    """Offer each curve a basis twice as large, and see what it takes from the residuals.

    Returns, for each term, the mean square of that beyond chance, by which its bands widen, and its p-value.
    """
    bias, pvalues = np.zeros(len(estimate.sizes)), np.ones(len(estimate.sizes))
    curves = np.flatnonzero(problem.is_curve(estimate.sizes))
    columns = problem.columns(estimate.sizes)
    if not len(curves) or 2 * len(columns) > problem.n:
        return bias, pvalues
    information = problem.family.information(estimate.eta, problem.weights)
    weights, residual = problem.family.working(problem.response, estimate.eta, problem.weights)
    root = np.sqrt(information)
    model, residual = problem.matrix[:, columns] * root[:, None], weights * residual / root
    projector = inverse(model.T @ model)
    residual -= model @ (projector @ (residual @ model))
    total, left = float(residual @ residual) + problem.n * problem.floor, problem.n - len(columns)
    for term in curves:
        # The first coordinate is the column itself, shifted and scaled.
        richer = (
            problem.row_map.apply(spline_basis(terms.blocks[term][:, 0], 2 * problem.widths[term] + 1)[1])
            * root[:, None]
        )
        shared = richer.T @ model
        whole = richer.T @ richer
        spreads, directions = np.linalg.eigh(whole - shared @ projector @ shared.T)
        new = spreads > 1e-8 * whole.trace()
        gain, df = float(np.sum((residual @ richer @ directions[:, new]) ** 2 / spreads[new])), int(new.sum())
        if 0 < df < left / 2:
            noise = max(total - gain, 1e-12 * total) / (left - df)
            bias[term] = max(gain - df * noise, 0.0) / information.sum()
            pvalues[term] = chdtrc(df, (left - df / 2 - 1) * np.log1p(gain / (noise * (left - df))))
    return bias, pvalues
