"""The data of a fit, kept for resampling."""

from __future__ import annotations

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
