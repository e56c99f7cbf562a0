"""The diffuse background: a normal effect with covariance ρσ²K, where K = XXᵀ / p for standardised X.

Along the eigenvectors of K it only scales the noise, so it can be integrated out at no cost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from plam._typing import BoolArray, FloatArray
from plam.columns import Columns
from plam.posterior.latent import Response
from plam.runtime.jit import kernel
from plam.runtime.linalg import CONSTANT_SPREAD
from plam.screening.kernels.tiling import tiles

Prepare = Callable[[FloatArray], FloatArray]

# In standard deviations: wide of any sound value, so that only a wild one cannot carry a prediction away.
CLIP = 6.0
# The prior probability of no background at all. Real responses seldom lack one.
_ABSENT = 0.2
# The background may spend at most this many degrees of freedom for each column. Its effects are then too
# small to be seen singly, and among few columns it cannot take the place of a term.
_MOST_DF_A_COLUMN = 0.25
# Nor all of the rows': at that point the noise would be zero.
_MOST_DF_A_ROW = 0.995
# Values of ρ. Their steps are about one posterior standard deviation at a few thousand rows.
_GRID = 48
# Precisions within this factor of one another change a rough Bayes factor too little to matter.
_ALIKE = 1.5
# K is decomposed exactly up to this many rows or columns, in seconds. Beyond, its leading part is used.
_MOST_ROWS, _MOST_RANK, _MOST_ENTRIES = 2500, 1000, 25_000_000


@dataclass(frozen=True)
class Background:
    """The directions, among the whitened rows, in which the ordinary terms and the background act.

    Attributes
    ----------
    axes
        Shape (rows, directions), orthonormal: those of the ordinary terms, then the eigenvectors of K.
    eigenvalues
        Of K with the ordinary terms projected out.
    dual, spill
        K maps column k of `dual` to eigenvector k, plus column k of `spill` on the ordinary terms' axes.
    strengths, prior
        The grid of ρ, which starts at zero, and its log prior.
    weights
        Shape (strengths, directions): the precision in each direction, times σ². It is 1 in all others.
    unspanned
        The mean square of a new row outside the span of the training rows, by leaving one out.
    """

    axes: FloatArray
    eigenvalues: FloatArray
    dual: FloatArray
    spill: FloatArray
    strengths: FloatArray
    prior: FloatArray
    weights: FloatArray
    unspanned: float

    @property
    def fixed_count(self) -> int:
        return self.axes.shape[1] - len(self.eigenvalues)

    @property
    def is_complete(self) -> bool:
        """Whether the axes span all rows."""
        return self.axes.shape[0] == self.axes.shape[1]

    @cached_property
    def half_log_determinants(self) -> FloatArray:
        """Half the log determinant of the precision at each strength, up to a constant."""
        return np.log(self.weights[:, self.fixed_count :]).sum(axis=1) / 2

    def uneven_axes(self, strength: int) -> tuple[float, BoolArray]:
        """The typical precision at that place in the grid, and the eigenvectors whose own is far from it."""
        weights = self.weights[strength, self.fixed_count :]
        typical = float(np.median(weights)) if self.is_complete and len(weights) else 1.0
        return typical, (weights * _ALIKE < typical) | (weights > _ALIKE * typical)

    def apply_precision(self, strength: int, values: FloatArray) -> FloatArray:
        """The precision at that place in the grid, times σ², applied to the columns of `values`."""
        return values - self.axes @ ((1 - self.weights[strength, :, None]) * (self.axes.T @ values))

    def precision_diagonal(self, strength: int) -> FloatArray:
        """The diagonal of what `apply_precision` applies."""
        return 1 - np.einsum("ik,ik,k->i", self.axes, self.axes, 1 - self.weights[strength])


@dataclass(frozen=True)
class Standardised:
    """The background's columns. If they come with their `facts`, they are standardised already."""

    columns: Columns
    facts: FloatArray | None = None

    @property
    def prepare(self) -> Prepare:
        """What is still to be done to a tile of them."""
        return standardise if self.facts is None else _as_it_is


def _as_it_is(tile: FloatArray) -> FloatArray:
    return np.zeros((len(tile), 5))


def learn_background(
    plain: Standardised,
    response: Response,
    generator: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> Background:
    """One pass over the columns."""
    fixed, columns, p = response.fixed, plain.columns, plain.columns.shape[1]
    n, q = fixed.shape
    rank = min(p + 5, n - q, _MOST_RANK, max(_MOST_ENTRIES // columns.shape[0], 20))
    total = partial(columns.total, n_jobs=n_jobs, progress=progress, description="Background")

    def projected(values: FloatArray) -> FloatArray:
        return values - fixed @ (fixed.T @ values)

    values: FloatArray
    vectors: FloatArray
    unspanned = 0.0
    if not p:
        values, vectors, dual, spill = np.empty(0), np.empty((n, 0)), np.empty((n, 0)), np.empty((q, 0))
    elif response.n <= 2 * (p + 5) and columns.shape[0] <= _MOST_ROWS:
        products = response.whiten(response.whiten(total(partial(_products, plain.prepare, None))).T) / p
        values, vectors = _leading(projected(projected(products).T), products.trace())
        vectors = projected(vectors)
        dual = vectors / values
        if (missing := n - q - len(values)) > 0:
            # Repeated rows leave K short of full rank. Axes that span all rows make the sampler quicker.
            others = np.linalg.qr(np.hstack((fixed, vectors)), mode="complete")[0][:, -missing:]
            values, vectors, dual = (
                np.pad(values, (0, missing)),
                np.hstack((vectors, others)),
                np.pad(dual, ((0, 0), (0, missing))),
            )
        spill = fixed.T @ products @ dual
        unspanned = 1 / np.mean(1 / values[values > 0]) if p >= n and values.any() else 0.0
    else:
        # Nyström's approximation from random directions, which is exact when they outnumber the columns.
        probes = projected(generator.standard_normal((n, rank)))
        images = (
            response.whiten(total(partial(_products, plain.prepare, response.whiten_adjoint(probes)))) / p
        )
        spreads, turn = _leading(probes.T @ images, float(np.sqrt(n * np.sum(images**2))) * 1e-2)
        turn /= np.sqrt(spreads)
        features = projected(images) @ turn
        values, second = _leading(features.T @ features, float(np.sum(features**2)))
        mixing = turn @ (second / np.sqrt(values))
        vectors, dual, spill = (
            features @ (second / np.sqrt(values)),
            probes @ mixing,
            fixed.T @ images @ mixing,
        )
    strengths = _strengths(
        values[values > 0], min(_MOST_DF_A_COLUMN * p, _MOST_DF_A_ROW * float(np.sum(values > 0)))
    )
    weights = np.hstack(
        (np.full((len(strengths), q), response.fixed_weight), 1 / (1 + np.outer(strengths, values)))
    )
    prior = np.log(np.where(strengths > 0, (1 - _ABSENT) / _GRID, _ABSENT))
    return Background(
        np.ascontiguousarray(np.hstack((fixed, vectors))),
        values,
        dual,
        spill,
        strengths,
        prior,
        weights,
        float(unspanned),
    )


def _leading(matrix: FloatArray, size: float) -> tuple[FloatArray, FloatArray]:
    """The eigenvalues that are more than rounding beside `size`, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10 * size
    return values[kept], vectors[:, kept]


def _strengths(eigenvalues: FloatArray, most_df: float) -> FloatArray:
    """Zero, and the ρ at which the root of the background's degrees of freedom takes even steps."""
    if not len(eigenvalues):
        return np.zeros(1)
    trials = np.geomspace(1e-6 / eigenvalues.max(), 1e3 / eigenvalues.min(), 200)
    df = np.sum(1 - 1 / (1 + np.outer(trials, eigenvalues)), axis=1)
    wanted = most_df * (np.arange(1, _GRID + 1) / _GRID) ** 2
    return np.concatenate(([0.0], np.exp(np.interp(np.log(wanted), np.log(df), np.log(trials)))))


def product_width(block: FloatArray) -> int:
    """Columns to take at a time for XXᵀ, so that adding up its parts costs less than making them."""
    return min(max(256, len(block) // 2), max(2**21 // len(block), 8))


def _products(prepare: Prepare, directions: FloatArray | None, block: FloatArray) -> FloatArray:
    """XXᵀ of a block's standardised columns, times `directions` if they are given."""
    total: FloatArray | float = 0.0
    for tile in tiles(block, least_width=product_width(block)):
        prepare(tile)
        total += tile.T @ (tile if directions is None else tile @ directions)
    return np.asarray(total)


@kernel
def standardise(tile: FloatArray) -> FloatArray:
    """Give each row of `tile` mean 0 and variance 1, and cut it off at `CLIP`.

    A row that is mostly its minimum or maximum, as counts are mostly zero, is first replaced by the root of
    its distance from that. Returns for each row: the mean; the reciprocal of the sd, or zero if it is
    constant; the minimum and the maximum; and 1 or −1 if roots were taken from either, else 0.
    """
    count, n = tile.shape
    facts = np.empty((count, 5))
    for j in range(count):
        lower = upper = tile[j, 0]
        for i in range(n):
            lower, upper = min(lower, tile[j, i]), max(upper, tile[j, i])
        at_lower = at_upper = 0
        for i in range(n):
            at_lower, at_upper = at_lower + (tile[j, i] == lower), at_upper + (tile[j, i] == upper)
        side = 1.0 if 2 * at_lower > n else -1.0 if 2 * at_upper > n else 0.0
        for i in range(n if side else 0):
            tile[j, i] = np.sqrt(tile[j, i] - lower if side > 0 else upper - tile[j, i])
        first, shift, variance = tile[j, 0], 0.0, 0.0
        for i in range(n):
            shift += tile[j, i] - first
        mean = first + shift / n
        for i in range(n):
            variance += (tile[j, i] - mean) ** 2
        varies = upper - lower > CONSTANT_SPREAD * max(abs(lower), abs(upper))
        scale = 1.0 / np.sqrt(variance / n) if varies and variance > 0 else 0.0
        for i in range(n):
            tile[j, i] = min(max((tile[j, i] - mean) * scale, -CLIP), CLIP)
        facts[j, 0], facts[j, 1], facts[j, 2], facts[j, 3], facts[j, 4] = mean, scale, lower, upper, side
    return facts


def standardised_like(facts: FloatArray, block: FloatArray, hold: bool) -> FloatArray:
    """New rows of columns that gave these `facts`. With `hold`, values stay within the range."""
    mean, scale, lower, upper, side = facts.T
    values = np.clip(block, lower, upper) if hold else block.astype(float)
    if len(rooted := side.nonzero()[0]):
        distances = (values[:, rooted] - np.where(side > 0, lower, upper)[rooted]) * side[rooted]
        values[:, rooted] = np.sqrt(np.maximum(distances, 0.0))
    values -= mean
    values *= scale
    return values.clip(-CLIP, CLIP, out=values)
