"""The two ways to call, a formula with a table or y with X, brought to one form."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from plam.exceptions import PlamError
from plam.formula.environment import Environment
from plam.formula.expressions import Expression, Source
from plam.formula.names import Names
from plam.formula.requests import Request
from plam.formula.syntax import Formula, read_formula
from plam.runtime.wording import listing
from plam.tables.containers import Table, matrix_table, named_table
from plam.tables.notes import DataNotes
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


def read_call(formula: Any, data: Any, k: int | None, environment: Environment, report: DataNotes) -> Call:
    if isinstance(data, str):
        raise PlamError(
            "The second argument is the data themselves, not a formula or the name of a file. "
            'Call it as fit("y ~ s(.)", pd.read_csv(path)).'
        )
    if not isinstance(formula, str):
        return _array_call(formula, data, k)
    table = named_table(data)
    if table is None:
        raise PlamError(
            f"A formula needs data with named columns in memory, not this {type(data).__name__}. Pass a "
            "pandas or polars DataFrame, a pyarrow table or a dictionary of columns; for arrays, call it "
            "with (y, X)."
        )
    names = Names(table, environment)
    parsed = read_formula(formula, names, k)
    if names.outside:
        report.note(f"Taken from the caller's variables, not from the data: {listing(list(names.outside))}.")
    return Call(formula, parsed, table, {n: table.align(v, n) for n, v in names.outside.items()})


def _array_call(y: Any, X: Any, k: int | None) -> Call:
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if len(getattr(y, "shape", ())) == 2 and y.shape[1] > 1:
        raise PlamError(f"y has {y.shape[1]:,} columns, but must have one. The response comes first: (y, X).")
    if isinstance(X, pd.Series):
        X = X.to_frame()
    table = named_table(X) or matrix_table(X)
    name = "y"
    if isinstance(y, pd.Series):
        name = name if y.name is None else str(y.name)
        if len(y) == len(table.index) and not table.indexed:
            table.index, table.indexed = y.index, True
        elif not y.index.equals(table.index):
            # Not aligned by label: after a shuffle and a reset_index on one side, that would be wrong too.
            raise PlamError(
                f"y and X have different rows or indexes ({len(y):,} and {len(table.index):,} rows). "
                "Match them by label with y.loc[X.index], or by position with y.to_numpy()."
            )
    formula = Formula(Expression.of_column(name), (), (), Request(None, k), ())
    return Call(f"{name} ~ s(.)", formula, table, {name: table.align(y, "y")}, arrays=True)
