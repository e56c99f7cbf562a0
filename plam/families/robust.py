"""A scale and scores that outliers do not move."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from plam._typing import FloatArray

TINY = np.finfo(float).tiny
# The median of |Z| for a standard normal Z.
_NORMAL_MAD = 0.6744897501960817
# Where residuals are cut off, in robust standard deviations.
# For a fit or a test: normal noise is all but untouched, and no outlier can pass for an effect.
OUTLYING = 3.0
# For a ranking, which needs no exact scale: this costs 1% of efficiency, and tames Cauchy noise.
OUTLYING_IN_SCREEN = 2.0
# For a measure of size, to which a long tail belongs: normal noise gets there once in two million rows.
GROSS = 5.0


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


def winsorised(residuals: FloatArray, limit: float = OUTLYING, root: FloatArray | float = 1.0) -> FloatArray:
    """Cut off at `limit` robust standard deviations. `root` is that of the rows' weights."""
    largest = limit * robust_scale(np.abs(residuals) * root) / root
    return np.clip(residuals, -largest, largest)


def is_mostly_tied(values: FloatArray) -> bool:
    """Whether over half of the values are equal, so that their median absolute deviation is zero."""
    return bool(np.mean(values == median(values)) > 0.5)


def midranks(values: FloatArray, scores: Callable[[FloatArray], FloatArray] = np.positive) -> FloatArray:
    """Ranks as shares between 0 and 1, or their `scores`. Ties, to rounding, share the middle one."""
    order, n = np.argsort(values), len(values)
    ordered, ranks = values[order], np.empty(n)
    tolerance = 1e-9 * robust_scale(np.abs(ordered - ordered[n // 2]))
    if (apart := np.diff(ordered) > tolerance).all():
        ranks[order] = scores(np.arange(0.5, n) / n)
    else:
        counts = np.diff(np.flatnonzero(apart), prepend=-1, append=n - 1)
        ranks[order] = np.repeat(scores((np.cumsum(counts) - counts / 2) / n), counts)
    return ranks


def normal_scores(values: FloatArray) -> FloatArray:
    """The normal quantiles of the `midranks`: van der Waerden's scores."""
    return midranks(values, ndtri)
