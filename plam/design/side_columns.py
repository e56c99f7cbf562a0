"""Weights, an offset and groups: one value a row, from a column's name or from anything that holds them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from plam.exceptions import PlamError
from plam.tables.containers import Table, read_column, same_values
from plam.tables.joining import refuse_other_order
from plam.tables.misread import explain_absence
from plam.tables.values import read_numbers

# Reads a column, given it and its label.
Reader = Callable[[Any, Any], Any]


class Side(NamedTuple):
    """What to call the values, and the position of the table's column that holds them, if one does."""

    label: Any
    values: Any
    position: int | None


def read_side(given: Any, name: str, table: Table, read: Reader = read_numbers) -> Side:
    """`name` is that of the argument."""
    if pd.api.types.is_scalar(given):
        if (position := table.find(given) if table.is_labelled else None) is None:
            raise PlamError(
                f"{name}= takes a column name, a Series or an array with one value a row. "
                + explain_absence(given, table)
            )
        return Side(given, read(table.column(position), given), position)
    column = read_column(given, name)
    refuse_other_order(table, "data", column, name)
    values = table.align(column, name)
    # weights=data["w"] uses the column as surely as weights="w" does.
    position = table.find(column.name) if column.name is not None and table.is_labelled else None
    is_own = position is not None and same_values(values, table.column(position))
    return Side(name, read(values, name), position if is_own else None)
