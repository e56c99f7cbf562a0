"""Events or proportions, with the logit link."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, expit, gammaln, logit, xlogy

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.families.exponential import LARGEST_LOGIT, Exponential, ordered_probit
from plam.families.family import NEAR_BOUND, Labels, LatentNormal

# The normal distribution with this sd is within 0.01 of the logistic everywhere (Haley 1952).
_LOGISTIC_SD = 1.702


class Binomial(Exponential):
    """Logistic regression. Whole-number weights are numbers of trials."""

    name = "binomial"
    statsmodels = ("Binomial", "logit")
    labels = Labels(fitted="Fitted probability", effect="log odds of {}", ratio="Odds ratio")
    most_classes: float = 2
    separable = "the classes"

    def code_response(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        distinct = np.unique(y)
        if len(distinct) == 2 and (distinct == np.round(distinct)).all():
            return (y == distinct[1]).astype(float), str(int(distinct[1]))
        if distinct[0] < 0 or distinct[-1] > 1:
            raise PlamError(
                f"{subject} has {len(distinct):,} different values from {distinct[0]:g} to "
                f'{distinct[-1]:g}, but family="binomial" needs two classes, or proportions from 0 to 1 '
                "with the numbers of trials as weights=. Take one class against the rest, as in I(y == 1), "
                "or choose another family."
            )
        if not weighted:
            raise PlamError(
                f'{subject} holds proportions. With family="binomial", give the numbers of trials as '
                "weights=."
            )
        return y, None

    def has_two_classes(self, y: FloatArray) -> bool:
        return bool((np.minimum(y, 1 - y) <= 2 * NEAR_BOUND).all())

    def selection_weights(self, y: FloatArray, prior: FloatArray) -> FloatArray:
        return prior if _are_whole(prior) else super().selection_weights(y, prior)

    def bounds(self) -> dict[float, str]:
        return {0.0: "no events", 1.0: "only events"}

    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, floor: float
    ) -> float:
        """With several trials, Wedderburn's (1974) quasi-likelihood at the best dispersion from 1 up."""
        deviance = self.deviance(y, eta, prior)
        return (
            n * (1 + float(np.log(deviance / n)))
            if deviance > n and self._shows_dispersion(y, prior)
            else deviance
        )

    def is_overdispersed(self, y: FloatArray, prior: FloatArray, dispersion: float, df_resid: float) -> bool:
        return self._shows_dispersion(y, prior) and super().is_overdispersed(y, prior, dispersion, df_resid)

    def relative_variances(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, indices: FloatArray
    ) -> FloatArray | None:
        """For weights that are not trials, the design effect of Rao and Scott (1981)."""
        if _are_whole(prior) and (prior.max() > 1 or self.has_two_classes(y)):
            return None
        effect = np.sum((prior * (y - self.mean(eta))) ** 2) / self.information(y, eta, prior).sum()
        return np.full(len(y), max(effect, 1.0 if self.has_two_classes(y) else 1e-6))

    def mean(self, eta: FloatArray) -> FloatArray:
        return expit(np.clip(eta, -LARGEST_LOGIT, LARGEST_LOGIT))

    def variance(self, eta: FloatArray) -> FloatArray:
        tail = expit(-np.minimum(np.abs(eta), LARGEST_LOGIT))
        return tail * (1 - tail)

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return 2 * (np.logaddexp(0, eta) - y * eta + xlogy(y, y) + xlogy(1 - y, 1 - y))

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
        ways = gammaln(prior + 1) - gammaln(prior * y + 1) - gammaln(prior * (1 - y) + 1)
        return float(ways.sum() + prior @ (y * eta - np.logaddexp(0, eta)))

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return float(logit((prior @ y + 0.5) / (prior.sum() + 1)) - offset.mean())

    def held_out_response(self, y: FloatArray, prior: FloatArray) -> FloatArray:
        """Platt's (1999) targets: a small sample without a confident error does not earn certainty."""
        events, others = prior @ y, prior @ (1 - y)
        return y * (events + 1) / (events + 2) + (1 - y) / (others + 2)

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        """For single trials, Albert and Chib's (1993) probit, which does not lean on the fit η."""
        y = np.where(np.minimum(y, 1 - y) <= 2 * NEAR_BOUND, np.round(y), y)
        if (prior == 1).all() and self.has_two_classes(y):
            lower, upper = np.where(y > 0, 0.0, -np.inf), np.where(y > 0, np.inf, 0.0)
            return LatentNormal(lower, upper, prior / _LOGISTIC_SD**2, (1.0, 1.0), is_probit=True)

        trials = prior
        if self._shows_dispersion(y, prior):
            trials = prior / max(self.deviance(y, eta, prior) / len(y), 1.0)

        def tails(t: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
            events, others = np.maximum(t + 0.5, 1e-8), np.maximum(trials - t + 0.5, 1e-8)
            return betainc(others, events, self.mean(-eta)), betainc(events, others, self.mean(eta))

        return ordered_probit(trials * y, trials, trials * self.mean(eta), eta, null, tails, 1.0)

    def smoothing_scale(self, dispersion: float, y: FloatArray, prior: FloatArray) -> float:
        return max(dispersion, 1.0) if self._shows_dispersion(y, prior) else 1.0

    def concordance(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> float:
        """The area under the ROC curve, of the trials that the rows stand for."""
        places = np.unique(eta, return_inverse=True)[1]
        events, others = np.bincount(places, prior * y), np.bincount(places, prior * (1 - y))
        pairs = events.sum() * others.sum()
        return float(events @ (np.cumsum(others) - others / 2) / pairs) if pairs else np.nan

    def advice(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> list[str]:
        if not (self.has_two_classes(y) and _are_whole(prior) and prior.max() > 1):
            return []
        return [
            "Each row counts as many trials as its weight. If these are class or survey weights, divide them "
            "by their sum, or noise will be selected."
        ]

    def _shows_dispersion(self, y: FloatArray, prior: FloatArray) -> bool:
        """One trial's dispersion never shows, nor that of counted rows which each hold one class."""
        return bool(prior.mean() > 1.5) and not self.has_two_classes(y)


def _are_whole(weights: FloatArray) -> bool:
    return bool((np.abs(weights - np.round(weights)) <= 1e-9 * weights).all())
