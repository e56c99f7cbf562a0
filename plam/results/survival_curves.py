"""The chance of being free of the event at given times."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray
from plam.exceptions import PlamError
from plam.families.risk_sets import Baseline
from plam.tables.containers import read_vector
from plam.tables.values import read_numbers


def read_times(times: Any, known: FloatArray, baseline: Baseline) -> FloatArray:
    """The times as numbers; by default those at which there were events."""
    if times is None:
        return known[np.unique(baseline.ranks)]
    values = read_numbers(read_vector([times] if pd.api.types.is_scalar(times) else times, "times"), "times")
    if not (values >= 0).all():
        raise PlamError("times must be numbers from 0 up, in the unit of the response, and without gaps.")
    return values


def survival_probabilities(
    baseline: Baseline, known: FloatArray, strata: IntArray, eta: FloatArray, times: FloatArray
) -> FloatArray:
    """Shape (rows, times). `known` has the time of each rank, and a row of stratum −1 gets NaN."""
    probabilities = np.full((len(eta), len(times)), np.nan)
    for stratum in np.unique(strata[strata >= 0]):
        own, rows = baseline.strata == stratum, strata == stratum
        steps = known[baseline.ranks[own]].searchsorted(times, side="right")
        log_hazards = np.append(-np.inf, baseline.log_hazards[own])[steps]
        with np.errstate(over="ignore"):
            probabilities[rows] = np.exp(-np.exp(eta[rows, None] + log_hazards))
    return probabilities
