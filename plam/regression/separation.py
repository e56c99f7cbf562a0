"""Whether the terms separate the data, so that no estimate is finite (Albert and Anderson 1984)."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression.irls import Fit, fit_irls
from plam.regression.problem import Problem
from plam.runtime.linalg import inverse


def separates(problem: Problem, sizes: IntArray) -> bool:
    """Whether the structure, left unpenalised, has no finite maximum likelihood."""
    if not problem.family.separation_ridge or len(problem.columns(sizes)) == 1:
        return False
    none = np.zeros(problem.matrix.shape[1])
    return mle_diverges(problem, sizes, none, fit_irls(problem, sizes, none, tolerance=1e-10))


def mle_diverges(problem: Problem, sizes: IntArray, ridge: FloatArray, fit: Fit) -> bool:
    """Whether some combination of coefficients has lost all information, as on its way to infinity."""
    columns = problem.columns(sizes)
    spread = problem.gram.square(columns, keep=False)
    lost = np.sum(
        inverse(problem.information(fit.eta, columns) + 1e-9 * spread + np.diag(ridge[columns])) * spread
    )
    return not fit.converged or float(lost) > 1e6 / min(1.0, 100 * float(np.mean(problem.response)))
