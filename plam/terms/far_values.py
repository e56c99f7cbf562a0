"""Values so far from the rest of their column that they would decide its term alone."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray
from plam.terms.sorted_values import Sorted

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


def inner_ranges(distinct: Sorted, widths: float = _FAR_WIDTHS) -> FloatArray:
    """Shape (columns, 2): the least and the greatest value that is not far."""
    bulk, width = _bulk(distinct)
    return distinct.between(bulk + widths * width * (-1, 1)).ends


def ranges_within_gaps(distinct: Sorted) -> FloatArray:
    """Shape (columns, 2): the least and the greatest value that no gap parts from the bulk."""
    (bulk, width), ranges = _bulk(distinct), distinct.ends
    columns, places = np.nonzero(np.diff(distinct.values, axis=1) > _GAP_WIDTHS * width)
    before, after = distinct.values[columns, places], distinct.values[columns, places + 1]
    np.maximum.at(ranges[:, 0], columns, np.where(before < bulk[columns, 0], after, -np.inf))
    np.minimum.at(ranges[:, 1], columns, np.where(before >= bulk[columns, 1], before, np.inf))
    return ranges


def without_far_values(x: FloatArray) -> FloatArray:
    """The column with its far values moved to the nearest that is not."""
    return np.clip(x, *inner_ranges(Sorted.of(x[None]).distinct())[0])


def unsupported_ends(x: FloatArray, effect: FloatArray) -> tuple[bool, bool]:
    """Whether a curve, given at the rows, steepens across a gap to reach its lowest and its highest ones."""
    values = Sorted.of(x[None]).distinct()
    (lower, upper), distinct = ranges_within_gaps(values)[0], values.values[0]
    if (lower, upper) == (distinct[0], distinct[-1]):
        return False, False
    first = np.unique(x, return_index=True)[1]
    (low, high), middle = _bulk(values)[0][0], distinct[len(distinct) // 2]

    def slope(start: float, stop: float) -> float:
        return abs(np.ptp(np.interp([start, stop], distinct, effect[first]))) / max(abs(stop - start), 1e-300)

    return (
        bool(lower > distinct[0] and slope(distinct[0], low) > _STEEPER * slope(low, middle)),
        bool(upper < distinct[-1] and slope(high, distinct[-1]) > _STEEPER * slope(middle, high)),
    )


def _bulk(distinct: Sorted) -> tuple[FloatArray, FloatArray]:
    """Its ends, and its width as a column, which is infinite if there is no bulk."""
    skipped = np.ceil(_TAIL_SHARE * (distinct.counts - 1)).astype(np.intp)
    ends = distinct.at(np.column_stack((skipped, distinct.counts - 1 - skipped)))
    return ends, np.where(distinct.counts[:, None] < _FEWEST_VALUES, np.inf, ends[:, 1:] - ends[:, :1])
