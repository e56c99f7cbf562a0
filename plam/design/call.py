"""The two ways to call, a formula with a table or y with X, brought to one form."""

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from plam.columns.matrices import is_dask
from plam.exceptions import PlamError
from plam.formula.environment import Environment
from plam.formula.expressions import Expression, Source
from plam.formula.names import Names
from plam.formula.requests import Request
from plam.formula.syntax import Formula, read_formula
from plam.runtime.wording import listing
from plam.tables.containers import Table
from plam.tables.foreign import as_pandas, is_instance
from plam.tables.notes import DataNotes
from plam.tables.opening import as_frame, is_bed_path, matrix_table, named_table
from plam.tables.plain import same_labels
from plam.tables.values import Values, read_labels, read_values


@dataclass(frozen=True)
class Call:
    """A formula and its table. `outside` has the columns that came from elsewhere, aligned with it."""

    text: str
    formula: Formula
    table: Table
    outside: dict[Any, Any] = field(default_factory=dict)
    arrays: bool = False

    def read(self, source: Source) -> Values:
        label = source.label
        position = None if label in self.outside else self.table.find(label)
        raw = self.outside[label] if position is None else self.table.column(position)
        return (read_labels if source.categorical else read_values)(raw, label)


def read_call(
    formula: Any, data: Any, k: int | None, environment: Environment, report: DataNotes, takes_times: bool
) -> Call:
    if isinstance(data, str) and not is_bed_path(data):
        raise PlamError(
            "The second argument is the data themselves, not a formula or the name of a file. "
            'Call it as fit("y ~ s(.)", pd.read_csv(path)).'
        )
    if not isinstance(formula, str):
        return _array_call(formula, data, k, takes_times)
    table = named_table(data)
    if table is None or not table.is_labelled:
        raise PlamError(
            f"A formula needs data with named columns, not this {type(data).__name__}. Pass a data frame, a "
            "pyarrow table, an AnnData object or a dictionary of columns; for arrays, call it with (y, X)."
        )
    names = Names(_at_hand(table), environment)
    parsed = read_formula(formula, names, k)
    if names.outside:
        report.note(f"Taken from the caller's variables, not from the data: {listing(list(names.outside))}.")
    return Call(formula, parsed, table, {n: table.align(v, n) for n, v in names.outside.items()})


def _at_hand(table: Table) -> Table:
    if is_dask(table.matrix):
        from plam.columns.cluster import gathered

        table.matrix = gathered(table.matrix)
    return table


def _refuse_transposed(y: Any, table: Table) -> None:
    labels, n = table.labels[: table.width or None], len(y) if isinstance(y, Sized) else 0
    if n != len(table.index) and n == len(labels):
        raise PlamError(
            f"y has {n:,} values, and X has {len(table.index):,} rows and {n:,} columns. X needs a row for "
            "each case: pass X.T."
        )
    is_named = isinstance(y, pd.Series) and not isinstance(y.index, pd.RangeIndex) and table.is_labelled
    if is_named and not y.index.isin(table.index).any() and y.index.isin(labels).mean() > 0.5:
        raise PlamError("The index of y matches the columns of X, and X needs a row for each case. Pass X.T.")


def time_and_event(y: Any, takes_times: bool) -> tuple[Any, Any]:
    """y and None; or its two columns, if it is scikit-survival's array or the family takes times."""
    fields = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) == 2:
        first, second = (np.asarray(y[name]) for name in fields)
        if not takes_times and first.dtype != bool and second.dtype != bool:
            return y, None
    elif takes_times and tuple(getattr(y, "shape", ()))[1:] == (2,):
        frame = as_frame(y)
        first, second = np.asarray(y).T if frame is None else (frame.iloc[:, 0], frame.iloc[:, 1])
        if not isinstance(y, pd.DataFrame):
            first, second = np.asarray(first), np.asarray(second)
    else:
        return y, None
    return (second, first) if pd.api.types.is_bool_dtype(first.dtype) else (first, second)


def _array_call(y: Any, X: Any, k: int | None, takes_times: bool) -> Call:
    if all(is_instance(each, "xarray", "DataArray") for each in (y, X)) and X.dims[1:] == y.dims:
        raise PlamError(f"y runs along {y.dims[0]!r}, which X has as its columns. Pass X.T.")
    y, events = time_and_event(as_pandas(y), takes_times)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if len(getattr(y, "shape", ())) == 2 and y.shape[1] > 1:
        raise PlamError(f"y has {y.shape[1]:,} columns, but must have one. The response comes first: (y, X).")
    if len(getattr(X, "shape", ())) == 1 and isinstance(X := as_pandas(X), pd.Series):
        X = X.to_frame()
    table = _at_hand(named_table(X) or matrix_table(X))
    _refuse_transposed(y, table)
    name = "y" if events is None else "time"
    if isinstance(y, pd.Series):
        name = name if y.name is None else str(y.name)
        if len(y) == len(table.index) and not table.indexed:
            table.index, table.indexed = y.index, True
        elif not same_labels(y.index, table.index):
            # Not aligned by label: after a shuffle and a reset_index on one side, that would be wrong too.
            raise PlamError(
                f"y and X have different rows or indexes ({len(y):,} and {len(table.index):,} rows). "
                "Match them by label with y.loc[X.index], or by position with y.to_numpy()."
            )
    formula, outside = (
        Formula(Expression.of_column(name), (), (), Request(None, k), ()),
        {name: table.align(y, "y")},
    )
    if events is not None:
        event = "event" if name != "event" else "status"
        formula, outside[event] = (
            replace(formula, event=Expression.of_column(event)),
            table.align(events, "y"),
        )
        name = f"Surv({name}, {event})"
    return Call(f"{name} ~ s(.)", formula, table, outside, arrays=True)
