"""Positive amounts whose spread is in proportion to their mean, with the log link."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from plam._typing import FloatArray
from plam.exceptions import DataWarning, PlamError, warn
from plam.families.family import Family, Labels, LatentNormal
from plam.families.free_scale import FreeScale
from plam.families.gaussian import Gaussian
from plam.families.huber import Huber
from plam.families.quasipoisson import QuasiPoisson
from plam.runtime.wording import quote

# Its square is still a finite number.
_LARGEST_LOG = 300


class Gamma(FreeScale):
    """Its logarithm is η plus noise of one shape, so the screen and the posterior work on that."""

    name = "gamma"
    statsmodels = ("Gamma", "log")
    labels = Labels(effect="log {}")
    has_log_scale = True
    needs_positive_response = True
    halves_steps = True
    # Fisher's scoring converges only linearly under this link.
    slow_tolerance = 1e-6

    def code_response(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        if (y <= 0).any():
            raise PlamError(
                f'{subject} has the value {quote(y[y <= 0][0])}, but family="gamma" needs positive numbers. '
                'Model whether it is positive with family="binomial" and its size among those rows, or use '
                "another family."
            )
        return y, None

    def for_any_numbers(self, y: FloatArray) -> Family:
        if y.min() != 0:
            return self
        warn('y has zeros, which family="gamma" cannot take, so "quasipoisson" is used.', DataWarning)
        return QuasiPoisson()

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.exp(np.clip(eta, -_LARGEST_LOG, _LARGEST_LOG))

    def variance(self, eta: FloatArray) -> FloatArray:
        return self.mean(eta) ** 2

    def slope(self, eta: FloatArray) -> FloatArray:
        return self.mean(eta)

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        logs = np.minimum(np.log(y) - eta, _LARGEST_LOG)
        return 2 * (np.expm1(logs) - logs)

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
        shapes = prior / max(scale, 1e-300)
        ratios = shapes * y / self.mean(eta)
        return float(np.sum(shapes * np.log(ratios) - ratios - gammaln(shapes) - np.log(y)))

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return float(np.log(np.average(y / self.mean(offset), weights=prior)))

    def working(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray]:
        return prior, y / self.mean(eta) - 1

    def information(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        return prior

    def dispersion(self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, df: float) -> float:
        return float(prior @ (y / self.mean(eta) - 1) ** 2) / max(n - df, 1e-8)

    def partial_residuals(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        return np.sign(np.log(y) - eta) * np.sqrt(np.maximum(self.unit_deviance(y, eta), 0.0))

    def for_screening(self, y: FloatArray) -> tuple[Family, FloatArray]:
        return Huber(), np.log(y)

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        return Gaussian().latent_normal(np.log(y), eta, null, prior)

    def winsorised(self, y: FloatArray, eta: FloatArray, limit: FloatArray) -> FloatArray:
        return np.minimum(y, self.mean(eta + limit))
