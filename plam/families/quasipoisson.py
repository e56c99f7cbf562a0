"""Amounts from zero up whose variance is in proportion to their mean (Wedderburn 1974), with the log link."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.families.family import Family, LatentNormal
from plam.families.free_scale import FreeScale
from plam.families.poisson import Poisson
from plam.runtime.wording import quote


class QuasiPoisson(FreeScale, Poisson):
    """Poisson's estimates for a response that need not be counts, and so has no likelihood and no unit."""

    name = "quasipoisson"
    statsmodels = ("", "")

    def code_response(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        if y.min() < 0:
            raise PlamError(
                f"{subject} has the value {quote(y.min())}, but this family takes none below zero."
            )
        return y, None

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
        return np.nan

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, floor: float
    ) -> float:
        """The extended quasi-likelihood, mended for zeros, which a fit can meet at any dispersion."""
        if not _has_zeros(y):
            return super().neg2_profile_loglik(y, eta, prior, n, floor)
        deviance = self.deviance(y, eta, prior)
        dispersion, rows = self._dispersion_with_zeros(y, prior, deviance)
        return deviance / dispersion + rows * (float(np.log(dispersion)) - 1)

    def _dispersion_with_zeros(
        self, y: FloatArray, prior: FloatArray, deviance: float
    ) -> tuple[float, float]:
        """The dispersion that a deviance implies, and the number of rows on which it rests.

        A zero adds less than the dispersion to the deviance, so the rows count for as many as make the
        deviance about the mean agree with Pearson's dispersion. And amounts that are often zero come in
        jumps, so the dispersion is at least the smallest, as that of counts is at least 1.
        """
        n, mean = len(y), np.average(y, weights=prior)
        ratio = self.deviance(y, np.full(n, np.log(mean)), prior) * mean / (prior @ (y - mean) ** 2)
        rows = float(np.clip(n * ratio, np.count_nonzero(y), n))
        return max(deviance / rows, float((prior * y)[y > 0].min())), rows

    def spread(self, y: FloatArray, offset: FloatArray, prior: FloatArray) -> float:
        return float(np.sqrt(np.mean(y * prior)))

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return float(np.log(prior @ y / (prior @ self.mean(offset))))

    def dispersed_weights(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        return prior

    def partial_residuals(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        unit = _small_amount(y)
        return super().partial_residuals(y / unit, eta - np.log(unit), prior)

    def for_screening(self, y: FloatArray) -> tuple[Family, FloatArray]:
        family, response = super().for_screening(y / _small_amount(y))
        return family, y if family is self else response

    def is_overdispersed(self, y: FloatArray, prior: FloatArray, dispersion: float, df_resid: float) -> bool:
        return False

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        """The working response on the scale of the root, which evens out the variance.

        Zeros leave that far from normal, so a response that has any is counted in units of its dispersion.
        """
        if _has_zeros(y):
            units = self._dispersion_with_zeros(y, prior, self.deviance(y, eta, prior))[0] / prior
            counts, shift = np.maximum(np.round(y / units), y > 0), np.log(units)
            latent = Poisson().latent_normal(counts, eta - shift, null - shift, np.ones(len(y)))
            return latent._replace(lower=latent.lower + shift, upper=latent.upper + shift)
        mean = self.mean(eta)
        z = eta + 2 * (np.sqrt(y / mean) - 1)
        return LatentNormal(z, z, prior * mean, (0.0, np.inf))


def _has_zeros(y: FloatArray) -> bool:
    return bool(y.min() == 0 < y.max())


def _small_amount(y: FloatArray) -> float:
    """What stands for a count of 1: the lower quartile of the positive values."""
    return float(np.quantile(y[y > 0], 0.25)) if y.any() else 1.0
