"""Noise whose size changes with the fit or with a column, after Glejser (1969)."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy.special import chdtrc

from plam._typing import FloatArray
from plam.families.robust import GROSS, midranks, normal_scores, winsorised

# Equal noise is kept unless it is rejected at this level, over all the indices tried.
_ALPHA = 0.002
# No row's sd is taken as less than this share of the mean, which bounds the weight that an error can give.
_LEAST_SD = 0.25
# The noise's sd is a polynomial of this degree in an index's ranks: enough for a fan or an hourglass.
_DEGREE = 2


def variance_function(sizes: FloatArray, indices: FloatArray) -> FloatArray | None:
    """Variances with mean 1, from absolute residuals and the one of `indices` that they follow most."""
    n, scores = len(sizes), normal_scores(sizes)
    if n < 10 * (_DEGREE + 1) or not scores.any():
        return None
    best, best_pvalue, variance = None, _ALPHA / max(indices.shape[1], 1), np.var(scores)
    for index in indices.T:
        powers = polyvander(2 * midranks(index) - 1, _DEGREE)
        coef, _, rank, _ = np.linalg.lstsq(powers.T @ powers, products := scores @ powers, rcond=1e-12)
        pvalue = chdtrc(max(rank - 1, 1), max(coef @ products - n * scores.mean() ** 2, 0.0) / variance)
        if pvalue < best_pvalue:
            best, best_pvalue = powers, pvalue
    if best is None:
        return None
    sizes = winsorised(sizes, GROSS)
    variances = np.maximum(best @ np.linalg.lstsq(best, sizes, rcond=1e-8)[0], _LEAST_SD * sizes.mean()) ** 2
    return variances / variances.mean()
