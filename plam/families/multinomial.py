"""Several classes, for the screen alone: `screened_parts` takes each against the rest."""

from plam.families.binomial import Binomial
from plam.families.supports import Classes, Support


class Multinomial(Binomial):
    """The response is each row's class, numbered from 0."""

    name = "multinomial"
    support: Support = Classes()
