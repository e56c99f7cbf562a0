"""Distance correlation of many columns with one response, in n log n time a column."""

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.runtime.jit import kernel


def distance_correlation(tile: FloatArray, y: FloatArray, weights: FloatArray) -> FloatArray:
    """Squared sample distance correlation of each row of `tile` with `y`.

    Both must be standardised under `weights`, which sum to 1.
    """
    y_order = np.argsort(y)
    y_means = _mean_distances(y[None], y_order[None], weights)[0]
    order = np.argsort(tile, axis=1)
    x_means = _mean_distances(tile, order, weights)

    def covariance(products: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
        return products - 2 * (first * second) @ weights + (first @ weights) * (second @ weights)

    joint = covariance(_distance_products(tile, order, y, np.argsort(y_order), weights), x_means, y_means)
    # The mean squared distance is twice the variance.
    spread = covariance(2 * tile**2 @ weights, x_means, x_means) * covariance(np.array(2.0), y_means, y_means)
    return np.divide(np.maximum(joint, 0), np.sqrt(spread), out=np.zeros(len(tile)), where=spread > 0)


def _mean_distances(tile: FloatArray, order: IntArray, weights: FloatArray) -> FloatArray:
    """Σⱼ wⱼ|xᵢ − xⱼ| for centred x."""
    x, w = np.take_along_axis(tile, order, axis=1), weights[order]
    means = np.empty_like(tile)
    np.put_along_axis(means, order, x * (2 * w.cumsum(axis=1) - 1) - 2 * (w * x).cumsum(axis=1), axis=1)
    return means


@kernel
def _distance_products(
    tile: FloatArray, order: IntArray, y: FloatArray, y_rank: IntArray, weights: FloatArray
) -> FloatArray:
    """Σᵢⱼ wᵢwⱼ|xᵢ − xⱼ||yᵢ − yⱼ|, from the concordant pairs, summed in a Fenwick tree over the ranks of y."""
    count, n = tile.shape
    products = np.empty(count)
    for j in range(count):
        tree = np.zeros((n + 1, 4))
        concordant = covariance = 0.0
        for i in order[j]:
            xi, yi, wi = tile[j, i], y[i], weights[i]
            node = y_rank[i]
            while node > 0:
                concordant += wi * (
                    xi * yi * tree[node, 0] - yi * tree[node, 1] - xi * tree[node, 2] + tree[node, 3]
                )
                node &= node - 1
            node = y_rank[i] + 1
            while node <= n:
                tree[node, 0] += wi
                tree[node, 1] += wi * xi
                tree[node, 2] += wi * yi
                tree[node, 3] += wi * xi * yi
                node += node & -node
            covariance += wi * xi * yi
        # Over unordered pairs, concordant minus discordant products add up to the covariance.
        products[j] = 2 * (2 * concordant - covariance)
    return products
