"""What the families with the identity link and a free scale share."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from plam._typing import FloatArray
from plam.families.family import Family, LatentNormal
from plam.families.heteroscedasticity import variance_function
from plam.families.robust import is_mostly_tied, robust_scale

# In robust standard deviations: costs 1% of efficiency under normal noise, and tames Cauchy noise.
_SCREENING_CLIP = 2.0
# Residuals beyond this many robust standard deviations, less two for chance, raise the prior rate of gross
# errors. About one gross error in three is that large.
_OUTLYING, _UNSEEN = 3.0, 3.0


class LocationScale(Family):
    """y = η + noise, whose variance is a free scale over the row's weight."""

    has_free_shape = True
    has_centred_residuals = True
    outlier_rate: float

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta

    def variance(self, eta: FloatArray) -> FloatArray:
        return np.ones_like(eta)

    def spread(self, y: FloatArray, offset: FloatArray, prior: FloatArray) -> float:
        return robust_scale(np.abs(y - offset - np.median(y - offset)) * np.sqrt(prior))

    def working_variance(self, score: FloatArray, prior: FloatArray, n: int, floor: float) -> float:
        return float(score @ (score / prior) / n + floor)

    def predicted_change(self, squares: FloatArray, noise: float, n: int) -> FloatArray:
        return n * np.log(np.maximum(1 + squares / (n * noise), 1e-15))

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

    def held_out_neg2_loglik(self, errors: FloatArray, n: int) -> FloatArray:
        return n * np.log(errors + 1e-300)

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        if is_mostly_tied(y):  # those rows would pass for noise-free, and all the others for outliers
            return LatentNormal(y, y, prior, (0.0, np.inf))
        sizes = np.abs(y - eta - np.median(y - eta)) * np.sqrt(prior)
        seen = (np.count_nonzero(sizes > _OUTLYING * robust_scale(sizes)) - 2) / len(y)
        return LatentNormal(
            y, y, prior, (0.0, np.inf), float(np.clip(_UNSEEN * seen, self.outlier_rate, 0.5))
        )

    def covariance_scale(self, dispersion: float, overdispersed: bool) -> float:
        return dispersion

    def smoothing_scale(self, dispersion: float, y: FloatArray, prior: FloatArray) -> float:
        return dispersion

    def score_pvalue(
        self, pearson: FloatArray, added: FloatArray, leverage: FloatArray, df_resid: int, floor: float
    ) -> float:
        """The F-test: exact for least squares, and under Huber's loss on the clipped residuals."""
        score, df = added.T @ pearson, added.shape[1]
        noise = np.sum((pearson - added @ score) ** 2) / df_resid + floor
        return float(fdtrc(df, df_resid, score @ score / df / noise))

    def informative_rows(self, y: FloatArray) -> int:
        return len(y)
