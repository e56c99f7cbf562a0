"""Look for two correlated columns whose effects cancel, so that neither shows alone."""

from __future__ import annotations

from functools import partial

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.screening.evidence import Projection, strength
from plam.screening.kernels.marginal import standard_tiles
from plam.screening.scan import Scanner


def masked_pair(scanner: Scanner, projection: Projection, anchors: IntArray) -> IntArray:
    """The anchor and the numeric candidate whose lines together add most, if that beats chance; else none."""
    weights, model, residual = projection.weights, projection.model, projection.residual
    columns = scanner.candidates.take(anchors)
    columns = np.vstack([tile.copy() for tile in standard_tiles(columns, weights)]).T
    columns -= model @ (model.T @ columns) / weights[:, None]
    spreads = weights @ columns**2
    anchors, columns = anchors[spreads > 1e-9], (columns / np.sqrt(spreads + 1e-300))[:, spreads > 1e-9]
    if not len(anchors):
        return anchors
    directions = np.column_stack((weights * residual, weights[:, None] * columns, model))
    gains, partners = scanner.numeric(
        partial(_best_anchor, weights, directions, (weights * residual) @ columns)
    ).T
    best = int(gains.argmax())
    # The anchors are the best of all columns, so chance has had all pairs to choose from.
    if strength(gains[best] / projection.variance, 2, projection.left) < np.log10(len(gains) ** 2 / 2):
        return anchors[:0]
    return np.array([anchors[int(partners[best])], best])


def _best_anchor(
    weights: FloatArray, directions: FloatArray, alone: FloatArray, block: FloatArray, k: int
) -> FloatArray:
    """For each column, the most that it explains together with one anchor, and which anchor that is."""
    found = []
    for tile in standard_tiles(block, weights):
        own, shared, with_model = np.split(tile @ directions, [1, 1 + len(alone)], axis=1)
        left = 1 - np.sum(with_model**2, axis=1, keepdims=True) - shared**2
        gains = alone**2 + (own - shared * alone) ** 2 / np.where(left > 1e-9, left, np.inf)
        found.append(np.column_stack((gains.max(axis=1), gains.argmax(axis=1))))
    return np.concatenate(found)
