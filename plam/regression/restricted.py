"""The restricted likelihood of a linear model with normal noise (Patterson and Thompson 1971)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from plam._typing import FloatArray
from plam.runtime.linalg import inverse


class RestrictedFit(NamedTuple):
    """The coefficients, their covariance over σ², and σ².

    `loglik` has the coefficients and σ² integrated out. It lacks a constant, and the determinant of whatever
    has whitened the rows.
    """

    coef: FloatArray
    unscaled: FloatArray
    noise: float
    loglik: float


def restricted_fit(products: FloatArray, ridge: FloatArray, df: int, floor: float) -> RestrictedFit:
    """From the cross-products of whitened columns, with the response last. σ² is at least `floor`."""
    system, pull = products[:-1, :-1] + np.diag(ridge), products[:-1, -1]
    unscaled = inverse(system) if len(system) else system
    coef = unscaled @ pull
    noise = float(max((products[-1, -1] - coef @ pull) / df, floor))
    return RestrictedFit(coef, unscaled, noise, -float(df * np.log(noise) + np.linalg.slogdet(system)[1]) / 2)
