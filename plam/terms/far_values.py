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
# With fewer distinct values there is no bulk to speak of.
_FEWEST_VALUES = 8


def inner_range(distinct: FloatArray) -> tuple[float, float]:
    """The least and the greatest of these sorted values that are not far."""
    if len(distinct) >= _FEWEST_VALUES:
        low, high = _bulk(distinct)
        reach = _FAR_WIDTHS * (high - low)
        distinct = distinct[distinct.searchsorted(low - reach) : distinct.searchsorted(high + reach, "right")]
    return float(distinct[0]), float(distinct[-1])


def isolated_ends(distinct: FloatArray) -> tuple[bool, bool]:
    """Whether the lowest and the highest of these sorted values lie across a gap from the others."""
    if len(distinct) < _FEWEST_VALUES:
        return False, False
    low, high = _bulk(distinct)
    is_gap = np.diff(distinct) > _GAP_WIDTHS * (high - low)
    return bool(is_gap[distinct[:-1] < low].any()), bool(is_gap[distinct[1:] > high].any())


def _bulk(distinct: FloatArray) -> tuple[float, float]:
    skipped = math.ceil(_TAIL_SHARE * (len(distinct) - 1))
    return float(distinct[skipped]), float(distinct[-1 - skipped])


def without_far_values(x: FloatArray) -> FloatArray:
    """The column with its far values moved to the nearest that is not."""
    return np.clip(x, *inner_range(np.unique(x)))
