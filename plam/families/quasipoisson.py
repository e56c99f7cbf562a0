"""Amounts from zero up whose variance is in proportion to their mean (Wedderburn 1974), with the log link."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from plam._typing import FloatArray
from plam.families.free_scale import FreeScale
from plam.families.latent_response import LatentNormal
from plam.families.poisson import Poisson
from plam.families.quadratic import Quadratic
from plam.families.supports import Amounts


class QuasiPoisson(FreeScale, Poisson):
    """Poisson's estimates for a response that need not be counts, and so has no likelihood and no unit."""

    name = "quasipoisson"
    support = Amounts()

    def quadratic(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> Quadratic:
        return replace(super().quadratic(y, eta, weights), known_scale=None)

    def loglike(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float = 1.0) -> float:
        return np.nan

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray, n: int, floor: float
    ) -> float:
        """The extended quasi-likelihood, mended for zeros, which a fit can meet at any dispersion."""
        if not _has_zeros(y):
            return super().neg2_profile_loglik(y, eta, weights, n, floor)
        deviance = self.deviance(y, eta, weights)
        dispersion, rows = self._dispersion_with_zeros(y, weights, deviance)
        return deviance / dispersion + rows * (float(np.log(dispersion)) - 1)

    def _dispersion_with_zeros(
        self, y: FloatArray, weights: FloatArray, deviance: float
    ) -> tuple[float, float]:
        """The dispersion that a deviance implies, and the number of rows on which it rests.

        A zero adds less than the dispersion to the deviance, so the rows count for as many as make the
        deviance about the mean agree with Pearson's dispersion. And amounts that are often zero come in
        jumps, so the dispersion is at least the smallest, as that of counts is at least 1.
        """
        n, mean = len(y), np.average(y, weights=weights)
        ratio = self.deviance(y, np.full(n, np.log(mean)), weights) * mean / (weights @ (y - mean) ** 2)
        rows = float(np.clip(n * ratio, np.count_nonzero(y), n))
        return max(deviance / rows, float((weights * y)[y > 0].min())), rows

    def spread(self, y: FloatArray, weights: FloatArray, offset: FloatArray) -> float:
        return float(np.sqrt(np.mean(y * weights)))

    def intercepts(self, y: FloatArray, weights: FloatArray, offset: FloatArray) -> FloatArray:
        return np.array([np.log(weights @ y / (weights @ self.mean(offset)))])

    def dispersed_weights(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> FloatArray:
        return weights

    def _log_ratios(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        unit = _small_amount(y)
        return super()._log_ratios(y / unit, eta - np.log(unit))

    def additive_response(self, y: FloatArray) -> FloatArray | None:
        logs = super().additive_response(y / (unit := _small_amount(y)))
        return None if logs is None else logs + np.log(unit)

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, weights: FloatArray
    ) -> LatentNormal:
        """Zeros have small deviances, which would understate the dispersion. So it is then Pearson's."""
        latent = super().latent_normal(y, eta, null, weights)
        if not _has_zeros(y):
            return latent
        dispersion = max(self.pearson(y, eta, weights, len(y), 1), float((weights * y)[y > 0].min()))
        return latent._replace(variance_range=(dispersion, dispersion))


def _has_zeros(y: FloatArray) -> bool:
    return bool(y.min() == 0 < y.max())


def _small_amount(y: FloatArray) -> float:
    """What stands for a count of 1: the lower quartile of the positive values."""
    return float(np.quantile(y[y > 0], 0.25)) if y.any() else 1.0
