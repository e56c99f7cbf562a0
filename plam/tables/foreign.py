"""Any library's container in one form: its values, its labels, and its categories in their order.

None of these libraries is imported here: whoever holds one of their objects has done so.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam.columns.matrices import is_sparse
from plam.exceptions import PlamError, reading

# A coordinate names its rows or columns if this share of its values differ. A few may repeat by mistake.
_DISTINCT = 0.9


class Container(NamedTuple):
    """All that the rest of plam knows of an object that holds data.

    Attributes
    ----------
    values
        A pandas frame, a single column or a matrix. Categories without a declared order are sorted.
    row_labels
        Each way in which the object labels its rows, the usual one first. Empty if it only has an order.
    column_labels, annotations
        Of a matrix: its labels, and a frame that describes the same rows.
    name
        Of a single column.
    library
        For which advice is to be written.
    """

    values: Any
    row_labels: tuple[pd.Index, ...] = ()
    column_labels: pd.Index | None = None
    annotations: pd.DataFrame | None = None
    name: Any = None
    library: str = ""


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Whether `value` is of one of these classes of an optional library."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in names)


def is_known(data: Any) -> bool:
    """Whether `read_container` has a reader for it."""
    return any(is_instance(data, module, *classes) for module, classes, _ in _READERS)


def read_container(data: Any) -> Container:
    """An object of no known library comes back as the values, without labels."""
    if isinstance(data, Container):
        return data
    for module, classes, read in _READERS:
        if is_instance(data, module, *classes):
            with reading(f"The {type(data).__name__}"):
                return read(data)._replace(library=module.split(".")[0])
    return Container(data)


def as_pandas(data: Any) -> Any:
    """A frame or a labelled column as pandas' own, and otherwise the bare values."""
    container = read_container(data)
    values = container.values
    if container.row_labels and len(values.shape) == 1 and not isinstance(values, pd.Series):
        return pd.Series(values, container.row_labels[0], name=container.name)
    return values


def _of_pandas(data: Any) -> Container:
    return Container(data, (data.index,), name=data.name if data.ndim == 1 else None)


def _of_dask(data: Any) -> Container:
    computed = data.compute()
    if isinstance(computed, pd.Index):
        return Container(computed)
    frame, lazy = (computed, data) if computed.ndim == 2 else (computed.to_frame(), data.to_frame())
    places = [
        place
        for place, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.categories.is_monotonic_increasing
    ]
    if places:
        # A declared order is that of every partition. Otherwise each has added the levels that it met.
        first, frame = lazy.partitions[0].compute(), frame.copy(deep=False)
        for place in places:
            values = frame.iloc[:, place].array
            if not first.iloc[:, place].cat.categories.equals(values.categories):
                frame.isetitem(place, _sorted_unless_ordered(values))
    return _of_pandas(frame if computed.ndim == 2 else frame.iloc[:, 0].rename(computed.name))


def _of_polars_frame(data: Any) -> Container:
    data = data.lazy().collect()
    try:
        frame = data.to_pandas()
    except ImportError:  # polars converts through pyarrow, which is optional
        frame = pd.DataFrame(data.to_dict(as_series=False))
    for place, series in enumerate(data.get_columns()):
        if (categories := _polars_categories(series)) is not None:
            frame.isetitem(place, categories)
    return Container(frame)


def _of_polars_series(series: Any) -> Container:
    categories = _polars_categories(series)
    return Container(series.to_numpy() if categories is None else categories, name=series.name or None)


def _polars_categories(series: Any) -> pd.Categorical | None:
    """An Enum's order is declared. A Categorical's follows whatever polars met first."""
    if (kind := type(series.dtype).__name__) == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return pd.Categorical(series.to_list()) if kind == "Categorical" else None


def _of_arrow_table(table: Any) -> Container:
    frame, stored = table.to_pandas(), table.schema.pandas_metadata or {}
    declared = {c["field_name"] for c in stored.get("columns", ()) if c["pandas_type"] == "categorical"}
    undeclared = {field.name for field in table.schema if is_dictionary(field)} - declared
    for place in np.flatnonzero(frame.columns.isin(undeclared)):
        frame.isetitem(place, _sorted_unless_ordered(pd.Categorical(frame.iloc[:, place])))
    # pandas' index is kept as columns or as the ends of a range, and a later selection may have lost it.
    is_kept = [
        level in table.schema.names
        if isinstance(level, str)
        else len(range(level["start"], level["stop"], level["step"])) == len(frame)
        for level in stored.get("index_columns", ())
    ]
    return Container(frame, (frame.index,) if any(is_kept) else ())


def _of_arrow_array(array: Any) -> Container:
    # A column that was taken from a table remembers its label.
    return Container(from_arrow(array), name=getattr(array, "_name", None))


def is_dictionary(values: Any) -> bool:
    """Whether these are Arrow's categories, bare or in pandas' wrapper."""
    return _arrow_type(values).startswith("dictionary<")


def _arrow_type(values: Any) -> str:
    return str(getattr(values, "type", None) or getattr(values, "dtype", ""))


def from_arrow(values: Any) -> Any:
    """Arrow's categories and views of text, bare or in pandas' wrapper, in types that pandas can handle.

    Categories without a declared order are sorted, since the dictionary follows the rows.
    """
    if not _arrow_type(values).startswith(("dictionary<", "string_view", "binary_view")):
        return values
    array = values.__arrow_array__() if hasattr(values, "__arrow_array__") else values
    if is_dictionary(array) and not str(array.type.value_type).endswith("_view"):
        return _sorted_unless_ordered(pd.Categorical(array.to_pandas()))
    cells = np.array(array.to_pylist(), object)
    if not is_dictionary(array):
        return cells
    whole = array.combine_chunks() if hasattr(array, "chunks") else array
    return _sorted_unless_ordered(pd.Categorical(cells, whole.dictionary.to_pylist(), array.type.ordered))


def _sorted_unless_ordered(values: pd.Categorical) -> pd.Categorical:
    return values if values.ordered else values.reorder_categories(values.categories.sort_values())


def _of_data_array(array: Any) -> Container:
    if array.ndim not in (1, 2):
        return Container(array.data)
    rows = _labels_along(array, array.dims[0], "iuOSUT")
    if array.ndim == 1:
        return Container(array.values, rows, name=array.name)
    columns = next(iter(_labels_along(array, array.dims[1], "iufOSUT")), None)
    if array.dtype.kind in "biuf":
        return Container(array.data, rows, columns)
    return Container(pd.DataFrame(array.values, next(iter(rows), None), columns), rows)


def _of_dataset(data: Any) -> Container:
    if len({variable.dims for variable in data.data_vars.values()}) != 1 or len(data.sizes) != 1:
        raise PlamError(
            f"The Dataset has the dimensions {list(data.sizes)}, and a table has one row for each case. "
            "Pass one of its two-dimensional variables as X, or make a frame with .to_dataframe()."
        )
    frame, rows = data.to_dataframe(), _labels_along(data, next(iter(data.sizes)), "iuOSUT")
    return Container(frame.set_axis(rows[0]) if rows else frame, rows)


def _labels_along(data: Any, dimension: Any, kinds: str) -> tuple[pd.Index, ...]:
    """The dimension's index, and then its other coordinates of these dtypes that tell its entries apart."""
    index = data.indexes.get(dimension)
    taken = [] if index is None else [dimension, *index.names]
    found = [
        pd.Index(coordinate.values, name=name)
        for name, coordinate in data.coords.items()
        if coordinate.dims == (dimension,) and name not in taken
        if name == dimension or coordinate.dtype.kind in kinds
    ]
    found = [each for each in found if each.name == dimension or each.nunique() >= _DISTINCT * len(each)]
    found.sort(key=lambda each: (each.name != dimension, each.inferred_type != "string"))
    return tuple(found if index is None else [index, *found])


def _of_anndata(data: Any) -> Container:
    if (matrix := data.X) is None:
        raise PlamError(
            "The AnnData object has no X. Put the layer to be used there: adata.X = adata.layers[name]."
        )
    if getattr(matrix, "format", None) == "csr" and not is_sparse(matrix):
        matrix = matrix.to_memory()  # a column of it is spread over the whole file
    return Container(matrix, (data.obs_names,), data.var_names, as_pandas(data.obs))


_READERS: tuple[tuple[str, tuple[str, ...], Callable[[Any], Container]], ...] = (
    ("pandas", ("DataFrame", "Series"), _of_pandas),
    ("dask.dataframe", ("DataFrame", "Series", "Index"), _of_dask),
    ("polars", ("DataFrame", "LazyFrame"), _of_polars_frame),
    ("polars", ("Series",), _of_polars_series),
    ("pyarrow", ("Table", "RecordBatch"), _of_arrow_table),
    ("pyarrow", ("Array", "ChunkedArray"), _of_arrow_array),
    ("xarray", ("DataArray",), _of_data_array),
    ("xarray", ("Dataset",), _of_dataset),
    ("anndata", ("AnnData",), _of_anndata),
)
