"""Adaptive ridge regression (Grandvalet 1998): many small effects, of which some are larger than others.

Each column's prior sd follows a first estimate of its slope, its *pilot*. One pilot is the marginal slope,
which favours groups of columns that move together with the response. The other is the background's slope,
which favours what a column says beyond the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from plam._typing import FloatArray, IntArray
from plam.columns import Columns
from plam.posterior.background import Background, standardise
from plam.posterior.latent import Response
from plam.runtime.linalg import left_out_precisions
from plam.screening.iteration import best_of
from plam.screening.kernels.tiling import tiles

# The columns with the largest pilots, as many as `criterion="cv"` keeps. Among thousands of rows the
# posterior needs less help, and they are cut to this many values, but not below the fewest.
_MOST_COLUMNS, _MOST_VALUES, _FEWEST_COLUMNS = 1000, 1_000_000, 100
# Penalties, over the mean eigenvalue: from next to no fit, to the interpolation that spectra need.
_PENALTIES = np.geomspace(1e3, 1e-6, 40)


@dataclass(frozen=True)
class RidgeScore:
    """A regression on some standardised `columns`, which are the plain candidates at `places`.

    `held_out` is its score for each whitened row without that row, beyond the ordinary terms.
    """

    places: IntArray
    columns: FloatArray
    slopes: FloatArray
    held_out: FloatArray


def ridge_scores(
    plain: Columns,
    response: Response,
    background: Background,
    strength: int,
    residual: FloatArray,
    n_jobs: int | None,
    progress: bool | None,
) -> list[RidgeScore]:
    """The regression of a whitened `residual` under each pilot. It takes one pass over the columns."""
    residual = residual - response.fixed @ (residual @ response.fixed)
    strengths = (0, strength)
    pulls = np.column_stack([background.apply_precision(each, residual[:, None]) for each in strengths])
    kernel = partial(_pilot_sizes, response.whiten_adjoint(pulls))
    sizes = plain.map(kernel, n_jobs=n_jobs, progress=progress, description="Stacking", keep_best=True)
    count, scores = int(np.clip(_MOST_VALUES // response.n, _FEWEST_COLUMNS, _MOST_COLUMNS)), []
    for each, own, pull in zip(strengths, sizes.T, pulls.T, strict=True):
        best = best_of(own, count + 1)
        # Measured from the first that is left out, a prior sd falls to zero at the cut and does not jump.
        cut = float(own[best].min()) if len(best) > count else 0.0
        if not len(places := np.sort(best[own[best] > cut])):
            continue
        standardise(columns := np.array(plain.take(places).T, order="C"))
        whitened = response.whiten(columns.T)
        whitened -= response.fixed @ (response.fixed.T @ whitened)
        # What each row adds to each pilot.
        shares = background.apply_precision(each, whitened)
        shares *= (pull / left_out_precisions(background.precision_diagonal(each))[0])[:, None]
        slopes, held_out = _adaptive_ridge(
            whitened, response.fixed, residual, pull @ whitened, shares, partial(_prior_sd, cut)
        )
        scores.append(RidgeScore(places, columns.T, slopes, held_out))
    return scores


def _pilot_sizes(directions: FloatArray, block: FloatArray) -> FloatArray:
    parts = []
    for tile in tiles(block):
        standardise(tile)
        parts.append(np.abs(tile @ directions))
    return np.concatenate(parts)


def _prior_sd(cut: float, pilots: FloatArray) -> FloatArray:
    return np.maximum(np.abs(pilots) - cut, 0.0)


def _adaptive_ridge(
    columns: FloatArray,
    fixed: FloatArray,
    residual: FloatArray,
    pilots: FloatArray,
    shares: FloatArray,
    prior_sd: Callable[[FloatArray], FloatArray],
) -> tuple[FloatArray, FloatArray]:
    """The slopes, and the held-out score. Without row i the pilots are less by `shares[i]`.

    The score is exact for the prior as it stands, and allows for the change in the prior to the first order.
    """
    sds = prior_sd(pilots)
    values, vectors = _left_singular(columns * sds)
    if not len(values):
        return np.zeros(len(pilots)), np.zeros(len(residual))
    penalties, rotated = _PENALTIES * values.sum() / len(residual), residual @ vectors
    absorbed, free = values / (values + penalties[:, None]), 1 - np.sum(fixed**2, axis=1)
    diagonals, is_alone = left_out_precisions(free - absorbed @ (vectors**2).T)
    errors = np.where(is_alone, residual, (residual - (absorbed * rotated) @ vectors.T) / diagonals)
    # The mean step, each weighted by its held-out likelihood, is steadier than the best one.
    likelihoods = softmax(-len(residual) / 2 * np.log(np.sum(errors**2, axis=1) + 1e-300))
    step = round(float(likelihoods @ np.arange(len(penalties))))
    penalty, error = penalties[step], errors[step]
    left = columns - vectors @ (absorbed[step, :, None] * (vectors.T @ columns))
    gradient = residual @ left / penalty
    changes = prior_sd(pilots - shares) ** 2 - sds**2
    changes *= gradient - left * (error / penalty)[:, None]
    moved = np.einsum("ij,ij->i", changes, left) / diagonals[step]
    return sds**2 * gradient, residual - error + moved


def _left_singular(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The squared singular values that are more than rounding, and their left vectors."""
    is_wide = matrix.shape[1] >= len(matrix)
    values, vectors = np.linalg.eigh(matrix @ matrix.T if is_wide else matrix.T @ matrix)
    kept = values > 1e-12 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    return values, vectors if is_wide else matrix @ (vectors / np.sqrt(values))
