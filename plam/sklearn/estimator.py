"""What the estimators share: input read by scikit-learn's rules."""

from __future__ import annotations

import contextlib
from dataclasses import replace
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

from plam.exceptions import DataWarning, PlamError, warn
from plam.families import FAMILIES
from plam.families.catalogue import for_any_numbers
from plam.families.supports import Amounts
from plam.fitting.options import family_name, one_of
from plam.tables.alleles import harmonised
from plam.tables.containers import Table, read_column
from plam.tables.foreign import is_known, read_container
from plam.tables.matching import is_in_order, is_shuffled
from plam.tables.opening import has_labels, open_table

_FEWEST_ROWS = 3


def by_position(values: Any, name: str, X: Table | None) -> Any:
    """scikit-learn matches rows by position, where plam would align a Series by its index."""
    given = read_container(values)
    if not given.library:
        return values
    if given.row_labels and X is not None and X.row_labels and is_shuffled(X.row_labels, given.row_labels):
        warn(
            f"{name} has the row labels of X in another order, and scikit-learn pairs rows by position. Put "
            "them in the same order, unless that is meant.",
            DataWarning,
        )
    is_wide = len(given.values.shape) == 2 and given.values.shape[1] != 1
    return given.values if is_wide else read_column(given, name).values


def labelled(X: Any) -> Table | None:
    """The table of X, if it has labels."""
    is_column = is_known(X) and len(getattr(X, "shape", ())) == 1
    return open_table(X) if has_labels(X) and not is_column else None


def frame_of(table: Table) -> pd.DataFrame:
    """The columns for which the dot stands."""
    if isinstance(table.parts[0], pd.DataFrame):
        return table.parts[0]
    columns = np.transpose(table.columns(list(range(table.width))))
    return pd.DataFrame(columns, table.index, table.labels[: table.width])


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

    def _read_training(self, X: Any, y: Any, weights: Any, groups: Any) -> tuple[Any, np.ndarray, Any, Any]:
        # An estimator owes an answer for every row, so rows cannot be dropped.
        one_of("missing", self.missing, ("raise", "impute", "low"))
        table = labelled(X)
        frame = None if table is None else frame_of(table)
        y, weights, groups = (
            by_position(*each, table) for each in ((y, "y"), (weights, "weights"), (groups, "groups"))
        )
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
        self._variants = None if table is None else table.variants
        return (
            X if self._variants is None else replace(open_table(X), variants=self._variants),
            y,
            weights,
            groups,
        )

    def _new_frame(self, X: Any) -> pd.DataFrame | None:
        """X with the columns of the fit, if it has labels. scikit-learn itself checks only text ones."""
        if (table := labelled(X)) is None:
            return None
        frame = frame_of(table if self._variants is None else harmonised(table, self._variants))
        labels = frame.columns.to_flat_index()
        if labels.is_unique and len(labels) == len(self._labels) and not hasattr(self, "feature_names_in_"):
            places = labels.get_indexer(self._labels)
            frame = (
                frame.iloc[:, places]
                if (places >= 0).all() and not is_in_order(places, len(labels))
                else frame
            )
        try:
            return validate_data(self, frame, reset=False, skip_check_array=True)
        except ValueError as error:
            raise PlamError(str(error)) from None

    def _array_checks(self) -> dict[str, Any]:
        finite = "allow-nan" if self.missing in ("impute", "low") else True
        return {"accept_sparse": ("csc", "csr"), "ensure_all_finite": finite}
