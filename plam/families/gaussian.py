"""Normal noise: least squares."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray
from plam.families.location import LocationScale
from plam.families.quadratic import Quadratic
from plam.families.reporting import Labels, RowResiduals, TermEffects
from plam.families.robust import TINY, median, midranks, robust_scale

# Normal noise passes 4 standard deviations once in 16,000 rows.
_FAR = 4.0
# An upper tail this many times as long as the lower is plain to see. It is that of a gamma with shape 6, and
# from this many rows on a normal sample seldom shows it.
_SKEWED, _FEWEST_FOR_SKEW = 1.7, 40
# The rank correlation of the residuals' sizes with the fit at which noise plainly grows with the mean.
_GROWING = 0.25


class Gaussian(LocationScale):
    """Squared error."""

    name = "gaussian"
    labels = Labels("R-squared", "MSE", "Standardised residual", "Fitted value")
    # Near the lower end of the 1 to 10% of gross errors that Hampel et al. (1986) call routine.
    _outlier_rate = 0.02

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return (y - eta) ** 2

    def loglike(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float = 1.0) -> float:
        n = len(y)
        profile = self.neg2_profile_loglik(y, eta, weights, n, TINY)
        return float(np.log(weights).sum() - profile - n * np.log(2 * np.pi) - n) / 2

    def intercepts(self, y: FloatArray, weights: FloatArray, offset: FloatArray) -> FloatArray:
        return np.array([weights @ (y - offset) / weights.sum()])

    def quadratic(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> Quadratic:
        return Quadratic(weights, y - eta, weights, is_exact=True, may_overshoot=False)

    def test_df(self, df_resid: float) -> float:
        return df_resid

    def predictive_variance(self, variance: FloatArray, noise: FloatArray | float) -> FloatArray | None:
        return variance + noise

    def residuals(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float) -> RowResiduals:
        residual = y - eta
        return RowResiduals(y, eta, residual * np.sqrt(weights / max(scale, TINY**0.5)), residual, scale)

    def advice(self, y: FloatArray, eta: FloatArray, weights: FloatArray, terms: TermEffects) -> list[str]:
        if len(np.unique(y)) == 2:
            return ['The response has two values. family="binomial" models their probabilities.']
        if _is_skewed_amount(y, eta):
            return ['The response is positive and skewed. family="gamma" models its mean on a log scale.']
        if _has_heavy_tails(y, eta, weights):
            return ['The residuals have heavy tails. family="huber" resists outliers.']
        return []


def _is_skewed_amount(y: FloatArray, eta: FloatArray) -> bool:
    """Whether a positive response is skewed by its noise, and not merely by a skewed term."""

    def is_skewed(values: FloatArray) -> bool:
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
        return bool(high - middle > _SKEWED * (middle - low))

    if len(y) < _FEWEST_FOR_SKEW or y.min() <= 0 or not is_skewed(y):
        return False
    growth = 12 * np.mean((midranks(np.abs(y - eta)) - 0.5) * (midranks(eta) - 0.5))
    return is_skewed(y - eta) or growth > _GROWING


def _has_heavy_tails(y: FloatArray, eta: FloatArray, weights: FloatArray) -> bool:
    """Whether several residuals, or one by a long way, lie where normal ones would not."""
    residual = (y - eta) * np.sqrt(weights)
    sizes = np.abs(residual - median(residual))
    if sizes.max() < 1e-8 * np.std(y * np.sqrt(weights)):
        return False
    # The robust scale of few rows is itself uncertain.
    far = _FAR * robust_scale(sizes) * (1 + 10 / len(sizes))
    return bool(np.sum(sizes > far) >= max(2, 0.01 * len(sizes)) or sizes.max() > 2 * far)
