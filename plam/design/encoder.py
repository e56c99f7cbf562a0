"""Encoding new data as the training rows were."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray
from plam.design.inputs import Input
from plam.design.serialisation import Layout, restore, to_record
from plam.exceptions import PlamError
from plam.formula.environment import Environment
from plam.formula.expressions import Source
from plam.formula.ordinary import Ordinary
from plam.formula.variables import Variable
from plam.runtime.wording import count, quote
from plam.tables.containers import Table, read_vector
from plam.tables.foreign import as_pandas
from plam.tables.misread import explain_absence
from plam.tables.opening import matrix_table, named_table
from plam.tables.plain import MALFORMED
from plam.tables.values import gaps_in, read_labels, read_numbers, refuse_infinities

# Reads a column, given it and its label.
Reader = Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Encoded:
    """m rows, with `values` as `Candidates.take` gives them. A row that is not `complete` holds zeros."""

    fixed: FloatArray
    values: FloatArray
    offset: FloatArray
    index: pd.Index
    complete: BoolArray


@dataclass(frozen=True, eq=False)
class Encoder:
    """What a model learnt about its columns, and none of the data."""

    inputs: tuple[Input, ...]
    ordinary: Ordinary
    candidates: tuple[Variable, ...]
    offset: Source | bool
    layout: Layout | None

    def encode(self, data: Any, environment: Environment | None = None, offset: Any = None) -> Encoded:
        """Encode new data, which need only the columns in use.

        `environment` supplies the caller's functions to a model that was stored without them.
        `offset` (a column name, a Series or an array) takes the place of the model's own.
        """
        return self.encode_table(*self.locate(data), environment, offset)

    def encode_table(
        self, table: Table, places: list[int], environment: Environment | None, offset: Any
    ) -> Encoded:
        """`encode`, given what `locate` found."""
        n = len(table.index)
        columns = {
            item.source: item.filled(item.read(raw))
            for item, raw in zip(self.inputs, table.columns(places), strict=True)
        }
        offsets = self._offsets(table, offset)
        complete = ~np.logical_or.reduce([gaps_in(values) for values in (offsets, *columns.values())])
        fixed = np.zeros((n, 1 + sum(len(term.names) for term in self.ordinary.terms)))
        values = np.zeros((n, len(self.candidates)), order="F")
        if complete.any():
            if not complete.all():
                columns = {source: column[complete] for source, column in columns.items()}
            scope = environment or {}
            ordinary = [variable.encode(columns, scope, strict=True) for variable in self.ordinary.variables]
            fixed[complete] = self.ordinary.matrix(ordinary, int(complete.sum()))
            for place, variable in enumerate(self.candidates):
                values[complete, place] = variable.encode(columns, scope, strict=True).ravel()
        return Encoded(fixed, values, np.where(complete, offsets, 0.0), table.index, complete)

    def encode_term(self, label: Any, values: Any) -> FloatArray:
        """The codes of these levels of a factor: a candidate, or an ordinary term on its own."""
        named = [(variable.expression.label, variable) for variable in self.candidates]
        named += [
            (t.label, self.ordinary.variables[t.members[0]])
            for t in self.ordinary.terms
            if len(t.members) == 1
        ]
        for name, variable in named:
            if name == label and variable.levels is not None:
                vector = read_vector([values] if pd.api.types.is_scalar(values) else values, str(label))
                return variable.codes(read_labels(vector, label), strict=True).astype(float)
        raise PlamError(f"The model has no factor {quote(label)}.")

    def to_plain(self) -> dict[str, Any]:
        """JSON's values and numeric arrays, nested in dictionaries and lists."""
        return {name: to_record(value) for name, value in vars(self).items()}

    @classmethod
    def from_plain(cls, state: dict[str, Any]) -> "Encoder":
        """The inverse of `to_plain`. No code from the state is run."""
        try:
            return restore(cls, state)
        except MALFORMED as error:
            raise PlamError(f"The stored encoder is damaged ({type(error).__name__}: {error}).") from None

    def locate(self, data: Any) -> tuple[Table, list[int]]:
        """The table, and the position of each input in it."""
        layout, labels = self.layout, [item.source.label for item in self.inputs]
        if len(getattr(data, "shape", ())) == 1 and isinstance(data := as_pandas(data), pd.Series):
            # A Series is one row, unless the model was fitted on a single column of X.
            column = layout is not None and layout.width == 1
            data = data.to_frame(*labels[:1]) if column else data.to_frame().T
        table = named_table(data)
        if table is not None and table.is_labelled:
            places = [table.find(label) for label in labels]
            if None not in places:
                return table, [place for place in places if place is not None]
            # The columns of a bare array have no names to go by.
            if layout is None or tuple(labels) != layout.places or len(table.labels) != layout.width:
                cause = explain_absence(labels[places.index(None)], table)
                raise PlamError(f"The model needs a column that is absent. {cause}")
        elif layout is None:
            raise PlamError(
                f"A model fitted with a formula needs data with named columns, not {type(data).__name__}. "
                "Pass a DataFrame or a dictionary of columns."
            )
        else:
            table = table or matrix_table(data, one_row=layout.width > 1)
        if len(table.labels) != layout.width:
            raise PlamError(
                f"X has {count(len(table.labels), 'column')}, but the model was fitted on {layout.width:,}. "
                "Pass the same columns, in the same order."
            )
        return table, list(layout.places)

    def _offsets(self, table: Table, given: Any) -> FloatArray:
        if self.offset is False:
            if given is not None:
                raise PlamError("The model was fitted without an offset, so it cannot be given one.")
            return np.zeros(len(table.index))
        if given is None and not isinstance(self.offset, Source):
            raise PlamError("The model was fitted with an offset, so new data need one too: pass offset=.")
        given = self.offset.label if given is None and isinstance(self.offset, Source) else given
        label, offsets = read_side_column(given, "offset", table)
        refuse_infinities(offsets, label)
        return offsets


def read_side_column(given: Any, name: str, table: Table, read: Reader = read_numbers) -> tuple[Any, Any]:
    """Weights, an offset or groups, from a column name, a Series or an array; and what to call them."""
    if not pd.api.types.is_scalar(given):
        return name, read(table.align(given, name), name)
    position = table.find(given) if table.is_labelled else None
    if position is None:
        raise PlamError(
            f"{name}= takes a column name, a Series or an array with one value a row. "
            + explain_absence(given, table)
        )
    return given, read(table.column(position), given)
