"""The values that a response may take, and what follows from them whatever its distribution."""

from __future__ import annotations

import numpy as np

from plam._typing import FloatArray, ResponseArray
from plam.exceptions import PlamError
from plam.families.class_scores import log_shares
from plam.families.thresholds import Thresholds, log_probabilities
from plam.runtime.wording import quote

# How far inside a bound the response of a separated level is put. Its rows then have no say in other terms.
NEAR_BOUND = 1e-5
# An exposure of e⁵⁰ is no exposure that anyone has measured.
_LARGEST_OFFSET = 50.0
# A prior sd of about 3 on the log scale for each sd of a column: wide of any effect met in practice.
_SEPARATION_RIDGE = 0.1


class Support:
    """By default, a response with a limited range, whose η is a logarithm."""

    def code(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        """The numbers as the family models them, and the label of the event if they are two classes."""
        return y, None

    def check_offset(self, offset: FloatArray, family: str) -> None:
        """Refuse an offset that cannot be on the scale of the link."""
        if (largest := np.abs(offset).max()) > _LARGEST_OFFSET:
            raise PlamError(
                f"offset= reaches a size of {largest:g}, but family={family!r} adds it on a logarithmic "
                "scale. For an exposure, give its logarithm."
            )

    def bounds(self) -> dict[float, str]:
        """The means that need an infinite η, each with the words for a level that has only that response."""
        return {}

    def separation_ridge(self) -> float:
        """The prior precision of an effect per standard deviation that keeps a fit of separable data finite.

        It is zero where the data cannot be separated.
        """
        return _SEPARATION_RIDGE if self.bounds() else 0.0

    def informative_rows(self, y: ResponseArray) -> int:
        """The number of rows that bounds how many coefficients can be estimated."""
        return len(y)

    def predictor_shape(self, y: ResponseArray) -> tuple[int, ...]:
        """That of one row's η."""
        return ()


class Reals(Support):
    """Any numbers, on the scale of η."""

    def check_offset(self, offset: FloatArray, family: str) -> None:
        """Any is possible."""


class Amounts(Support):
    """Numbers from zero up."""

    def code(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        if y.min() < 0:
            raise PlamError(
                f"{subject} has the value {quote(y.min())}, but this family takes none below zero."
            )
        return y, None

    def bounds(self) -> dict[float, str]:
        return {0.0: "only zero counts"}


class PositiveAmounts(Amounts):
    """Numbers above zero."""

    def code(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        if (y <= 0).any():
            raise PlamError(
                f'{subject} has the value {quote(y[y <= 0][0])}, but family="gamma" needs positive numbers. '
                'Model whether it is positive with family="binomial" and its size among those rows, or use '
                "another family."
            )
        return y, None

    def bounds(self) -> dict[float, str]:
        return {}


class Counts(Amounts):
    """Whole numbers from zero up."""

    def code(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        wrong = (y < 0) | (np.abs(y - np.round(y)) > 1e-8)
        if wrong.any():
            raise PlamError(
                f'{subject} has the value {quote(y[wrong][0])}, but family="poisson" needs counts: '
                "0, 1, 2, ... For a rate, model the count with the log exposure as offset=; or use "
                'family="quasipoisson".'
            )
        return y, None

    def informative_rows(self, y: ResponseArray) -> int:
        return _twice_the_uncommon(y)


class Proportions(Support):
    """Two classes, coded 0 and 1, or the share of events among trials."""

    def code(self, y: FloatArray, subject: str, weighted: bool) -> tuple[FloatArray, str | None]:
        distinct = np.unique(y)
        if len(distinct) == 2 and (distinct == np.round(distinct)).all():
            return (y == distinct[1]).astype(float), str(int(distinct[1]))
        if distinct[0] < 0 or distinct[-1] > 1:
            raise PlamError(
                f"{subject} has {len(distinct):,} different values from {distinct[0]:g} to "
                f'{distinct[-1]:g}, but family="binomial" needs two classes, or proportions from 0 to 1 '
                'with the numbers of trials as weights=. For several classes use family="multinomial", '
                'or "ordinal" if they have an order.'
            )
        if not weighted:
            raise PlamError(
                f'{subject} holds proportions. With family="binomial", give the numbers of trials as '
                "weights=."
            )
        return y, None

    def bounds(self) -> dict[float, str]:
        return {0.0: "no events", 1.0: "only events"}

    def informative_rows(self, y: ResponseArray) -> int:
        return _twice_the_uncommon(y)


class Classes(Support):
    """Any number of labels, coded from 0. Every code has rows."""

    def separation_ridge(self) -> float:
        return _SEPARATION_RIDGE

    def informative_rows(self, y: ResponseArray) -> int:
        return _twice_the_uncommon(y)

    def predictor_shape(self, y: ResponseArray) -> tuple[int, ...]:
        return (int(y.max()) if y.ndim == 1 else y.shape[1] - 1,)

    def log_probabilities(
        self, eta: FloatArray, y: FloatArray, known: FloatArray, weights: FloatArray
    ) -> FloatArray:
        """Those of each class at η, for a model that gave the training rows the η that is `known`."""
        return log_shares(eta)


class OrderedClasses(Classes):
    """Labels coded from the lowest up."""

    def predictor_shape(self, y: ResponseArray) -> tuple[int, ...]:
        return ()

    def log_probabilities(
        self, eta: FloatArray, y: FloatArray, known: FloatArray, weights: FloatArray
    ) -> FloatArray:
        return log_probabilities(Thresholds(y, known, weights).values - eta[:, None])


class EventTimes(Support):
    """Times to an event, which may be censored: see `outcomes`."""

    def bounds(self) -> dict[float, str]:
        return {0.0: "no events"}

    def informative_rows(self, y: ResponseArray) -> int:
        return min(len(y), 2 * int(np.count_nonzero(y["event"])))


class MatchedClasses(EventTimes):
    """Cases and controls, as the events and the other rows of strata that have one time."""

    def bounds(self) -> dict[float, str]:
        return {0.0: "no cases", 1.0: "only cases"}


def are_two_classes(proportions: FloatArray) -> bool:
    """Whether each row is an event or not."""
    return bool((np.minimum(proportions, 1 - proportions) <= 2 * NEAR_BOUND).all())


def _twice_the_uncommon(y: FloatArray) -> int:
    """Twice the number of rows that differ from the commonest value, but no more than there are."""
    return min(len(y), 2 * (len(y) - int(np.unique(y, return_counts=True)[1].max())))
