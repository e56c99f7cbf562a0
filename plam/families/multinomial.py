"""Several classes, for the screen alone: each is taken against the rest."""

from __future__ import annotations

import math

import numpy as np

from plam._typing import FloatArray
from plam.families.binomial import Binomial
from plam.families.family import Family


class Multinomial(Binomial):
    """The response is each row's class, numbered from 0."""

    name = "multinomial"
    statsmodels = ("", "")
    most_classes = math.inf

    def parts(self, y: FloatArray) -> list[tuple[Family, FloatArray]]:
        classes = np.unique(y)
        return [(Binomial(), 1.0 * (y == each)) for each in classes[int(len(classes) == 2) :]]
