"""Odds and hazard ratios, each for a step of its column that means something."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from plam._typing import FloatArray
from plam.results.attributes import FitAttributes
from plam.results.fitted_terms import THRESHOLD
from plam.results.text import number

# One unit is the step for a column whose standard deviation lies between these. Above, as for age in years,
# its ratio is too near 1 to read. Below, as for most proportions, it would reach far beyond the data.
_LEAST_SD, _GREATEST_SD = 0.2, 10.0


def ratio_rows(results: FitAttributes, alpha: float) -> list[list[Any]]:
    """The name, the ratio and its 1 − `alpha` interval, as text, for each slope and level but the proxies'.

    A name such as "age, per 10" gives the step wherever it is not one unit.
    """
    record, parametric = results._record, results._parametric
    terms = {term.position: term for term in results._terms}
    ends, rows = np.column_stack((results.params, results.conf_int(alpha))), []
    has_intercept = int(record.has_intercept)
    for place, position in list(enumerate(parametric.positions.tolist()))[has_intercept:]:
        if position in record.model.proxies or position == THRESHOLD:
            continue
        if parametric.is_level[place]:
            step = 1.0
        elif position < 0:
            step = useful_step(record.rows.fixed[:, place + 1 - has_intercept])
        else:
            step = useful_step(terms[position].columns(record.rows)[:, 0] / terms[position].unit_slope)
        name = parametric.names[place]
        with np.errstate(over="ignore"):
            ratios = np.exp(step * ends[place])
        rows.append([name if step == 1 else f"{name}, per {step:,.10g}", *map(number, ratios)])
    return rows


def useful_step(x: FloatArray) -> float:
    """The gap between only two values; else one unit if that will do, or the power of ten below the sd."""
    sd, width = float(np.std(x)), float(f"{np.ptp(x):.6g}")
    if len(np.unique(x)) == 2:
        return width
    # A rare allele has a small sd, and is still counted in ones.
    if not sd or (sd < _GREATEST_SD and (sd >= _LEAST_SD or width >= 1)):
        return 1.0
    return 10.0 ** math.floor(math.log10(sd))
