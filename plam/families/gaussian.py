"""Normal noise: least squares."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray
from plam.families.family import Family, Labels
from plam.families.huber import Huber
from plam.families.location import LocationScale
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
    statsmodels = ("Gaussian", "identity")
    labels = Labels("R-squared", "MSE", "Standardised residual", "Fitted value")
    is_least_squares = True
    has_prediction_intervals = True
    # Near the lower end of the 1 to 10% of gross errors that Hampel et al. (1986) call routine.
    outlier_rate = 0.02

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return (y - eta) ** 2

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
        n = len(y)
        profile = self.neg2_profile_loglik(y, eta, prior, n, TINY)
        return float(np.log(prior).sum() - profile - n * np.log(2 * np.pi) - n) / 2

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return float(prior @ (y - offset) / prior.sum())

    def working(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray]:
        return prior, y - eta

    def test_df(self, df_resid: float) -> float:
        return df_resid

    def for_testing(self) -> list[Family]:
        """A curve can bend to meet one outlier at its edge, and the F-test takes that for proof."""
        return [self, Huber()]

    def standardised_residuals(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float
    ) -> FloatArray:
        return (y - eta) * np.sqrt(prior / max(scale, TINY**0.5))

    def advice(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> list[str]:
        if len(np.unique(y)) == 2:
            return ['The response has two values. family="binomial" models their probabilities.']
        if _is_skewed_amount(y, eta):
            return ['The response is positive and skewed. family="gamma" models its mean on a log scale.']
        if _has_heavy_tails(y, eta, prior):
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


def _has_heavy_tails(y: FloatArray, eta: FloatArray, prior: FloatArray) -> bool:
    """Whether several residuals, or one by a long way, lie where normal ones would not."""
    residual = (y - eta) * np.sqrt(prior)
    sizes = np.abs(residual - median(residual))
    if sizes.max() < 1e-8 * np.std(y * np.sqrt(prior)):
        return False
    # The robust scale of few rows is itself uncertain.
    far = _FAR * robust_scale(sizes) * (1 + 10 / len(sizes))
    return bool(np.sum(sizes > far) >= max(2, 0.01 * len(sizes)) or sizes.max() > 2 * far)
