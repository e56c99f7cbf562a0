"""Whatever container the data come in, as a `Table`. One that has labels is never read by position."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from plam.columns.matrices import is_dask, is_sliced, is_sparse
from plam.columns.sliced import BedMatrix
from plam.exceptions import PlamError
from plam.tables.containers import Table, as_array
from plam.tables.foreign import as_pandas, has_own_index, is_instance
from plam.tables.loci import Loci

# An object with any of these labels its columns in a way that plam does not know.
_LABELS = ("columns", "column_names", "coords", "schema", "var_names", "dims")


def is_bed_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and os.fspath(data).endswith(".bed")


def as_frame(data: Any) -> pd.DataFrame | None:
    """A container of named columns as a pandas frame; None for any other."""
    try:
        data = as_pandas(data)
        if isinstance(data, pd.DataFrame):
            return data
        if (
            hasattr(data, "to_pandas")
            and hasattr(data, "columns")
            and isinstance(frame := data.to_pandas(), pd.DataFrame)
        ):
            return frame
        if isinstance(data, Mapping) and not is_sparse(data):  # scipy's DOK matrix is a dict
            return _frame_of_mapping({label: as_pandas(values) for label, values in data.items()})
        records = isinstance(data, list) and data and isinstance(data[0], Mapping)
        if records or (isinstance(data, np.ndarray) and data.dtype.names):
            return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise PlamError(f"The data cannot be read as a table: {error}") from None
    return None


def _frame_of_mapping(data: dict[Any, Any]) -> pd.DataFrame:
    if all(map(pd.api.types.is_scalar, data.values())):
        return pd.DataFrame([data])
    data = {
        label: as_array(values, str(label)) if is_dask(values) else values for label, values in data.items()
    }
    lengths = {label: len(values) for label, values in data.items() if not pd.api.types.is_scalar(values)}
    first = next(iter(lengths))
    for label, length in lengths.items():
        if length != lengths[first]:
            raise ValueError(f"column {first!r} has {lengths[first]} values and column {label!r} {length}.")
    return pd.DataFrame(data)


def named_table(data: Any) -> Table | None:
    """The table of a container with named columns; None for one without names."""
    if is_instance(data, "anndata", "AnnData"):
        return _of_anndata(data)
    if is_instance(data, "xarray", "DataArray") and data.ndim == 2:
        if data.dtype.kind not in "biuf":
            return Table(data.to_pandas(), has_own_index(data))
        index, labels = (data.indexes.get(name) for name in data.dims)
        return Table(None, index is not None, _matrix(data.data), labels, index)
    if is_bed_path(data) or is_instance(data, "bed_reader", "open_bed"):
        return _of_bed(data)
    if (frame := as_frame(data)) is None:
        return None
    parts = data.values() if isinstance(data, Mapping) and not has_own_index(data) else [data]
    return Table(frame, indexed=any(map(has_own_index, parts)))


def _of_anndata(data: Any) -> Table:
    if (matrix := data.X) is None:
        raise PlamError(
            "The AnnData object has no X. Put the layer to be used there: adata.X = adata.layers[name]."
        )
    if getattr(matrix, "format", None) == "csr" and not is_sparse(matrix):
        matrix = matrix.to_memory()  # a column of it is spread over the whole file
    return Table(as_pandas(data.obs), True, _matrix(matrix), data.var_names)


def _of_bed(bed: Any) -> Table:
    try:
        from bed_reader import open_bed
    except ImportError:
        raise PlamError(
            "Reading PLINK files needs bed-reader. Install it with: pip install bed-reader"
        ) from None
    try:
        bed = open_bed(bed) if is_bed_path(bed) else bed
        labels, index = pd.Index(bed.sid.tolist()), pd.Index(bed.iid.tolist())
    except (OSError, ValueError) as error:
        raise PlamError(
            f"The PLINK files cannot be read ({error}). They are a .bed, a .fam, and a .bim "
            "with tabs between its fields."
        ) from None
    if not labels.is_unique:  # a variant without a name is "."
        places = map("{}:{}:{}:{}".format, bed.chromosome, bed.bp_position, bed.allele_1, bed.allele_2)
        labels = labels.where(~labels.duplicated(keep=False), list(places))
    return Table(None, True, BedMatrix(bed), labels, index, _loci_of_bed(bed))


def _loci_of_bed(bed: Any) -> Loci | None:
    """None if the positions are unknown, which PLINK writes as 0, or bed-reader was told to skip them."""
    chromosomes, positions = bed.chromosome, bed.bp_position
    if chromosomes is None or positions is None or not positions.any():
        return None
    return Loci.of(chromosomes, positions)


def matrix_table(data: Any, one_row: bool = False) -> Table:
    """The table of an array. One dimension is a single column, or a single row if `one_row`."""
    is_bare = is_sparse(data) or is_instance(data, "h5py", "Dataset")
    if not is_bare and any(hasattr(data, name) for name in _LABELS):
        raise PlamError(
            f"plam does not know how this {type(data).__name__} labels its columns, and will not read them "
            "by position. Convert it to a pandas DataFrame with a row for each case."
        )
    data = _matrix(data, one_row)
    is_numeric = not isinstance(data, np.ndarray) or data.dtype.kind in "biuf"
    return Table(matrix=data) if is_numeric else Table(pd.DataFrame(data, dtype=data.dtype))


def _matrix(data: Any, one_row: bool = False) -> Any:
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
