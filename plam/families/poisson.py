"""Counts, with the log link."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, gammainc, gammaincc, gammaln, xlogy

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.families.exponential import LARGEST_LOGIT, Exponential, ordered_probit
from plam.families.family import Labels, LatentNormal
from plam.runtime.wording import quote

# Its square is still a finite number.
_LARGEST_LOG_MEAN = 300
# A Pearson dispersion counts as over 1 when it is this many standard errors above a value that would matter:
# 1.1 widens intervals by 5%.
_OVERDISPERSION_Z, _HARMLESS_DISPERSION = 3.0, 1.1


class Poisson(Exponential):
    """Log-linear regression, which allows for overdispersion when it compares structures."""

    name = "poisson"
    statsmodels = ("Poisson", "log")
    labels = Labels(link="log ")
    separable = "the zero counts from the others"

    def code_response(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        wrong = (y < 0) | (np.abs(y - np.round(y)) > 1e-8)
        if wrong.any():
            raise PlamError(
                f'{subject} has the value {quote(y[wrong][0])}, but family="poisson" needs counts: '
                "0, 1, 2, ... For a rate, model the count with the log exposure as offset=; or use "
                'family="gaussian".'
            )
        return y, None

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.exp(np.clip(eta, -LARGEST_LOGIT, _LARGEST_LOG_MEAN))

    def variance(self, eta: FloatArray) -> FloatArray:
        return self.mean(eta)

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return 2 * (xlogy(y, y) - y * np.minimum(eta, _LARGEST_LOG_MEAN) - y + self.mean(eta))

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> float:
        return float(prior @ (y * eta - self.mean(eta) - gammaln(y + 1)))

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, floor: float
    ) -> float:
        """The negative binomial's, at these means and the best dispersion; the deviance if none helps.

        Overdispersed counts would otherwise make every noise column look significant.
        """
        return self._negative_binomial(y, eta, prior)[0]

    def _negative_binomial(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[float, float]:
        """`neg2_profile_loglik`, and the shape θ that gives it: the variance is μ + μ² / θ."""
        from scipy.optimize import minimize_scalar

        poisson = self.deviance(y, eta, prior), np.inf
        counts, means = prior * y, prior * self.mean(eta)
        if poisson[0] < len(y) and ((counts - means) ** 2 - counts).sum() <= 0:
            return poisson
        values, repeats = np.unique(counts, return_counts=True)
        constant = repeats @ (xlogy(values, values) - values) - counts @ np.log(means)

        def negative_binomial(log_shape: float) -> float:
            shape = np.exp(log_shape)
            rising = repeats @ (gammaln(values + shape) - gammaln(shape) - values * log_shape)
            return float(2 * (constant - rising + (counts + shape) @ np.log1p(means / shape)))

        best = minimize_scalar(negative_binomial, bounds=(-7, 14), method="bounded", options={"xatol": 1e-3})
        return min(poisson, (float(best.fun), float(np.exp(best.x))))

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        shape = self._negative_binomial(y, eta, prior)[1]

        def tails(t: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
            mean = prior * self.mean(eta)
            if np.isinf(shape):
                return gammaincc(t + 0.5, mean), gammainc(t + 0.5, mean)
            return betainc(shape, t + 0.5, shape / (shape + mean)), betainc(
                t + 0.5, shape, mean / (shape + mean)
            )

        means = prior * self.mean(eta)
        least = float(np.mean(1 / (1 + means / shape)))
        return ordered_probit(prior * y, np.full(len(y), np.inf), means, eta, null, tails, least)

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return float(np.log((prior @ y + 0.5) / (prior @ self.mean(offset))))

    def is_overdispersed(self, dispersion: float, df_resid: float) -> bool:
        return bool(dispersion > _HARMLESS_DISPERSION + _OVERDISPERSION_Z * np.sqrt(2 / max(df_resid, 1.0)))

    def smoothing_scale(self, dispersion: float) -> float:
        return max(dispersion, 1.0)
