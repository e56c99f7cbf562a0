"""Cases and controls in matched sets: conditional logistic regression (Breslow et al. 1978).

Given its number of cases, a set's likelihood is free of its own intercept. That is Cox's partial likelihood
for a stratum with one time, under the exact rule for ties. The mean is the odds relative to those at η = 0.
"""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray, ResponseArray
from plam.families.binomial import Binomial
from plam.families.cox import Cox
from plam.families.exponential import LARGEST_LOGIT
from plam.families.latent_response import LatentNormal
from plam.families.matched_sets import MatchedSets
from plam.families.outcomes import observed
from plam.families.quadratic import Quadratic, TiedQuadratic
from plam.families.reporting import TermEffects
from plam.families.supports import MatchedClasses

# A row of a set without cases, or without controls, still needs a positive weight.
_LEAST_CHANCE = 1e-100


class ConditionalBinomial(Cox):
    """What family="binomial" becomes with strata()."""

    name = "conditional binomial"
    labels = Binomial.labels._replace(
        fitted="Fitted probability, within the set", separated="the cases from their controls"
    )
    support = MatchedClasses()

    def unit_deviance(self, y: ResponseArray, eta: FloatArray) -> FloatArray:
        return Binomial().unit_deviance(observed(y), _logits(MatchedSets(y, eta, np.ones(len(y)))))

    def loglike(self, y: ResponseArray, eta: FloatArray, weights: FloatArray, scale: float = 1.0) -> float:
        return MatchedSets(y, eta, weights).loglike

    def quadratic(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> Quadratic:
        sets = MatchedSets(y, eta, weights)
        variances = np.maximum(sets.case * sets.control, _LEAST_CHANCE)
        return TiedQuadratic.of(sets, weights * variances, sets.residuals / variances)

    def latent_normal(
        self, y: ResponseArray, eta: FloatArray, null: FloatArray, weights: FloatArray
    ) -> LatentNormal:
        """The probit of two classes, cut so that each row has its chance within its set at η."""
        logits = _logits(sets := MatchedSets(y, eta, weights))
        probit = Binomial().latent_normal(observed(y), logits, logits, weights)
        cuts, is_mixed = eta - logits, (sets.case > 0) & (sets.control > 0)
        lower, upper = probit.lower + cuts, probit.upper + cuts
        return probit._replace(
            lower=np.where(is_mixed, lower, -np.inf),
            upper=np.where(is_mixed, upper, np.inf),
        )

    def advice(self, y: ResponseArray, eta: FloatArray, weights: FloatArray, terms: TermEffects) -> list[str]:
        return []

    def _expected(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> FloatArray:
        return MatchedSets(y, eta, weights).case


def _logits(sets: MatchedSets) -> FloatArray:
    logits = np.log(np.maximum(sets.case, _LEAST_CHANCE) / np.maximum(sets.control, _LEAST_CHANCE))
    return np.clip(logits, -LARGEST_LOGIT, LARGEST_LOGIT)
