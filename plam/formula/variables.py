"""An expression together with what it learnt from the training rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray
from plam.exceptions import PlamError
from plam.formula.environment import Environment
from plam.formula.expressions import Categories, Expression, Source
from plam.formula.transforms import State
from plam.runtime import limits
from plam.runtime.wording import as_term, count, listing, quote
from plam.tables.containers import read_vector
from plam.tables.notes import DataNotes
from plam.tables.strings import lookalike_levels
from plam.tables.values import (
    Values,
    as_numbers,
    categorical,
    gaps_in,
    level_codes,
    read_labels,
    read_values,
)

Sources = Mapping[Source, Values]


@dataclass(frozen=True)
class Variable:
    """Numeric, with values of shape (n, width), or a factor, with codes of shape (n,) into `levels`."""

    expression: Expression
    states: tuple[State, ...] = ()
    levels: tuple[Any, ...] | None = None

    def encode(self, columns: Sources, environment: Environment, strict: bool) -> np.ndarray:
        """The values on other rows. An unseen level is an error if `strict`, and otherwise code -1."""
        result = self.expression.replay(columns, self.states, environment)
        values = standardise(result, self.expression, columns, as_labels=self.levels is not None)
        if self.levels is not None:
            return self.codes(values, strict)
        return _as_matrix(values, self.expression)

    def codes(self, values: pd.Categorical, strict: bool) -> IntArray:
        levels = self.levels or ()
        codes = level_codes(values, levels)
        if strict and (codes < 0).any():
            sources = self.expression.sources
            subject = f"Column {quote(sources[0].label)}" if len(sources) == 1 else self.expression.text
            raise PlamError(
                f"{subject} has a level that the model has not seen: "
                f"{listing(pd.unique(np.asarray(values)[codes < 0]))}. The known levels are "
                f"{listing(levels, 10)}. Recode or drop those rows."
            )
        return codes


class Learnt(NamedTuple):
    """A variable, its training values, and the contrast that C() gave it."""

    variable: Variable
    values: np.ndarray
    contrast: Any = None


def learn_variable(expression: Expression, columns: Sources, candidate: bool) -> Learnt:
    """Evaluate on rows without gaps. Booleans are numbers in a candidate and, as in patsy, else a factor."""
    result, states = expression.learn(columns)
    values = standardise(result, expression, columns)
    marked = isinstance(result, Categories)
    if candidate and not marked and as_numbers(values) is not None:
        values = as_numbers(values)
    if not isinstance(values, pd.Categorical):
        return Learnt(Variable(expression, states), _as_matrix(values, expression))
    present = np.flatnonzero(np.bincount(values.codes))
    variable = Variable(expression, states, tuple(values.categories[present]))
    return Learnt(variable, np.searchsorted(present, values.codes), result.contrast if marked else None)


def standardise(result: Any, expression: Expression, columns: Sources, as_labels: bool = False) -> Values:
    """What an expression returned, as finite numbers, as categories without gaps, or as dates."""
    if expression.is_column:
        return result
    name, n = expression.text, len(columns[expression.sources[0]])
    data = result.data if isinstance(result, Categories) else result
    if getattr(data, "ndim", 1) == 2 and data is result and np.asarray(data).dtype.kind in "biuf":
        values = np.asarray(data, dtype=float)
    else:
        read = read_labels if as_labels or data is not result else read_values
        values = read(read_vector(data, name), name)
    if len(values) != n:
        raise PlamError(f"The term {name} gives {count(len(values), 'value')} for {count(n, 'row')}.")
    if isinstance(result, Categories) and result.levels is not None:
        values = _with_levels(values, result.levels, name)
    bad = (
        ~np.isfinite(values.reshape(n, -1)).all(axis=1) if isinstance(values, np.ndarray) else gaps_in(values)
    )
    if bad.any():
        row = int(bad.argmax())
        inputs = {source.label: columns[source][row] for source in expression.sources}
        raise PlamError(
            f"The term {name} has no finite value in {count(int(bad.sum()), 'row')}, as where "
            + ", ".join(f"{as_term(label)} is {quote(value)}" for label, value in inputs.items())
            + ". Change the term, or drop those rows."
        )
    return values


def _with_levels(values: pd.Categorical, levels: list[Any], name: str) -> pd.Categorical:
    if (
        not all(map(pd.api.types.is_hashable, levels))
        or len(set(levels)) < len(levels)
        or pd.isna(levels).any()
    ):
        raise PlamError(f"The levels listed in {name} must all be different, and none can be missing.")
    codes = level_codes(values, levels)
    unlisted = np.asarray(values)[(codes < 0) & ~gaps_in(values)]
    if len(unlisted):
        raise PlamError(f"The levels listed in {name} lack {listing(pd.unique(unlisted))}. Add them.")
    return categorical(codes, levels)


def _as_matrix(values: Values, expression: Expression) -> FloatArray:
    numbers = as_numbers(values)
    if numbers is None:
        term = as_term(expression.label) if expression.is_column else "date"
        raise PlamError(
            f"The term {expression.text} holds values such as {quote(values[0])}, not numbers. Turn dates "
            f"into numbers, as with ({term} - start).dt.days, or into categories with C()."
        )
    return numbers.reshape(len(numbers), -1)


def is_identifier(values: pd.Categorical) -> bool:
    """Whether nearly every row has a level of its own."""
    codes = values.codes[values.codes >= 0]
    return len(codes) >= 5 and len(np.unique(codes)) >= 0.9 * len(codes)


def check_levels(levels: Sequence[Any], label: Any, report: DataNotes) -> None:
    """Refuse too many levels, and warn of two that look like one."""
    if len(levels) > limits.MAX_LEVELS:
        raise PlamError(
            f"{quote(label)} has {len(levels):,} levels and the limit is {limits.MAX_LEVELS:,}. Merge the "
            "rare ones, or leave it out of the formula with a minus sign."
        )
    flag_lookalikes(levels, label, report)


def flag_lookalikes(levels: Sequence[Any], label: Any, report: DataNotes) -> None:
    """Warn of two levels that look like one."""
    if pair := lookalike_levels(levels):
        report.alert(
            f"Levels of {quote(label)} look alike: {listing(pair)}.",
            "They differ only in case, spaces or the like, and are kept apart. If they are one level, "
            "give them one spelling.",
        )


def flag_plain_product(learnt: Learnt, report: DataNotes) -> None:
    """Warn of te() on raw columns, which someone who knows mgcv takes for a surface."""
    expression = learnt.variable.expression
    if (
        expression.code.startswith("te(")
        and "te" not in expression.functions
        and learnt.values.shape[1:] == (1,)
    ):
        members = ", ".join(as_term(source.label) for source in expression.sources)
        report.alert(
            f"The term {expression.text} is only the product of its columns.",
            f"For a surface, write s({members}).",
        )


def flag_row_dependence(learnt: Learnt, columns: Sources, report: DataNotes) -> None:
    """Warn of an expression such as x - x.mean(), which new data would give another meaning."""
    expression = learnt.variable.expression
    if expression.is_column:
        return
    rows = np.arange(0, len(learnt.values), 3)[::-1][:100]
    try:
        part = learnt.variable.encode({s: columns[s][rows] for s in expression.sources}, {}, strict=False)
        tolerance = 1e-8 * np.abs(learnt.values).max()
        same = np.allclose(part, learnt.values[rows], rtol=0, atol=tolerance)
    except ValueError:
        same = False
    if not same:
        report.alert(
            f"The term {expression.text} depends on other rows, so it changes its meaning in new data.",
            "For prediction and cross-validation, use center() or standardize(), or make it a column.",
        )
