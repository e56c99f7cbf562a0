"""How each column is read and filled, as learnt from the training rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.formula.expressions import Source
from plam.runtime.wording import listing, quote
from plam.tables.values import (
    Values,
    categorical,
    gaps_in,
    is_boolean,
    level_codes,
    read_labels,
    read_numbers,
    read_values,
    refuse_infinities,
)

# Gives the value that fills the gaps of each column in a block.
Filler = Callable[[FloatArray], FloatArray]


@dataclass(frozen=True)
class Input:
    """One column. `kind` is "number", "boolean", "labels" or "other"; `fill` is None unless imputing."""

    source: Source
    kind: str
    fill: Any = None
    order: tuple[Any, ...] | None = None  # of an ordered categorical, which an expression may compare

    @classmethod
    def learn(cls, source: Source, values: Values, filler: Filler | None) -> "Input":
        if isinstance(values, np.ndarray):
            return cls(source, "number", float(filler(values[:, None])[0]) if filler else None)
        if not isinstance(values, pd.Categorical):
            return cls(source, "other")
        fill = values.categories[commonest(values.codes)] if filler else None
        order = tuple(values.categories) if values.ordered and not source.categorical else None
        return cls(source, "boolean" if is_boolean(values) else "labels", fill, order)

    def read(self, raw: Any) -> Values:
        """A column of new data, in the form that it had in training."""
        label = self.source.label
        if self.kind == "other":
            return read_values(raw, label)
        if self.kind == "number":
            numbers = read_numbers(raw, label)
            refuse_infinities(numbers, label)
            return numbers
        values = read_labels(raw, label)
        known = (False, True) if self.kind == "boolean" else self.order
        if known is None:
            return values
        codes = level_codes(values, known)
        unseen = np.asarray(values)[(codes < 0) & ~gaps_in(values)]
        if len(unseen):
            raise PlamError(
                f"Column {quote(label)} has a level that the model has not seen: "
                f"{listing(pd.unique(unseen))}. The known levels are {listing(known, 10)}. Recode or drop "
                "those rows."
            )
        return categorical(codes, known, ordered=self.order is not None)

    def filled(self, values: Values) -> Values:
        if self.fill is None or not (gaps := gaps_in(values)).any():
            return values
        if self.kind == "number":
            return np.where(gaps, self.fill, values)
        levels = list(dict.fromkeys([*values.categories, self.fill]))
        return categorical(np.where(gaps, levels.index(self.fill), values.codes), levels, values.ordered)


def medians(block: FloatArray) -> FloatArray:
    """The median of what each column holds besides NaN, or 0 if that is nothing."""
    ordered = np.sort(block, axis=0)  # NaN goes last; np.nanmedian would loop over the columns
    present = len(block) - np.isnan(block).sum(axis=0)
    middle = np.take_along_axis(ordered, np.array([(present - 1) // 2, present // 2]), axis=0)
    return np.where(present > 0, middle.mean(axis=0, dtype=float), 0.0)


def minima(block: FloatArray) -> FloatArray:
    """The least of what each column holds besides NaN, or 0 if that is nothing."""
    return np.nan_to_num(np.fmin.reduce(block).astype(float))


# By the value of `missing=`.
FILLS: dict[str, Filler] = {"impute": medians, "low": minima}


def commonest(codes: np.ndarray) -> int:
    """The most frequent code besides -1; the lowest of them in a tie."""
    return int(np.bincount(codes[codes >= 0], minlength=1).argmax())
