"""The marginal utilities: how much each column, alone, says about the response.

NCRS is from Kazemi, Shahsavani and Arashi; SIS from Fan and Lv (2008); NIS from Fan, Feng and Song (2011);
SIRS from Zhu, Li, Li and Zhu (2011); CR-SIS from Zhang et al. (2017); and DC-SIS from Li, Zhong and
Zhu (2012).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import betainc, betaincinv

from plam._typing import FloatArray, IntArray
from plam.screening.kernels.distance import distance_correlation
from plam.screening.kernels.marginal import line_products, marginal_products, standard_tiles
from plam.screening.scan import Scanner
from plam.screening.target import Target


def _ncrs(target: Target, block: FloatArray, k: int) -> FloatArray:
    return marginal_products(block, k, target.weights, target.residual, target.distribution) ** 2


def _nis(target: Target, block: FloatArray, k: int) -> FloatArray:
    return marginal_products(block, k, target.weights, target.residual, target.residual)


def _sis(target: Target, block: FloatArray, k: int) -> FloatArray:
    covariance = line_products(block, target.weights, target.weights * target.residual)
    return np.abs(covariance) / np.sqrt(target.variance)


def _crsis(target: Target, block: FloatArray, k: int) -> FloatArray:
    return line_products(block, target.weights, target.weights * target.distribution) ** 2


def _sirs(target: Target, block: FloatArray, k: int) -> FloatArray:
    order, ends = np.argsort(target.ranks), np.cumsum(np.bincount(target.ranks))[:-1] - 1
    shares = np.bincount(target.ranks, target.weights)[1:]
    tiles = standard_tiles(block, target.weights)
    return np.concatenate(
        [(tile * target.weights)[:, order].cumsum(axis=1)[:, ends] ** 2 @ shares for tile in tiles]
    )


def _dcsis(target: Target, block: FloatArray, k: int) -> FloatArray:
    response = target.residual / np.sqrt(target.variance)
    tiles = standard_tiles(block, target.weights)
    return np.concatenate([distance_correlation(tile, response, target.weights) for tile in tiles])


@dataclass(frozen=True)
class Utility:
    """A marginal screen.

    Attributes
    ----------
    power
        The utility grows as this power of the column's R².
    fits_splines
        Whether a numeric column spends k − 1 degrees of freedom rather than one.
    """

    score: Callable[..., FloatArray]
    power: float = 1.0
    fits_splines: bool = False


UTILITIES = {
    "ncrs": Utility(_ncrs, power=2.0, fits_splines=True),
    "sis": Utility(_sis, power=0.5),
    "nis": Utility(_nis, fits_splines=True),
    "sirs": Utility(_sirs),
    "crsis": Utility(_crsis),
    "dcsis": Utility(_dcsis),
}
# The screens that refuse a NaN or an infinity as they go, by `marginal_products`.
NOTICE_GAPS = tuple(name for name, utility in UTILITIES.items() if utility.fits_splines)


def marginal_utilities(scanner: Scanner, target: Target, utility: Utility) -> FloatArray:
    """The utility of every candidate.

    A factor is scored as the column of its level means. Many levels fit noise well, so its score is then
    scaled to the R² that would be just as significant in a typical numeric candidate.
    """
    scorer = partial(utility.score, target)
    numeric = scanner.numeric(scorer, keep_best=True)
    if not len(scanner.factors):
        return numeric
    fits, df = scanner.level_means(target.residual, target.weights)
    sizes = scanner.candidates.k[: len(numeric)]
    usual = int(np.median(sizes)) - 1 if utility.fits_splines and len(sizes) else 1
    explained = np.clip(target.weights @ fits**2 / target.variance, 1e-300, 1.0)
    ratio = _equally_significant(explained, df, usual, len(fits)) / explained
    return np.concatenate((numeric, scorer(fits, k=2) * np.where(df > 0, ratio, 0) ** utility.power))


def _equally_significant(explained: FloatArray, df: IntArray, other_df: int, n: int) -> FloatArray:
    """The R² on `other_df` degrees of freedom with the F-test's p-value of `explained` on `df`."""
    left, other_left = np.maximum(n - 1 - df, 0.5), max(n - 1 - other_df, 0.5)
    pvalue = betainc(left / 2, np.maximum(df, 1) / 2, 1 - explained)
    # Where the p-value underflows the effect is strong, and equal adjusted R² is as good.
    adjusted = 1 - (1 - explained) * other_left / left
    return np.where(pvalue > 1e-250, 1 - betaincinv(other_left / 2, other_df / 2, pvalue), adjusted)
