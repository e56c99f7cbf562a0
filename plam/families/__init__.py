"""The response's distribution, and all that depends on it. No other code asks which family it has.

The families are free of statsmodels, whose import takes longer than a small fit, and tested against it.
"""

from plam.families.catalogue import FAMILIES, for_response
from plam.families.family import Family
from plam.families.robust import robust_scale

__all__ = ["FAMILIES", "Family", "for_response", "robust_scale"]
