"""The candidates: everything under s(...) or the dot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.columns import Columns
from plam.design.candidate_spec import USUAL_K, CandidateSpec, Kind, Pair
from plam.design.inputs import FILLS, commonest
from plam.design.numbering import term_labels, variables_of
from plam.design.raw_columns import RawColumns
from plam.design.row_maps import RowMap
from plam.formula.variables import Learnt, Variable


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
    grows, forced, written : ndarray of bool
        Whether the data may raise its `k`, whether it is always in the model, and whether the formula names
        it.
    numeric : Columns
        The numeric candidates, all finite. A cyclic one is its phase.
    periods, pairs, grown : dict
        By position: the period of each cyclic curve, the candidate interactions, and each `k` that was
        raised.
    ordinary : tuple
        The ordinary variables, for the pairs that they are members of.
    """

    labels: pd.Index
    kinds: IntArray
    k: IntArray
    grows: BoolArray
    forced: BoolArray
    written: BoolArray
    numeric: Columns
    periods: dict[int, float]
    pairs: dict[int, Pair]
    grown: dict[int, int]
    ordinary: tuple[Learnt, ...]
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

    def only(self, positions: IntArray) -> "Candidates":
        """These alone, numbered anew, for a pass over them."""
        positions, width = np.sort(positions), self.numeric.shape[1]
        factors = positions[positions >= width] - width
        return replace(
            self,
            **{
                name: getattr(self, name)[positions]
                for name in ("labels", "kinds", "k", "grows", "forced", "written")
            },
            numeric=self.numeric.restrict(columns=positions[positions < width]).in_memory(),
            _codes=self._codes[:, factors],
            _levels=tuple(self._levels[j] for j in factors),
        )

    def at_rows(self, rows: IntArray) -> "Candidates":
        """At these rows alone, for a pass over them."""
        return replace(self, numeric=self.numeric.restrict(rows=rows), _codes=self._codes[rows])

    def merged(self, rows: RowMap) -> "Candidates":
        """With the rows merged by that map. A factor takes the level of each group's first row."""
        first = rows.response(np.arange(self.numeric.shape[0], dtype=float)).astype(np.intp)
        return replace(self, numeric=self.numeric.mapped(rows.apply, len(first)), _codes=self._codes[first])

    def take(self, positions: IntArray) -> FloatArray:
        """The variables of these terms, a column each. A factor gives its codes, from 0."""
        positions = variables_of(positions)
        n, width = self.numeric.shape
        numeric, own = positions < width, positions < len(self)
        if numeric.all():
            return self.numeric.take(positions)
        values = np.empty((n, len(positions)), order="F")
        values[:, numeric] = self.numeric.take(positions[numeric])
        values[:, own & ~numeric] = self._codes[:, positions[own & ~numeric] - width]
        for place in np.flatnonzero(~own):
            values[:, place] = self.ordinary[positions[place] - len(self)].values.ravel()
        return values

    def vectors(self, positions: IntArray) -> list[FloatArray]:
        """The columns of `take`, but in the caller's own memory wherever they can be read there."""
        views = [self.numeric.view(j) if j < self.numeric.shape[1] else None for j in positions.tolist()]
        copies = iter(self.take(positions[[view is None for view in views]]).T)
        return [next(copies) if view is None else view for view in views]

    def levels(self, position: int) -> tuple[Any, ...] | None:
        """A factor's levels in these rows, in the order of their codes; None if it is numeric."""
        if position >= len(self):
            return self.ordinary[position - len(self)].variable.levels
        width = self.numeric.shape[1]
        return self._levels[position - width] if position >= width else None

    def offer(self, position: int) -> tuple[Kind, int]:
        """A variable's kind, and its `k` as it now stands."""
        if position < len(self):
            return Kind(self.kinds[position]), self.grown.get(position, int(self.k[position]))
        levels = self.levels(position)
        return (
            (Kind.SPLINE, self.grown.get(position, USUAL_K)) if levels is None else (Kind.FACTOR, len(levels))
        )

    @property
    def ordinary_labels(self) -> tuple[Any, ...]:
        return tuple(learnt.variable.expression.label for learnt in self.ordinary)

    def labels_at(self, positions: Any) -> pd.Index:
        """The labels of any terms, pairs included."""
        return term_labels(self.labels, self.ordinary_labels, positions)

    def where(self, flag: str) -> IntArray:
        """The candidates and pairs that are "forced", or that are "written"."""
        pairs = [position for position, pair in self.pairs.items() if getattr(pair, flag)]
        return np.append(np.flatnonzero(getattr(self, flag)), np.array(pairs, np.intp))

    def multiplicity(self, positions: IntArray) -> FloatArray:
        """For each term, the number of like ones from which it is chosen."""
        return np.array(
            [self.pairs[j].multiplicity if j in self.pairs else len(self) for j in positions.tolist()], float
        )


def learn_candidates(
    spec: CandidateSpec,
    raw: RawColumns,
    gappy: IntArray,
    computed: Sequence[Learnt],
    ordinary: Sequence[Learnt],
    missing: str,
    n_jobs: int | None = 1,
) -> Candidates:
    """Fill the gaps, keep the levels that are present, and add the expressions."""
    curves = [learnt.values for learnt in computed if learnt.variable.levels is None]
    numeric = raw.beside(np.hstack(curves)) if curves else raw.numeric
    if len(gappy):
        fills = np.zeros(numeric.shape[1])
        fills[gappy] = numeric.restrict(columns=gappy).map(FILLS[missing], n_jobs=n_jobs)
        numeric = numeric.filled(fills)
    if spec.through is not None:
        numeric = numeric.through(partial(spec.through.on_block, {}), ~spec.written[: numeric.shape[1]])
    codes, levels = _present_levels(raw)
    for variable, values, _ in computed:
        if variable.levels is not None:
            codes, levels = np.column_stack([codes, values]), (*levels, variable.levels)
    return Candidates(
        labels=spec.labels,
        kinds=spec.kinds,
        k=np.append(spec.k[: numeric.shape[1]], np.array([len(each) for each in levels], spec.k.dtype)),
        grows=spec.grows,
        forced=spec.forced,
        written=spec.written,
        numeric=numeric,
        periods=spec.periods,
        pairs=spec.pairs,
        grown={},
        ordinary=tuple(learnt._replace(contrast=None) for learnt in ordinary),
        _codes=codes,
        _levels=levels,
        _variables=tuple(learnt.variable for learnt in computed),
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
