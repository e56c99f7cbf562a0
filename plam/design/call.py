"""The two ways to call, a formula with a table or y with X, brought to one form."""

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
from plam.runtime.wording import as_term, listing
from plam.tables.containers import Table, read_column
from plam.tables.foreign import Container, is_instance, read_container
from plam.tables.joining import join, refuse_other_order
from plam.tables.matching import by_position, is_in_order, match_rows, samples
from plam.tables.notes import DataNotes
from plam.tables.opening import has_labels, open_table
from plam.tables.remedies import remedy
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
    formula: Any,
    data: Any,
    candidates: Any,
    k: int | None,
    environment: Environment,
    report: DataNotes,
    takes_times: bool,
) -> Call:
    if not isinstance(formula, str):
        if candidates is not None:
            raise PlamError(
                'candidates= goes with a formula and a table, as in fit("y ~ s(.)", {"y": y}, candidates=X).'
            )
        return _array_call(formula, data, k, takes_times)
    if not has_labels(data) or not (table := _at_hand(data)).is_labelled:
        raise PlamError(
            f"A formula needs data with named columns, not this {type(data).__name__}. Pass a data frame, a "
            "pyarrow table, an AnnData object or a dictionary of columns; for arrays, call it with (y, X)."
        )
    if isinstance(candidates, list | tuple | pd.Index) and all(isinstance(each, str) for each in candidates):
        raise PlamError(
            "candidates= takes a table or a matrix, not labels. To confine the dot to some columns of the "
            "data, write s(., among=labels)."
        )
    if candidates is not None:
        table = join(table, _at_hand(candidates), report)
    names = Names(table, environment)
    parsed = read_formula(formula, names, k)
    if names.outside:
        report.note(f"Taken from the caller's variables, not from the data: {listing(list(names.outside))}.")
    return Call(formula, parsed, table, {n: table.align(v, n) for n, v in names.outside.items()})


def _at_hand(data: Any) -> Table:
    table = open_table(data)
    if not is_dask(table.parts[0]):
        return table
    from plam.columns.cluster import gathered

    return replace(table, parts=(gathered(table.parts[0]), *table.parts[1:]))


def _refuse_transposed(y: Container, table: Table) -> None:
    labels, n, turn = table.labels[: table.width], len(y.values), remedy("transpose", table.library, "X")
    if n != len(table.index) and n == len(labels) and table.variants is None:
        raise PlamError(
            f"y has {n:,} values, and X has {len(table.index):,} rows and {n:,} columns. X needs a row for "
            f"each case: {turn}."
        )
    index = next(iter(y.row_labels), pd.RangeIndex(0)).to_flat_index()
    is_named = not isinstance(index, pd.RangeIndex) and table.is_labelled
    if is_named and not index.isin(table.index.to_flat_index()).any() and index.isin(labels).mean() > 0.5:
        raise PlamError(f"The index of y matches the columns of X, and X needs a row for each case: {turn}.")


def _with_rows_of(y: Container, table: Table, by_label: str) -> Table:
    """The table, if y has its rows in its order. `by_label` is the call that would match them."""
    n, size = len(y.values), len(table.index)
    if not y.row_labels:
        return table
    if not table.row_labels:
        refuse_other_order(table, "X", y, "y")
        return replace(table, row_labels=y.row_labels) if n == size else table
    places = match_rows(y.row_labels, table.row_labels, "X")
    if is_in_order(places, size):
        return table
    # Not aligned unasked: after a shuffle and a reset_index on one side, that would be wrong too.
    if (places >= 0).any():
        way_out = f"To match them by label, call {by_label}."
        way_out += by_position(y.row_labels, table.row_labels, "y")
    else:
        way_out = (
            f"No label is in both. {samples(y.row_labels, 'y', table.row_labels, 'X')} Label them alike, and "
            f"call {by_label}.{by_position(y.row_labels, table.row_labels, 'y')}"
        )
    raise PlamError(f"y and X have different rows or indexes ({n:,} and {size:,} rows). {way_out}")


def time_and_event(y: Any, takes_times: bool) -> tuple[Any, Any]:
    """y and None; or its two columns, if it is scikit-survival's array or the family takes times."""
    fields = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) == 2:
        first, second = (np.asarray(y[name]) for name in fields)
        if not takes_times and first.dtype != bool and second.dtype != bool:
            return y, None
    elif takes_times and tuple(getattr(y, "shape", ()))[1:] == (2,):
        first, second = (y.iloc[:, 0], y.iloc[:, 1]) if isinstance(y, pd.DataFrame) else np.asarray(y).T
    else:
        return y, None
    return (second, first) if pd.api.types.is_bool_dtype(first.dtype) else (first, second)


def _array_call(y: Any, X: Any, k: int | None, takes_times: bool) -> Call:
    if all(is_instance(each, "xarray", "DataArray") for each in (y, X)) and X.dims[1:] == y.dims:
        raise PlamError(f"y runs along {y.dims[0]!r}, which X has as its columns. Pass X.T.")
    given = read_container(y)
    y, events = time_and_event(given.values, takes_times)
    if len(getattr(y, "shape", ())) == 2 and y.shape[1] > 1:
        raise PlamError(f"y has {y.shape[1]:,} columns, but must have one. The response comes first: (y, X).")
    own_name = y.name if isinstance(y, pd.Series) else given.name
    column, table = read_column(given._replace(values=y, name=own_name), "y"), _at_hand(X)
    _refuse_transposed(column, table)
    by_label = 'fit("y ~ s(.)", {"y": y}, candidates=X)'
    if isinstance(events, pd.Series):
        by_label = f"fit({f'Surv({as_term(y.name)}, {as_term(events.name)}) ~ s(.)'!r}, y, candidates=X)"
    table, y = _with_rows_of(column, table, by_label), column.values
    name = "y" if events is None else "time"
    name = name if column.name is None or not column.row_labels else str(column.name)
    formula, outside = (
        Formula(Expression.of_column(name), (), (), Request(None, k), ()),
        {name: table.align(y, "y")},
    )
    if events is not None:
        event = "event" if name != "event" else "status"
        formula, outside[event] = (
            replace(formula, event=Expression.of_column(event)),
            table.align(read_column(events, "y").values, "y"),
        )
        name = f"Surv({name}, {event})"
    return Call(f"{name} ~ s(.)", formula, table, outside, arrays=True)
