"""Several classes without an order: multinomial logistic regression, on the `class_scores`.

The response is each row's class, numbered from 0, or a row of shares. η has a column less than there are
classes. A `Problem` lays those out row after row and repeats each weight, and the methods take either form.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp, xlogy

from plam._typing import FloatArray
from plam.families.class_scores import LOGISTIC_SD, corners, from_class_scores, log_shares
from plam.families.exponential import LARGEST_LOGIT
from plam.families.latent_response import LatentNormal
from plam.families.quadratic import LONGEST_STEP, Quadratic
from plam.families.reporting import RowResiduals
from plam.families.several_classes import SeveralClasses
from plam.families.supports import Classes, Support


@dataclass(frozen=True, kw_only=True)
class _OverClasses(Quadratic):
    """A row's predictors are correlated. Each has their mean information for its working weight."""

    shares: FloatArray
    probabilities: FloatArray
    row_weights: FloatArray

    @property
    def mixing(self) -> Callable[[FloatArray], FloatArray]:
        return self._whitened

    @property
    def _roots(self) -> FloatArray:
        """Shape (rows, classes, predictors): a root of each row's information."""
        p, ends = self.probabilities, corners(self.probabilities.shape[1])
        return np.sqrt(self.row_weights[:, None] * p)[:, :, None] * (ends - (p @ ends)[:, None])

    def _whitened(self, columns: FloatArray) -> FloatArray:
        n, count = self.probabilities.shape
        return (self._roots @ columns.reshape(n, count - 1, -1)).reshape(n * count, -1)

    def whitened_residual(self) -> FloatArray:
        p = self.probabilities
        return (np.sqrt(self.row_weights[:, None] / p) * (self.shares - p)).ravel()

    def left_out(self, columns: FloatArray, unscaled: FloatArray) -> tuple[FloatArray, FloatArray]:
        roots, (n, count) = self._roots, self.probabilities.shape
        own, solved = (each.reshape(n, count - 1, -1) for each in (columns, columns @ unscaled))
        reach = own @ solved.transpose(0, 2, 1)
        hat = reach @ roots.transpose(0, 2, 1) @ roots
        # A row that alone decides a direction of its own fit takes the longest step there.
        kept = (1 + 1e-8) * np.eye(count - 1) - hat
        steps = np.linalg.solve(kept, reach @ self.score.reshape(n, -1, 1))[:, :, 0]
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / self.longest_step, 1.0)
        leverage = np.minimum(np.trace(hat, axis1=1, axis2=2) / (count - 1), 1.0)
        return np.repeat(leverage, count - 1), steps.ravel()


class Multinomial(SeveralClasses):
    """Every term has an effect on each class, and those add up to zero."""

    name = "multinomial"
    labels = SeveralClasses.labels._replace(effect="class score")
    support: Support = Classes()

    def mean(self, eta: FloatArray) -> FloatArray:
        """Shape (rows, classes), for η of shape (rows, predictors)."""
        return np.exp(np.maximum(log_shares(eta), -LARGEST_LOGIT))

    def slope(self, eta: FloatArray) -> FloatArray:
        """That of each probability in its own score."""
        return (p := self.mean(eta)) * (1 - p)

    def intercepts(self, y: FloatArray, weights: FloatArray, offset: FloatArray) -> FloatArray:
        shares = _shares(y, self.support.predictor_shape(y)[0] + 1)
        return from_class_scores(np.log(_by_row(y, weights)[:, 0] @ shares))

    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        logs = log_shares(_by_row(y, eta))
        shares = _shares(y, logs.shape[1])
        return 2 * np.sum((xlogy(y, y) if y is shares else 0.0) - shares * logs, axis=1)

    def deviance(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        return super().deviance(y, eta, _by_row(y, weights)[:, 0])

    def quadratic(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> Quadratic:
        p, weights = self.mean(_by_row(y, eta)), _by_row(y, weights)[:, 0]
        count = p.shape[1]
        shares, variances = _shares(y, count), np.sum(p * (1 - p), axis=1) / (2 * (count - 1))
        information = np.repeat(weights * variances, count - 1)
        return _OverClasses(
            information,
            ((shares - p) @ corners(count) / variances[:, None]).ravel(),
            information,
            known_scale=1.0,
            longest_step=LONGEST_STEP,
            shares=shares,
            probabilities=p,
            row_weights=weights,
        )

    def _design_effect(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        return super()._design_effect(y, eta, np.repeat(weights, eta.size // len(weights)))

    def held_out_response(
        self, y: FloatArray, weights: FloatArray, limits: tuple[FloatArray, FloatArray] | None = None
    ) -> FloatArray:
        """A sample without errors does not earn certainty: by Laplace's rule, one row in n + 2 is wrong.

        Platt's targets for two classes allow an error in each, which for many would blur every prediction.
        """
        shares = _shares(y, count := self.support.predictor_shape(y)[0] + 1)
        doubt = 1 / (_by_row(y, weights)[:, 0].sum() + 2)
        return shares * (1 - doubt) + (1 - shares) * doubt / (count - 1)

    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, weights: FloatArray
    ) -> LatentNormal:
        """The multinomial probit: a row's class is that whose score is highest once noise is added.

        A weight is a power of the row's probability. So the row's lead over the other classes is moved and
        stretched, until at η it has that power's probit and the slope of that.
        """
        scores, weights = log_shares(_by_row(y, eta)), _by_row(y, weights)[:, :1]
        is_own, unbounded = _shares(y, scores.shape[1]) > 0, np.full(len(y), np.inf)
        own = scores[is_own][:, None].clip(-LARGEST_LOGIT, -np.exp(-LARGEST_LOGIT))
        plain, powered = ndtri_exp(own), ndtri_exp(weights * own)
        stretch = weights * np.exp((weights - 1) * own + (powered**2 - plain**2) / 2)
        moved = scores + is_own * LOGISTIC_SD * (powered - plain)
        shifts = np.where(weights == 1, 0.0, moved / stretch - scores)
        margins = np.where(is_own, -np.inf, shifts - shifts[is_own][:, None])
        precision = (stretch[:, 0] / LOGISTIC_SD) ** 2
        return LatentNormal(-unbounded, unbounded, precision, (1.0, 1.0), is_probit=True, margins=margins)

    def residuals(self, y: FloatArray, eta: FloatArray, weights: FloatArray, scale: float) -> RowResiduals:
        """Each row's own class is observed, and its probability expected."""
        deviances = self.unit_deviance(y, eta)
        own = np.exp(-deviances / 2)
        return RowResiduals(np.ones(len(y)), own, np.sqrt(deviances * weights), 1 - own, scale)


def _by_row(y: FloatArray, values: FloatArray) -> FloatArray:
    return values.reshape(len(y), -1)


def _shares(y: FloatArray, count: int) -> FloatArray:
    return y if y.ndim == 2 else np.eye(count)[y.astype(np.intp)]
