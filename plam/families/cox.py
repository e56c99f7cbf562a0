"""Times to an event: the proportional hazards model of Cox (1972), by its partial likelihood.

The response is coded as in `risk_sets`, and the mean is the hazard relative to that at η = 0.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri_exp, xlogy

from plam._typing import FloatArray
from plam.families.exponential import Exponential
from plam.families.family import Labels, LatentNormal, Whitened
from plam.families.risk_sets import RiskSets, harrell_concordance, strata_and_ranks
from plam.families.robust import midranks
from plam.runtime.wording import listing

# Its square is still a finite number.
_LARGEST_LOG_HAZARD = 300
# A row that is never at risk when another fails still needs a positive weight.
_LEAST_EXPECTED = 1e-200
# The baseline is fitted with the first fit's terms. Others may explain up to nine tenths of what those leave.
_LEAST_VARIANCE = 0.1
# Hazards are plainly not proportional at this level over all terms, and with enough events to tell.
_PROPORTIONAL_LEVEL, _EVENTS_A_TERM = 0.01, 10


class Cox(Exponential):
    """Right-censored times, with Efron's rule for ties and a baseline hazard for each stratum."""

    name = "cox"
    statsmodels = ("", "")
    labels = Labels(fitted="Expected events", effect="log hazard", ratio="Hazard ratio")
    takes_times = True
    has_independent_rows = False
    has_intercept = False
    separable = "the earlier events from the later"

    def mean(self, eta: FloatArray) -> FloatArray:
        return np.exp(np.clip(eta, -_LARGEST_LOG_HAZARD, _LARGEST_LOG_HAZARD))

    def variance(self, eta: FloatArray) -> FloatArray:
        return self.mean(eta)

    def observed_and_expected(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Numbers of events, whose difference is the martingale residual."""
        return 1.0 * (y > 0), np.maximum(RiskSets(y, eta, prior).expected / prior, _LEAST_EXPECTED)

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        events, expected = self.observed_and_expected(y, eta, np.ones(len(y)))
        return 2 * (expected - events - xlogy(events, expected))

    def deviance(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> float:
        # Weights that add up to 1 give the mean deviance, and must not shrink the risk sets.
        unit = float(prior.mean())
        return -2 * unit * RiskSets(y, eta, prior / unit).loglike

    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
        return RiskSets(y, eta, prior).loglike

    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        return 0.0

    def working(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray]:
        events, expected = self.observed_and_expected(y, eta, prior)
        return prior * expected, events / expected - 1

    def information(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        return prior * self.observed_and_expected(y, eta, prior)[1]

    def whitened(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> Whitened:
        sets = RiskSets(y, eta, prior)
        return Whitened(sets.root, sets.whitened_score())

    def row_scores(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, columns: FloatArray
    ) -> FloatArray:
        return RiskSets(y, eta, prior).score_residuals(columns)

    def pseudo_residuals(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Martingale residuals under even weights. An early event's working residual would be enormous."""
        rate = self.event_rate(y)
        return prior * rate, np.subtract(*self.observed_and_expected(y, eta, prior)) / rate

    def partial_residuals(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        return self.standardised_residuals(y, eta, np.ones(len(y)), 1.0)

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        """The normal score of each row's chance of surviving so long at η, known to be lower if censored."""
        expected = np.clip(self.observed_and_expected(y, eta, prior)[1], 1e-10, 500.0)
        scores = ndtri_exp(-expected)
        slope = float(np.mean((np.sqrt(2 * np.pi) * expected * np.exp(scores**2 / 2 - expected))[y > 0]))
        upper = eta + scores / slope
        return LatentNormal(np.where(y > 0, upper, -np.inf), upper, prior * slope**2, (_LEAST_VARIANCE, 1.0))

    def dispersion(self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, df: float) -> float:
        return 1.0

    def smoothing_scale(self, dispersion: float, y: FloatArray, prior: FloatArray) -> float:
        return 1.0

    def score_pvalue(
        self, pearson: FloatArray, added: FloatArray, leverage: FloatArray, df_resid: int, floor: float
    ) -> float:
        """Rao's test: for one column of two values, the log-rank test."""
        return float(chdtrc(added.shape[1], np.sum((added.T @ pearson) ** 2)))

    def event_rate(self, y: FloatArray) -> float:
        return max(int(np.count_nonzero(y > 0)), 0.5) / len(y)

    def informative_rows(self, y: FloatArray) -> int:
        return min(len(y), 2 * int(np.count_nonzero(y > 0)))

    def concordance(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> float:
        return harrell_concordance(y, eta, prior)

    def advice_on_terms(
        self,
        y: FloatArray,
        eta: FloatArray,
        prior: FloatArray,
        terms: Callable[[], tuple[Sequence[Any], FloatArray]],
    ) -> list[str]:
        """Grambsch and Therneau's (1994) test of a trend in each effect over the ranks of the event times."""
        labels, effects = terms()
        if not 0 < _EVENTS_A_TERM * len(labels) <= np.count_nonzero(y > 0):
            return []
        residuals = RiskSets(y, eta, prior).schoenfeld_residuals(effects)[y > 0]
        residuals -= residuals.mean(axis=0)
        trends = residuals * (midranks(strata_and_ranks(y[y > 0])[1].astype(float)) - 0.5)[:, None]
        spreads = np.sum(
            (trends - residuals @ np.linalg.lstsq(residuals, trends, rcond=None)[0]) ** 2, axis=0
        )
        pvalues = chdtrc(1, trends.sum(axis=0) ** 2 / np.maximum(spreads, 1e-300))
        if not len(failing := np.flatnonzero(pvalues * len(labels) < _PROPORTIONAL_LEVEL)):
            return []
        return [
            f"The hazards are not proportional for {listing([labels[j] for j in failing.tolist()])}: the "
            "effect changes with time, and the model gives its average. To allow for that in a term with "
            "few values, move it into strata()."
        ]
