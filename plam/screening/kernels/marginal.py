"""The fit of a response on each column of a block alone, by a line or by splines.

A block has shape (rows, columns) and either float type, or int8. Weights sum to 1.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from plam._typing import FloatArray
from plam.columns.gaps import require_finite
from plam.runtime.jit import kernel
from plam.runtime.linalg import CONSTANT_SPREAD
from plam.screening.kernels.bernstein import bernstein_products
from plam.screening.kernels.genotypes import as_genotypes, genotype_products
from plam.screening.kernels.knots import breaks_of
from plam.screening.kernels.powers import power_products
from plam.screening.kernels.tiling import tiles

# With more knots than this, truncated powers are ill-conditioned for most columns.
_MOST_QUICK_SPLINES = 7


def standard_tiles(block: FloatArray, weights: FloatArray) -> Iterator[FloatArray]:
    """`tiles` with weighted mean 0 and variance 1. A constant column becomes zeros."""
    for tile in tiles(block):
        standardise_rows(tile, weights)
        yield tile


def line_products(block: FloatArray, weights: FloatArray, directions: FloatArray) -> FloatArray:
    """The standardised columns' products with `directions`, a vector or a matrix as tall as the block."""
    return np.concatenate([tile @ directions for tile in standard_tiles(block, weights)])


def marginal_products(
    block: FloatArray, k: int, weights: FloatArray, first: FloatArray, second: FloatArray
) -> FloatArray:
    """Covariance of `second` with each column's fit to a centred `first`, by k B-splines (2: a line).

    It refuses a NaN or an infinity. That costs nothing, since they spoil the quick fits.
    """
    rows = np.array([weights, weights * first, weights * second])
    if k == 2:
        with np.errstate(invalid="ignore"):
            products = line_products(block, weights, rows[1:].T).prod(axis=1)
        require_finite(block[:, ~np.isfinite(products)])
        return products
    if (counts := as_genotypes(block)) is not None:
        return genotype_products(counts, rows)
    if block.dtype == np.int8:
        block = block.astype(float)
    if k > _MOST_QUICK_SPLINES:
        return _carefully(block, breaks_of(require_finite(block), k), rows)
    with np.errstate(invalid="ignore"):
        if k == 4:
            origins = block[:: max(len(block) // 4, 1)].mean(axis=0, dtype=float)[None]
        else:
            breaks = breaks_of(block, k)
            origins = np.empty((k - 3, len(breaks)))
            origins[0], origins[1:] = (breaks[:, 1] + breaks[:, -2]) / 2, breaks[:, 1:-1].T
    products = power_products(block, origins, rows)
    if (inexact := np.flatnonzero(~np.isfinite(products))).size:
        rest = require_finite(block if len(inexact) == len(products) else block[:, inexact])
        products[inexact] = _carefully(rest, breaks_of(rest, k) if k == 4 else breaks[inexact], rows)
    return products


def _carefully(block: FloatArray, breaks: FloatArray, rows: FloatArray) -> FloatArray:
    products, done = np.empty(len(breaks)), 0
    for tile in tiles(block):
        part = slice(done, done := done + len(tile))
        products[part] = bernstein_products(tile, breaks[part], *rows)
    return products


@kernel
def standardise_rows(tile: FloatArray, weights: FloatArray) -> None:
    """What `standard_tiles` does to each tile, in place."""
    count, n = tile.shape
    for j in range(count):
        # Measured from its own first value, a constant column is exactly zero.
        first, shift, variance = tile[j, 0], 0.0, 0.0
        for i in range(n):
            tile[j, i] -= first
            shift += weights[i] * tile[j, i]
        for i in range(n):
            variance += weights[i] * (tile[j, i] - shift) ** 2
        spread = np.sqrt(variance)
        scale = 1.0 / spread if spread > CONSTANT_SPREAD * abs(first) else 0.0
        for i in range(n):
            tile[j, i] = (tile[j, i] - shift) * scale
