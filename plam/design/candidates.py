"""The candidates: everything under s(...) or the dot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.columns import Columns
from plam.design.inputs import FILLS, commonest
from plam.design.raw_columns import RawColumns
from plam.design.row_maps import RowMap
from plam.exceptions import PlamError
from plam.formula.syntax import Request
from plam.formula.variables import Learnt, Variable
from plam.tables.containers import Table
from plam.tables.plain import object_index


class Kind(IntEnum):
    """What a candidate is offered: a straight line alone, a spline, or an effect for each level."""

    LINE, SPLINE, FACTOR = range(3)


@dataclass(frozen=True)
class CandidateSpec:
    """Who the candidates are, which no choice of rows changes.

    They are numbered: numeric columns, numeric expressions, factor columns, factor expressions.
    `origin` is each one's number among the raw columns, or ``-1 - i`` for the i-th expression.
    """

    labels: pd.Index
    kinds: IntArray
    k: IntArray
    forced: BoolArray
    written: BoolArray
    origin: IntArray


def list_candidates(
    table: Table,
    raw: RawColumns,
    dot: Request | None,
    written: dict[int, Request],
    computed: Sequence[tuple[Request, Learnt]],
) -> CandidateSpec:
    """`written` has the requests for plain columns, by their position in the table."""
    width, size = raw.numeric.shape[1], len(raw.positions)
    origin = np.arange(size)
    positions = raw.positions
    adjacent = size == width > 0 and positions[-1] - positions[0] == size - 1
    labels = table.labels[positions[0] : positions[-1] + 1] if adjacent else table.labels.take(positions)
    k = np.full(size, dot.k if dot else 0, np.int16)
    kinds = np.full(size, _kind(dot), np.int8)
    forced, named = np.full(size, bool(dot and dot.forced)), np.zeros(size, bool)
    for number in np.flatnonzero(np.isin(positions, list(written))) if written else ():
        request = written[positions[number]]
        k[number], forced[number], named[number] = request.k, request.forced, True
        kinds[number] = _kind(request)
    kinds[width:] = Kind.FACTOR
    if not computed:
        return CandidateSpec(labels.rename(None), kinds, k, forced, named, origin)
    for _, (variable, values, _) in computed:
        if variable.levels is None and values.shape[1] != 1:
            text = variable.expression.text
            raise PlamError(
                f"s({text}) has {values.shape[1]} columns, but s() takes one. Write {text} alone."
            )
        if table.find(variable.expression.text) is not None:
            raise PlamError(
                f"A column has the same label as the term s({variable.expression.text}). Rename it."
            )
    kinds = np.append(
        kinds, [_kind(r) if item.variable.levels is None else Kind.FACTOR for r, item in computed]
    )
    order = np.argsort(kinds == Kind.FACTOR, kind="stable")
    extra = [learnt.variable.expression.text for _, learnt in computed]
    extra_labels = pd.Index(extra) if labels.inferred_type in ("string", "empty") else object_index(extra)
    return CandidateSpec(
        (labels.append(extra_labels) if size else extra_labels).take(order).rename(None),
        kinds[order],
        np.append(k, [request.k for request, _ in computed])[order],
        np.append(forced, [request.forced for request, _ in computed])[order],
        np.append(named, np.ones(len(computed), bool))[order],
        np.append(origin, -1 - np.arange(len(computed)))[order],
    )


def _kind(request: Request | None) -> Kind:
    return Kind.SPLINE if request and request.may_curve else Kind.LINE


@dataclass(frozen=True)
class Candidates:
    """The p candidates on the rows of a design, numeric ones first and then factors.

    Attributes
    ----------
    labels : pandas.Index
        A plain column keeps its own label, and an expression has its text.
    kinds : ndarray of Kind
    k : ndarray of int
        The number of basis functions, constant included: B-splines, 2 for a line, or a factor's levels.
    forced, written : ndarray of bool
        Whether it is always in the model, and whether the formula names it.
    numeric : Columns
        The numeric candidates, all finite.
    """

    labels: pd.Index
    kinds: IntArray
    k: IntArray
    forced: BoolArray
    written: BoolArray
    numeric: Columns
    _codes: IntArray
    _levels: tuple[tuple[Any, ...], ...]
    _variables: tuple[Variable, ...]  # of the expressions

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def plain(self) -> Columns:
        """The numeric candidates that are columns of the table. They come before the expressions."""
        width = self.numeric.shape[1] - sum(variable.levels is None for variable in self._variables)
        return (
            self.numeric
            if width == self.numeric.shape[1]
            else self.numeric.restrict(columns=np.arange(width))
        )

    def merged(self, rows: RowMap) -> "Candidates":
        """With the rows merged by that map. A factor takes the level of each group's first row."""
        first = rows.response(np.arange(self.numeric.shape[0], dtype=float)).astype(np.intp)
        return replace(self, numeric=self.numeric.mapped(rows.apply, len(first)), _codes=self._codes[first])

    def take(self, positions: IntArray) -> FloatArray:
        """These candidates, shape (n, m). A factor gives its codes, from 0."""
        positions = np.asarray(positions, dtype=np.intp)
        n, width = self.numeric.shape
        numeric = positions < width
        if numeric.all():
            return self.numeric.take(positions)
        values = np.empty((n, len(positions)), order="F")
        values[:, numeric] = self.numeric.take(positions[numeric])
        values[:, ~numeric] = self._codes[:, positions[~numeric] - width]
        return values

    def levels(self, position: int) -> tuple[Any, ...] | None:
        """A factor's levels in these rows, in the order of their codes; None if it is numeric."""
        width = self.numeric.shape[1]
        return self._levels[position - width] if position >= width else None


def learn_candidates(
    spec: CandidateSpec, raw: RawColumns, gappy: IntArray, computed: Sequence[Learnt], missing: str
) -> Candidates:
    """Fill the gaps, keep the levels that are present, and add the expressions."""
    curves = [learnt.values for learnt in computed if learnt.variable.levels is None]
    numeric = raw.beside(np.hstack(curves)) if curves else raw.numeric
    if len(gappy):
        fills = np.zeros(numeric.shape[1])
        fills[gappy] = numeric.restrict(columns=gappy).map(FILLS[missing], n_jobs=1)
        numeric = numeric.filled(fills)
    codes, levels = _present_levels(raw)
    for variable, values, _ in computed:
        if variable.levels is not None:
            codes, levels = np.column_stack([codes, values]), (*levels, variable.levels)
    variables = tuple(learnt.variable for learnt in computed)
    k = np.append(spec.k[: numeric.shape[1]], np.array([len(each) for each in levels], spec.k.dtype))
    return Candidates(
        spec.labels, spec.kinds, k, spec.forced, spec.written, numeric, codes, levels, variables
    )


def _present_levels(raw: RawColumns) -> tuple[IntArray, tuple[tuple[Any, ...], ...]]:
    if not raw.levels:
        return raw.codes, ()
    codes, levels = raw.codes.copy(order="F"), list(raw.levels)
    for j in np.flatnonzero((codes < 0).any(axis=0)):
        codes[codes[:, j] < 0, j] = commonest(codes[:, j])
    sizes = np.array(list(map(len, levels)))
    starts = np.cumsum(sizes) - sizes
    seen = np.bincount((codes + starts).ravel(order="K"), minlength=sizes.sum()) > 0
    for j in np.flatnonzero(~np.logical_and.reduceat(seen, starts)):
        present = np.flatnonzero(seen[starts[j] : starts[j] + sizes[j]])
        codes[:, j], levels[j] = np.searchsorted(present, codes[:, j]), tuple(levels[j][i] for i in present)
    return codes, tuple(levels)
