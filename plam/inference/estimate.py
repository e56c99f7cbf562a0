"""The outcome of the second stage, with the uncertainty that holds given its structure."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.families.quadratic import ALONE
from plam.penalised.path import Path
from plam.regression import Fit, Problem
from plam.runtime.linalg import inverse
from plam.runtime.tall import cross_products


@dataclass(frozen=True)
class Estimate:
    """A fitted structure.

    Attributes
    ----------
    sizes
        How many of its first coordinates each term uses: 0 if zero, 1 if linear, else all.
    coef, covariance, edf
        Over the columns in use: the orthonormalised fixed ones, then the terms' in order. The covariance
        is (ZᵀWZ + the penalty's Hessian)⁻¹ · scale, so it allows for the bias of smoothing.
    scale
        The dispersion in `covariance`: σ², or 1 for binomial and for counts, unless `overdispersed`.
    pearson
        The estimated dispersion, whether or not `scale` uses it.
    eta, leverage, held_out_eta
        For each training row: the linear predictor with its offset, the hat value, and the linear
        predictor without that row, for this structure and smoothness. It is exact for a Gaussian refit.
    path
        None where the user fixed (λ1, λ2), or there was nothing to choose.
    df
        The degrees of freedom of each coefficient's variance, where the groups or a sandwich set them. The
        intercept and the ordinary terms count as the design holds them.
    hessian
        The penalty's, as in `conditional_inference`. A finished model drops it.
    """

    sizes: IntArray
    coef: FloatArray
    covariance: FloatArray
    edf: FloatArray
    scale: float
    pearson: float
    eta: FloatArray
    leverage: FloatArray
    held_out_eta: FloatArray
    lambdas: tuple[float, float]
    converged: bool
    separated: bool
    overdispersed: bool
    path: Path | None
    df: FloatArray | None = None
    hessian: FloatArray | None = None


def conditional_inference(
    problem: Problem,
    sizes: IntArray,
    fit: Fit,
    hessian: FloatArray,
    lambdas: tuple[float, float],
    path: Path | None,
    separated: bool = False,
    variances: FloatArray | None = None,
) -> Estimate:
    """Describe `fit` on the rows of an uncompressed `problem`. `hessian` is n times the penalty's.

    With the rows' relative `variances`, the covariance is the sandwich of White (1980).
    """
    columns = problem.columns(sizes)
    chosen, coef = problem.matrix[:, columns], fit.coef[columns]
    eta = problem.offset + chosen @ coef
    local = problem.quadratic(eta)
    products = problem.information(eta, columns)
    unscaled = inverse(products + hessian)
    edf = np.sum(unscaled * products, axis=1)
    if not len(problem.intercepts):
        unscaled[0] = unscaled[:, 0] = 0.0
    pearson = problem.pearson(eta, edf.sum())
    dispersion = problem.dispersion(pearson, edf.sum())
    # Without candidates this is a plain GLM, and keeps a GLM's standard errors.
    scale = pearson if dispersion.is_exceeded and len(sizes) else dispersion.nominal

    spread = unscaled
    if variances is not None:
        spread = unscaled @ (cross_products(chosen, local.information * variances) + hessian) @ unscaled

    leverage, fall = local.left_out(chosen, unscaled)
    # A row that alone determines a coefficient is predicted by the average.
    held_out = np.where(leverage > ALONE, problem.offset + np.mean(eta - problem.offset), eta - fall)
    return Estimate(
        sizes=sizes,
        coef=coef,
        covariance=spread * scale,
        edf=edf,
        scale=scale,
        pearson=pearson,
        eta=eta,
        leverage=leverage,
        held_out_eta=held_out,
        lambdas=lambdas,
        converged=bool(fit.converged),
        separated=bool(separated),
        overdispersed=dispersion.is_exceeded,
        path=path,
        hessian=hessian,
    )


def by_column(estimate: Estimate, shape: tuple[int, ...]) -> Estimate:
    """A problem's estimate with a row for each column and each of the data's rows, where η has that `shape`.

    `coef` and the η then have it for their further axes. `covariance` stays that of the flat `coef`.
    """
    if not shape:
        return estimate
    (count,), path = shape, estimate.path
    return replace(
        estimate,
        sizes=estimate.sizes // count,
        edf=estimate.edf.reshape(-1, count).sum(axis=1),
        df=None if estimate.df is None else estimate.df.reshape(-1, count).min(axis=1),
        leverage=estimate.leverage[::count],
        path=None if path is None else replace(path, sizes=path.sizes // count),
        **{name: getattr(estimate, name).reshape(-1, count) for name in ("coef", "eta", "held_out_eta")},
    )


def average(problem: Problem, first: Estimate, second: Estimate, share: float) -> Estimate:
    """`share` of the second estimate and the rest of the first.

    The covariances are averaged too, which bounds the true one from above whatever the correlation.
    """
    sizes = np.maximum(first.sizes, second.sizes)
    columns = problem.columns(sizes)
    (coef, edf), (covariance, hessian) = np.zeros((2, len(columns))), np.zeros((2, *columns.shape * 2))
    for part, weight in ((first, 1 - share), (second, share)):
        places = np.searchsorted(columns, problem.columns(part.sizes))
        coef[places] += weight * part.coef
        edf[places] += weight * part.edf
        covariance[places[:, None], places] += weight * part.covariance
        hessian[places[:, None], places] += weight * (0.0 if part.hessian is None else part.hessian)
    rows = {
        name: (1 - share) * getattr(first, name) + share * getattr(second, name)
        for name in ("eta", "leverage", "held_out_eta")
    }
    pearson = problem.pearson(rows["eta"], edf.sum())
    return replace(
        first,
        sizes=sizes,
        coef=coef,
        edf=edf,
        covariance=covariance,
        hessian=hessian,
        pearson=pearson,
        scale=pearson if first.overdispersed else problem.dispersion(pearson, edf.sum()).nominal,
        converged=first.converged and second.converged,
        separated=first.separated or second.separated,
        **rows,
    )
