"""What the families with the identity link and a free scale share."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray
from plam.families.family import Family, LatentNormal
from plam.families.free_scale import FreeScale
from plam.families.heteroscedasticity import variance_function
from plam.families.robust import is_mostly_tied, median, robust_scale

# In robust standard deviations: costs 1% of efficiency under normal noise, and tames Cauchy noise.
_SCREENING_CLIP = 2.0
# Residuals beyond this many robust standard deviations, less two for chance, raise the prior rate of gross
# errors. About one gross error in three is that large.
_OUTLYING, _UNSEEN = 3.0, 3.0


class LocationScale(FreeScale):
    """y = η + noise, whose variance is a free scale over the row's weight."""

    has_free_shape = True
    has_centred_residuals = True
    outlier_rate: float

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def variance(self, eta: FloatArray) -> FloatArray:
        return np.ones_like(eta)

    def spread(self, y: FloatArray, offset: FloatArray, prior: FloatArray) -> float:
        return robust_scale(np.abs(y - offset - median(y - offset)) * np.sqrt(prior))

    def screening_residuals(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        residual, root = y - eta, np.sqrt(prior)
        limit = _SCREENING_CLIP * robust_scale(np.abs(residual) * root) / root
        return prior, np.clip(residual, -limit, limit)

    def for_screening(self, y: FloatArray) -> tuple[Family, FloatArray]:
        from plam.families.huber import Huber

        return Huber(), y

    def for_searching(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[Family, FloatArray]:
        """With its outliers pulled in, the response suits least squares, where moves are exact and cheap."""
        from plam.families.gaussian import Gaussian

        return Gaussian(), eta + self.screening_residuals(y, eta, prior)[1]

    def relative_variances(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, indices: FloatArray
    ) -> FloatArray | None:
        return variance_function(np.abs(y - eta) * np.sqrt(prior), indices)

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        if is_mostly_tied(y):  # those rows would pass for noise-free, and all the others for outliers
            return LatentNormal(y, y, prior, (0.0, np.inf))
        residual = (y - eta - median(y - eta)) * np.sqrt(prior)
        outlying = residual[np.abs(residual) > _OUTLYING * robust_scale(np.abs(residual))]
        rate = np.clip(_UNSEEN * (len(outlying) - 2) / len(y), self.outlier_rate, 0.5)
        upward = (np.count_nonzero(outlying > 0) + 1) / (len(outlying) + 2)  # Laplace's rule
        return LatentNormal(y, y, prior, (0.0, np.inf), float(rate), float(upward))

    def winsorised(self, y: FloatArray, eta: FloatArray, limit: FloatArray) -> FloatArray:
        return np.clip(y, eta - limit, eta + limit)
