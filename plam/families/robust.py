"""A scale and scores that outliers do not move."""

import numpy as np
from scipy.special import ndtri

from plam._typing import FloatArray

TINY = np.finfo(float).tiny
# The median of |Z| for a standard normal Z.
_NORMAL_MAD = 0.6744897501960817


def robust_scale(sizes: FloatArray) -> float:
    """The normal-consistent median of absolute residuals; their mean where over half are zero."""
    n = len(sizes)
    ordered = np.partition(sizes, [(n - 1) // 2, n // 2, 19 * (n - 1) // 20]) if n > 2000 else np.sort(sizes)
    median = (ordered[(n - 1) // 2] + ordered[n // 2]) / 2
    # Zero is judged against a high quantile: beside one enormous outlier, every other residual would be zero.
    if median <= 1e-12 * ordered[19 * (n - 1) // 20]:
        return max(float(ordered.mean()), TINY**0.25)
    return float(median) / _NORMAL_MAD


def is_mostly_tied(values: FloatArray) -> bool:
    """Whether over half of the values are equal, so that their median absolute deviation is zero."""
    return bool(np.mean(values == np.median(values)) > 0.5)


def midranks(values: FloatArray) -> FloatArray:
    """Ranks as shares between 0 and 1. Values that are equal but for rounding share the middle of theirs."""
    order = np.argsort(values)
    tolerance = 1e-9 * robust_scale(np.abs(values - values[order[len(order) // 2]]))
    levels = np.cumsum(np.diff(values[order], prepend=values[order[0]]) > tolerance)
    counts, ranks = np.bincount(levels), np.empty(len(values))
    ranks[order] = (np.cumsum(counts) - counts / 2)[levels] / len(values)
    return ranks


def normal_scores(values: FloatArray) -> FloatArray:
    """The normal quantiles of the `midranks`: van der Waerden's scores."""
    return ndtri(midranks(values))
