"""A scale and scores that outliers do not move."""

import numpy as np
from scipy.special import ndtri

from plam._typing import FloatArray

TINY = np.finfo(float).tiny
# The median of |Z| for a standard normal Z.
_NORMAL_MAD = 0.6744897501960817


def median(values: FloatArray) -> float:
    """`np.median`, by one partition. numpy vectorises that, but not the several that its own takes."""
    half = len(values) // 2
    parted = np.partition(values, half)
    return float(parted[half] if len(values) % 2 else (parted[:half].max() + parted[half]) / 2)


def robust_scale(sizes: FloatArray) -> float:
    """The normal-consistent median of absolute residuals; their mean where over half are zero."""
    middle, high = median(sizes), 19 * (len(sizes) - 1) // 20
    # Zero is judged against a high quantile: beside one enormous outlier, every other residual would be zero.
    if middle <= 1e-12 * sizes.max() and middle <= 1e-12 * np.partition(sizes, high)[high]:
        return max(float(sizes.mean()), TINY**0.25)
    return middle / _NORMAL_MAD


def is_mostly_tied(values: FloatArray) -> bool:
    """Whether over half of the values are equal, so that their median absolute deviation is zero."""
    return bool(np.mean(values == median(values)) > 0.5)


def midranks(values: FloatArray) -> FloatArray:
    """Ranks as shares between 0 and 1. Values that are equal but for rounding share the middle of theirs."""
    order = np.argsort(values)
    ordered = values[order]
    tolerance = 1e-9 * robust_scale(np.abs(ordered - ordered[len(order) // 2]))
    levels = np.cumsum(np.diff(ordered, prepend=ordered[0]) > tolerance)
    counts, ranks = np.bincount(levels), np.empty(len(values))
    ranks[order] = (np.cumsum(counts) - counts / 2)[levels] / len(values)
    return ranks


def normal_scores(values: FloatArray) -> FloatArray:
    """The normal quantiles of the `midranks`: van der Waerden's scores."""
    return ndtri(midranks(values))
