"""Heavy-tailed noise: the M-estimator of Huber (1964)."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln

from plam._typing import FloatArray
from plam.families.location import LocationScale
from plam.families.quadratic import Quadratic
from plam.families.reporting import Labels, RowResiduals
from plam.families.robust import TINY, is_mostly_tied, median, robust_scale

# In robust standard deviations: 95% of the efficiency of least squares under normal noise.
THRESHOLD = 1.345
# Huber's loss grows without bound, so one outlier would drown every difference between structures. They are
# compared by the likelihood of Student's t instead, with the fewest degrees of freedom that have a variance.
_TAIL_DF = 3


class Huber(LocationScale):
    """Huber's loss with the scale re-estimated by the median absolute residual, as in statsmodels' RLM.

    Its weights majorise its loss, so no step overshoots. They settle slowly where many residuals lie near
    the threshold, long after it matters.
    """

    name = "huber"
    labels = Labels("Abs. error explained", "MAE", "Standardised residual", "Fitted value")
    # The upper end of the 1 to 10% of gross errors that Hampel et al. (1986) call routine.
    _outlier_rate = 0.1

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Absolute error, which needs no scale and so compares across fits."""
        return np.abs(y - eta)

    def loglike(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float = 1.0) -> float:
        n = len(y)
        constant = gammaln((_TAIL_DF + 1) / 2) - gammaln(_TAIL_DF / 2) - np.log(_TAIL_DF * np.pi) / 2
        profile = self.neg2_profile_loglik(y, eta, weights, n, TINY)
        return float(n * constant + (np.log(weights).sum() - profile) / 2)

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray, n: int, floor: float
    ) -> float:
        squares = weights * (y - eta) ** 2 + floor
        variance = robust_scale(np.sqrt(squares)) ** 2
        for _ in range(30):  # Newton's method on the logarithm of the variance
            share = squares / (_TAIL_DF * variance + squares)
            step = (share.sum() - n / (_TAIL_DF + 1)) / max(share @ (1 - share), TINY)
            variance *= np.exp(min(max(step, -2.0), 2.0))
            if abs(step) < 1e-4:
                break
        return float(n * np.log(variance) + (_TAIL_DF + 1) * np.log1p(squares / (_TAIL_DF * variance)).sum())

    def intercepts(self, y: FloatArray, weights: FloatArray, offset: FloatArray) -> FloatArray:
        return np.array([median(y - offset)])

    def quadratic(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> Quadratic:
        size = np.abs(y - eta) * np.sqrt(weights)
        limit = THRESHOLD * robust_scale(size)
        working = weights * (limit / np.maximum(size, limit))
        return Quadratic(working, y - eta, weights, may_overshoot=False, slow_tolerance=1e-4)

    def pearson(self, y: FloatArray, eta: FloatArray, weights: FloatArray, n: int, df: float) -> float:
        """Huber's (1981) small-sample formula, statsmodels' "H1"."""
        size = np.abs(y - eta) * np.sqrt(weights)
        limit = THRESHOLD * robust_scale(size)
        inside = np.mean(size <= limit)
        correction = 1 + df / n * (1 - inside) / inside
        return float((correction / inside) ** 2 * (np.minimum(size, limit) ** 2).sum() / max(n - df, 1e-8))

    def residuals(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float) -> RowResiduals:
        """Their scale is a robust standard deviation."""
        whitened = (y - eta) * np.sqrt(weights)
        sd = robust_scale(np.abs(whitened))
        return RowResiduals(y, eta, whitened / sd, y - eta, sd)

    def convergence_warning(self, y: FloatArray, offset: FloatArray, name: str) -> str | None:
        if not is_mostly_tied(y - offset):
            return None
        return (
            f"Over half of the response {name!r} is one value, so family='huber' may take "
            "every other row for an outlier, and its scale may not settle. Use another family."
        )
