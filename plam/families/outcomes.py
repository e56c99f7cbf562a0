"""A time to an event, as a record for each row.

The records are one structured array, so whatever takes rows of a response takes these too. Code reads their
parts by name, and so is not affected by a further one.
"""

from __future__ import annotations

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray

# `stop` is the rank, from 0, of the time at which the row had its event or was censored.
_OUTCOME = np.dtype([("stratum", np.intp), ("stop", np.intp), ("event", np.bool_)], align=True)
_RANKS_A_STRATUM = 2.0**32


def outcomes(stop: IntArray, event: BoolArray, stratum: IntArray | int = 0) -> ResponseArray:
    """The response with these parts."""
    y = np.zeros(len(stop), _OUTCOME)
    y["stratum"], y["stop"], y["event"] = stratum, stop, event
    return y


def is_time_to_event(y: ResponseArray) -> bool:
    """Whether a response holds `outcomes`, and not numbers."""
    return y.dtype.names is not None


def observed(y: ResponseArray) -> FloatArray:
    """What a fit's expected values are compared with: the response itself, or each row's number of events."""
    return 1.0 * y["event"] if is_time_to_event(y) else y


def sort_key(y: ResponseArray) -> FloatArray:
    """A number for each row of any response. Rows that are alike have close ones, and equal rows the same.

    That of an outcome is also how a saved model holds it: see `from_sort_key`.
    """
    if not is_time_to_event(y):
        return y
    return (y["stratum"] * _RANKS_A_STRATUM + y["stop"] + 1) * np.where(y["event"], 1.0, -1.0)


def from_sort_key(keys: FloatArray) -> ResponseArray:
    """The outcomes whose keys are stratum · 2³² + the rank of the time from 1, negated if censored."""
    stratum, stop = np.divmod(np.abs(keys) - 1, _RANKS_A_STRATUM)
    return outcomes(stop.astype(np.intp), keys > 0, stratum.astype(np.intp))
