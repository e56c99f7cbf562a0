"""A scale that outliers do not move."""

import numpy as np

from plam._typing import FloatArray

TINY = np.finfo(float).tiny
# The median of |Z| for a standard normal Z.
_NORMAL_MAD = 0.6744897501960817


def robust_scale(sizes: FloatArray) -> float:
    """The normal-consistent median of absolute residuals; their mean where over half are zero."""
    n = len(sizes)
    ordered = np.sort(sizes)
    median = (ordered[(n - 1) // 2] + ordered[n // 2]) / 2
    # Zero is judged against a high quantile: beside one enormous outlier, every other residual would be zero.
    if median <= 1e-12 * ordered[19 * (n - 1) // 20]:
        return max(float(ordered.mean()), TINY**0.25)
    return float(median) / _NORMAL_MAD


def is_mostly_tied(values: FloatArray) -> bool:
    """Whether over half of the values are equal, so that their median absolute deviation is zero."""
    return bool(np.mean(values == np.median(values)) > 0.5)
