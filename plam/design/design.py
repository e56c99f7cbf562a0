"""The design: a model's data as arrays, able to relearn itself on a part of its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray, ResponseArray
from plam.columns import Columns
from plam.design.candidate_spec import CandidateSpec
from plam.design.candidates import Candidates, learn_candidates
from plam.design.encoder import Encoded, Encoder
from plam.design.inputs import FILLS, Input, commonest
from plam.design.missing import Dropped
from plam.design.numbering import places_of_values, variables_of
from plam.design.raw_columns import RawColumns
from plam.design.resampling_units import resampling_units
from plam.design.response import ClassLabels
from plam.design.row_maps import INDEPENDENT, RowMap
from plam.design.serialisation import Layout
from plam.design.survival import Survival
from plam.design.wide_encoder import WideEncoder
from plam.families import Family
from plam.families.outcomes import observed, sort_key
from plam.formula.expressions import Expression, Source
from plam.formula.ordinary import FixedTerm, Ordinary, code_terms, learn_variables
from plam.formula.rank import full_rank
from plam.formula.syntax import OrdinaryTerm
from plam.formula.variables import Sources, Variable, learn_variable
from plam.runtime.folds import stratified_folds
from plam.tables.loci import Variants
from plam.tables.values import Values, categorical, gaps_in


@dataclass(frozen=True)
class DesignSpec:
    """What stays the same on any subset of the rows."""

    terms: tuple[OrdinaryTerm, ...]
    computed: tuple[Expression, ...]  # the candidates that are not plain columns of the table
    candidate_spec: CandidateSpec
    gappy: IntArray
    missing: str
    offset: Source | bool  # the column that holds it, or whether there is one
    width: int | None  # of X in the array form, or of candidates without labels


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The n rows in use, ready for screening and fitting.

    Attributes
    ----------
    event : str or None
        The label coded 1, for a binomial response with two classes.
    response, weights, offset : ndarray, shape (n,)
        A time to an event has the named parts of `outcomes`.
        Weights are positive; they are ones, and the offset zeros, when not given.
    index, rows
        The labels of the rows, and their positions in the caller's data.
    fixed : ndarray, shape (n, q)
        The intercept and then the ordinary terms, at full column rank.
    given_response, family
        The data's own, which stay when a fit puts working values in place of `response`.
    notes : tuple of str
        What was done to the data, for the summary.
    groups, group_column
        Rows of one group are dependent. The column held them, if one did.
    dropped
        The rows that were left out for gaps in predictors.
    survival, classes
        For a time to an event or matched sets, and for several classes, what it takes to read `response`.
    row_map
        Makes the rows independent. A fit sets it from `groups`.
    variants
        The columns in use that came from a PLINK file.
    rows_given
        How many rows the caller's data had, including those not in use.
    """

    formula: str
    response_name: str
    event: str | None
    response: ResponseArray
    weights: FloatArray
    offset: FloatArray
    index: pd.Index
    rows: IntArray
    fixed: FloatArray
    given_response: ResponseArray
    family: Family
    fixed_terms: tuple[FixedTerm, ...]
    candidates: Candidates
    notes: tuple[str, ...]
    _spec: DesignSpec
    _raw: RawColumns  # this and `_columns` keep their gaps
    _columns: dict[Source, Values]
    _inputs: dict[Source, Input]
    _ordinary: Ordinary
    groups: pd.Categorical | None = None
    dropped: Dropped | None = None
    survival: Survival | None = None
    row_map: RowMap = INDEPENDENT
    variants: Variants | None = None
    rows_given: int = 0
    group_column: Source | None = None
    classes: ClassLabels | None = None

    def folds(self, count: int, generator: np.random.Generator, strata: FloatArray | None = None) -> IntArray:
        """A fold for each row. Folds hold whole `unit_codes`, and are alike in `strata` or the response."""
        strata = self.given_response if strata is None else strata
        if (codes := self.unit_codes) is None:
            return stratified_folds(sort_key(strata), count, generator)
        totals = np.bincount(codes, observed(strata)).astype(float)
        alike = totals / np.bincount(codes) if self.survival is None else totals
        return stratified_folds(alike, min(count, len(alike)), generator)[codes]

    @property
    def has_dependent_rows(self) -> bool:
        """Whether `groups` must be allowed for in selecting terms."""
        if self.groups is None or self.survival is None:
            return self.groups is not None
        return not self.survival.are_independent(self.given_response, self.groups.codes)

    @property
    def unit_codes(self) -> IntArray | None:
        """The group or small stratum with which each row is held out, if there are any."""
        groups = None if self.groups is None else self.groups.codes.astype(np.intp)
        return resampling_units(groups, None if self.survival is None else self.given_response["stratum"])

    @property
    def units(self) -> int:
        """The number of independent parts: groups, or else rows."""
        return len(self.response if self.groups is None else self.groups.categories)

    @property
    def scanned(self) -> Candidates:
        """The candidates with a row for each mapped row, for the passes that score them all."""
        return self.candidates.merged(self.row_map) if self.row_map.merges_rows else self.candidates

    @property
    def table_positions(self) -> tuple[IntArray, int | None]:
        """Each candidate's column in the caller's data, expressions after all; and the array form's width."""
        origin, columns = self._spec.candidate_spec.origin, self._raw.positions
        positions = columns.max(initial=0) - origin
        positions[origin >= 0] = columns[origin[origin >= 0]]
        width = self._spec.width
        return positions, width if width is not None and positions.max(initial=0) < width else None

    def subset(self, rows: IntArray) -> "Design":
        """These rows, with fill values, transforms and levels learnt from them alone.

        An ordinary column that is constant or collinear in them is dropped.
        """
        spec, raw = self._spec, self._raw.at_rows(rows)
        columns = {source: values[rows] for source, values in self._columns.items()}
        inputs, filled = learn_inputs(columns, spec.missing)
        learnt = learn_variables(spec.terms, filled)
        ordinary = code_terms(spec.terms, learnt, lenient=True)
        ordinary, fixed = full_rank(ordinary, [item.values for item in learnt], len(rows), lenient=True)
        computed = [learn_variable(expression, filled, candidate=True) for expression in spec.computed]
        candidates = learn_candidates(spec.candidate_spec, raw, spec.gappy, computed, learnt, spec.missing)
        response, given, classes = self.response[rows], self.given_response[rows], self.classes
        if classes is not None:
            response, classes = classes.among(given)
        return replace(
            self,
            response=response,
            given_response=given if classes is None else response,
            classes=classes,
            weights=self.weights[rows],
            offset=self.offset[rows],
            index=self.index[rows],
            rows=self.rows[rows],
            fixed=fixed,
            fixed_terms=ordinary.describe(),
            candidates=replace(candidates, pairs=self.candidates.pairs, grown=self.candidates.grown),
            _raw=raw,
            _columns=columns,
            _inputs=inputs,
            _ordinary=ordinary,
            groups=None if self.groups is None else self.groups[rows].remove_unused_categories(),
            row_map=self.row_map.subset(rows),
        )

    def encode_rows(self, parent: "Design", rows: IntArray, positions: IntArray) -> Encoded:
        """Rows of `parent`, encoded with what this design learnt.

        An unseen level gives an ordinary term its training mean, and a candidate the code -1.
        """
        positions = variables_of(positions)
        columns = {s: self._inputs[s].filled(values[rows]) for s, values in parent._columns.items()}
        ordinary = [variable.encode(columns, {}, strict=False) for variable in self._ordinary.variables]
        raw, origin = parent._raw.at_rows(rows), self._origins(positions)
        width = raw.numeric.shape[1]
        plain = (origin >= 0) & (origin < width)
        values = np.empty((len(rows), len(positions)), order="F")
        numbers = raw.numeric.take(origin[plain])
        if np.isnan(numbers).any():
            fills = FILLS[self._spec.missing](self._raw.numeric.take(origin[plain]))
            numbers = np.where(np.isnan(numbers), fills, numbers)
        if (through := self._spec.candidate_spec.through) is not None:
            covered = ~self.candidates.written[positions[plain]]
            numbers[:, covered] = through.on_block({}, numbers[:, covered])
        values[:, plain] = numbers
        for place in np.flatnonzero(~plain):
            variable, own = self._candidate(positions[place])
            if own is not None:
                factor = origin[place] - width
                columns[own.source] = own.filled(categorical(raw.codes[:, factor], raw.levels[factor]))
            values[:, place] = variable.encode(columns, {}, strict=False).ravel()
        fixed = self._ordinary.matrix(ordinary, len(rows))
        return Encoded(fixed, values, parent.offset[rows], parent.index[rows], np.ones(len(rows), bool))

    def encoder(self, positions: IntArray) -> Encoder:
        """What prediction needs for the ordinary terms, the offset and these candidates."""
        spec, positions = self._spec, variables_of(positions)
        plain = replace(self.candidates, numeric=self.candidates.numeric.through(None))
        values = plain.take(positions).T if spec.missing in FILLS else [None] * len(positions)
        labels = self.candidates.labels_at(positions).tolist()
        pairs = list(map(self._candidate, positions.tolist(), values, labels))
        variables = tuple(variable for variable, _ in pairs)
        sources = [s for v in (*self._ordinary.variables, *variables) for s in v.expression.sources]
        known = {**{own.source: own for _, own in pairs if own is not None}, **self._inputs}
        inputs = tuple(known[source] for source in dict.fromkeys(sources))
        layout = None
        if spec.width is not None:
            # An input that is not a column of X, or not a candidate as it stands, has only its label.
            origins = self._origins(positions)
            places = {
                variable.expression.sources[0]: int(self._raw.positions[origin])
                for variable, origin in zip(variables, origins, strict=True)
                if origin >= 0 and self._raw.positions[origin] < spec.width
            }
            layout = Layout(spec.width, tuple(places.get(item.source, -1) for item in inputs))
        return Encoder(inputs, self._ordinary, variables, spec.offset, layout)

    def wide_encoder(self, positions: IntArray) -> WideEncoder:
        """`encoder`, with the means to read every plain numeric candidate too."""
        width = self.candidates.plain.shape[1]
        places = None if self._spec.width is None else self._raw.positions[:width]
        labels, through = self.candidates.labels[:width], self._spec.candidate_spec.through
        covered = ~self.candidates.written[:width]
        return WideEncoder(self.encoder(positions), labels, places, self._fills(), through, covered)

    def plain_rows(self, parent: "Design", rows: IntArray) -> Columns:
        """The plain numeric candidates in rows of `parent`, with gaps filled as this design fills them."""
        plain, fills = parent._raw.numeric.restrict(rows=rows), self._fills()
        plain, through = plain if fills is None else plain.filled(fills), self._spec.candidate_spec.through
        covered = ~self.candidates.written[: plain.shape[1]]
        return plain if through is None else plain.through(partial(through.on_block, {}), covered)

    def _fills(self) -> FloatArray | None:
        if (fill := FILLS.get(self._spec.missing)) is None:
            return None
        fills = np.full(self._raw.numeric.shape[1], np.nan)
        # The mean serves for a column that had no gap, unless a gap means a low value or a function follows.
        is_all = self._spec.missing == "low" or self._spec.candidate_spec.through is not None
        if (learnt := self.candidates.numeric.fills) is not None:
            fills[self._spec.gappy] = learnt[self._spec.gappy]
        if is_all and len(rest := np.flatnonzero(np.isnan(fills))):
            fills[rest] = self._raw.numeric.restrict(columns=rest).map(fill, n_jobs=1)
        return fills

    def imputed_shares(self, positions: IntArray) -> FloatArray | None:
        """The share of each of these candidates' rows that was filled in; None if gaps are not filled.

        A pair has the greater of its members'.
        """
        if self._spec.missing not in FILLS:
            return None
        variables = variables_of(positions)
        origin, raw, shares = self._origins(variables), self._raw, np.zeros(len(variables))
        width = raw.numeric.shape[1]
        gappy, factors = np.isin(origin, self._spec.gappy), origin >= width
        if gappy.any() and (gaps := raw.numeric.restrict(columns=origin[gappy]).gaps()):
            shares[gappy] = gaps.missing / len(self.response)
        shares[factors] = np.mean(raw.codes[:, origin[factors] - width] < 0, axis=0)
        for place in np.flatnonzero(origin < 0):
            shares[place] = self._gap_share([self._candidate(variables[place])[0].expression])
        return np.array([shares[place].max() for place in places_of_values(positions.tolist())], float)

    def share_imputed(self) -> float:
        """The share of the cells of the plain candidates that `missing="impute"` filled."""
        raw, gappy = self._raw, self._spec.gappy
        if self._spec.missing != "impute" or not len(raw.positions):
            return 0.0
        gaps = raw.numeric.restrict(columns=gappy).gaps()
        filled = (gaps.missing.sum() if gaps else 0) + np.count_nonzero(raw.codes < 0)
        return float(filled / (len(self.response) * len(raw.positions)))

    def ordinary_imputed_shares(self) -> FloatArray:
        """The same for each ordinary term."""
        variables = self._ordinary.variables
        return np.array(
            [
                self._gap_share([variables[m].expression for m in term.members])
                for term in self._ordinary.terms
            ]
        )

    def _gap_share(self, expressions: list[Expression]) -> float:
        gaps = [gaps_in(self._columns[source]) for source in sources_of(expressions)]
        return float(np.any(gaps, axis=0).mean()) if gaps else 0.0

    def _origins(self, variables: IntArray) -> IntArray:
        """As in `CandidateSpec`, and negative for an ordinary variable too."""
        origins, own = np.full(len(variables), -1), variables < len(self.candidates)
        origins[own] = self._spec.candidate_spec.origin[variables[own]]
        return origins

    def _candidate(
        self, position: int, column: FloatArray | None = None, label: Any = None
    ) -> tuple[Variable, Input | None]:
        """A variable and, if it is a plain `column`, how that is read."""
        candidates, spec = self.candidates, self._spec.candidate_spec
        if position >= len(candidates):
            return candidates.ordinary[position - len(candidates)].variable, None
        if (origin := spec.origin[position]) < 0:
            return candidates._variables[-1 - origin], None
        label = candidates.labels[position : position + 1].tolist()[0] if label is None else label
        expression, levels, fill = Expression.of_column(label), candidates.levels(position), None
        if spec.through is not None and levels is None and not candidates.written[position]:
            expression = spec.through.at_column(label)
        if self._spec.missing in FILLS:
            # Adding copies of the median, the minimum or the mode changes none, so the filled column serves.
            column = candidates.take(np.array([position])) if column is None else column[:, None]
            fill = (
                float(FILLS[self._spec.missing](column)[0])
                if levels is None
                else levels[commonest(column[:, 0].astype(int))]
            )
        kind = "number" if levels is None else "labels"
        return Variable(expression, (), levels), Input(expression.sources[0], kind, fill)


def learn_inputs(columns: Sources, missing: str) -> tuple[dict[Source, Input], dict[Source, Any]]:
    """How to read and fill each column, and the columns once filled."""
    inputs = {source: Input.learn(source, values, FILLS.get(missing)) for source, values in columns.items()}
    return inputs, {source: inputs[source].filled(values) for source, values in columns.items()}


def sources_of(expressions: Sequence[Expression]) -> list[Source]:
    return list(dict.fromkeys(source for expression in expressions for source in expression.sources))
