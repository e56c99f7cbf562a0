"""Encoding new data for a predictor that reads every numeric column."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.columns import Columns
from plam.design.encoder import Encoded, Encoder
from plam.exceptions import DataWarning, PlamError, warn
from plam.formula.environment import Environment
from plam.formula.expressions import Expression
from plam.runtime.wording import count, listing
from plam.tables.containers import Table
from plam.tables.gap_codes import missing_genotypes
from plam.tables.misread import explain_absence
from plam.tables.values import infinite_columns, read_numbers


@dataclass(frozen=True, eq=False)
class WideEncoder:
    """An `Encoder` for some terms, and how to find the plain numeric candidates without copying them.

    Attributes
    ----------
    labels, places
        Of those candidates; `places` are their columns of X in the array form, and otherwise None.
    fills
        None unless gaps are imputed. Else what fills each column's, or NaN where its mean serves.
    through, covered
        The function of the dot, if it has one, and the columns that pass through it.
    """

    terms: Encoder
    labels: pd.Index
    places: IntArray | None
    fills: FloatArray | None
    through: Expression | None
    covered: BoolArray

    def encode(self, table: Table, environment: Environment, offset: Any) -> tuple[Encoded, Columns]:
        """The terms' columns, and a view of the plain ones. A gap that is not imputed voids its row."""
        try:
            places = self.terms.locate(table)
        except PlamError as error:
            raise PlamError(f"{error} With average=True, every candidate column is needed.") from None
        rows, plain = self.terms.encode_table(table, places, environment, offset), self._read(table)
        if message := missing_genotypes(plain, self.labels):
            warn(message, DataWarning)
        if (gaps := plain.gaps()) is not None:
            if gaps.infinite.any():
                raise infinite_columns(self.labels[gaps.infinite], table.advice("infinite as missing"))
            if self.fills is None:
                rows = replace(rows, complete=rows.complete & (gaps.row_missing == 0))
            else:
                plain = plain.filled(self.fills)
        if self.through is None:
            return rows, plain
        scope = {name: environment[name] for name in self.through.functions if name in environment}
        plain = plain.through(partial(self.through.on_block, scope), self.covered)
        if (gaps := plain.restrict(rows=np.flatnonzero(rows.complete)).gaps()) is not None:
            raise PlamError(
                f"The term {self.through.text} has no finite value in some rows of "
                f"{listing(self.labels[gaps.infinite | (gaps.missing > 0)])}. Drop those rows."
            )
        return rows, plain

    def _read(self, table: Table) -> Columns:
        is_placed = not table.is_labelled and np.all(np.asarray(self.places) < table.width)
        wanted = np.asarray(self.places) if is_placed else self._positions(table)
        numeric, matrices, columns, others = table.split(np.sort(wanted))
        # Reading what is not numbers gives the error that names the column and the cause.
        extra = [read_numbers(table.column(position), table.labels[position])[:, None] for position in others]
        joined, found = Columns.of(*matrices, *extra), np.concatenate((numeric, np.array(list(others), int)))
        if columns is not None:
            joined = joined.restrict(
                columns=np.append(columns, np.arange(joined.shape[1] - len(extra), joined.shape[1]))
            )
        order = np.argsort(found)
        return joined.restrict(columns=order[np.searchsorted(found[order], wanted)])

    def _positions(self, table: Table) -> IntArray:
        matches = table.find_candidates(self.labels)
        if (matches >= 0).all():
            return matches
        # The columns of a bare array have no names to go by.
        layout = self.terms.layout
        is_bare = self.places is not None and self.labels.equals(pd.Index(self.places))
        if is_bare and layout is not None and len(table.labels) == layout.width:
            return np.asarray(self.places)
        absent = self.labels[matches < 0]
        raise PlamError(
            f"average=True reads every candidate column, and the data lack {count(len(absent), 'column')}. "
            f"{explain_absence(absent[:1].tolist()[0], table)} Without average=True the selected columns "
            "are enough."
        )
