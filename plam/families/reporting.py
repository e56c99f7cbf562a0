"""Reporting: what the summary, the tests and the plots say of a finished fit.

`weights` are the user's row weights, and `scale` is the dispersion that the fit's standard errors use.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from plam._typing import FloatArray, ResponseArray
from plam.families.likelihood import Likelihood

# Gives the label of each term in the model, and its part in the linear predictor.
TermEffects = Callable[[], tuple[Sequence[Any], FloatArray]]


class Labels(NamedTuple):
    """A family's words in the summary and the plots.

    Attributes
    ----------
    effect
        What a term acts on, with braces for the response's name.
    ratio
        What the exponential of a coefficient is called, if the summary is to give it.
    separated
        What the terms separate when the likelihood has no finite maximum.
    """

    explained: str = "Deviance explained"
    loss: str = "deviance"
    residual: str = "Deviance residual"
    predictor: str = "Linear predictor"
    fitted: str = "Fitted value"
    effect: str = "{}"
    ratio: str = ""
    separated: str = ""


class RowResiduals(NamedTuple):
    """How each row differs from its fit.

    Attributes
    ----------
    observed, expected
        The two whose difference is the plain residual.
    standardised
        Residuals of about unit variance.
    partial
        Residuals on the scale of η, to be drawn around an effect.
    scale
        Their size, as statsmodels reports it.
    """

    observed: FloatArray
    expected: FloatArray
    standardised: FloatArray
    partial: FloatArray
    scale: float


class Reporting(Likelihood):
    """Figures, tests and advice."""

    @abstractmethod
    def loglike(self, y: ResponseArray, eta: FloatArray, weights: FloatArray, scale: float = 1.0) -> float:
        """The log-likelihood as statsmodels reports it."""

    def residuals(self, y: ResponseArray, eta: FloatArray, weights: FloatArray, scale: float) -> RowResiduals:
        """By default, deviance residuals are the standardised ones and working residuals the partial ones."""
        mean = self.mean(eta)
        standardised = deviance_residuals(y - mean, self.unit_deviance(y, eta) * weights, scale)
        return RowResiduals(y, mean, standardised, self.quadratic(y, eta, weights).residual, scale)

    @abstractmethod
    def slope(self, eta: FloatArray) -> FloatArray:
        """That of the mean in η."""

    def predictive_variance(self, variance: FloatArray, noise: FloatArray | float) -> FloatArray | None:
        """That of a new observation about an estimate of this `variance`, if it is normal; else None."""
        return None

    def concordance(self, y: ResponseArray, eta: FloatArray, weights: FloatArray) -> float:
        """The share of pairs of rows that η puts in the right order, where that is the usual measure."""
        return np.nan

    def test_df(self, df_resid: float) -> float:
        """The degrees of freedom of t and F tests: infinite where statsmodels uses normal and χ² ones."""
        return np.inf

    @abstractmethod
    def score_pvalue(
        self, pearson: FloatArray, added: FloatArray, leverage: FloatArray, df_resid: int, floor: float
    ) -> float:
        """Test the orthonormal columns `added` against the Pearson residuals of a fit without them."""

    def advice(self, y: ResponseArray, eta: FloatArray, weights: FloatArray, terms: TermEffects) -> list[str]:
        """Signs that another family would suit, or that a term breaks this one's assumptions."""
        return []

    def convergence_warning(self, y: ResponseArray, offset: FloatArray, name: str) -> str | None:
        """Why this response, called `name`, may keep the fit from settling."""
        return None


def deviance_residuals(differences: FloatArray, deviances: FloatArray, scale: float = 1.0) -> FloatArray:
    """The root of each row's scaled deviance, with the sign of its difference from the fit."""
    return np.sign(differences) * np.sqrt(np.maximum(deviances, 0) / max(scale, 1e-150))
