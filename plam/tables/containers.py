"""Labelled columns, and single ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.columns import Columns
from plam.columns.matrices import is_dask
from plam.exceptions import PlamError
from plam.runtime import regimes
from plam.runtime.wording import count, listing
from plam.tables.duplicates import duplicated_labels
from plam.tables.foreign import as_pandas
from plam.tables.frames import split_frame
from plam.tables.loci import Loci
from plam.tables.plain import same_labels

_SCANS = 10


class Table:
    """Labelled columns: those of a numeric `matrix`, then those of a `frame`. Either may be None.

    Attributes
    ----------
    width
        The number of the matrix's columns. Beside a matrix, the dot stands for those alone.
    is_labelled
        If not, the columns are labelled 0, 1, 2, ...
    indexed
        Whether the row labels are the caller's own, and so can align a Series.
    loci
        Where the matrix's columns lie on the genome, if their file says so.
    """

    def __init__(
        self,
        frame: Any = None,
        indexed: bool = False,
        matrix: Any = None,
        labels: pd.Index | None = None,
        index: pd.Index | None = None,
        loci: Loci | None = None,
    ) -> None:
        self.frame, self.indexed, self.matrix, self.loci = frame, indexed, matrix, loci
        self.is_labelled = frame is not None or labels is not None
        self.width = 0 if matrix is None else matrix.shape[1]
        self.index = (
            frame.index if frame is not None else pd.RangeIndex(matrix.shape[0]) if index is None else index
        )
        self.labels = pd.RangeIndex(self.width) if labels is None else labels.to_flat_index()
        if frame is not None:
            own = frame.columns.to_flat_index()
            self.labels = own if matrix is None else self.labels.append(own) if len(own) else self.labels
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
        scan = isinstance(label, str) and len(labels) > regimes.HASHED_LABELS and len(self._found) < _SCANS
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
        return self.columns([position])[0]

    def columns(self, positions: list[int]) -> list[Any]:
        """Several columns. A matrix is read only once for them all."""
        inside = np.array([position for position in positions if position < self.width], np.intp)
        numbers = iter(Columns.of(self.matrix).take(inside).T if len(inside) else ())
        return [
            next(numbers) if j < self.width else _values(self.frame.iloc[:, j - self.width])
            for j in positions
        ]

    def split(self, positions: IntArray) -> tuple[IntArray, tuple[Any, ...], IntArray | None, dict[int, Any]]:
        """The columns at these increasing positions, without a copy where that can be helped.

        Returns the positions of the numeric ones; matrices that hold them; which of those matrices' columns
        they are, or None for all; and the other columns by position.
        """
        inside, matrices = positions[: positions.searchsorted(self.width)], tuple[Any, ...]()
        numeric, others = inside[:0], dict[int, Any]()
        if self.matrix is None or len(inside) < len(positions):
            numeric, matrices, others = split_frame(self.frame, positions[len(inside) :] - self.width)
        if self.matrix is None:
            return numeric, matrices, None, others
        columns = (
            None if len(inside) == self.width else np.append(inside, self.width + np.arange(len(numeric)))
        )
        others = {self.width + position: values for position, values in others.items()}
        numeric = np.append(inside, self.width + numeric) if len(numeric) else inside
        return numeric, (self.matrix, *matrices), columns, others

    def refuse_duplicate_labels(self, among: Any = slice(None)) -> None:
        duplicates = duplicated_labels(self.labels[among])
        if duplicates:
            raise _duplicates(duplicates)

    def align(self, values: Any, name: str) -> Any:
        """One value a row: a Series by its index, anything else by position."""
        values = as_pandas(values)
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series) and self.indexed and not same_labels(values.index, self.index):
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


def _values(series: pd.Series) -> Any:
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _duplicates(labels: list[Any]) -> PlamError:
    return PlamError(
        f"More than one column is labelled {listing(labels)}. Rename them, or keep the first of each with "
        "data.loc[:, ~data.columns.duplicated()]."
    )


def read_vector(values: Any, name: str) -> Any:
    """A Series, list or single column as a one-dimensional numpy or pandas array."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series | pd.Index) and not isinstance(values.dtype, np.dtype):
        return as_pandas(values.array)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    array = as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise PlamError(f"There must be one value of {name} a row, but its shape is {array.shape}.")
    return array


def as_array(data: Any, name: str) -> np.ndarray:
    """A list or any array as numpy's, with NaN or None where it is masked."""
    if is_dask(data):
        data = data.compute()
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return np.where(data.mask, np.nan if data.dtype.kind in "biuf" else None, data.data)  # type: ignore[arg-type]
    # numpy would walk through any object that has a length and items, however long that took.
    if not (isinstance(data, Sequence) or hasattr(data, "__array__") or pd.api.types.is_scalar(data)):
        raise PlamError(
            f"plam cannot read {name} from a {type(data).__name__}. Convert it to a pandas or numpy object."
        )
    try:
        array = np.asarray(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise PlamError(f"There is no way to read {name} as an array: {error}") from None
    # numpy turns a list that mixes text with numbers or NaN into text throughout.
    return np.array(data, dtype=object) if array.dtype.kind in "SUT" else array
