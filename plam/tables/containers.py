"""Labelled columns, and single ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.columns import Columns
from plam.columns.matrices import is_dask
from plam.exceptions import PlamError, reading
from plam.runtime import regimes
from plam.runtime.wording import count, listing, quote
from plam.tables.duplicates import duplicated_labels
from plam.tables.foreign import Container, from_arrow, read_container
from plam.tables.frames import split_frame
from plam.tables.loci import Variants
from plam.tables.matching import RowLabels, in_order_of, is_shuffled
from plam.tables.plain import same_labels
from plam.tables.remedies import remedy

_SCANS = 10


class Origin(NamedTuple):
    """Of data that were joined to candidates: all their rows, those that found a partner, their library."""

    index: pd.Index
    kept: IntArray
    library: str


@dataclass(eq=False, repr=False)
class Table:
    """Numeric matrices and pandas frames with the same rows, side by side. The dot stands for the first.

    Attributes
    ----------
    labels
        Of the columns of all parts.
    row_labels
        As in `Container`.
    is_numbered
        Whether the first part has no labels of its own, and so has 0, 1, 2, ...
    library, variants
        Of the first part: whose it was, and what its columns count if it is a PLINK file.
    origin
        None unless the first part came as `candidates=`.
    """

    parts: tuple[Any, ...]
    labels: pd.Index
    row_labels: RowLabels = ()
    is_numbered: bool = False
    library: str = ""
    variants: Variants | None = None
    origin: Origin | None = None
    _found: dict[Any, Any] = field(default_factory=dict, init=False)
    _first_labelled: tuple[str, RowLabels] | None = field(default=None, init=False)

    @property
    def index(self) -> pd.Index:
        return self.row_labels[0] if self.row_labels else pd.RangeIndex(self.parts[0].shape[0])

    @property
    def width(self) -> int:
        """The number of columns of the first part."""
        return self.parts[0].shape[1]

    @property
    def is_labelled(self) -> bool:
        """Whether any column has a label of its own."""
        return not self.is_numbered or len(self.parts) > 1

    @property
    def frame(self) -> pd.DataFrame | None:
        """The last part, if it is a frame."""
        return self.parts[-1] if isinstance(self.parts[-1], pd.DataFrame) else None

    def advice(self, task: str) -> str:
        """The `remedy` for the first part."""
        return remedy(task, self.library, "data" if self.origin is None else "candidates")

    def find(self, label: Any, is_candidate: bool = False) -> int | None:
        """The position of the column with this label.

        The first part may share a label with another, if their values agree or a candidate is asked for.
        """
        if label not in self._found:
            self._found[label] = self._matches(label)
        matches = self._found[label]
        if len(matches) == 2 and matches[0] < self.width <= matches[1]:
            if not (is_candidate or same_values(*self.columns(list(matches)))):
                sides = "in obs and in var_names" if self.origin is None else "in data and in candidates"
                raise PlamError(f"There are different columns {quote(label)} {sides}. Rename one of them.")
        elif len(matches) > 1:
            raise self._duplicates([label])
        return int(matches[0]) if len(matches) else None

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

    def find_candidates(self, labels: pd.Index) -> IntArray:
        """`find` for many candidates at once, with −1 for those that are absent."""
        found = np.flatnonzero(self.labels.isin(labels))
        first, others = np.split(found, [found.searchsorted(self.width)])
        if len(others):
            found = np.append(first, others[~self.labels[others].isin(self.labels[first])])
        self.refuse_duplicate_labels(found)
        return np.append(found, -1)[self.labels[found].get_indexer(labels)]

    def refuse_duplicate_labels(self, among: Any) -> None:
        if duplicates := duplicated_labels(self.labels[among]):
            raise self._duplicates(duplicates)

    def _duplicates(self, labels: list[Any]) -> PlamError:
        is_first = len(self.parts) == 1 or self.labels[: self.width].isin(labels[:1]).any()
        way_out = self.advice("first of each") if is_first else remedy("first of each", "")
        return PlamError(f"More than one column is labelled {listing(labels)}. Rename them, or {way_out}.")

    def column(self, position: int) -> Any:
        """One column, as a numpy or pandas array."""
        return self.columns([position])[0]

    def columns(self, positions: list[int]) -> list[Any]:
        """Several columns. A matrix is read only once for them all."""
        found: dict[int, Any] = {}
        for part, start, inside in self._by_part(np.unique(np.array(positions, np.intp))):
            if isinstance(part, pd.DataFrame):
                found |= {start + j: _values(part.iloc[:, j]) for j in inside.tolist()}
            elif len(inside):
                found.update(zip((start + inside).tolist(), Columns.of(part).take(inside).T, strict=True))
        return [found[position] for position in positions]

    def _by_part(self, positions: IntArray) -> list[tuple[Any, int, IntArray]]:
        """The parts with these increasing positions: each, its first position, and its own columns."""
        if not len(positions) or positions[-1] < self.width:
            return [(self.parts[0], 0, positions)]
        edges = np.cumsum([0, *(part.shape[1] for part in self.parts)])
        shares = np.split(positions, positions.searchsorted(edges[1:-1]))
        return [(p, e, s - e) for p, e, s in zip(self.parts, edges.tolist(), shares, strict=False) if len(s)]

    def split(self, positions: IntArray) -> tuple[IntArray, tuple[Any, ...], IntArray | None, dict[int, Any]]:
        """The columns at these increasing positions, without a copy where that can be helped.

        Returns the positions of the numeric ones; matrices that hold them; which of those matrices' columns
        they are, or None for all; and the other columns by position.
        """
        numeric, places, matrices, others, held = [], list[Any](), list[Any](), dict[int, Any](), 0
        for part, start, inside in self._by_part(positions):
            if isinstance(part, pd.DataFrame):
                inside, own, rest = split_frame(part, inside)
                others |= {start + position: values for position, values in rest.items()}
                places.append((held, np.arange(len(inside))))
            else:
                own = (part,)
                places.append((held, inside))
            numeric.append(start + inside if start else inside)
            matrices += own
            held += sum(matrix.shape[1] for matrix in own)
        found = numeric[0] if len(numeric) == 1 else np.concatenate(numeric)
        columns = None if len(found) == held else np.concatenate([first + each for first, each in places])
        return found, tuple(matrices), columns, others

    def on_given_rows(self, values: np.ndarray, gap: Any) -> np.ndarray:
        """An array with this table's rows, with `gap` added for each row of the data that had no partner."""
        if self.origin is None:
            return values
        spread = np.full((len(self.origin.index), *values.shape[1:]), gap, values.dtype, order="F")
        spread[self.origin.kept] = values
        return spread

    def align(self, given: Any, name: str) -> Any:
        """One value a row: by label if both sides have labels, and otherwise by position."""
        column = read_column(given, name)
        if column.row_labels and not self.row_labels:
            first, labels = self._first_labelled = self._first_labelled or (name, column.row_labels)
            if is_shuffled(labels, column.row_labels):
                raise PlamError(
                    f"{first} and {name} have the same labels in different orders, and the data have no row "
                    "labels by which to match them. Put both in the order of the data."
                )
        return aligned(column, name, self.row_labels, len(self.index), self.origin)


def aligned(given: Any, name: str, row_labels: RowLabels, n: int, origin: Origin | None = None) -> Any:
    """One value for each of n rows. With an `origin`, those of all the rows of the data may be given."""
    column = read_column(given, name)
    values, offered = column.values, column.row_labels
    is_whole = origin is not None and bool(offered) and same_labels(offered[0], origin.index)
    if row_labels and offered and not is_whole:
        return values[in_order_of(row_labels, offered, name)]
    if len(values) != (size := n if origin is None else len(origin.index)):
        raise PlamError(
            f"The data have {count(size, 'row')}, but {name} has {count(len(values), 'value')}. Give one "
            "value a row."
        )
    return values if origin is None else values[origin.kept]


def same_values(first: Any, second: Any) -> bool:
    """Whether two columns agree in every row, whatever their dtypes."""
    one, other = (
        each if isinstance(each, np.ndarray) else np.asarray(from_arrow(each), object)
        for each in (first, second)
    )
    gaps = pd.isna(one)
    return np.array_equal(gaps, pd.isna(other)) and np.array_equal(one[~gaps], other[~gaps])


def _values(series: pd.Series | pd.Index) -> Any:
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else from_arrow(series.array)


def read_column(given: Any, name: str) -> Container:
    """A Series, list or table of one column, with its values as a one-dimensional numpy or pandas array."""
    column = read_container(given)
    values = column.values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values, column = values.iloc[:, 0], column._replace(name=values.columns[0])
    if isinstance(values, pd.Series | pd.Index):
        values = _values(values)
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return column._replace(values=from_arrow(values))
    array = as_array(values, name)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise PlamError(f"There must be one value of {name} a row, but its shape is {array.shape}.")
    return column._replace(values=array)


def read_vector(values: Any, name: str) -> Any:
    """The values of `read_column`."""
    return read_column(values, name).values


def as_array(data: Any, name: str) -> np.ndarray:
    """A list or any array as numpy's, with NaN or None where it is masked."""
    if is_dask(data):
        with reading(f"The Dask array of {name}"):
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
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise PlamError(f"There is no way to read {name} as an array: {error}") from None
    # numpy turns a list that mixes text with numbers or NaN into text throughout.
    return np.array(data, dtype=object) if array.dtype.kind in "SUT" else array
