"""Counts, with the log link."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, gammainc, gammaincc, gammaln, xlogy

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.families.exponential import LARGEST_LOGIT, Exponential, ordered_probit
from plam.families.family import Family, Labels, LatentNormal
from plam.families.huber import Huber
from plam.runtime.wording import quote

# Its square is still a finite number.
_LARGEST_LOG_MEAN = 300
# Counts whose variance is this many times their mean are screened by their logarithms: the largest would
# otherwise outweigh all others, in a fit that has not yet found what makes them large.
_WILD_DISPERSION = 20.0


class Poisson(Exponential):
    """Log-linear regression, which allows for overdispersion when it compares structures."""

    name = "poisson"
    statsmodels = ("Poisson", "log")
    labels = Labels(effect="log {}")
    needs_positive_response = True
    separable = "the zero counts from the others"

    def code_response(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        wrong = (y < 0) | (np.abs(y - np.round(y)) > 1e-8)
        if wrong.any():
            raise PlamError(
                f'{subject} has the value {quote(y[wrong][0])}, but family="poisson" needs counts: '
                "0, 1, 2, ... For a rate, model the count with the log exposure as offset=; or use "
                'family="quasipoisson".'
            )
        return y, None

    def for_any_numbers(self, y: FloatArray) -> Family:
        from plam.families.quasipoisson import QuasiPoisson

        return self if (y == np.round(y)).all() else QuasiPoisson()

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.exp(np.clip(eta, -LARGEST_LOGIT, _LARGEST_LOG_MEAN))

    def variance(self, eta: FloatArray) -> FloatArray:
        return self.mean(eta)

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return 2 * (xlogy(y, y) - y * np.minimum(eta, _LARGEST_LOG_MEAN) - y + self.mean(eta))

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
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
        if _are_events(y) or (poisson[0] < len(y) and ((counts - means) ** 2 - counts).sum() <= 0):
            return poisson
        values, repeats = np.unique(counts, return_counts=True)
        constant = repeats @ (xlogy(values, values) - values) - counts @ np.log(means)

        def negative_binomial(log_shape: float) -> float:
            shape = np.exp(log_shape)
            rising = repeats @ (gammaln(values + shape) - gammaln(shape) - values * log_shape)
            return float(2 * (constant - rising + (counts + shape) @ np.log1p(means / shape)))

        best = minimize_scalar(negative_binomial, bounds=(-7, 14), method="bounded", options={"xatol": 1e-3})
        return min(poisson, (float(best.fun), float(np.exp(best.x))))

    def dispersed_weights(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        return prior / (1 + prior * self.mean(eta) / self._negative_binomial(y, eta, prior)[1])

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        shape = self._negative_binomial(y, eta, prior)[1]

        def tails(t: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
            mean, t = prior * self.mean(eta), np.maximum(t, -0.5 + 1e-8)
            if np.isinf(shape):
                return gammaincc(t + 0.5, mean), gammainc(t + 0.5, mean)
            return betainc(shape, t + 0.5, shape / (shape + mean)), betainc(
                t + 0.5, shape, mean / (shape + mean)
            )

        means = prior * self.mean(eta)
        least = float(np.mean(1 / (1 + means / shape)))
        return ordered_probit(prior * np.round(y), np.full(len(y), np.inf), means, eta, null, tails, least)

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return float(np.log((prior @ y + 0.5) / (prior @ self.mean(offset))))

    def partial_residuals(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        """The log ratio, with a half added to each count. The working residual of a small mean is wild."""
        return np.log((y + 0.5) / (self.mean(eta) + 0.5))

    def bounds(self) -> dict[float, str]:
        return {0.0: "only zero counts"}

    def for_screening(self, y: FloatArray) -> tuple[Family, FloatArray]:
        if np.var(y) < _WILD_DISPERSION * np.mean(y):
            return self, y
        return Huber(), np.log(y + 0.5)

    def smoothing_scale(self, dispersion: float, y: FloatArray, prior: FloatArray) -> float:
        return 1.0 if _are_events(y) else max(dispersion, 1.0)

    def is_overdispersed(self, y: FloatArray, prior: FloatArray, dispersion: float, df_resid: float) -> bool:
        return not _are_events(y) and super().is_overdispersed(y, prior, dispersion, df_resid)


def _are_events(y: FloatArray) -> bool:
    """Counts of 0 or 1 show no dispersion. Pearson's estimate only reflects events after short exposures."""
    return bool(y.max() <= 1)
