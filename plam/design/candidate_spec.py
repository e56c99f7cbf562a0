"""Who the candidates are, which no choice of rows changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from plam._typing import BoolArray, IntArray
from plam.design.numbering import pair_position
from plam.design.raw_columns import RawColumns
from plam.exceptions import PlamError
from plam.formula.expressions import Expression
from plam.formula.requests import Request
from plam.formula.syntax import Formula
from plam.formula.variables import Learnt
from plam.tables.containers import Table
from plam.tables.plain import object_index

# B-splines of a curve, unless `k` says otherwise or the data call for more: the paper's number.
USUAL_K = 6


class Kind(IntEnum):
    """What a term is offered. Those from `FACTOR` on are not functions of one number."""

    LINE, SPLINE, CYCLIC, FACTOR, ORDERED, PAIR = range(6)


class Pair(NamedTuple):
    """A candidate interaction.

    Attributes
    ----------
    multiplicity
        The number of pairs like it, among which about one is expected to act.
    k
        Of both members, or None for each one's own.
    is_by
        Whether a numeric second member only multiplies a curve in the first.
    """

    multiplicity: float = 1.0
    k: int | None = None
    is_by: bool = False
    forced: bool = False
    written: bool = False


@dataclass(frozen=True)
class CandidateSpec:
    """They are numbered: numeric columns, numeric expressions, factor columns, factor expressions.

    `origin` is each one's number among the raw columns, or ``-1 - i`` for the i-th expression. `through` is
    the function of the dot. `Candidates` explains the rest.
    """

    labels: pd.Index
    kinds: IntArray
    k: IntArray
    grows: BoolArray
    forced: BoolArray
    written: BoolArray
    origin: IntArray
    periods: dict[int, float]
    pairs: dict[int, Pair]
    through: Expression | None


def list_candidates(
    table: Table,
    raw: RawColumns,
    formula: Formula,
    written: dict[int, Request],
    computed: Sequence[tuple[Request, Learnt]],
    ordinary: Sequence[Learnt],
) -> CandidateSpec:
    """`written` has the requests for plain columns, by their position in the table."""
    width, size, positions = raw.numeric.shape[1], len(raw.positions), raw.positions
    adjacent = size == width > 0 and positions[-1] - positions[0] == size - 1
    labels = table.labels[positions[0] : positions[-1] + 1] if adjacent else table.labels.take(positions)
    dot = formula.dot or Request(None, 2, may_curve=False)
    fields = [
        np.full(size + len(computed), value, type_) for value, type_ in zip(_fields(dot), _TYPES, strict=True)
    ]
    found = np.flatnonzero(np.isin(positions, list(written))).tolist() if written else []
    requests = {number: written[positions[number]] for number in found}
    requests |= {size + number: request for number, (request, _) in enumerate(computed)}
    for number, request in requests.items():
        for values, value in zip(fields, _fields(request), strict=True):
            values[number] = value
    kinds, origin = fields[0], np.arange(size + len(computed))
    origin[size:] = -1 - np.arange(len(computed))
    kinds[width:size] = np.where(raw.ordered, Kind.ORDERED, Kind.FACTOR)
    if computed:
        extra = [_checked_label(table, *item) for item in computed]
        kinds[size:][[learnt.variable.levels is not None for _, learnt in computed]] = Kind.FACTOR
        is_text = labels.inferred_type in ("string", "empty") and all(type(each) is str for each in extra)
        extra_labels = pd.Index(extra) if is_text else object_index(extra)
        order = np.argsort(kinds >= Kind.FACTOR, kind="stable")
        labels = (labels.append(extra_labels) if size else extra_labels).take(order)
        fields, origin, places = [values[order] for values in fields], origin[order], np.argsort(order)
        requests = {int(places[number]): request for number, request in requests.items()}
    periods = {number: request.period for number, request in requests.items() if request.period}
    numbers = {request.expression: number for number, request in requests.items()}
    pairs = _pairs(formula.pairs, numbers, ordinary, len(labels))
    kinds, k, grows, forced, named = fields
    return CandidateSpec(
        labels.rename(None), kinds, k, grows, forced, named, origin, periods, pairs, dot.through
    )


_TYPES = (np.int8, np.int16, bool, bool, bool)


def _fields(request: Request) -> tuple[Kind, int, bool, bool, bool]:
    kind = Kind.CYCLIC if request.period else Kind.SPLINE if request.may_curve else Kind.LINE
    return kind, request.k or USUAL_K, request.k is None, request.forced, request.expression is not None


def _checked_label(table: Table, request: Request, learnt: Learnt) -> object:
    assert request.expression is not None
    text = request.expression.text
    if learnt.variable.levels is None and learnt.values.shape[1] != 1:
        raise PlamError(
            f"s({text}) has {learnt.values.shape[1]} columns, but s() takes one. Write {text} alone."
        )
    if not request.expression.is_column and table.find(text) is not None:
        raise PlamError(f"A column has the same label as the term s({text}). Rename it.")
    return request.expression.label


def _pairs(
    requests: Sequence[Request], numbers: dict[Expression | None, int], ordinary: Sequence[Learnt], p: int
) -> dict[int, Pair]:
    pairs = {}
    for request in requests:
        for place, (variable, values, _) in enumerate(ordinary):
            if variable.expression in request.members and variable.expression not in numbers:
                if variable.levels is None and values.shape[1] != 1:
                    raise PlamError(
                        f"{variable.expression.text} has {values.shape[1]} columns, but a member of a pair "
                        "must have one. Use the column itself."
                    )
                numbers[variable.expression] = p + place
        position = pair_position(*(numbers[member] for member in request.members))
        pairs[position] = Pair(len(requests), request.k, request.is_by, request.forced, written=True)
    return pairs
