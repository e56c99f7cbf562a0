"""What the families share whose dispersion is estimated, so that fits are compared as sums of squares are."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from plam._typing import FloatArray
from plam.families.family import Family
from plam.families.likelihood import Dispersion


class FreeScale(Family):
    """A row's variance is a free scale over its weight, times the variance function."""

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray, n: int, floor: float
    ) -> float:
        """Exact for normal noise, and otherwise Nelder and Pregibon's (1987) extended quasi-likelihood."""
        return n * float(np.log(max(self.deviance(y, eta, weights), 0.0) / n + floor))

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
