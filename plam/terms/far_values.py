"""Values so far from the rest of their column that they would decide its term alone."""

from __future__ import annotations

import math

import numpy as np

from plam._typing import FloatArray

# The bulk is the middle 90% of the distinct values, and a far value lies over twice its width beyond it. That
# is 8 sd in a normal column, and the top 0.3% of a lognormal one.
_TAIL_SHARE, _FAR_WIDTHS = 0.05, 2.0
# A gap is this share of the bulk's width, which the tail of a normal sample shows once in a few hundred.
_GAP_WIDTHS = 0.5
# A tail this many times as steep as the near half of the bulk is no continuation of it.
_STEEPER = 1.5
# Splines on the asinh of a column cope with a tail of up to this many widths.
BEYOND_SPLINES = 8.0
# With fewer distinct values there is no bulk to speak of.
_FEWEST_VALUES = 8


def inner_range(distinct: FloatArray, widths: float = _FAR_WIDTHS) -> tuple[float, float]:
    """The least and the greatest of these sorted values that are not far."""
    if len(distinct) >= _FEWEST_VALUES:
        low, high = _bulk(distinct)
        reach = widths * (high - low)
        distinct = distinct[distinct.searchsorted(low - reach) : distinct.searchsorted(high + reach, "right")]
    return float(distinct[0]), float(distinct[-1])


def unsupported_ends(x: FloatArray, effect: FloatArray) -> tuple[bool, bool]:
    """Whether a curve, given at the rows, steepens across a gap to reach its lowest and its highest ones."""
    distinct = np.unique(x)
    lower, upper = range_within_gaps(distinct)
    if (lower, upper) == (distinct[0], distinct[-1]):
        return False, False
    first = np.unique(x, return_index=True)[1]
    (low, high), middle = _bulk(distinct), distinct[len(distinct) // 2]

    def slope(start: float, stop: float) -> float:
        return abs(np.ptp(np.interp([start, stop], distinct, effect[first]))) / max(abs(stop - start), 1e-300)

    return (
        bool(lower > distinct[0] and slope(distinct[0], low) > _STEEPER * slope(low, middle)),
        bool(upper < distinct[-1] and slope(high, distinct[-1]) > _STEEPER * slope(middle, high)),
    )


def _bulk(distinct: FloatArray) -> tuple[float, float]:
    skipped = math.ceil(_TAIL_SHARE * (len(distinct) - 1))
    return float(distinct[skipped]), float(distinct[-1 - skipped])


def without_far_values(x: FloatArray) -> FloatArray:
    """The column with its far values moved to the nearest that is not."""
    return np.clip(x, *inner_range(np.unique(x)))


def range_within_gaps(distinct: FloatArray) -> tuple[float, float]:
    """The least and the greatest of these sorted values that no gap parts from the bulk."""
    if len(distinct) < _FEWEST_VALUES:
        return float(distinct[0]), float(distinct[-1])
    low, high = _bulk(distinct)
    gaps = np.flatnonzero(np.diff(distinct) > _GAP_WIDTHS * (high - low))
    lower = distinct[gaps[distinct[gaps] < low] + 1].max(initial=distinct[0])
    return float(lower), float(distinct[gaps[distinct[gaps] >= high]].min(initial=distinct[-1]))
