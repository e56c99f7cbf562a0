"""Encoding new data as the training rows were."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray
from plam.design.inputs import Input
from plam.design.serialisation import Layout, restore, to_record
from plam.design.side_columns import read_side
from plam.exceptions import PlamError
from plam.formula.environment import Environment
from plam.formula.expressions import Source
from plam.formula.ordinary import Ordinary
from plam.formula.variables import Variable
from plam.runtime.wording import count, quote
from plam.tables.containers import Table, read_vector
from plam.tables.misread import explain_absence
from plam.tables.opening import open_table
from plam.tables.plain import MALFORMED
from plam.tables.values import gaps_in, read_labels, refuse_infinities


@dataclass(frozen=True, eq=False)
class Encoded:
    """m rows, with `values` as `Candidates.take` gives them. A row that is not `complete` holds zeros."""

    fixed: FloatArray
    values: FloatArray
    offset: FloatArray
    index: pd.Index
    complete: BoolArray

    def on_given_rows(self, table: Table) -> "Encoded":
        """With an incomplete row for each row of the data that had no partner among the candidates."""
        if table.origin is None:
            return self
        fixed, values, offset, complete = (
            table.on_given_rows(each, 0) for each in (self.fixed, self.values, self.offset, self.complete)
        )
        return replace(
            self, fixed=fixed, values=values, offset=offset, index=table.origin.index, complete=complete
        )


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
        table = self.open(data)
        return self.encode_table(table, self.locate(table), environment, offset).on_given_rows(table)

    def encode_table(
        self, table: Table, places: list[int], environment: Environment | None, offset: Any
    ) -> Encoded:
        """The table's own rows, given what `locate` found."""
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

    @property
    def named_labels(self) -> list[Any]:
        """Of the columns that ordinary terms read, or candidates that combine several."""
        variables = [*self.ordinary.variables, *(v for v in self.candidates if len(v.expression.sources) > 1)]
        return [source.label for variable in variables for source in variable.expression.sources]

    def open(self, data: Any) -> Table:
        """New data as a table. One dimension is a row, unless X was a single column."""
        is_column = self.layout is not None and self.layout.width == 1
        table = open_table(data, one_row=not is_column)
        if is_column and len(getattr(data, "shape", ())) == 1 and table.width == 1:
            return replace(table, is_numbered=True)
        return table

    def locate(self, table: Table) -> list[int]:
        """The position of each input in the table."""
        layout, labels = self.layout, [item.source.label for item in self.inputs]
        if layout is not None and table.is_numbered and table.width != layout.width:
            raise PlamError(
                f"X has {count(table.width, 'column')}, but the model was fitted on {layout.width:,}. "
                "Pass the same columns, in the same order."
            )
        if not table.is_labelled:
            if layout is None or -1 in layout.places:
                raise PlamError(
                    "A model fitted with a formula needs data with named columns, not a bare array. Pass a "
                    "DataFrame or a dictionary of columns."
                )
            return list(layout.places)
        named = self.named_labels
        places = [table.find(label, is_candidate=label not in named) for label in labels]
        if None not in places:
            return [place for place in places if place is not None]
        # The columns of a bare array have no names to go by.
        if layout is None or tuple(labels) != layout.places or len(table.labels) != layout.width:
            raise PlamError(
                f"The model needs a column that is absent. {_absence(labels[places.index(None)], table)}"
            )
        return list(layout.places)

    def _offsets(self, table: Table, given: Any) -> FloatArray:
        if self.offset is False:
            if given is not None:
                raise PlamError("The model was fitted without an offset, so it cannot be given one.")
            return np.zeros(len(table.index))
        if given is None and not isinstance(self.offset, Source):
            raise PlamError("The model was fitted with an offset, so new data need one too: pass offset=.")
        given = self.offset.label if given is None and isinstance(self.offset, Source) else given
        label, offsets, _ = read_side(given, "offset", table)
        refuse_infinities(offsets, label)
        return offsets


def _absence(label: Any, table: Table) -> str:
    if table.library != "bed_reader":
        # The model does not record which table a column came from.
        second = "" if table.origin else " If the fit had candidates=, pass the new ones in the same way."
        return explain_absence(label, table) + second
    # The nearest id would be another variant, and no misspelling.
    way_out = (
        "give it in data" if table.origin else "pass a table of those as data, and the file as candidates="
    )
    return (
        f"The data have no column {quote(label)}. If that is a covariate, {way_out}. If it is a variant, the "
        "PLINK file lacks it: average=True can do without a few candidates, or fit again without it."
    )
