"""What the estimators share: input read by scikit-learn's rules."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import (
    check_array,
    check_consistent_length,
    column_or_1d,
)
from sklearn.utils.validation import validate_data

from plam.exceptions import PlamError
from plam.families import FAMILIES
from plam.families.catalogue import for_any_numbers
from plam.families.supports import Amounts
from plam.fitting.options import family_name, one_of
from plam.tables.foreign import as_pandas
from plam.tables.opening import as_frame, named_table

_FEWEST_ROWS = 3


def by_position(values: Any) -> Any:
    """scikit-learn matches rows by position, where plam would align a Series by its index."""
    values = as_pandas(values)
    return values.to_numpy() if isinstance(values, pd.Series) else values


def labelled(X: Any) -> pd.DataFrame | None:
    """X as a frame, if it has labels."""
    frame = as_frame(X)
    if frame is None and (table := named_table(X)) is not None and table.is_labelled:
        columns = table.columns(list(range(table.width)))
        return pd.DataFrame(np.transpose(columns), columns=table.labels[: table.width])
    return frame


def family_for(family: Any, y: np.ndarray) -> str:
    """scikit-learn's checks give a family for positive responses any numbers from zero up."""
    named = FAMILIES[family_name(family)]
    return for_any_numbers(named, y).name if y.dtype.kind in "fiu" else named.name


def is_survival(y: Any) -> bool:
    """Whether y is scikit-survival's: an array with a field for the event and one for the time."""
    return len(getattr(getattr(y, "dtype", None), "names", None) or ()) == 2


class Estimator(BaseEstimator):
    """Reads input as scikit-learn does, but leaves a frame whole, with its labels and its factors."""

    missing: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        with contextlib.suppress(PlamError):  # a bad option is for `fit` to refuse
            family = FAMILIES[family_name(getattr(self, "family", "gaussian"))]
            tags.target_tags.positive_only = isinstance(family.support, Amounts)
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing in ("impute", "low")
        return tags

    def _read_training(self, X: Any, y: Any, weights: Any) -> tuple[Any, np.ndarray, Any]:
        # An estimator owes an answer for every row, so rows cannot be dropped.
        one_of("missing", self.missing, ("raise", "impute", "low"))
        frame = labelled(X)
        if is_survival(y):
            checks = self._array_checks() if frame is None else {"skip_check_array": True}
            X = validate_data(self, X if frame is None else frame, "no_validation", **checks)
            check_consistent_length(X, y)
        elif frame is None:
            X, y = validate_data(self, X, y, ensure_min_samples=_FEWEST_ROWS, **self._array_checks())
        else:
            X, y = validate_data(self, frame, y, skip_check_array=True)
            y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
            check_consistent_length(X, y)
        self._labels = pd.RangeIndex(X.shape[1]) if frame is None else frame.columns.to_flat_index()
        return X, y, by_position(weights)

    def _array_checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.missing in ("impute", "low") else True
        return {"accept_sparse": ("csc", "csr"), "ensure_all_finite": finite}
