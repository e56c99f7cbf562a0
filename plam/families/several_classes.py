"""What the families for unordered and for ordered classes share."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from plam._typing import FloatArray
from plam.families.binomial import Counted
from plam.families.likelihood import Dispersion
from plam.families.reporting import Labels


class SeveralClasses(Counted):
    """Each row is of one class, and so can show no dispersion."""

    labels = Labels(fitted="Fitted probability", separated="some of the classes")

    def loglike(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float = 1.0) -> float:
        return -self.deviance(y, eta, weights) / 2

    def pearson(self, y: FloatArray, eta: FloatArray, weights: FloatArray, n: int, df: float) -> float:
        return 1.0

    def dispersion(self, y: FloatArray, weights: FloatArray, pearson: float, df_resid: float) -> Dispersion:
        return Dispersion(1.0, 1.0)

    def score_pvalue(
        self, pearson: FloatArray, added: FloatArray, leverage: FloatArray, df_resid: int, floor: float
    ) -> float:
        """Rao's test."""
        return float(chdtrc(added.shape[1], np.sum((added.T @ pearson) ** 2)))
