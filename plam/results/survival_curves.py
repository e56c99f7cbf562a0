"""The chance of being free of the event at given times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray, ResponseArray
from plam.exceptions import ExtrapolationWarning, PlamError, warn
from plam.families.risk_sets import Baseline
from plam.tables.containers import read_vector
from plam.tables.values import read_numbers


@dataclass(frozen=True, eq=False)
class SurvivalFunction:
    """One row's curve, as scikit-survival's StepFunction: it falls to `y` at the times `x`."""

    x: FloatArray
    y: FloatArray

    @property
    def domain(self) -> tuple[float, float]:
        """From the start to the end of follow-up."""
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        times = np.asarray(times, float)
        if not ((times >= 0) & (times <= self.x[-1])).all():
            raise PlamError(
                f"Survival is known from 0 to the end of follow-up, {self.x[-1]:g}. Ask within that."
            )
        return np.append(1.0, self.y)[self.x.searchsorted(times, side="right")]


def read_times(
    times: Any, known: FloatArray, baseline: Baseline, y: ResponseArray, strata: IntArray
) -> FloatArray:
    """The times as numbers; by default those at which there were events. They are asked of these `strata`."""
    if times is None:
        return known[np.unique(baseline.ranks)]
    values = read_numbers(read_vector([times] if pd.api.types.is_scalar(times) else times, "times"), "times")
    if not (values >= 0).all():
        raise PlamError("times must be numbers from 0 up, in the unit of the response, and without gaps.")
    lasts = np.zeros(y["stratum"].max() + 1, np.intp)
    np.maximum.at(lasts, y["stratum"], y["stop"])
    end = known[lasts[strata[strata >= 0]]].min(initial=np.inf)
    if len(late := values[values > end]):
        where = "" if end == known[-1] else " in the stratum of some of these rows"
        warn(
            f"Nobody was followed beyond time {end:g}{where}, so survival at {late.min():g} is "
            f"not known. The value at {end:g} is given, which is only an upper bound. Ask for earlier times.",
            ExtrapolationWarning,
        )
    return values


def survival_probabilities(
    baseline: Baseline, known: FloatArray, strata: IntArray, eta: FloatArray, times: FloatArray
) -> FloatArray:
    """Shape (rows, times). `known` has the time of each rank, and a row of stratum −1 gets NaN."""
    present, places = np.unique(strata, return_inverse=True)
    # The baseline is in the order of stratum and time, so one search finds each stratum's last step.
    keys = baseline.strata * (len(known) + 1) + baseline.ranks
    steps = keys.searchsorted(present[:, None] * (len(known) + 1) + known.searchsorted(times, side="right"))
    has_begun = steps > baseline.strata.searchsorted(present)[:, None]
    log_hazards = np.append(-np.inf, baseline.log_hazards)[steps * has_begun]
    log_hazards[present < 0] = np.nan
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(eta[:, None] + log_hazards[places]))
