"""The data of a fit, kept for resampling."""

from __future__ import annotations

import copy
import pickle
from typing import Any

import numpy as np

from plam.design import Design
from plam.exceptions import PlamError
from plam.results.record import Record

# Columns spread over the table that are watched beside the selected ones.
_PROBES = 8


class TrainingData:
    """A design whose wide block is a view of the caller's data, and the means to notice a change in it."""

    def __init__(self, design: Design) -> None:
        self._design = design
        width, is_near = design.candidates.numeric.shape[1], not design.candidates.numeric.is_remote
        self._probes = np.unique(np.linspace(0, width - 1, min(_PROBES, width) * is_near).astype(np.intp))
        self._probed = design.candidates.take(self._probes).copy()

    def __deepcopy__(self, memo: dict[int, Any]) -> TrainingData:
        """Data on disk or on a cluster are shared."""
        if self._design.candidates.numeric.is_remote:
            return self
        clone = object.__new__(TrainingData)
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone

    def __reduce_ex__(self, protocol: Any) -> Any:
        """An open file cannot be pickled, and the results then go without their data, as saved ones do."""
        if (numeric := self._design.candidates.numeric).is_remote:
            try:
                pickle.dumps(numeric, protocol)
            except Exception:  # each library refuses in its own way
                return type(None), ()
        return super().__reduce_ex__(protocol)

    def unchanged(self, record: Record, method: str) -> Design:
        """The design, if the columns watched are as they were at the fit."""
        design, model = self._design, record.model
        now = design.candidates.take(np.concatenate((self._probes, model.positions[model.active])))
        pairs = (
            (now, np.hstack((self._probed, record.rows.values))),
            (design.response, record.response),
            (design.weights, record.weights),
            (design.offset, record.rows.offset),
        )
        if not all(np.array_equal(*pair) for pair in pairs):
            raise PlamError(
                f"{method} reads the data again, and they have been changed in place since the fit. "
                "Fit again, on a copy if you mean to go on editing them."
            )
        return design
