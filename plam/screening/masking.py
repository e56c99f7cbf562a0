"""Look for two correlated columns whose effects cancel, so that neither shows alone."""

from __future__ import annotations

from functools import partial

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.screening.evidence import Projection, strength
from plam.screening.kernels.marginal import standard_tiles, standardise_rows
from plam.screening.scan import Scanner


def masked_pair(scanner: Scanner, projection: Projection, anchors: IntArray) -> IntArray:
    """The anchor and the numeric candidate whose lines together add most, if that beats chance; else none."""
    weights, columns = projection.weights, scanner.candidates.take(anchors)
    standardise_rows(columns.T, weights)
    alone, on_model = np.split(projection.directions.T @ columns, [1])
    spreads = columns.any(axis=0) - np.sum(on_model**2, axis=0)
    if not (spreads > 1e-9).any():
        return anchors[:0]
    # Each anchor is scaled by what the model leaves of it. One of which it leaves nothing has no say.
    scales = 1 / np.sqrt(np.where(spreads > 1e-9, spreads, np.inf))
    columns *= weights[:, None]
    columns *= scales
    scorer = partial(_best_anchor, projection, columns, on_model * scales, alone[0] * scales)
    gains, partners = scanner.numeric(scorer).T
    best = int(gains.argmax())
    # The anchors are the best of all columns, so chance has had all pairs to choose from.
    if strength(gains[best] / projection.variance, 2, projection.left) < np.log10(len(gains) ** 2 / 2):
        return anchors[:0]
    return np.array([anchors[int(partners[best])], best])


def _best_anchor(
    projection: Projection,
    anchors: FloatArray,
    on_model: FloatArray,
    alone: FloatArray,
    block: FloatArray,
    k: int,
) -> FloatArray:
    """For each column, the most that it explains together with one anchor, and which anchor that is."""
    found = []
    for tile in standard_tiles(block, projection.weights):
        own, with_model = np.split(tile @ projection.directions, [1], axis=1)
        shared = tile @ anchors - with_model @ on_model
        left = 1 - np.sum(with_model**2, axis=1, keepdims=True) - shared**2
        gains = alone**2 + (own - shared * alone) ** 2 / np.where(left > 1e-9, left, np.inf)
        found.append(np.column_stack((gains.max(axis=1), gains.argmax(axis=1))))
    return np.concatenate(found)
