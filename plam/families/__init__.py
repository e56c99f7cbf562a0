"""The response's distribution, and all that depends on it. No other code asks which family it has.

The families are free of statsmodels, whose import takes longer than a small fit, and tested against it.
"""

from plam.families.binomial import Binomial
from plam.families.family import Family
from plam.families.gaussian import Gaussian
from plam.families.huber import Huber
from plam.families.poisson import Poisson
from plam.families.robust import robust_scale

FAMILIES: dict[str, Family] = {family.name: family for family in (Gaussian(), Huber(), Binomial(), Poisson())}

__all__ = ["FAMILIES", "Family", "robust_scale"]
