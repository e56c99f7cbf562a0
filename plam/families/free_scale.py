"""What the families share whose dispersion is estimated, so that fits are compared as sums of squares are."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from plam._typing import FloatArray
from plam.families.family import Family
from plam.families.latent_response import LatentNormal
from plam.families.likelihood import Dispersion
from plam.families.robust import TINY

# Under this design effect (Kish 1965), a test at 5% rejects under 8% of true nulls whatever the weights mean.
_HARMLESS_DESIGN_EFFECT = 1.2
# A likelihood ratio that is "positive" evidence to Kass and Raftery (1995).
_POSITIVE_EVIDENCE = 3.0


class FreeScale(Family):
    """A row's variance is a free scale over its weight, times the variance function."""

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray, n: int, floor: float
    ) -> float:
        """Exact for normal noise, and otherwise Nelder and Pregibon's (1987) extended quasi-likelihood."""
        return n * float(np.log(max(self.deviance(y, eta, weights), 0.0) / n + floor))

    def are_sampling_weights(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> bool:
        """They are precisions, unless the residuals are plainly more alike in size without them.

        The two are compared by Laplace's likelihood, in which an outlier has little say.
        """
        relative = weights / weights.mean()
        if np.mean(relative**2) < _HARMLESS_DESIGN_EFFECT:
            return False
        sizes = np.abs(self.quadratic(y, eta, np.ones(len(y))).whitened_residual()) + TINY
        gain = np.log(sizes @ np.sqrt(relative) / sizes.sum()) - np.log(relative).mean() / 2
        return bool(len(y) * gain > np.log(_POSITIVE_EVIDENCE))

    def selection_weights(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> FloatArray:
        return weights

    def relative_variances(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray, indices: FloatArray
    ) -> FloatArray | None:
        return weights / weights.mean() if self.are_sampling_weights(y, eta, weights) else None

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, weights: FloatArray
    ) -> LatentNormal:
        """Each row's parabola with the slope of its deviance at η, and with a minimum as far below.

        So a small effect has the family's own score, and no row can gain more than its deviance, as it would
        from the working response. The parabolas are then narrowed alike, to the family's own information.
        """
        local, deviances = self.quadratic(y, eta, weights), weights * self.unit_deviance(y, eta)
        is_near = np.abs(local.residual) < 1e-5
        precision = np.where(is_near, local.information, local.score**2 / np.where(is_near, 1.0, deviances))
        precision = precision / np.mean(precision / local.information)
        z = eta + local.score / precision
        return LatentNormal(z, z, precision, (0.0, np.inf))

    def held_out_neg2_loglik(self, errors: FloatArray, n: int) -> FloatArray:
        return n * np.log(errors + 1e-300)

    def dispersion(self, y: FloatArray, weights: FloatArray, pearson: float, df_resid: float) -> Dispersion:
        return Dispersion(pearson, pearson)

    def score_pvalue(
        self, pearson: FloatArray, added: FloatArray, leverage: FloatArray, df_resid: int, floor: float
    ) -> float:
        """The F-test: exact for least squares, and under Huber's loss on the clipped residuals."""
        score, df = added.T @ pearson, added.shape[1]
        noise = np.sum((pearson - added @ score) ** 2) / df_resid + floor
        return float(fdtrc(df, df_resid, score @ score / df / noise))
