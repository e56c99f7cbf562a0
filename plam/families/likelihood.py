"""The likelihood: all that it takes to fit a structure and to compare it with another.

Methods work from the linear predictor η, offset included, where extreme probabilities keep their precision.
`weights` are the user's row weights. A likelihood or a deviance is that of the whole sample.

The first axis of y and of η is the rows, and the rest of their shape is the family's own: y may have named
parts, and η several columns. So a family states its own intercepts, and its curvature need not be diagonal.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from plam._typing import FloatArray, ResponseArray
from plam.families.quadratic import Quadratic


class Dispersion(NamedTuple):
    """What a family makes of Pearson's estimate.

    Attributes
    ----------
    nominal
        The family's own dispersion: the estimate where the scale is free, and otherwise 1.
    for_smoothing
        The one to assume when smoothing, which allows for any excess that these data could show.
    is_exceeded
        Whether the estimate is clearly above `nominal`.
    """

    nominal: float
    for_smoothing: float
    is_exceeded: bool = False


class Likelihood(ABC):
    """A loss for η, and the least-squares problem that approximates it."""

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse link."""

    @abstractmethod
    def intercepts(self, y: ResponseArray, weights: FloatArray, offset: FloatArray) -> FloatArray:
        """Values from which to iterate, one for each intercept. There are none if a shift of η is ignored."""

    def spread(self, y: ResponseArray, weights: FloatArray, offset: FloatArray) -> float:
        """The order of size of the response on the scale of η, against which rounding is judged."""
        return 1.0

    @abstractmethod
    def unit_deviance(self, y: ResponseArray, eta: FloatArray) -> FloatArray:
        """Each row's part in the deviance, unweighted: for residuals and standard errors, not for fitting."""

    def deviance(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> float:
        """The loss of the sample."""
        return float(weights @ self.unit_deviance(y, eta))

    @abstractmethod
    def quadratic(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> Quadratic:
        """The score and the curvature at η."""

    @abstractmethod
    def neg2_profile_loglik(
        self, y: ResponseArray, eta: FloatArray, weights: FloatArray, n: int, floor: float
    ) -> float:
        """−2 log-likelihood up to a constant, with any scale profiled out: what the criteria compare.

        `n` counts the data's rows. A noise variance below `floor` is rounding, and earns nothing.
        """

    @abstractmethod
    def held_out_neg2_loglik(self, errors: FloatArray, n: int) -> FloatArray:
        """−2 log-likelihood, up to a constant, of n rows with each of these mean deviances."""

    def pearson(self, y: ResponseArray, eta: FloatArray, weights: FloatArray, n: int, df: float) -> float:
        """Pearson's estimate of the factor that turns the inverse information into a covariance."""
        local = self.quadratic(y, eta, weights)
        return float(local.weights @ local.residual**2) / max(n - df, 1e-8)

    @abstractmethod
    def dispersion(
        self, y: ResponseArray, weights: FloatArray, pearson: float, df_resid: float
    ) -> Dispersion:
        """The dispersion to use, given its estimate."""
