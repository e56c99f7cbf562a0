"""Whatever container the data come in, as a `Table`. One that has labels is never read by position."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from plam.columns.matrices import is_dask, is_sliced, is_sparse
from plam.exceptions import PlamError, reading
from plam.tables.containers import Table, as_array, read_column
from plam.tables.foreign import Container, is_instance, is_known, read_container
from plam.tables.matching import is_in_order, match_rows
from plam.tables.plink import plink_table

# An object with any of these labels its columns in a way that plam does not know.
_LABELS = ("columns", "column_names", "coords", "schema", "var_names", "dims")


def open_table(data: Any, one_row: bool = False) -> Table:
    """The table of any container. One dimension is a single column, or a single row if `one_row`."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike) or is_instance(data, "bed_reader", "open_bed"):
        return plink_table(data)
    container = _framed(read_container(data))
    values, row_labels, labels, annotations, name, library = container
    if len(getattr(values, "shape", ())) == 1 and row_labels:
        column = pd.Series(read_column(container, "X").values, row_labels[0], name=name).to_frame()
        values = column.T if one_row else column
        row_labels = (values.index,) if one_row else row_labels
    if not isinstance(values, pd.DataFrame):
        values = _matrix(values, one_row)
        library = library or ("numpy" if hasattr(values, "T") else "")
        if isinstance(values, np.ndarray) and values.dtype.kind not in "biuf":
            values = pd.DataFrame(values, dtype=values.dtype)
    if isinstance(values, pd.DataFrame):
        return Table((values,), values.columns.to_flat_index(), row_labels, library=library)
    own = pd.RangeIndex(values.shape[1]) if labels is None else labels.to_flat_index()
    if annotations is None or not annotations.shape[1]:
        return Table((values,), own, row_labels, labels is None, library)
    own = own.append(annotations.columns.to_flat_index())
    return Table((values, annotations), own, row_labels, library=library)


def has_labels(data: Any) -> bool:
    """Whether this is one of the containers that can label their columns. It is not read."""
    return (
        isinstance(data, Table | str | os.PathLike)
        or is_instance(data, "bed_reader", "open_bed")
        or is_known(data)
        or _is_records(data)
        or (not is_sparse(data) and (isinstance(data, Mapping) or _is_foreign(data)))
    )


def _is_foreign(data: Any) -> bool:
    is_bare = is_sparse(data) or is_instance(data, "h5py", "Dataset")
    return not is_bare and any(hasattr(data, name) for name in _LABELS)


def _is_records(data: Any) -> bool:
    if isinstance(data, list):
        return bool(data) and isinstance(data[0], Mapping)
    return isinstance(data, np.ndarray) and bool(data.dtype.names)


def _framed(container: Container) -> Container:
    """With dictionaries, records and the frames of unknown libraries as pandas' frames."""
    data = container.values
    if container.library:
        return container
    with reading("The table"):
        if isinstance(data, Mapping) and not is_sparse(data):  # scipy's DOK matrix is a dict
            return _of_mapping(data)
        if _is_records(data):
            return Container(pd.DataFrame(data))
        frame = data.to_pandas() if hasattr(data, "to_pandas") and hasattr(data, "columns") else None
        if isinstance(frame, pd.DataFrame):
            return Container(frame, () if isinstance(frame.index, pd.RangeIndex) else (frame.index,))
    if _is_foreign(data):
        raise PlamError(
            f"plam does not know how this {type(data).__name__} labels its columns, and will not read them "
            "by position. Convert it to a pandas DataFrame with a row for each case."
        )
    return container


def _of_mapping(data: Mapping[Any, Any]) -> Container:
    """Columns that label their rows are joined by label, and the others by position."""
    if all(map(pd.api.types.is_scalar, data.values())):
        return Container(pd.DataFrame([dict(data)]))
    columns = {
        label: _as_column(values, label)
        for label, values in data.items()
        if not pd.api.types.is_scalar(values)
    }
    first = next(iter(columns))
    for label, column in columns.items():
        if len(column.values) != (n := len(columns[first].values)):
            raise PlamError(
                f"The data cannot be read as a table: column {first!r} has {n} values and column {label!r} "
                f"{len(column.values)}."
            )
    labelled = {label: column.row_labels for label, column in columns.items() if column.row_labels}
    row_labels, values = next(iter(labelled.values()), ()), {k: c.values for k, c in columns.items()}
    for label, own in labelled.items():
        if own[0] is row_labels[0] or is_in_order(places := match_rows(row_labels, own, repr(label)), n):
            continue
        if len(labelled) < len(columns) or (places < 0).any():
            raise PlamError(
                f"The columns {next(iter(labelled))!r} and {label!r} label their rows differently, so the "
                "rows of the dictionary are not clear. Join the columns into one DataFrame first."
            )
        values[label] = values[label][places]
    return Container(pd.DataFrame({**data, **values}, next(iter(row_labels), None)), row_labels)


def _as_column(values: Any, label: Any) -> Container:
    if isinstance(values, Mapping):  # as from DataFrame.to_dict()
        values = pd.Series(values)
    elif isinstance(values, list | tuple):  # pandas infers its dtype, and keeps a cell that is a list whole
        return read_column(pd.Series(values), str(label))._replace(row_labels=())
    return read_column(values, f"column {label!r}")


def _matrix(data: Any, one_row: bool) -> Any:
    if is_dask(data):
        from plam.columns.cluster import with_known_chunks

        data = with_known_chunks(data)
    elif not (is_sparse(data) or is_sliced(data)):
        data = as_array(data, "X")
    if len(data.shape) == 1:
        data = data.reshape((1, -1) if one_row else (-1, 1))
    if len(data.shape) != 2:
        raise PlamError(
            f"X must be a table or a two-dimensional array with a row for each case, but its shape is "
            f"{data.shape}."
        )
    if data.dtype.kind == "c":
        raise PlamError("X holds complex numbers. Use their real part or modulus.")
    return data.tocsc() if is_sparse(data) else data  # once, rather than for each column that is read
