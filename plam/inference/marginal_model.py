"""Grouped rows under a likelihood that no map of the rows can make a sum of squares, as Cox's is.

The chosen terms are fitted as if rows were independent, and the covariance is the sandwich over groups (Lin
and Wei 1989). The coefficients then describe the population, not one group.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam.design import Design
from plam.families import Family
from plam.inference.estimate import Estimate, conditional_inference
from plam.inference.smoothing import refit
from plam.regression import Problem
from plam.terms import Terms


def needs_marginal_model(design: Design, family: Family) -> bool:
    """Whether the likelihood already ties the rows together, as risk sets do."""
    return family.quadratic(design.response, design.offset, design.weights).mixing is not None


def marginal_estimate(
    design: Design, family: Family, terms: Terms, chosen: Estimate, is_projected: bool
) -> Estimate:
    """The structure of `chosen`, fitted to the data's own rows. A projection keeps its coefficients."""
    assert design.groups is not None
    problem, sizes = Problem.of(design, terms, family), chosen.sizes
    fit, ridge, separated = refit(problem, sizes)
    columns = problem.columns(sizes)
    if is_projected:
        coef = np.zeros(len(fit.coef))
        coef[columns[1:]] = chosen.coef[1:]
        fit = replace(fit, coef=coef)
    hessian = np.diag(ridge[columns])
    estimate = conditional_inference(problem, sizes, fit, hessian, chosen.lambdas, chosen.path, separated)
    scores = problem.quadratic(estimate.eta).row_scores(problem.matrix[:, columns])
    totals = np.array([np.bincount(design.groups.codes, column) for column in scores.T])
    return replace(
        estimate, covariance=estimate.covariance @ (totals @ totals.T + hessian) @ estimate.covariance
    )
