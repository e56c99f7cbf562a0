"""Each column's knots: its sample quantiles, exactly."""

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.runtime.jit import kernel, subkernel
from plam.screening.kernels.tiling import tiles

# numpy sorts up to so many values in registers, and for more knots than this one sort beats a search for
# each.
_SHORT, _MOST_SOUGHT = 256, 4


def breaks_of(block: FloatArray, k: int) -> FloatArray:
    """Each column's minimum, knots at its sample quantiles, and maximum."""
    levels = np.arange(k - 2) / (k - 3)
    places = np.minimum((levels * (len(block) - 1)).astype(np.intp), len(block) - 2)
    found = []
    for tile in tiles(block, least_width=32, dtype=np.float32 if block.dtype == np.float32 else np.float64):
        if len(block) > _SHORT and k - 4 <= _MOST_SOUGHT:
            cut, integer = np.empty(1, tile.dtype), f"i{tile.itemsize}"
            found.append(
                _order_statistics(tile.view(integer), places, cut, cut.view(integer), np.iinfo(integer).max)
            )
        else:
            tile.sort(axis=1)
            found.append(tile.take(np.concatenate((places, places + 1)), axis=1))
    below, above = np.hsplit(np.concatenate(found, dtype=float), 2)
    breaks = below + (levels * (len(block) - 1) - places) * (above - below)
    breaks[:, -1] = above[:, -1]
    return breaks


@subkernel
def _in_order(bits: int, largest: int) -> int:
    """A float's bits as an integer that sorts as the float does, and back again."""
    return bits ^ largest if bits < 0 else bits


@kernel
def _order_statistics(
    tile: IntArray, places: IntArray, cut: FloatArray, bits: IntArray, largest: int
) -> FloatArray:
    """The values at `places` of each sorted row, and then those after them. The two ends get the extremes.

    Counting the values up to a cut vectorises, where partitioning does not. So the cut is moved by regula
    falsi, in its Illinois form, until the count is right. Only integers' minima vectorise, so `tile` is the
    floats' bits, and `cut` and `bits` share their memory to turn one into the other.
    """
    n, last = tile.shape[1], len(places) - 1
    found = np.empty((len(tile), 2 * len(places)))
    for j in range(len(tile)):
        x = tile[j]
        for i in range(n):
            x[i] = _in_order(x[i], largest)
        least = greatest = x[0]
        for i in range(n):
            least, greatest = min(least, x[i]), max(greatest, x[i])
        found[j, 0] = found[j, last + 1] = _value(least, cut, bits, largest)
        found[j, last] = found[j, 2 * last + 1] = _value(greatest, cut, bits, largest)
        lower, under = least, 0
        for m in range(1, last):
            # `lower` is the next value after the first `under`.
            wanted, upper = places[m] + 1, greatest
            below, above, short, excess, side = lower, upper, wanted - under - 0.5, n - wanted - 0.5, 0
            while lower < upper:
                share = short / (short + excess)
                cut[0] = (
                    _value(lower, cut, bits, largest) * (1 - share)
                    + _value(upper, cut, bits, largest) * share
                )
                bits[0] = _in_order(bits[0], largest)
                limit = bits[0] if lower <= bits[0] < upper else lower
                count, below, above = np.int32(0), least, greatest
                for i in range(n):
                    value = x[i]
                    count = np.int32(count + np.int32(value <= limit))
                    below = max(below, value if value <= limit else least)
                    above = min(above, greatest if value <= limit else value)
                if count == wanted:
                    break
                if count < wanted:
                    lower, under, short = above, int(count), wanted - count - 0.5
                    excess, side = excess / 2 if side < 0 else excess, -1
                else:
                    upper, excess = below, count - wanted - 0.5
                    short, side = short / 2 if side > 0 else short, 1
                below, above = lower, upper
            found[j, m], found[j, last + 1 + m] = (
                _value(below, cut, bits, largest),
                _value(above, cut, bits, largest),
            )
    return found


@subkernel
def _value(key: int, cut: FloatArray, bits: IntArray, largest: int) -> float:
    bits[0] = _in_order(key, largest)
    return cut[0]
