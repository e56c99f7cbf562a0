"""A time to an event, as a record for each row.

The records are one structured array, so whatever takes rows of a response takes these too. Code reads their
parts by name, and so is not affected by a further one. A matched set is a stratum with a single time.
"""

from __future__ import annotations

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray

# `start` and `stop` are ranks of times, from 0. The row is at risk after the first, and up to the second, at
# which it had its event or was censored.
_OUTCOME = np.dtype(
    [("stratum", np.intp), ("start", np.intp), ("stop", np.intp), ("event", np.bool_)], align=True
)
# The `start` of a row that is at risk before any time.
ORIGIN = -1
_RANKS_A_STRATUM = 2.0**32


def outcomes(
    stop: IntArray, event: BoolArray, stratum: IntArray | int = 0, start: IntArray | int = ORIGIN
) -> ResponseArray:
    """The response with these parts. It is never changed afterwards."""
    y = np.zeros(len(stop), _OUTCOME)
    y["stratum"], y["start"], y["stop"], y["event"] = stratum, start, stop, event
    return y


def is_time_to_event(y: ResponseArray) -> bool:
    """Whether a response holds `outcomes`, and not numbers."""
    return y.dtype.names is not None


def has_starts(y: ResponseArray) -> bool:
    """Whether a response is that of Surv(start, stop, event)."""
    return is_time_to_event(y) and bool((y["start"] != ORIGIN).any())


def observed(y: ResponseArray) -> FloatArray:
    """What a fit's expected values are compared with: the response itself, or each row's number of events."""
    return 1.0 * y["event"] if is_time_to_event(y) else y


def sort_key(y: ResponseArray) -> FloatArray:
    """A number for each row of any response. Rows that are alike have close ones, and equal rows the same.

    That of an outcome is also how a saved model holds all but its start: see `from_sort_key`.
    """
    if not is_time_to_event(y):
        return y
    return (y["stratum"] * _RANKS_A_STRATUM + y["stop"] + 1) * np.where(y["event"], 1.0, -1.0)


def from_sort_key(keys: FloatArray, start: IntArray | int = ORIGIN) -> ResponseArray:
    """The outcomes whose keys are stratum · 2³² + the rank of the time from 1, negated if censored."""
    stratum, stop = np.divmod(np.abs(keys) - 1, _RANKS_A_STRATUM)
    return outcomes(stop.astype(np.intp), keys > 0, stratum.astype(np.intp), start)


def on_one_axis(y: ResponseArray) -> tuple[IntArray, IntArray]:
    """Each row's start and stop, on a time axis along which the strata follow one another."""
    origins = y["stratum"] * (y["stop"].max() + 2) + 1
    return origins + y["start"], origins + y["stop"]
