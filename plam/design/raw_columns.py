"""The plain columns that are candidates, as they came: gaps included, nothing learnt."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.columns import Columns
from plam.exceptions import PlamError
from plam.formula.variables import check_levels, is_identifier
from plam.runtime.wording import as_term, count, listing, quote
from plam.tables.containers import Table
from plam.tables.joining import EDGE
from plam.tables.notes import DataNotes
from plam.tables.strings import are_dates

_ROW_NAMES = re.compile(r"(index|level_0|id|row|row[._ ]?(id|names?|number|nr|no)|x|\.\.\.1|)", re.IGNORECASE)


@dataclass(frozen=True)
class RawColumns:
    """Numeric columns and then factors, each in the table's order. A code of -1 is a gap."""

    positions: IntArray  # in the table
    numeric: Columns
    codes: IntArray  # (n, factors)
    levels: tuple[tuple[Any, ...], ...]
    ordered: BoolArray  # for each factor
    matrices: tuple[Any, ...]  # `numeric` is these, at `rows` and `columns`
    rows: IntArray
    columns: IntArray | None = None

    def at_rows(self, rows: IntArray) -> "RawColumns":
        numeric = self.numeric.restrict(rows=rows)
        return replace(self, numeric=numeric, codes=self.codes[rows], rows=self.rows[rows])

    def at_columns(self, kept: BoolArray) -> "RawColumns":
        """Set the other columns aside."""
        columns, factors = map(np.flatnonzero, np.split(kept, [self.numeric.shape[1]]))
        return replace(
            self,
            positions=self.positions[kept],
            numeric=self.numeric.restrict(columns=columns),
            codes=self.codes[:, factors],
            levels=tuple(self.levels[i] for i in factors),
            ordered=self.ordered[factors],
            columns=columns if self.columns is None else self.columns[columns],
        )

    def beside(self, extra: FloatArray) -> Columns:
        """The numeric columns followed by `extra`, which has their rows."""
        spread = np.zeros((self.matrices[0].shape[0], extra.shape[1]), order="F")
        spread[self.rows] = extra
        joined, columns = Columns.of(*self.matrices, spread), self.columns
        if columns is not None:
            columns = np.append(columns, np.arange(joined.shape[1] - extra.shape[1], joined.shape[1]))
        return joined.restrict(self.rows, columns)


def read_raw_columns(table: Table, positions: IntArray, written: set[int], report: DataNotes) -> RawColumns:
    """The columns at `positions`. One that cannot be a candidate is left out, unless it is `written`."""
    n = len(table.index)
    rows = np.arange(n)
    positions, matrices, columns, others = table.split(positions)
    factors: dict[int, pd.Categorical] = {}
    unusable: dict[str, list[Any]] = {}
    for position, values in others.items():
        label, reason = table.labels[position], _why_unusable(values, position in written)
        if reason is None:
            factors[position] = values.remove_unused_categories()
            check_levels(factors[position].categories.tolist(), label, report)
        elif position in written:
            raise PlamError(
                f"Column {quote(label)} holds {reason}, so it cannot be a candidate. Turn it into numbers "
                f"or fewer categories, or remove s({as_term(label)})."
            )
        else:
            unusable.setdefault(reason, []).append(label)
    if unusable:
        kinds = "; ".join(f"{listing(labels)} ({reason})" for reason, labels in unusable.items())
        report.alert(
            f"{count(sum(map(len, unusable.values())), 'column')} left out of the dot: {kinds}.",
            "To use one, turn it into numbers; to silence this, subtract it in the formula.",
        )
    codes = np.array([values.codes for values in factors.values()], np.int32).reshape(len(factors), n).T
    levels = tuple(tuple(values.categories) for values in factors.values())
    positions = np.append(positions, list(factors)) if factors else positions
    ordered = np.array([values.ordered for values in factors.values()], bool)
    numeric = Columns.of(*matrices).restrict(columns=columns)
    return RawColumns(positions, numeric, codes, levels, ordered, matrices, rows, columns)


def _why_unusable(values: Any, written: bool) -> str | None:
    if not isinstance(values, pd.Categorical):
        return "dates or times"
    if not written and are_dates(values.categories[:200].tolist()):
        return "dates or times"
    return "identifiers, nearly one level a row" if is_identifier(values) else None


def flag_row_numbers(raw: RawColumns, table: Table, written: set[int], report: DataNotes) -> None:
    """Warn of a column under the dot that only numbers the rows."""
    rows, width = raw.rows, raw.numeric.shape[1]
    if not isinstance(table.parts[0], pd.DataFrame) or width == 0:
        return
    edges = np.union1d(np.arange(min(EDGE, width)), np.arange(max(width - EDGE, 0), width))
    values = raw.numeric.take(edges)
    suspects = []
    for i in np.flatnonzero((values == np.round(values)).all(axis=0)):
        position, column = raw.positions[edges[i]], values[:, i]
        label, start = table.labels[position], column[0] - rows[0]
        counts_rows = len(rows) >= 10 and start in (0, 1) and (column - rows == start).all()
        named = str(label).startswith("Unnamed: ") or (label != "x" and _ROW_NAMES.fullmatch(str(label)))
        if position not in written and (counts_rows or (named and len(np.unique(column)) == len(column))):
            suspects.append(label)
    if suspects:
        report.alert(
            f"A candidate seems only to number the rows: {listing(suspects)}.",
            f"Write - {as_term(suspects[0])} to leave it out, or s({as_term(suspects[0])}) if it is meant.",
        )
