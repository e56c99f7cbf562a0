"""Check the options of `screen` and `fit`, before any work is done."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from plam.exceptions import PlamError
from plam.families import Family
from plam.families.catalogue import OFFERED, from_statsmodels
from plam.families.supports import Classes, OrderedClasses
from plam.penalised.penalties import PENALTIES
from plam.posterior.signals import COVERAGE
from plam.runtime.threads import checked_n_jobs
from plam.selection.settings import CRITERIA, Tuning


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is among `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    near = difflib.get_close_matches(str(value).lower(), list(choices), 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise PlamError(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}.{hint}")


def whole_number(name: str, value: Any, least: int) -> int:
    """`value`, if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise PlamError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


def family_name(family: Any) -> str:
    """The name of a family given by name or as a statsmodels object."""
    if not type(family).__module__.startswith("statsmodels"):
        return one_of("family", family, OFFERED)
    return from_statsmodels(family).name


def check_cut(keep: Any, threshold: Any) -> tuple[int | None, float | None]:
    """Where the ranking is cut."""
    if keep is not None and threshold is not None:
        raise PlamError("keep= and threshold= both say where to cut the ranking. Give one of them.")
    if threshold is not None:
        return None, _amount("threshold", threshold)
    return None if keep is None else whole_number("keep", keep, 1), None


def check_running(n_jobs: Any, progress: Any) -> None:
    """The options that change how the work is run, and never its result."""
    checked_n_jobs(n_jobs)
    if progress is not None:
        switch("progress", progress)


def check_tuning(
    penalty: Any, detect_linear: Any, criterion: Any, refit: Any, lambdas: Any, size: Any
) -> Tuning:
    """The options of the second stage."""
    is_penalised = not switch("refit", refit) or lambdas is not None
    if criterion is None:
        criterion = "ebic" if is_penalised else "posterior"
    tuning = Tuning(
        one_of("penalty", penalty, PENALTIES),
        switch("detect_linear", detect_linear),
        one_of("criterion", criterion, CRITERIA),
        switch("refit", refit),
        None if lambdas is None else _pair(lambdas),
        None if size is None else whole_number("size", size, 1),
    )
    if tuning.lambdas is not None and tuning.lambdas[1] and not tuning.detect_linear:
        raise PlamError(
            f"lambdas={lambdas!r} penalises curvature, which detect_linear=False switches off. Give 0 as λ2."
        )
    if tuning.lambdas is not None and tuning.criterion in ("bic", "gcv"):
        raise PlamError(f"lambdas= fixes what criterion={criterion!r} would choose. Give one of them.")
    if is_penalised and tuning.criterion == "posterior":
        raise PlamError(
            "criterion='posterior' chooses the structure itself and refits it, so it cannot go with "
            "refit=False or lambdas=. Leave out one or the other."
        )
    if tuning.size is not None and tuning.criterion != "posterior":
        raise PlamError(
            "size= asks for the panel that comes nearest to the posterior's predictions, so it cannot go "
            "with another criterion=, refit=False or lambdas=. Leave out one or the other."
        )
    return tuning


def check_posterior(tuning: Tuning, prior_weights: Any, background: Any, coverage: Any) -> tuple[bool, float]:
    """`background` and `coverage`. They and `prior_weights` mean something only to the posterior."""
    background = switch("background", background)
    if isinstance(coverage, bool) or not isinstance(coverage, numbers.Real) or not 0 < float(coverage) < 1:
        raise PlamError(f"coverage={coverage!r} must be a probability between 0 and 1, such as 0.95.")
    given = {
        "prior_weights": prior_weights is not None,
        "background": not background,
        "coverage": coverage != COVERAGE,
    }
    for name, is_given in given.items():
        if is_given and tuning.criterion != "posterior":
            raise PlamError(
                f"{name}= is an option of the posterior, so it cannot go with another criterion=, "
                "refit=False or lambdas=. Leave out one or the other."
            )
    return background, float(coverage)


def check_for_classes(family: Family, tuning: Tuning, offset: Any, groups: Any) -> None:
    """Refuse what a fit of several classes cannot do."""
    if not isinstance(family.support, Classes):
        return
    if groups is not None:
        raise PlamError(
            f"groups= cannot go with family={family.name!r}. Fit one row for each group, or two classes at "
            'a time with family="binomial". Adjust for a few groups as an ordinary term, C(name).'
        )
    if isinstance(family.support, OrderedClasses):
        return
    if offset is not None:
        raise PlamError(
            f"offset= would be added to the score of every class, and so cancels under "
            f"family={family.name!r}. Write the column as an ordinary term."
        )
    if tuning.criterion == "cv":
        raise PlamError(
            f"criterion='cv' cannot go with family={family.name!r}. Leave it out, and for the best "
            "prediction use predict(average=True)."
        )


def _pair(lambdas: Any) -> tuple[float, float]:
    try:
        first, second = lambdas
    except (TypeError, ValueError):
        raise PlamError(f"lambdas={lambdas!r} must be a pair (λ1, λ2), such as (0.01, 0.001).") from None
    return _amount("lambdas[0]", first), _amount("lambdas[1]", second)


def _amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise PlamError(f"{name}={value!r} must be a finite number, zero or more.")
    return float(value)


def switch(name: str, value: Any) -> bool:
    """`value`, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise PlamError(f"{name}={value!r} must be True or False.")
    return bool(value)
