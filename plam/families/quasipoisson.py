"""Amounts from zero up whose variance is in proportion to their mean (Wedderburn 1974), with the log link."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.families.family import LatentNormal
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

    def spread(self, y: FloatArray, offset: FloatArray, prior: FloatArray) -> float:
        return float(np.sqrt(np.mean(y * prior)))

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return float(np.log(prior @ y / (prior @ self.mean(offset))))

    def dispersed_weights(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        return prior

    def is_overdispersed(self, y: FloatArray, prior: FloatArray, dispersion: float, df_resid: float) -> bool:
        return False

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        """The working response on the scale of the root, which evens out the variance."""
        mean = self.mean(eta)
        z = eta + 2 * (np.sqrt(y / mean) - 1)
        return LatentNormal(z, z, prior * mean, (0.0, np.inf))
