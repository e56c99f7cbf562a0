"""Ordered classes: the proportional-odds model of McCullagh (1980).

The response is each row's class, numbered from the lowest. The `Thresholds` take the intercept's place.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from plam._typing import FloatArray
from plam.families.binomial import Binomial
from plam.families.class_scores import LOGISTIC_SD
from plam.families.latent_response import LatentNormal
from plam.families.quadratic import Quadratic, TiedQuadratic
from plam.families.reporting import RowResiduals, TermEffects, deviance_residuals
from plam.families.several_classes import SeveralClasses
from plam.families.supports import OrderedClasses, Support
from plam.families.thresholds import Thresholds, log_probabilities
from plam.runtime.linalg import chi_squared
from plam.runtime.wording import listing

# The thresholds are those of the first fit. Other terms may explain up to nine tenths of what that leaves.
_LEAST_VARIANCE = 0.1
# The odds are plainly not proportional at this level over all terms. A threshold has a say if it has so many
# rows on either side.
_PROPORTIONAL_ALPHA, _ROWS_A_SIDE = 0.005, 20


class Ordinal(SeveralClasses):
    """One η moves the odds of being above every threshold by the same factor."""

    name = "ordinal"
    labels = SeveralClasses.labels._replace(effect="log odds of {}", ratio="Odds ratio")
    support: Support = OrderedClasses()

    def mean(self, eta: FloatArray) -> FloatArray:
        """That of the logistic variable which the thresholds cut into classes."""
        return eta

    def slope(self, eta: FloatArray) -> FloatArray:
        return np.ones_like(eta)

    def intercepts(self, y: FloatArray, weights: FloatArray, offset: FloatArray) -> FloatArray:
        return np.empty(0)

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        return -2 * Thresholds(y, eta, np.ones(len(y))).logs

    def deviance(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        return -2 * float(weights @ Thresholds(y, eta, weights).logs)

    def quadratic(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> Quadratic:
        at = Thresholds(y, eta, weights)
        return TiedQuadratic.of(at, weights * at.curvatures, at.residuals / at.curvatures)

    def pseudo_residuals(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Under the expected information, which is (1 − Σp³) / 3 (Whitehead 1993)."""
        thresholds = Thresholds(y, eta, weights)
        cubes = np.exp(3 * log_probabilities(thresholds.values - eta[:, None])).sum(axis=1)
        variances = np.maximum((1 - cubes) / 3, 1e-15)
        return weights * variances, thresholds.residuals / variances

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, weights: FloatArray
    ) -> LatentNormal:
        """The ordered probit, with the thresholds at η.

        Under weights an end class is the probit that two classes would have, and any other its working value.
        """
        at = Thresholds(y, eta, weights)
        if (weights == 1).all():
            variances = (_LEAST_VARIANCE if len(at.values) > 1 else 1.0, 1.0)
            precision = weights / LOGISTIC_SD**2
            return LatentNormal(eta + at.lower, eta + at.upper, precision, variances, is_probit=True)
        is_top, is_end = y == y.max(), (y == 0) | (y == y.max())
        cuts = eta + np.where(is_top, at.lower, at.upper)
        ends = Binomial().latent_normal(1.0 * is_top, eta - cuts, null - cuts, weights)
        working = eta + at.residuals / at.curvatures
        lower, upper = (np.where(is_end, cuts + bound, working) for bound in (ends.lower, ends.upper))
        precision = np.where(is_end, ends.precision, weights * at.curvatures)
        return LatentNormal(lower, upper, precision, (1.0, 1.0), is_probit=True)

    def residuals(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float) -> RowResiduals:
        """The plain ones are Li and Shepherd's (2012): the chance of a lower class less that of a higher."""
        at = Thresholds(y, eta, weights)
        standardised = deviance_residuals(at.residuals, -2 * weights * at.logs, scale)
        return RowResiduals(at.residuals, np.zeros(len(y)), standardised, at.residuals / at.curvatures, scale)

    def advice(self, y: FloatArray, eta: FloatArray, weights: FloatArray, terms: TermEffects) -> list[str]:
        """The score test of each effect having its own size at each threshold (Peterson and Harrell 1990)."""
        notes, (labels, effects) = super().advice(y, eta, weights, terms), terms()
        counts = np.ones(len(y)) if self.are_sampling_weights(y, eta, weights) else weights / weights.min()
        below = np.cumsum(np.bincount(y.astype(np.intp), counts))[:-1]
        tested = np.flatnonzero(np.minimum(below, counts.sum() - below) >= _ROWS_A_SIDE)[1:]
        if not (len(tested) and len(labels)):
            return notes
        at, effects = Thresholds(y, eta, weights), effects - effects.mean(axis=0)
        scores, root = at.row_scores / np.sqrt(counts)[:, None], np.sqrt(counts)
        known, failing = np.hstack((scores, scores.sum(axis=1, keepdims=True) * effects)), []
        for label, effect in zip(labels, effects.T, strict=True):
            added = scores[:, tested] * effect[:, None]
            added -= known @ np.linalg.lstsq(known, added, rcond=None)[0]
            statistic = chi_squared(root @ added, added.T @ added)
            failing += [label] * bool(chdtrc(len(tested), statistic) * len(labels) < _PROPORTIONAL_ALPHA)
        if failing:
            notes.append(
                f"The odds are not proportional for {listing(failing)}: the effect differs from one "
                'threshold to the next, and the model gives its average. family="multinomial" gives each '
                "class its own."
            )
        return notes
