"""The background among many rows and many columns: ρ is estimated once, and I + ρK is inverted there.

The estimate is by restricted maximum likelihood, from a few products with K. The determinant comes from
stochastic Lanczos quadrature (Ubaru, Chen and Saad 2017).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack
from scipy.special import log_ndtr, softmax

from plam._typing import FloatArray
from plam.posterior.background import Background, ratio_grid
from plam.posterior.latent import Response
from plam.posterior.linkage import Linkage
from plam.regression.restricted import restricted_fit
from plam.runtime.linalg import chi_squared

# Random vectors for the determinant. They add one part in this many to the sampling variance of ρ.
_PROBES = 16
# Lanczos steps: as many as give so many vectors, within these bounds. Each fits two more moments of K.
_KRYLOV_VECTORS, _FEWEST_STEPS, _MOST_STEPS = 800, 8, 24
# Of a latent response's variance, the noise keeps at least this share: its rows say too little to show less.
_LEAST_NOISE = 0.1
# Keeps the determinant of dependent columns finite.
_LEAST_RIDGE = 1e-9
_ROWS_AT_A_TIME = 512


def smoothed_background(
    kinship: FloatArray,
    p: int,
    linkage: Linkage,
    response: Response,
    terms: Sequence[FloatArray],
    generator: np.random.Generator,
) -> Background:
    """`kinship` has the lower triangle of K, and is overwritten. `terms` are as in `learn_background`."""
    fixed, n = response.fixed.astype(kinship.dtype), len(kinship)
    stretches = [slice(start, start + _ROWS_AT_A_TIME) for start in range(0, n, _ROWS_AT_A_TIME)]
    _mirror(kinship, stretches)
    spill = fixed.T @ kinship
    half = spill - (spill @ fixed) @ fixed.T / 2
    for rows in stretches:  # project the ordinary terms out of both sides
        kinship[rows] -= fixed[rows] @ half + half.T[rows] @ fixed.T
    trace = float(kinship.trace(dtype=float))
    ratios = [_estimated_ratio(kinship, p, each, terms, generator) for each in response.one_at_a_time()]
    if not (ratio := float(np.mean(ratios))):
        return Background.absent(response)
    kinship *= ratio
    kinship.flat[:: n + 1] += 1
    # LAPACK works in place on the transpose, which is in its own order.
    factor = lapack.spotrf(kinship.T, lower=False, clean=False, overwrite_a=True)[0]
    smoother = lapack.spotri(factor, lower=False, overwrite_c=True)[0].T
    _mirror(smoother, stretches)
    left_out = float(np.mean(1 / smoother.diagonal(), dtype=float)) - 1
    smoother *= -1
    smoother.flat[:: n + 1] += 1
    return replace(
        Background.absent(response),
        spill=spill.astype(float),
        variance_ratios=np.array([0.0, ratio]),
        log_prior=np.array([-np.inf, 0.0]),
        weights=np.full((2, fixed.shape[1]), response.fixed_weight),
        unspanned=left_out / ratio,
        linkage=linkage,
        smoother=smoother,
        column_precision=float(smoother.trace(dtype=float)) / (ratio * trace),
    )


def _mirror(matrix: FloatArray, stretches: list[slice]) -> None:
    """Copy the lower triangle to the upper."""
    for rows in stretches:
        matrix[: rows.start, rows] = matrix[rows, : rows.start].T
        matrix[rows, rows] = np.tril(matrix[rows, rows]) + np.tril(matrix[rows, rows], -1).T


def _estimated_ratio(
    kinship: FloatArray,
    p: int,
    response: Response,
    terms: Sequence[FloatArray],
    generator: np.random.Generator,
) -> float:
    """The posterior mean of ρ beside the `terms` that stand out from the background; or 0, if likelier."""
    n, q = response.fixed.shape
    observed = np.column_stack((*terms, _linearised(response)))
    block = np.hstack((observed, generator.choice([-1.0, 1.0], (n, _PROBES))))
    values, rotated = _ritz(kinship, block - response.fixed @ (response.fixed.T @ block))
    rotated, counts = rotated[:, :-_PROBES], np.mean(rotated[:, -_PROBES:] ** 2, axis=1)
    is_positive = values > 1e-6 * values.max()
    ratios, scores = ratio_grid(values[is_positive], counts[is_positive], p)
    weights = 1 / (1 + np.outer(ratios, np.maximum(values, 0.0)))
    scores = scores + np.log(weights) @ counts / 2
    products = np.array([rotated.T * own @ rotated for own in weights])
    owners = np.repeat(np.arange(len(terms)), [term.shape[1] for term in terms])
    kept = np.arange(len(owners))
    while True:
        used, ridge = np.ix_(*[np.append(kept, -1)] * 2), np.full(len(kept), _LEAST_RIDGE)
        fits = [restricted_fit(each[used], ridge, n - q - len(kept), response.floor) for each in products]
        shares = softmax(scores + np.array([fit.loglik for fit in fits]))
        best = fits[int(shares.argmax())]
        # The first fit knew no background, so some of its terms may only stand in for one.
        weak, least = [], 2 * math.log(p) * best.noise
        for term in np.unique(owners[kept]).tolist():
            own = owners[kept] == term
            if chi_squared(best.coef[own], best.unscaled[np.ix_(own, own)]) < least:
                weak.append(term)
        if not weak:
            break
        kept = kept[~np.isin(owners[kept], weak)]
    if shares[0] > 0.5:
        return 0.0
    ratio = float(shares @ ratios / shares[1:].sum())
    if not response.is_censored:
        return ratio
    # The linearised response has the latent one's background, and more noise (Dempster and Lerner 1950).
    variance = float(shares @ (ratios * [fit.noise for fit in fits]) / shares[1:].sum())
    left = response.variance - variance * float(kinship.trace(dtype=float)) / n
    return variance / max(left, _LEAST_NOISE * response.variance)


def _linearised(response: Response) -> FloatArray:
    """An observed response on which small effects act as they do on the latent one."""
    if not response.is_censored:
        return response.start
    sd = math.sqrt(response.variance)
    lower, upper = ((bound - response.fitted) / sd for bound in (response.lower, response.upper))
    sign = np.where(lower > -upper, -1.0, 1.0)  # the lower tail keeps its digits
    lower, upper = np.sort([sign * lower, sign * upper], axis=0)
    below = log_ndtr(upper)
    with np.errstate(invalid="ignore", divide="ignore"):
        densities = np.exp(-(lower**2) / 2 - below) - np.exp(-(upper**2) / 2 - below)
        means = densities / (math.sqrt(2 * math.pi) * -np.expm1(log_ndtr(lower) - below))
    scores = sign * np.where(upper - lower > 1e-6, means, upper)
    return response.fitted + sd * scores / min(float(np.mean(scores**2)), 1.0)


def _ritz(kinship: FloatArray, block: FloatArray) -> tuple[FloatArray, FloatArray]:
    """K's eigenvalues within the Krylov space of `block`, and the block on their vectors."""
    n, width = block.shape
    steps = min(int(np.clip(_KRYLOV_VECTORS // width, _FEWEST_STEPS, _MOST_STEPS)), max(n // width, 1))
    basis, products, image = np.empty((steps * width, n)), np.zeros((steps * width,) * 2), block
    for start in range(0, len(basis), width):
        for _ in range(2):
            image = np.linalg.qr(image - basis[:start].T @ (basis[:start] @ image))[0]
        basis[start : start + width] = image.T
        image = (kinship @ image.astype(kinship.dtype)).astype(float)
        products[start : start + width, : start + width] = (basis[: start + width] @ image).T
    values, vectors = np.linalg.eigh(products)
    return values, vectors.T @ (basis @ block)
