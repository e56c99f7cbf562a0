"""Read `prior_weights=`: what the user knew of each candidate before seeing the response."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.design import Design
from plam.exceptions import PlamError
from plam.runtime.wording import count, listing
from plam.tables.foreign import as_pandas


def read_prior_weights(given: Any, design: Design) -> FloatArray | None:
    """A weight for each candidate, by position, with a mean of 1."""
    if given is None:
        return None
    labels = design.candidates.labels
    if not len(labels):
        raise PlamError("prior_weights= weighs the candidates, and the formula has none. Write s(.) or s(x).")
    if isinstance(given, Mapping):
        given = pd.Series(list(given.values()), pd.Index(list(given), tupleize_cols=False), dtype=object)
    values = _numbers(given := as_pandas(given))
    weights = (
        _by_label(values, given.index, labels) if isinstance(given, pd.Series) else _by_order(values, design)
    )
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise PlamError(
            f"prior_weights= is negative, missing or infinite for {listing(labels[is_bad].tolist())}. Give "
            "relative odds, not their logarithms: 1 for an ordinary column, and 0 to rule one out."
        )
    if not weights.any():
        raise PlamError("prior_weights= is zero for every candidate. Give some of them a positive weight.")
    weights = weights / weights.max()
    return weights / weights.mean()


def _numbers(given: Any) -> FloatArray:
    try:
        values = (
            given.to_numpy(float, na_value=np.nan) if isinstance(given, pd.Series) else np.array(given, float)
        )
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim != 1:
        raise PlamError(
            "prior_weights= must be a Series of numbers by column label, or an array with one number for "
            "each candidate."
        )
    return values


def _by_label(values: FloatArray, index: pd.Index, labels: pd.Index) -> FloatArray:
    if index.has_duplicates:
        repeated = index[index.duplicated()].unique().tolist()
        raise PlamError(f"prior_weights= lists {listing(repeated)} more than once. Give each one weight.")
    places = labels.get_indexer(index)
    if (places < 0).any():
        raise PlamError(
            f"prior_weights= lists {listing(index[places < 0].tolist())}, but the candidates are "
            f"{listing(labels, 3)}. Leave out the labels that are not among them, or pass an array to match "
            "by position."
        )
    weights = np.ones(len(labels))
    weights[places] = values
    return weights


def _by_order(values: FloatArray, design: Design) -> FloatArray:
    """An entry for each column of X, or for each candidate in the table's order, with expressions last."""
    positions, width = design.table_positions
    if len(values) == width:
        return values[positions]
    if len(values) != len(positions):
        raise PlamError(
            f"prior_weights= has {count(len(values), 'value')} for {count(len(positions), 'candidate')}. "
            "Give one for each, in the order of the columns, or a Series by label."
        )
    return values[np.argsort(np.argsort(positions))]
