"""Whatever container the data come in, as labelled columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from plam.columns import Columns
from plam.exceptions import PlamError
from plam.runtime.wording import count, listing
from plam.tables.duplicates import duplicated_labels

_WIDE = 20_000  # labels, from which a few scans cost less than the hash table that pandas would build
_SCANS = 10


class Table:
    """A frame, or a bare numeric matrix whose columns are labelled 0, 1, 2, ...

    `indexed` says whether the row labels are the caller's own, and so can align a Series.
    """

    def __init__(self, data: Any, indexed: bool = False) -> None:
        self.indexed = indexed
        self.frame: Any = data if isinstance(data, pd.DataFrame) else None
        self.matrix: Any = data if self.frame is None else None
        if self.frame is None:
            self.index, self.labels = map(pd.RangeIndex, data.shape)
        else:
            self.index, self.labels = data.index, data.columns.to_flat_index()
        self._found: dict[Any, int | None] = {}

    def find(self, label: Any) -> int | None:
        """The position of the column with this label."""
        if label not in self._found:
            matches = self._matches(label)
            if len(matches) > 1:
                raise _duplicates([label])
            self._found[label] = int(matches[0]) if len(matches) else None
        return self._found[label]

    def _matches(self, label: Any) -> Any:
        labels = self.labels
        scan = isinstance(label, str) and len(labels) > _WIDE and len(self._found) < _SCANS
        if scan and labels.inferred_type == "string":
            equal = labels.to_numpy() == label if labels.dtype == object else labels == label
            return np.flatnonzero(pd.array(equal).to_numpy(dtype=bool, na_value=False))
        try:
            place = labels.get_loc(label)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            return []
        if isinstance(label, str) and labels.dtype.kind in "mM":
            return []  # pandas would read "2020" as a range of dates
        return [place] if isinstance(place, int | np.integer) else np.arange(len(labels))[place]

    def column(self, position: int) -> Any:
        """One column, as a numpy or pandas array."""
        if self.frame is None:
            return Columns.of(self.matrix).take(np.array([position]))[:, 0]
        series = self.frame.iloc[:, position]
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array

    def columns(self, positions: list[int]) -> list[Any]:
        """Several columns. A matrix is read only once for them all."""
        if self.frame is None:
            return list(Columns.of(self.matrix).take(np.array(positions, np.intp)).T)
        return [self.column(position) for position in positions]

    def refuse_duplicate_labels(self) -> None:
        duplicates = duplicated_labels(self.labels)
        if duplicates:
            raise _duplicates(duplicates)

    def align(self, values: Any, name: str) -> Any:
        """One value a row: a Series by its index, anything else by position."""
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and self.indexed and not values.index.equals(self.index):
            unique = values.index.is_unique and self.index.is_unique
            if not (unique and values.index.nlevels == self.index.nlevels):
                raise PlamError(
                    f"The index of {name} differs from the data's, and their labels are repeated or of "
                    "different kinds, so rows cannot be matched. Use .to_numpy() to match by position."
                )
            places = values.index.get_indexer(self.index)
            if (places < 0).any():
                raise PlamError(
                    f"The index of {name} lacks rows of the data: {listing(self.index[places < 0])}. "
                    "Give it the data's index, or use .to_numpy() to match by position."
                )
            values = values.iloc[places]
        vector = read_vector(values, name)
        if len(vector) != len(self.index):
            raise PlamError(
                f"The data have {count(len(self.index), 'row')}, but {name} has "
                f"{count(len(vector), 'value')}. Give one value a row."
            )
        return vector


def _duplicates(labels: list[Any]) -> PlamError:
    return PlamError(
        f"More than one column is labelled {listing(labels)}. Rename them, or keep the first of each with "
        "data.loc[:, ~data.columns.duplicated()]."
    )


def as_frame(data: Any) -> pd.DataFrame | None:
    """A container with named columns as a pandas frame; None for one without names."""
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if hasattr(data, "to_pandas") and (hasattr(data, "column_names") or hasattr(data, "get_columns")):
            try:
                return data.to_pandas()
            except ImportError:  # polars converts through pyarrow, which is optional
                return pd.DataFrame(data.to_dict(as_series=False))
        if isinstance(data, Mapping) and not hasattr(data, "tocsc"):  # scipy's DOK matrix is a dict
            return _frame_of_mapping(data)
        records = isinstance(data, list) and data and isinstance(data[0], Mapping)
        if records or (isinstance(data, np.ndarray) and data.dtype.names):
            return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise PlamError(f"The data cannot be read as a table: {error}") from None
    return None


def _frame_of_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    if all(map(pd.api.types.is_scalar, data.values())):
        return pd.DataFrame([dict(data)])
    lengths = {label: len(values) for label, values in data.items() if not pd.api.types.is_scalar(values)}
    first = next(iter(lengths))
    for label, length in lengths.items():
        if length != lengths[first]:
            raise ValueError(f"column {first!r} has {lengths[first]} values and column {label!r} {length}.")
    return pd.DataFrame(dict(data))


def named_table(data: Any) -> Table | None:
    """The table of a container with named columns; None for one without names."""
    frame = as_frame(data)
    if frame is None:
        return None
    holds_series = isinstance(data, Mapping) and any(isinstance(v, pd.Series) for v in data.values())
    return Table(frame, indexed=frame is data or holds_series)


def matrix_table(data: Any, one_row: bool = False) -> Table:
    """The table of an array. One dimension is a single column, or a single row if `one_row`."""
    lazy = hasattr(data, "tocsc") or (hasattr(data, "dask") and hasattr(data, "chunks"))
    if not lazy:
        data = _as_array(data, "X")
    if data.ndim == 1:
        data = data.reshape((1, -1) if one_row else (-1, 1))
    if data.ndim != 2:
        raise PlamError(
            f"X must be a table or a two-dimensional array with a row for each case, but its shape is "
            f"{data.shape}."
        )
    if hasattr(data, "tocsc"):
        data = data.tocsc()  # once, rather than for each column that is read
    if data.dtype.kind == "c":
        raise PlamError("X holds complex numbers. Use their real part or modulus.")
    return Table(data if lazy or data.dtype.kind in "biuf" else pd.DataFrame(data, dtype=data.dtype))


def read_vector(values: Any, name: str) -> Any:
    """A Series, list or single column as a one-dimensional numpy or pandas array."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index) and not isinstance(values.dtype, np.dtype):
        return values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    array = _as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise PlamError(f"There must be one value of {name} a row, but its shape is {array.shape}.")
    return array


def _as_array(data: Any, name: str) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return np.where(data.mask, np.nan if data.dtype.kind in "biuf" else None, data.data)  # type: ignore[arg-type]
    try:
        array = np.asarray(data)
    except (TypeError, ValueError) as error:
        raise PlamError(f"There is no way to read {name} as an array: {error}") from None
    # numpy turns a list that mixes text with numbers or NaN into text throughout.
    return np.array(data, dtype=object) if array.dtype.kind in "SU" else array
