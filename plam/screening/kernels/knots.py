"""Each column's knots: its sample quantiles, exactly."""

import functools

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.runtime import regimes
from plam.runtime.instructions import VECTOR_WIDTH, copy_vector, order_pair, prefetch
from plam.runtime.jit import kernel, subkernel
from plam.screening.kernels.tiling import affordable, flat, tiles

# For more knots than this, one sort beats a search for each.
_MOST_SOUGHT = 4
_CACHE_LINE = 64


def breaks_of(block: FloatArray, k: int) -> FloatArray:
    """Each column's minimum, knots at its sample quantiles, and maximum."""
    n, shares = len(block), np.arange(k - 2) / (k - 3)
    places = np.minimum((shares * (n - 1)).astype(np.intp), n - 2)
    # The two ends need only the extremes.
    ranks = np.array([[*places[:-1], n - 1], [0, *(places[1:] + 1)]])
    below, above = _ranked(block, ranks)
    return (below + (shares * (n - 1) - places)[:, None] * (above - below)).T


def _ranked(block: FloatArray, ranks: IntArray) -> FloatArray:
    """The values that each column would have at `ranks` if it were sorted, with the columns last."""
    (n, count), dtype = block.shape, np.float32 if block.dtype == np.float32 else np.float64
    if n <= regimes.NETWORK_ROWS and count >= regimes.NETWORK_COLUMNS:
        scratch: FloatArray = np.empty((n + 1) * VECTOR_WIDTH, dtype)
        aligned = scratch[-scratch.ctypes.data % _CACHE_LINE // scratch.itemsize :]
        found, network = np.empty((ranks.size, count)), _network(n, tuple(ranks.flat))
        _through_network(*flat(block.astype(dtype, copy=False)), n, network, ranks.ravel(), aligned, found)
        return found.reshape(*ranks.shape, count)
    parts = []
    for tile in tiles(block, least_width=affordable(32, n), dtype=dtype):
        if n > regimes.NETWORK_ROWS and ranks.shape[1] - 2 <= _MOST_SOUGHT:
            cut, integer = np.empty(1, dtype), f"i{tile.itemsize}"
            parts.append(
                _order_statistics(tile.view(integer), ranks[0], cut, cut.view(integer), np.iinfo(integer).max)
            )
        else:
            tile.sort(axis=1)
            parts.append(tile.take(ranks.ravel(), axis=1))
    return np.concatenate(parts, dtype=float).T.reshape(*ranks.shape, count)


@functools.lru_cache(maxsize=32)
def _network(n: int, ranks: tuple[int, ...]) -> IntArray:
    """The comparisons of Batcher's (1968) odd-even merge sort of n values on which those `ranks` depend."""
    layers, rows = [], np.arange(n)
    for depth in range((n - 1).bit_length()):
        run = 1 << depth  # sorted runs of this length are merged in pairs
        for gap in (run >> halvings for halvings in range(depth + 1)):
            is_first = (rows // gap % 2 == (gap < run)) & (rows // (2 * run) == (rows + gap) // (2 * run))
            layers.append(np.add.outer(rows[is_first & (rows + gap < n)], [0, gap]))
    needed, kept = np.isin(rows, ranks), []
    for pairs in reversed(layers):
        kept.append(pairs[needed[pairs].any(axis=1)])
        needed[kept[-1]] = True
    return (np.concatenate(kept[::-1]).ravel() * VECTOR_WIDTH).astype(np.uint16)  # small, to share the cache


@kernel
def _through_network(
    values: FloatArray,
    row_step: int,
    column_step: int,
    n: int,
    network: IntArray,
    ranks: IntArray,
    scratch: FloatArray,
    found: FloatArray,
) -> None:
    """The comparisons do not depend on the data, so each one serves a vector of columns."""
    count = found.shape[1]
    for ahead in range(0, count, VECTOR_WIDTH):
        first = min(ahead, count - VECTOR_WIDTH)
        for i in range(n):
            source, row = np.uintp(first * column_step + i * row_step), np.uintp(i * VECTOR_WIDTH)
            for j in range(VECTOR_WIDTH if column_step != 1 else 0):
                scratch[row + np.uintp(j)] = values[source + np.uintp(j * column_step)]
            if column_step == 1:
                copy_vector(values, source, scratch, row)
        # The next columns arrive while these are compared.
        following = (first + VECTOR_WIDTH) * column_step
        stride = row_step if column_step == 1 else VECTOR_WIDTH
        share = len(network) // (2 * n) + 1
        for i in range(n):
            prefetch(values, following + i * stride + VECTOR_WIDTH // 2 - 1)
            prefetch(values, following + i * stride + VECTOR_WIDTH - 1)
            for m in range(i * share, min((i + 1) * share, len(network) // 2)):
                order_pair(scratch, network[np.uintp(2 * m)], network[np.uintp(2 * m + 1)])
        for m in range(len(ranks)):
            for j in range(VECTOR_WIDTH):
                found[m, np.uintp(first + j)] = scratch[np.uintp(ranks[m] * VECTOR_WIDTH + j)]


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
                if not lower <= bits[0] < upper:
                    bits[0] = (lower >> 1) + (upper >> 1)
                limit, count, below, above = bits[0], np.int32(0), least, greatest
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
