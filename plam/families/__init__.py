"""The response's distribution, and all that depends on it. No other code asks which family it has.

The families are free of statsmodels, whose import takes longer than a small fit, and tested against it.
"""

from plam.exceptions import PlamError
from plam.families.binomial import Binomial
from plam.families.cox import Cox
from plam.families.family import Family
from plam.families.gamma import Gamma
from plam.families.gaussian import Gaussian
from plam.families.huber import Huber
from plam.families.multinomial import Multinomial
from plam.families.poisson import Poisson
from plam.families.quasipoisson import QuasiPoisson
from plam.families.robust import robust_scale

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Huber(), Binomial(), Poisson(), QuasiPoisson(), Gamma(), Cox(), Multinomial())
}

__all__ = ["FAMILIES", "Family", "for_response", "robust_scale"]


def for_response(family: Family, is_survival: bool) -> Family:
    """The family as given, unless the response is a time to an event and the family is the default."""
    if is_survival and not isinstance(family, Gaussian | Cox):
        raise PlamError(
            f"A time to an event takes Cox's model, not family={family.name!r}. Leave family= out."
        )
    if family.takes_times and not is_survival:
        raise PlamError(
            f"family={family.name!r} needs a time and an event. Write Surv(time, event) ~ ..., or give y as "
            "those two columns."
        )
    return Cox() if is_survival else family
