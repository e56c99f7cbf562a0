"""Look for two correlated columns whose effects cancel, so that neither shows alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.regression.gains import pair_gains, unit_scales
from plam.runtime.tall import cross_products
from plam.screening.evidence import Projection, log_evidence
from plam.screening.kernels.marginal import standard_tiles, standardise_rows
from plam.screening.scan import Scanner


def masked_pair(scanner: Scanner, projection: Projection, anchors: IntArray) -> IntArray:
    """The anchor and the numeric candidate whose lines together add most, if that beats chance; else none."""
    weights, columns = projection.weights, scanner.candidates.take(anchors)
    standardise_rows(columns.T, weights)
    products = columns.T @ projection.directions
    scales = unit_scales(columns.any(axis=0) - np.sum(products[:, 1:] ** 2, axis=1))
    if not scales.any():
        return anchors[:0]
    best_anchor = partial(_best_anchor, products * scales[:, None])
    if len(anchors) == scanner.candidates.numeric.shape[1]:  # every column is at hand
        found = best_anchor(products, cross_products(columns, weights) * scales)[np.argsort(anchors)]
    else:
        columns *= weights[:, None]
        columns *= scales
        found = scanner.numeric(partial(_score_block, best_anchor, projection, columns), is_wide=True)
    gains, partners = found.T
    best = int(gains.argmax())
    # The anchors are the best of all columns, so chance has had all pairs to choose from.
    if log_evidence(gains[best] / projection.variance, 2, projection.left) < np.log10(len(gains) ** 2 / 2):
        return anchors[:0]
    return np.array([anchors[int(partners[best])], best])


def _score_block(
    best_anchor: Callable[..., FloatArray],
    projection: Projection,
    anchors: FloatArray,
    block: FloatArray,
    k: int,
) -> FloatArray:
    tiles = standard_tiles(block, projection.weights, anchors.shape[1])
    return np.concatenate([best_anchor(tile @ projection.directions, tile @ anchors) for tile in tiles])


def _best_anchor(of_anchors: FloatArray, products: FloatArray, with_anchors: FloatArray) -> FloatArray:
    """For each column, the most that it explains together with one anchor, and which anchor that is.

    `of_anchors` and `products` are the anchors' and the columns' products with the projection's directions.
    """
    with_model = products[:, 1:]
    shared = with_anchors - with_model @ of_anchors[:, 1:].T
    gains = pair_gains(products[:, 0], 1 - np.sum(with_model**2, axis=1), of_anchors[:, 0], shared)
    return np.column_stack((gains.max(axis=1), gains.argmax(axis=1)))
