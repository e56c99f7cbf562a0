"""What the rest of plam asks of a family.

Methods work from the linear predictor η, offset included, where extreme probabilities keep their precision.
`prior` is always the user's row weights. A likelihood or a deviance is that of the whole sample.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from plam._typing import FloatArray
from plam.exceptions import PlamError

# How far inside a bound the response of a separated level is put. Its rows then have no say in other terms.
NEAR_BOUND = 1e-5
# An exposure of e⁵⁰ is no exposure that anyone has measured.
_LARGEST_OFFSET = 50.0


class Labels(NamedTuple):
    """A family's words in the summary and the plots.

    Attributes
    ----------
    effect
        What a term acts on, with braces for the response's name.
    ratio
        What the exponential of a coefficient is called, if the summary is to give it.
    """

    explained: str = "Deviance explained"
    loss: str = "deviance"
    residual: str = "Deviance residual"
    predictor: str = "Linear predictor"
    fitted: str = "Fitted value"
    effect: str = "{}"
    ratio: str = ""


class LatentNormal(NamedTuple):
    """The response as bounds on a normal variable, whose mean is η and whose variance is σ² / `precision`.

    Attributes
    ----------
    lower, upper
        Equal where the variable is observed.
    variance_range
        The least and the greatest σ².
    outlier_rate
        The prior probability that an observed value has a gross error added.
    upward_share
        The probability that a gross error is positive.
    is_probit
        The variable decides between two classes by its sign, so its mean is not quite the logit.
    """

    lower: FloatArray
    upper: FloatArray
    precision: FloatArray
    variance_range: tuple[float, float]
    outlier_rate: float = 0.0
    upward_share: float = 0.5
    is_probit: bool = False


class Whitened(NamedTuple):
    """The least-squares problem with unit weights that approximates a fit.

    For columns Z, R = `root(Z)` has the information RᵀR and the score Rᵀ `residual`.
    """

    root: Callable[[FloatArray], FloatArray]
    residual: FloatArray


class Family(ABC):
    """A distribution for the response, with its link.

    Attributes
    ----------
    statsmodels
        The class and the link of the statsmodels object that means the same.
    most_classes
        How many labels the response may have.
    takes_times
        The response is a time to an event, and `mean` is not a prediction of it.
    needs_positive_response, has_log_scale
        Whether a negative response is refused, and whether η is a logarithm.
    is_least_squares
        One weighted least-squares step is the exact fit, so cross-products can be kept and rows compressed.
    has_independent_rows
        The likelihood is a sum over rows, so the `working` weights are the whole of its curvature.
    has_intercept
        If not, the likelihood ignores a constant in η, and the intercept stays at zero.
    halves_steps
        A reweighted step can overshoot, and is halved until the deviance falls.
    slow_tolerance
        A reweighting that runs out of steps has still converged if η moves less than this, in noise sd.
    separation_ridge
        Prior precision of an effect per standard deviation while structures are compared. It keeps the
        fit of separable data finite.
    separable
        What the terms separate when the likelihood has no finite maximum.
    has_free_shape
        The noise may have any distribution, so a term must also hold on the ranks of the residuals.
    has_centred_residuals
        Whether `standardised_residuals` average zero along the fit when the model is true.
    has_prediction_intervals
        Whether a new observation is normal about its mean.
    """

    name: str
    statsmodels: tuple[str, str]
    labels = Labels()
    most_classes: float = 0
    takes_times = False
    needs_positive_response = False
    has_log_scale = False
    is_least_squares = False
    has_independent_rows = True
    has_intercept = True
    halves_steps = False
    slow_tolerance = 0.0
    separation_ridge = 0.0
    separable = ""
    has_free_shape = False
    has_centred_residuals = False
    has_prediction_intervals = False

    # Input

    def matches(self, other: Any) -> bool:
        """Whether `other`, a statsmodels family or norm, is this family."""
        return (type(other).__name__, type(getattr(other, "link", None)).__name__.lower()) == self.statsmodels

    def code_response(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        """The response as the family models it, and the label of the event if it has two classes."""
        return y, None

    def for_any_numbers(self, y: FloatArray) -> Family:
        """The family itself or, if it cannot take these numbers, a quasi-likelihood with its link."""
        return self

    def check_offset(self, offset: FloatArray) -> None:
        """Refuse an offset that cannot be on the scale of the link."""
        if self.has_log_scale and (largest := np.abs(offset).max()) > _LARGEST_OFFSET:
            raise PlamError(
                f"offset= reaches a size of {largest:g}, but family={self.name!r} adds it on a logarithmic "
                "scale. For an exposure, give its logarithm."
            )

    def parts(self, y: FloatArray) -> list[tuple[Family, FloatArray]]:
        """The responses that are screened in this one's place, each with its family."""
        return [(self, y)]

    def event_rate(self, y: FloatArray) -> float:
        """The mean number of events in a row, for a family that counts them."""
        return float(np.mean(y))

    def has_two_classes(self, y: FloatArray) -> bool:
        """Whether each row is an event or not."""
        return False

    def selection_weights(self, y: FloatArray, prior: FloatArray) -> FloatArray:
        """The weights under which terms are selected, where the unit of the user's would matter."""
        return prior

    def bounds(self) -> dict[float, str]:
        """The means that need an infinite η, each with the words for a level that has only that response."""
        return {}

    # Likelihood

    @abstractmethod
    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse link."""

    @abstractmethod
    def variance(self, eta: FloatArray) -> FloatArray:
        """The variance function."""

    def slope(self, eta: FloatArray) -> FloatArray:
        """That of the mean in η, which under a canonical link is the variance function."""
        return self.variance(eta)

    def observed_and_expected(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The two whose difference is the residual."""
        return y, self.mean(eta)

    @abstractmethod
    def unit_deviance(self, y: FloatArray, eta: FloatArray) -> FloatArray:
        """Each row's part in the deviance, unweighted: for residuals and standard errors, not for fitting."""

    def deviance(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> float:
        """The loss of the sample."""
        return float(prior @ self.unit_deviance(y, eta))

    @abstractmethod
    def loglike(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float = 1.0) -> float:
        """The log-likelihood as statsmodels reports it, for a fit whose `covariance_scale` is `scale`."""

    @abstractmethod
    def neg2_profile_loglik(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, floor: float
    ) -> float:
        """−2 log-likelihood up to a constant, with any scale profiled out: what the criteria compare.

        `n` counts the data's rows. A noise variance below `floor` is rounding, and earns nothing.
        """

    def spread(self, y: FloatArray, offset: FloatArray, prior: FloatArray) -> float:
        """The order of size of the response on the scale of η, against which rounding is judged."""
        return 1.0

    # Reweighted least squares

    @abstractmethod
    def start(self, y: FloatArray, prior: FloatArray, offset: FloatArray) -> float:
        """An intercept from which to iterate."""

    @abstractmethod
    def working(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Weights and residuals of the least-squares problem that approximates the fit at η."""

    def information(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        """Each row's weight in the expected information."""
        return prior * self.variance(eta)

    def whitened(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> Whitened:
        """The score and the information at η."""
        root, (weights, residual) = np.sqrt(self.information(y, eta, prior)), self.working(y, eta, prior)
        return Whitened(partial(np.multiply, root[:, None]), weights * residual / root)

    def row_scores(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, columns: FloatArray
    ) -> FloatArray:
        """Each row's part in the score of each of these columns."""
        return np.multiply(*self.working(y, eta, prior))[:, None] * columns

    def pseudo_residuals(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """`working`, in a form that may stand for data: no weight depends on its row's own outcome."""
        return self.working(y, eta, prior)

    def dispersed_weights(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        """The row weights under which residuals have one variance, if overdispersion differs by row."""
        return prior

    @abstractmethod
    def working_variance(self, score: FloatArray, prior: FloatArray, n: int, floor: float) -> float:
        """The variance beside which a step in η is small or large, given the weighted working residuals."""

    @abstractmethod
    def predicted_change(self, squares: FloatArray, noise: float, n: int) -> FloatArray:
        """The change in `neg2_profile_loglik` that goes with a change in the working sum of squares."""

    def limited_step(self, step: FloatArray) -> FloatArray:
        """A change in η, cut short where the working response would mislead."""
        return step

    # Screening and selection

    def for_screening(self, y: FloatArray) -> tuple[Family, FloatArray]:
        """The family and the response by which the iterative screen fits what it has found."""
        return self, y

    def screening_residuals(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The weights and residuals against which the iterative screen scores the columns."""
        return self.pseudo_residuals(y, eta, prior)

    def for_searching(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> tuple[Family, FloatArray]:
        """The family and the response among which the iterative screen searches, given a fit η."""
        return self, y

    def relative_variances(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, indices: FloatArray
    ) -> FloatArray | None:
        """Each row's variance over what its weight says, if they differ. It may follow one of `indices`."""
        return None

    def held_out_response(self, y: FloatArray, prior: FloatArray) -> FloatArray:
        """The response as held-out predictions should be scored against it when tuning."""
        return y

    @abstractmethod
    def held_out_neg2_loglik(self, errors: FloatArray, n: int) -> FloatArray:
        """−2 log-likelihood, up to a constant, of n rows with each of these mean deviances."""

    @abstractmethod
    def latent_normal(
        self, y: FloatArray, eta: FloatArray, null: FloatArray, prior: FloatArray
    ) -> LatentNormal:
        """The likelihood as the posterior samples it, matched at a fit η and that without candidates."""

    def winsorised(self, y: FloatArray, eta: FloatArray, limit: FloatArray) -> FloatArray:
        """The response without the gross errors that `latent_normal` allows: those over `limit` from η."""
        return y

    # Inference

    def dispersion(self, y: FloatArray, eta: FloatArray, prior: FloatArray, n: int, df: float) -> float:
        """Pearson's estimate of the factor that turns the inverse information into a covariance."""
        return float(prior @ ((y - self.mean(eta)) ** 2 / self.variance(eta))) / max(n - df, 1e-8)

    def is_overdispersed(self, y: FloatArray, prior: FloatArray, dispersion: float, df_resid: float) -> bool:
        """Whether the estimated dispersion is clearly above the family's own."""
        return False

    @abstractmethod
    def covariance_scale(self, dispersion: float, overdispersed: bool) -> float:
        """The dispersion that standard errors use, given its estimate."""

    @abstractmethod
    def smoothing_scale(self, dispersion: float, y: FloatArray, prior: FloatArray) -> float:
        """The dispersion to assume when smoothing, given its estimate."""

    def reported_scale(self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float) -> float:
        """statsmodels' `scale`, for a fit whose `covariance_scale` is `scale`."""
        return scale

    def test_df(self, df_resid: float) -> float:
        """The degrees of freedom of t and F tests: infinite where statsmodels uses normal and χ² ones."""
        return np.inf

    def for_testing(self) -> list[Family]:
        """The families under each of which a term must pass a split test."""
        return [self]

    @abstractmethod
    def score_pvalue(
        self, pearson: FloatArray, added: FloatArray, leverage: FloatArray, df_resid: int, floor: float
    ) -> float:
        """Test the orthonormal columns `added` against the Pearson residuals of a fit without them."""

    @abstractmethod
    def informative_rows(self, y: FloatArray) -> int:
        """The number of rows that bounds how many coefficients can be estimated."""

    def concordance(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> float:
        """The share of pairs of rows that η puts in the right order, where that is the usual measure."""
        return np.nan

    def standardised_residuals(
        self, y: FloatArray, eta: FloatArray, prior: FloatArray, scale: float
    ) -> FloatArray:
        """Residuals of about unit variance, for a fit whose `covariance_scale` is `scale`."""
        sizes = np.sqrt(np.maximum(self.unit_deviance(y, eta), 0) * prior / max(scale, 1e-150))
        return np.sign(np.subtract(*self.observed_and_expected(y, eta, prior))) * sizes

    def partial_residuals(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> FloatArray:
        """Residuals on the scale of η, to be drawn around an effect."""
        return self.working(y, eta, prior)[1]

    # What the user is told

    def convergence_warning(self, y: FloatArray, offset: FloatArray, name: str) -> str | None:
        """Why this response, called `name`, may keep the fit from settling."""
        return None

    def advice(self, y: FloatArray, eta: FloatArray, prior: FloatArray) -> list[str]:
        """Signs that another family would suit."""
        return []

    def advice_on_terms(
        self,
        y: FloatArray,
        eta: FloatArray,
        prior: FloatArray,
        terms: Callable[[], tuple[Sequence[Any], FloatArray]],
    ) -> list[str]:
        """Signs that a term breaks the family's assumptions. `terms()` gives their labels and effects."""
        return []
