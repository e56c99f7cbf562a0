"""What a route is asked to do."""

from __future__ import annotations

from dataclasses import dataclass, field

from plam._typing import FloatArray
from plam.design import Design
from plam.families import Family
from plam.posterior.signals import COVERAGE
from plam.screening import Screening

CRITERIA = ("posterior", "ebic", "cv", "bic", "gcv")


@dataclass(frozen=True)
class Tuning:
    """The options of `plam.fit` that concern the second stage."""

    penalty: str
    detect_linear: bool
    criterion: str
    refit: bool
    lambdas: tuple[float, float] | None
    size: int | None = None


@dataclass(frozen=True)
class Options:
    """The checked options of `plam.fit`, as plain data. `screen` is a method's name, or None.

    `prior_weights` has an entry for each candidate, by position, and a mean of 1.
    """

    family: str
    screen: str | None
    keep: int | None
    threshold: float | None
    tuning: Tuning
    random_state: int
    interactions: bool = False
    prior_weights: FloatArray | None = field(default=None, compare=False)
    background: bool = True
    coverage: float = COVERAGE

    @property
    def has_own_cut(self) -> bool:
        """Whether the user has said which columns go on from the screen."""
        return self.screen is None or self.keep is not None or self.threshold is not None

    @property
    def is_confined(self) -> bool:
        """Whether the user has chosen the screen or its cut, so that only its survivors may be selected."""
        return self.has_own_cut or self.screen != "iterative"


@dataclass(frozen=True)
class Task:
    """A design to fit, and how. A `screening` that is given takes the place of the screen."""

    design: Design
    family: Family
    options: Options
    n_jobs: int | None = None
    progress: bool | None = False
    screening: Screening | None = None

    @property
    def tuning(self) -> Tuning:
        return self.options.tuning
