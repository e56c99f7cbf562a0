"""Other libraries' containers as pandas', with their labels and the order of their categories.

None of these libraries is imported here: whoever holds one of their objects has done so.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

from plam.exceptions import PlamError


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Whether `value` is of one of these classes of an optional library."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, name, ())) for name in names)


def as_pandas(data: Any) -> Any:
    """A frame, a Series or a Categorical in place of another library's; anything else as it is.

    A two-dimensional DataArray is left alone too, since its numbers need not be in memory.
    """
    if is_instance(data, "dask.dataframe", "DataFrame", "Series", "Index"):
        return data.compute()
    if is_instance(data, "polars", "LazyFrame"):
        data = data.collect()
    if is_instance(data, "polars", "DataFrame"):
        return _polars_frame(data)
    if is_instance(data, "polars", "Series"):
        return _polars_categories(data) if _has_categories(data) else data
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return _arrow_frame(data)
    if is_instance(data, "pyarrow", "Array", "ChunkedArray") or isinstance(
        data, pd.arrays.ArrowExtensionArray
    ):
        return arrow_categories(data) if is_dictionary(data) else data
    if is_instance(data, "xarray", "DataArray") and data.ndim == 1:
        name = data.dims[0]
        return (
            pd.Series(data.values, data.indexes[name], name=data.name)
            if name in data.indexes
            else data.values
        )
    if is_instance(data, "xarray", "Dataset"):
        if len({variable.dims for variable in data.data_vars.values()}) != 1 or len(data.sizes) != 1:
            raise PlamError(
                f"The Dataset has the dimensions {list(data.sizes)}, and a table has one row for each case. "
                "Pass one of its two-dimensional variables as X, or make a frame with .to_dataframe()."
            )
        return data.to_dataframe()
    return data


def has_own_index(data: Any) -> bool:
    """Whether the container labels its rows, so that a Series can be aligned with it."""
    if is_instance(data, "xarray", "DataArray", "Dataset"):
        return bool(data.sizes) and next(iter(data.sizes)) in data.indexes
    return isinstance(data, pd.DataFrame | pd.Series) or is_instance(
        data, "dask.dataframe", "DataFrame", "Series"
    )


def is_dictionary(values: Any) -> bool:
    """Whether these are Arrow's categories, bare or in pandas' wrapper."""
    return str(getattr(values, "type", None) or getattr(values, "dtype", "")).startswith("dictionary<")


def arrow_categories(values: Any) -> pd.Categorical:
    """In their declared order. Without one they are sorted, since the dictionary follows the rows."""
    array = values.__arrow_array__() if hasattr(values, "__arrow_array__") else values
    return _sorted_unless_ordered(pd.Categorical(array.to_pandas()))


def _sorted_unless_ordered(values: pd.Categorical) -> pd.Categorical:
    return values if values.ordered else values.reorder_categories(values.categories.sort_values())


def _arrow_frame(table: Any) -> pd.DataFrame:
    frame, described = table.to_pandas(), (table.schema.pandas_metadata or {}).get("columns", ())
    declared = {column["field_name"] for column in described if column["pandas_type"] == "categorical"}
    undeclared = {field.name for field in table.schema if is_dictionary(field)} - declared
    for place in np.flatnonzero(frame.columns.isin(undeclared)):
        frame.isetitem(place, _sorted_unless_ordered(pd.Categorical(frame.iloc[:, place])))
    return frame


def _has_categories(series: Any) -> bool:
    return type(series.dtype).__name__ in ("Enum", "Categorical")


def _polars_categories(series: Any) -> pd.Categorical:
    """An Enum's order is declared. A Categorical's follows whatever polars met first."""
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return pd.Categorical(series.to_list())


def _polars_frame(data: Any) -> pd.DataFrame:
    try:
        frame = data.to_pandas()
    except ImportError:  # polars converts through pyarrow, which is optional
        frame = pd.DataFrame(data.to_dict(as_series=False))
    for place, series in enumerate(data.get_columns()):
        if _has_categories(series):
            frame.isetitem(place, _polars_categories(series))
    return frame
