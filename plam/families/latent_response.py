"""The latent response: the data as a normal regression would see them.

The screen, the sampler and the stack are built for η plus normal noise. These methods give them a response
and weights of that kind. `weights` are the user's row weights.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from plam._typing import FloatArray, ResponseArray
from plam.families.likelihood import Likelihood


class LatentNormal(NamedTuple):
    """The response as bounds on a normal variable, whose mean is η and whose variance is σ² / `precision`.

    Attributes
    ----------
    lower, upper
        Equal where the variable is observed.
    variance_range
        The least and the greatest σ².
    outlier_rate
        The least probability that an observed value has a gross error added. The residuals may show more.
    is_probit
        The variable decides among classes, so its mean is not quite the logit.
    margins
        Shape (rows, classes), where the variable has several columns and no bounds. The `class_scores` of a
        row's own class then exceeds each other's by at least this. Its own margin is −∞.
    """

    lower: FloatArray
    upper: FloatArray
    precision: FloatArray
    variance_range: tuple[float, float]
    outlier_rate: float = 0.0
    is_probit: bool = False
    margins: FloatArray | None = None


class LatentResponse(Likelihood):
    """Responses and weights that stand in for the data's. Only `latent_normal` has no default."""

    @abstractmethod
    def latent_normal(
        self, y: ResponseArray, eta: FloatArray, null: FloatArray, weights: FloatArray
    ) -> LatentNormal:
        """The likelihood as the posterior samples it, matched at a fit η and that without candidates."""

    def pseudo_residuals(
        self, y: ResponseArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Working weights and residuals that may stand for data: no weight depends on its row's outcome."""
        local = self.quadratic(y, eta, weights)
        return local.weights, local.residual

    def additive_response(self, y: ResponseArray) -> FloatArray | None:
        """The response on a scale where it is η plus noise of one shape, for robust methods; or None."""
        return None

    def held_out_response(
        self, y: ResponseArray, weights: FloatArray, limits: tuple[FloatArray, FloatArray] | None = None
    ) -> ResponseArray:
        """The response as held-out predictions should be scored against it when tuning.

        Where `latent_normal` allows gross errors, those are the values beyond the `limits` on the scale of η.
        """
        return y

    def are_sampling_weights(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> bool:
        """Whether the weights say how many rows each stands for, and not how precise it is."""
        return bool(np.ptp(weights) > 0)

    def selection_weights(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> FloatArray:
        """The weights under which terms are selected, where the unit of the user's would matter."""
        return weights

    def dispersed_weights(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> FloatArray:
        """The row weights under which residuals have one variance, if overdispersion differs by row."""
        return weights

    def relative_variances(
        self, y: ResponseArray, eta: FloatArray, weights: FloatArray, indices: FloatArray
    ) -> FloatArray | None:
        """Each row's variance over what its weight says, if they differ. It may follow one of `indices`."""
        return None


def has_additive_noise(family: LatentResponse, y: ResponseArray) -> bool:
    """Whether y is η plus noise as it stands. The noise may then have any distribution, and outliers."""
    return family.additive_response(y) is y
