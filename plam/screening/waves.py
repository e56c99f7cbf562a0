"""A pass for what is too fast for a few B-splines: the residuals' means in narrow bins of each column."""

from __future__ import annotations

from functools import partial

import numpy as np

from plam._typing import FloatArray
from plam.runtime.jit import kernel
from plam.screening.evidence import log_evidence
from plam.screening.kernels.marginal import standard_tiles
from plam.screening.scan import Scanner
from plam.screening.target import Target

# More bins see waves that the largest basis cannot follow.
_MOST_BINS = 32
_ROWS_A_BIN = 16
# The bins span at most this many standard deviations each way, so that a long tail does not take them all.
_REACH = 2.5


def wave_evidence(scanner: Scanner, target: Target) -> FloatArray:
    """Each numeric candidate's `log_evidence` as a step function."""
    n = len(target.residual)
    bins = int(np.clip(n // _ROWS_A_BIN, 2, _MOST_BINS))
    squares, df = scanner.numeric(partial(_binned, target.weights, target.residual, bins)).T
    return log_evidence(squares / target.variance, np.maximum(df, 1), n - 1)


def _binned(weights: FloatArray, residual: FloatArray, bins: int, block: FloatArray, k: int) -> FloatArray:
    weighted = weights * residual
    return np.concatenate(
        [_between_bins(tile, weights, weighted, bins) for tile in standard_tiles(block, weights)]
    )


@kernel
def _between_bins(tile: FloatArray, weights: FloatArray, weighted: FloatArray, bins: int) -> FloatArray:
    """For each row of `tile`, the sum of squares between its bins, and its degrees of freedom."""
    found, sums = np.empty((len(tile), 2)), np.empty((bins, 2))
    for j in range(len(tile)):
        lower = upper = 0.0
        for i in range(len(weights)):
            lower, upper = min(lower, tile[j, i]), max(upper, tile[j, i])
        lower, upper = max(lower, -_REACH), min(upper, _REACH)
        scale = bins / max(upper - lower, 1.0)
        for b in range(bins):
            sums[b, 0] = sums[b, 1] = 0.0
        for i in range(len(weights)):
            place = np.uintp(min(max((tile[j, i] - lower) * scale, 0.0), bins - 1.0))
            sums[place, 0] += weights[i]
            sums[place, 1] += weighted[i]
        found[j, 0], found[j, 1] = 0.0, -1.0
        for b in range(bins):
            if sums[b, 0] > 0:
                found[j, 0] += sums[b, 1] ** 2 / sums[b, 0]
                found[j, 1] += 1.0
    return found
