"""Adaptive ridge regression (Grandvalet 1998): many small effects, of which some are larger than others.

Each column's prior sd follows a first estimate of its slope, its *pilot*. One pilot is the marginal slope,
which favours groups of columns that move together with the response. The other is the background's slope,
which favours what a column says beyond the rest. Several responses share each column's prior.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import softmax

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray
from plam.design.resampling_units import resampling_units
from plam.families.outcomes import is_time_to_event
from plam.posterior.background import Background
from plam.posterior.latent import Response
from plam.posterior.scaling import standardise
from plam.regression import Problem, fit_irls
from plam.runtime import regimes
from plam.runtime.folds import stratified_folds
from plam.runtime.linalg import shifted_solutions
from plam.screening.iteration import best_of
from plam.screening.kernels.tiling import tiles
from plam.screening.scan import Scanner
from plam.stacking.members import within_reach

# The folds' best columns differ, and are read together: so many times those of one.
_POOLED = 2
# The usual number. The pilots are redone in each fold, or noise would look predictable.
_FOLDS = 5
# Penalties, over the mean eigenvalue: from next to no fit, to the interpolation that spectra need.
_PENALTIES = np.geomspace(1e3, 1e-6, 40)


@dataclass(frozen=True)
class RidgeScore:
    """A regression on the standardised plain candidates at `places`.

    Attributes
    ----------
    fitted, fixed
        The score is `fitted`, on the data's rows, plus the problem's fixed columns times `fixed`.
    held_out
        The score of each mapped row, from the other folds.

    `slopes` has a column for each response. The others are flat, as in a `Problem`.
    """

    places: IntArray
    slopes: FloatArray
    fitted: FloatArray
    fixed: FloatArray
    held_out: FloatArray


def ridge_scores(
    scanner: Scanner,
    null: Problem,
    strata: FloatArray,
    response: Response,
    background: Background,
    ratio_index: int,
    seed: int,
) -> list[RidgeScore]:
    """The regression of the `null` model's residuals under each pilot. It takes one pass over the columns.

    The pilots are on the rows as the posterior weighs them. The regression has the user's weights, and folds
    that are alike in `strata`.
    """
    plain, eta = scanner.candidates.plain, fit_irls(null, null.smallest).eta
    weights, working = null.family.pseudo_residuals(null.response, eta, null.weights)
    working = working * weights / null.weights * (null.weights.sum() / weights.sum())
    n, step = len(strata), null.copies
    labels, working = _fold_labels(null.response, strata, seed), working.reshape(n, -1)
    folds = labels[:, None] == np.unique(labels)
    # A column's products with these are its pilots.
    pulls = [
        np.array(
            [response.whiten_adjoint(background.pulls(each, z * response.root, folds)) for z in working.T]
        )
        for each in sorted({0, ratio_index})
    ]
    kernel = partial(_largest_pilots, np.array(pulls))
    largest = plain.map(
        kernel, n_jobs=scanner.n_jobs, progress=scanner.progress, description="Stacking", keep_best=True
    )
    count = int(np.clip(regimes.RIDGE_VALUES // n, 1, regimes.RIDGE_COLUMNS))
    root, scores = np.sqrt(null.weights[::step, None]), []
    for own, pull in zip(largest.T, pulls, strict=True):
        best = best_of(own, _POOLED * count + 1, above=0.0)
        if not len(places := np.sort(best[: _POOLED * count])):
            continue
        standardise(columns := np.array(plain.take(places).T, order="C"))
        sds = _prior_sds(
            np.linalg.norm(columns @ pull, axis=0).T, count, float(own[best[_POOLED * count :]].sum())
        )
        fixed, mapped = (each * root for each in (null.matrix[::step, ::step], null.row_map.apply(columns.T)))
        slopes, on_fixed, held_out = _cross_validated(mapped, fixed, working * root, sds, folds)
        used, fitted = slopes.any(axis=1), (columns.T @ slopes).ravel()
        held_out = within_reach(held_out / root, working).ravel()
        scores.append(RidgeScore(places[used], slopes[used], fitted, on_fixed.ravel(), held_out))
    return scores


def _fold_labels(y: ResponseArray, strata: FloatArray, seed: int) -> IntArray:
    """Matched sets stay whole. A set's residuals add up to zero, so the rest of it would mislead a pilot."""
    units = resampling_units(None, y["stratum"] if is_time_to_event(y) else None)
    alike = strata if units is None else np.bincount(units).astype(float)
    labels = stratified_folds(alike, min(_FOLDS, len(alike)), np.random.default_rng(seed))
    return labels if units is None else labels[units]


def _largest_pilots(pulls: FloatArray, block: FloatArray) -> FloatArray:
    """Shape (columns, pilots): the greatest size of each in any fold."""
    parts = []
    for tile in tiles(block):
        standardise(tile)
        parts.append(np.linalg.norm(tile @ pulls, axis=1).max(axis=2).T)
    return np.concatenate(parts)


def _prior_sds(sizes: FloatArray, count: int, least_cut: float) -> FloatArray:
    """In each row, how far the `count` largest pilots exceed the next, so that none jumps in at the cut."""
    cuts = np.sort(sizes, axis=1)[:, -count - 1, None] if sizes.shape[1] > count else 0.0
    return np.maximum(sizes - np.maximum(cuts, least_cut), 0.0)


def _cross_validated(
    columns: FloatArray, fixed: FloatArray, z: FloatArray, sds: FloatArray, folds: BoolArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The slopes, the coefficients that take the `fixed` columns out of their fit, and the held-out score."""
    held_out = np.zeros((len(z), z.shape[1] * len(_PENALTIES)))
    for is_held, own in zip(folds.T, sds[1:], strict=True):
        slopes, on_fixed = _ridge_path(columns[~is_held], fixed[~is_held], z[~is_held], own)
        held_out[is_held] = columns[is_held] @ slopes + fixed[is_held] @ on_fixed
    # The mean step, each weighted by its held-out likelihood, is steadier than the best one.
    errors = np.sum((z[:, :, None] - held_out.reshape(*z.shape, -1)) ** 2, axis=(0, 1))
    step = round(float(softmax(-z.size / 2 * np.log(errors + 1e-300)) @ np.arange(len(_PENALTIES))))
    slopes, on_fixed = _ridge_path(columns, fixed, z, sds[0])
    chosen = slice(step, None, len(_PENALTIES))
    return slopes[:, chosen], on_fixed[:, chosen], held_out[:, chosen]


def _ridge_path(
    columns: FloatArray, fixed: FloatArray, z: FloatArray, sds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The slopes and the coefficients of the `fixed` columns, a column for each response and penalty."""
    slopes, used = np.zeros((len(sds), z.shape[1] * len(_PENALTIES))), np.flatnonzero(sds)
    scaled = columns[:, used] * (sds := sds[used] / (sds.max() or 1.0))
    size, spill = float(np.sum(scaled**2)), np.linalg.pinv(fixed, 1e-9) @ scaled
    scaled -= fixed @ spill
    is_wide = len(used) >= len(z)
    products = scaled @ scaled.T if is_wide else scaled.T @ scaled
    if (total := products.trace()) <= 1e-13 * size:
        return slopes, np.zeros((fixed.shape[1], slopes.shape[1]))
    solved = shifted_solutions(products, z if is_wide else scaled.T @ z, _PENALTIES * total / len(z))
    solved = scaled.T @ solved if is_wide else solved
    slopes[used] = solved * sds[:, None]
    return slopes, -spill @ solved
