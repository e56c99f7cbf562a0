"""Fit one part of the rows, and report on the fits of many."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import pandas as pd

from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.exceptions import ConvergenceWarning, PlamError, warn
from plam.fitting.model import Model
from plam.formula.rank import require_rows

Fitter = Callable[[Design], Model]


def train(fit: Fitter, design: Design, rows: IntArray) -> tuple[Design, Model]:
    """The design of these rows, and everything redone on it."""
    try:
        require_rows(len(rows), 1, ())
        if ((y := design.response[rows]) == y[0]).all():
            raise PlamError(
                f"The response {design.response_name!r} has one value or class only in them. Every training "
                "part needs rows that differ: choose other folds, or collect more of the rare rows."
            )
        if design.survival is not None and not y["event"].any():
            raise PlamError("They have no events. Choose folds that spread the events.")
        training = design.subset(rows)
        return training, fit(training)
    except PlamError as error:
        raise PlamError(
            f"The model cannot be refitted on {len(rows):,} of the {len(design.response):,} rows. {error}"
        ) from None


def count_unconverged(converged: Sequence[bool], parts: str) -> int:
    """How many of the fits did not converge, with one warning if any."""
    failed = len(converged) - sum(converged)
    if failed:
        warn(
            f"The fit did not converge in {failed} of {len(converged)} {parts}. Their approximate estimates "
            "are used. Keep fewer columns, or give larger lambdas.",
            ConvergenceWarning,
        )
    return failed


def by_term(design: Design, positions: IntArray, values: FloatArray, columns: list[str]) -> pd.DataFrame:
    """A table with a row for each of these candidates."""
    return pd.DataFrame(values, index=design.candidates.labels_at(positions).rename("term"), columns=columns)
