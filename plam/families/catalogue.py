"""The families by name, and which of them fits what a user has given."""

from __future__ import annotations

from typing import Any

import numpy as np

from plam._typing import FloatArray, ResponseArray
from plam.exceptions import DataWarning, PlamError, warn
from plam.families.binomial import Binomial
from plam.families.conditional_binomial import ConditionalBinomial
from plam.families.cox import Cox
from plam.families.family import Family
from plam.families.gamma import Gamma
from plam.families.gaussian import Gaussian
from plam.families.huber import THRESHOLD, Huber
from plam.families.multinomial import Multinomial
from plam.families.ordinal import Ordinal
from plam.families.poisson import Poisson
from plam.families.quasipoisson import QuasiPoisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Huber(),
        Binomial(),
        Poisson(),
        QuasiPoisson(),
        Gamma(),
        Cox(),
        Multinomial(),
        Ordinal(),
    )
}

# The names that family= takes. The formula leads to the other.
OFFERED = tuple(FAMILIES)
FAMILIES[ConditionalBinomial.name] = ConditionalBinomial()

# The class and the link of each statsmodels object that means one of the families.
_STATSMODELS = {
    ("Gaussian", "identity"): "gaussian",
    ("HuberT", "nonetype"): "huber",
    ("Binomial", "logit"): "binomial",
    ("Poisson", "log"): "poisson",
    ("Gamma", "log"): "gamma",
}


def from_statsmodels(given: Any) -> Family:
    """The family that a statsmodels family or norm means."""
    name = _STATSMODELS.get((type(given).__name__, type(getattr(given, "link", None)).__name__.lower()))
    if name is None or (name == "huber" and given.t != THRESHOLD):
        supported = ", ".join(f"{kind}()" for kind, _ in _STATSMODELS)
        raise PlamError(
            f"family={type(given).__name__} is not supported with these settings. Use {supported} "
            "with their default link or threshold, but Gamma with the log link; or give the family's name."
        )
    return FAMILIES[name]


def for_response(family: Family, is_survival: bool, has_strata: bool) -> Family:
    """The family as given; or Cox's for a time to an event, or the conditional one for matched sets."""
    if is_survival and not isinstance(family, Gaussian | Cox):
        raise PlamError(
            f"A time to an event takes Cox's model, not family={family.name!r}. Leave family= out."
        )
    if isinstance(family, Cox) and not is_survival:
        raise PlamError(
            f"family={family.name!r} needs a time and an event. Write Surv(time, event) ~ ..., or give y as "
            "those two columns."
        )
    if has_strata and isinstance(family, Binomial):
        return FAMILIES[ConditionalBinomial.name]
    return FAMILIES["cox"] if is_survival else family


def for_any_numbers(family: Family, y: FloatArray) -> Family:
    """The family itself or, if it cannot take these numbers, a quasi-likelihood with its link."""
    if family.name == "gamma" and y.min() == 0:
        warn('y has zeros, which family="gamma" cannot take, so "quasipoisson" is used.', DataWarning)
        return FAMILIES["quasipoisson"]
    return FAMILIES["quasipoisson"] if family.name == "poisson" and (y != np.round(y)).any() else family


def screened_parts(family: Family, y: ResponseArray) -> list[tuple[Family, ResponseArray]]:
    """The responses that the screen takes, each with its family: y itself, or each class against the rest."""
    if not isinstance(family, Multinomial):
        return [(family, y)]
    classes = np.unique(y)
    return [(FAMILIES["binomial"], 1.0 * (y == each)) for each in classes[int(len(classes) == 2) :]]
