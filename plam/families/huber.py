"""Heavy-tailed noise: the M-estimator of Huber (1964)."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gammaln

from plam._typing import FloatArray
from plam.families.family import Labels
from plam.families.location import LocationScale
from plam.families.robust import TINY, is_mostly_tied, median, robust_scale

# In robust standard deviations: 95% of the efficiency of least squares under normal noise.
_THRESHOLD = 1.345
# Huber's loss grows without bound, so one outlier would drown every difference between structures. They are
# compared by the likelihood of Student's t instead, with the fewest degrees of freedom that have a variance.
_TAIL_DF = 3


class Huber(LocationScale):
    """Huber's loss with the scale re-estimated by the median absolute residual, as in statsmodels' RLM.

    Its weights majorise its loss, so no step overshoots. They settle slowly where many residuals lie near
    the threshold, long after it matters.
    """

    name = "huber"
    statsmodels = ("HuberT", "nonetype")
    labels = Labels("Abs. error explained", "MAE", "Standardised residual", "Fitted value")
    slow_tolerance = 1e-4
    # The upper end of the 1 to 10% of gross errors that Hampel et al. (1986) call routine.
    outlier_rate = 0.1

    def matches(self, other: Any) -> bool:
        return super().matches(other) and other.t == _THRESHOLD

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Absolute error, which needs no scale and so compares across fits."""
        return np.abs(y - eta)

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
        n = len(y)
        constant = gammaln((_TAIL_DF + 1) / 2) - gammaln(_TAIL_DF / 2) - np.log(_TAIL_DF * np.pi) / 2
        profile = self.neg2_profile_loglik(y, eta, prior, n, TINY)
        return float(n * constant + (np.log(prior).sum() - profile) / 2)

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, floor: float
    ) -> float:
        squares = prior * (y - eta) ** 2 + floor
        variance = robust_scale(np.sqrt(squares)) ** 2
        for _ in range(30):  # Newton's method on the logarithm of the variance
            share = squares / (_TAIL_DF * variance + squares)
            step = (share.sum() - n / (_TAIL_DF + 1)) / max(share @ (1 - share), TINY)
            variance *= np.exp(min(max(step, -2.0), 2.0))
            if abs(step) < 1e-4:
                break
        return float(n * np.log(variance) + (_TAIL_DF + 1) * np.log1p(squares / (_TAIL_DF * variance)).sum())

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return median(y - offset)

    def working(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray]:
        size = np.abs(y - eta) * np.sqrt(prior)
        limit = _THRESHOLD * robust_scale(size)
        return prior * (limit / np.maximum(size, limit)), y - eta

    def dispersion(self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, df: float) -> float:
        """Huber's (1981) small-sample formula, statsmodels' "H1"."""
        size = np.abs(y - eta) * np.sqrt(prior)
        limit = _THRESHOLD * robust_scale(size)
        inside = np.mean(size <= limit)
        correction = 1 + df / n * (1 - inside) / inside
        return float((correction / inside) ** 2 * (np.minimum(size, limit) ** 2).sum() / max(n - df, 1e-8))

    def reported_scale(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float) -> float:
        """A robust standard deviation."""
        return robust_scale(np.abs(y - eta) * np.sqrt(prior))

    def standardised_residuals(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float
    ) -> FloatArray:
        return (y - eta) * np.sqrt(prior) / self.reported_scale(y, eta, prior, scale)

    def convergence_warning(self, y: FloatArray, offset: FloatArray, name: str) -> str | None:
        if not is_mostly_tied(y - offset):
            return None
        return (
            f"Over half of the response {name!r} is one value, so family='huber' may take "
            "every other row for an outlier, and its scale may not settle. Use another family."
        )
