"""K = XDXᵀ / p, the background's covariance among the rows, and the cheapest way to hold all of it.

With few rows or few columns K is decomposed, and ρ is then sampled. With many of both, ρ is well determined,
and one factorisation at its estimate serves. Only where that would not fit in memory is K cut short.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from plam._typing import FloatArray
from plam.design.row_maps import RowMap
from plam.posterior.background import Background, product_width, ratio_grid
from plam.posterior.latent import Response
from plam.posterior.linkage import Linkage, learn_linkage
from plam.posterior.scaling import Prepare, Standardised
from plam.posterior.smoother import smoothed_background
from plam.runtime import regimes
from plam.runtime.progress import track
from plam.runtime.threads import ordered_map, worker_count
from plam.screening.kernels.tiling import tiles

# Values that are read at a time, and the rows of K that one thread adds to.
_CHUNK_VALUES, _PANEL = 2**23, 512

# Eigenvalues, eigenvectors, and `Background.dual` and `.spill`.
_Parts = tuple[FloatArray, FloatArray, FloatArray, FloatArray]


def learn_background(
    plain: Standardised,
    response: Response,
    generator: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
    terms: Callable[[], Sequence[FloatArray]] = tuple,
) -> Background:
    """Two passes over the columns. `terms` gives the whitened coordinates of each term of a first fit."""
    (n, q), (height, p) = response.fixed.shape, plain.columns.shape
    if not p:
        return Background.absent(response)
    rows = response.n if plain.scaling is not None else height
    linkage = learn_linkage(plain.columns, plain.prepare, rows, n_jobs, progress)
    kinship, unspanned, is_sketched = _Kinship(plain, linkage, response, n_jobs, progress), 0.0, False
    if response.n <= min(2 * (p + 5), regimes.DECOMPOSED_ORDER):
        parts = kinship.by_rows()
        values = parts[0]
        unspanned = 1 / np.mean(1 / values[values > 0]) if p >= n and values.any() else 0.0
    elif (
        p <= max(regimes.DECOMPOSED_ORDER, n // regimes.DECOMPOSED_ROWS_A_COLUMN)
        and n * p <= regimes.DECOMPOSED_VALUES
    ):
        parts = kinship.by_columns()
    elif n <= regimes.FACTORISED_ROWS:
        return smoothed_background(kinship.whole(), p, linkage, response, terms(), generator)
    else:
        rank = min(p + 5, n - q, regimes.SKETCH_RANK, max(regimes.SKETCH_VALUES // height, 20))
        parts, is_sketched = kinship.sketch(rank, generator), rank < min(p, n - q)
    values, vectors, dual, spill = parts
    variance_ratios, log_prior = ratio_grid(values[values > 0], np.ones(np.count_nonzero(values)), p)
    if response.margins is not None:
        # Classes show only ratios to the sd of noise and background together, so the ordinary terms' prior
        # is widened with that. Or else each of their coefficients would be evidence for a background.
        log_prior = log_prior - response.count * q / 2 * np.log1p(variance_ratios * values.sum() / n)
    weights = np.hstack(
        (
            np.full((len(variance_ratios), q), response.fixed_weight),
            1 / (1 + np.outer(variance_ratios, values)),
        )
    )
    axes = np.ascontiguousarray(np.hstack((response.fixed, vectors)))
    return Background(
        axes,
        values,
        dual,
        spill,
        variance_ratios,
        log_prior,
        weights,
        float(unspanned),
        linkage,
        is_sketched=is_sketched,
    )


@dataclass(frozen=True)
class _Kinship:
    """The ways to compute K among the whitened rows. Each is one pass."""

    plain: Standardised
    linkage: Linkage
    response: Response
    n_jobs: int | None
    progress: bool | None

    def by_rows(self) -> _Parts:
        """From K itself."""
        fixed, root = self.response.fixed, self.response.root
        products = self._times(None) * np.outer(root, root)
        values, vectors = _leading(self._projected(self._projected(products).T), products.trace())
        vectors = self._projected(vectors)
        dual = vectors / values
        if (missing := len(fixed) - fixed.shape[1] - len(values)) > 0:
            # Repeated rows leave K short of full rank. Axes that span all rows make the sampler quicker.
            others = np.linalg.qr(np.hstack((fixed, vectors)), mode="complete")[0][:, -missing:]
            values, vectors = np.pad(values, (0, missing)), np.hstack((vectors, others))
            dual = np.pad(dual, ((0, 0), (0, missing)))
        return values, vectors, dual, fixed.T @ products @ dual

    def by_columns(self) -> _Parts:
        """From XᵀX, which has the same eigenvalues."""
        fixed = self.response.fixed
        columns = np.hstack(list(self._chunks()))
        size, on_fixed = float(np.einsum("ij,ij->", columns, columns)), fixed.T @ columns
        columns -= fixed @ on_fixed
        values, turn = _leading(columns.T @ columns, size)
        turn /= np.sqrt(values)
        columns = columns @ turn
        return values, columns, columns / values, on_fixed @ turn

    def whole(self) -> FloatArray:
        """The lower triangle of K, in single precision."""
        n = len(self.response.root)
        total = np.zeros((n, n), np.float32)

        def add(columns: FloatArray, start: int) -> None:
            stop = start + _PANEL
            total[start:stop, :stop] += columns[start:stop] @ columns[:stop].T

        for chunk in self._chunks():
            add_chunk = partial(add, np.ascontiguousarray(chunk, np.float32))
            list(ordered_map(add_chunk, range(0, n, _PANEL), worker_count(self.n_jobs)))
        return total

    def sketch(self, rank: int, generator: np.random.Generator) -> _Parts:
        """Nyström's approximation from random directions."""
        fixed, root = self.response.fixed, self.response.root[:, None]
        probes = self._projected(generator.standard_normal((len(fixed), rank)))
        images = self._times(probes * root) * root
        spreads, turn = _leading(probes.T @ images, float(np.sqrt(len(fixed) * np.sum(images**2))) * 1e-2)
        turn /= np.sqrt(spreads)
        features = self._projected(images) @ turn
        values, second = _leading(features.T @ features, float(np.sum(features**2)))
        second /= np.sqrt(values)
        return values, features @ second, probes @ (turn @ second), fixed.T @ images @ (turn @ second)

    def _projected(self, values: FloatArray) -> FloatArray:
        return values - self.response.fixed @ (self.response.fixed.T @ values)

    def _times(self, directions: FloatArray | None) -> FloatArray:
        """K among the mapped rows before they are weighted, times `directions` if they are given."""
        columns = self.plain.columns
        job = partial(_products, self.plain.prepare, self.linkage, self.response.row_map, directions)
        total = columns.total(job, n_jobs=self.n_jobs, progress=self.progress, description="Background")
        return total / columns.shape[1]

    def _chunks(self) -> Iterator[FloatArray]:
        """Some whitened columns at a time, scaled so that their products add up to K."""
        height, p = self.plain.columns.shape
        starts = range(0, p, width := max(_CHUNK_VALUES // height, 1))
        for start in track(starts, total=len(starts), description="Background", show=self.progress):
            tile = self.plain.columns.take(np.arange(start, min(start + width, p))).T
            self.plain.prepare(tile)
            tile *= np.sqrt(self.linkage.variances(tile) / p)[:, None]
            yield self.response.whiten(tile.T)


def _products(
    prepare: Prepare, linkage: Linkage, row_map: RowMap, directions: FloatArray | None, block: FloatArray
) -> FloatArray:
    total: FloatArray | float = 0.0
    for tile in tiles(block, least_width=product_width(block)):
        prepare(tile)
        tile *= np.sqrt(linkage.variances(tile))[:, None]
        columns = row_map.apply(tile.T)
        total += columns @ (columns.T if directions is None else columns.T @ directions)
    return np.asarray(total)


def _leading(matrix: FloatArray, size: float) -> tuple[FloatArray, FloatArray]:
    """The eigenvalues that are more than rounding beside `size`, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-10 * size
    return values[kept], vectors[:, kept]
