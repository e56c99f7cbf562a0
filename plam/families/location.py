"""What the families with the identity link and a free scale share."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray
from plam.families.free_scale import FreeScale
from plam.families.heteroscedasticity import variance_function
from plam.families.latent_response import LatentNormal
from plam.families.robust import is_mostly_tied, median, robust_scale
from plam.families.supports import Reals


class LocationScale(FreeScale):
    """y = η + noise, whose variance is a free scale over the row's weight."""

    support = Reals()
    _outlier_rate: float

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def slope(self, eta: FloatArray) -> FloatArray:
        return np.ones_like(eta)

    def spread(self, y: FloatArray, weights: FloatArray, offset: FloatArray) -> float:
        return robust_scale(np.abs(y - offset - median(y - offset)) * np.sqrt(weights))

    def additive_response(self, y: FloatArray) -> FloatArray | None:
        return y

    def relative_variances(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray, indices: FloatArray
    ) -> FloatArray | None:
        if (sampled := super().relative_variances(y, eta, weights, indices)) is None:
            return variance_function(np.abs(y - eta) * np.sqrt(weights), indices)
        own = variance_function(np.abs(y - eta), indices)
        return sampled if own is None else sampled * own

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, weights: FloatArray
    ) -> LatentNormal:
        if is_mostly_tied(y):  # those rows would pass for noise-free, and all the others for outliers
            return LatentNormal(y, y, weights, (0.0, np.inf))
        return LatentNormal(y, y, weights, (0.0, np.inf), self._outlier_rate)

    def held_out_response(
        self, y: FloatArray, weights: FloatArray, limits: tuple[FloatArray, FloatArray] | None = None
    ) -> FloatArray:
        return y if limits is None else np.clip(y, *limits)
