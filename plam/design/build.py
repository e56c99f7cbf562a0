"""From a formula and data to a design."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.design.call import Call, read_call
from plam.design.candidate_spec import list_candidates
from plam.design.candidates import learn_candidates
from plam.design.design import Design, DesignSpec, learn_inputs, sources_of
from plam.design.dot import check_dot_function, dot_columns
from plam.design.inputs import FILLS
from plam.design.missing import mask_rows
from plam.design.raw_columns import flag_row_numbers, read_raw_columns
from plam.design.response import code_classes, code_response, naming_gap_codes
from plam.design.side_columns import Side, read_side
from plam.design.survival import check_comparable, code_matched, code_survival
from plam.exceptions import PlamError
from plam.families import Family, for_response
from plam.families.supports import Classes, EventTimes
from plam.formula.environment import Environment
from plam.formula.expressions import Expression, Source
from plam.formula.ordinary import code_terms, learn_variables
from plam.formula.rank import full_rank, require_rows
from plam.formula.requests import Request, checked_k
from plam.formula.variables import (
    check_levels,
    flag_lookalikes,
    flag_plain_product,
    flag_row_dependence,
    learn_variable,
    standardise,
)
from plam.runtime.limits import within_memory
from plam.runtime.wording import as_term, count, quote
from plam.tables.containers import Table
from plam.tables.gap_codes import missing_genotypes
from plam.tables.loci import Variants
from plam.tables.notes import DataNotes
from plam.tables.values import read_labels

# An intercept, a term and a variance between groups need one each.
_FEWEST_GROUPS = 3


@within_memory()
def build_design(
    formula: Any,
    data: Any,
    *,
    k: int | None,
    family: Family,
    weights: Any,
    offset: Any,
    missing: str,
    environment: Environment,
    n_jobs: int | None = 1,
    groups: Any = None,
    candidates: Any = None,
    presume_finite: bool = False,
) -> Design:
    """Read, check and encode the data of a model. `formula` is a string, or y when `data` is X.

    `presume_finite` spares the pass that looks for gaps in the wide matrix. The caller must then notice any,
    and on any error build the design again without it.
    """
    if not isinstance(missing, str) or missing not in ("drop", "raise", *FILLS):
        raise PlamError(f'missing must be "drop", "raise", "impute" or "low", not {quote(missing)}.')
    report = DataNotes()
    takes_times = isinstance(family.support, EventTimes)
    call = read_call(formula, data, candidates, checked_k(k), environment, report, takes_times)
    table, parsed = call.table, call.formula
    family = for_response(family, parsed.event is not None, bool(parsed.strata))
    if parsed.strata_span is not None and not isinstance(family.support, EventTimes):
        raise parsed.strata_span.error(
            "strata() is a term of Cox's model, Surv(time, event) ~ x + strata(g), or of matched cases and "
            'controls, with family="binomial". Otherwise write C(g), or pass groups=.'
        )
    require_rows(len(table.index), 1, ())
    weighting = None if weights is None else _checked_weights(read_side(weights, "weights", table), table)
    shift = None if offset is None else read_side(offset, "offset", table)
    grouping = None if groups is None else read_side(groups, "groups", table, read_labels)
    sides = [side for side in (weighting, shift, grouping) if side is not None]
    outcome = {
        source: call.read(source)
        for source in sources_of(
            [parsed.response, *filter(None, [parsed.start, parsed.event]), *parsed.strata]
        )
    }
    written, requests = _split_requests(call)
    expressions = tuple(map(_computed, requests))
    columns = {s: call.read(s) for s in sources_of([*itertools.chain(*parsed.terms), *expressions])}
    raw = read_raw_columns(table, _raw_positions(call, written, sides), set(written), report)

    raw, gappy, dropped = mask_rows(
        table,
        raw,
        set(written),
        essential=[*((s.label, v) for s, v in outcome.items()), *((s.label, s.values) for s in sides)],
        predictors=[(source.label, values) for source, values in columns.items()],
        weights=None if weighting is None else weighting.values,
        missing=missing,
        report=report,
        n_jobs=n_jobs,
        presume_finite=presume_finite,
    )
    rows = raw.rows
    require_rows(len(rows), 1, report.notes)
    outcome = {source: values[rows] for source, values in outcome.items()}
    name, event, survival, classes = str(parsed.response.label), None, None, None
    row_weights = np.ones(len(rows)) if weighting is None else weighting.values[rows]
    for source in sources_of(parsed.strata):
        if isinstance(values := outcome[source], pd.Categorical):
            flag_lookalikes(values.remove_unused_categories().categories.tolist(), source.label, report)
    with naming_gap_codes(parsed.response, outcome, report):
        if parsed.event is not None:
            response, survival = code_survival(parsed, outcome, grouping is not None, report)
        elif parsed.strata:
            response, event, survival = code_matched(parsed, outcome, row_weights, report)
        else:
            observed = standardise(parsed.response.learn(outcome)[0], parsed.response, outcome)
            if isinstance(family.support, Classes):
                response, classes = code_classes(observed, parsed.response, family)
            else:
                response, event = code_response(observed, parsed.response, family, weighting is not None)

    columns = {source: values[rows] for source, values in columns.items()}
    inputs, filled = learn_inputs(columns, missing)
    learnt = learn_variables(parsed.terms, filled)
    computed = [learn_variable(expression, filled, candidate=True) for expression in expressions]
    for item in (*learnt, *computed):
        check_levels(item.variable.levels or (), item.variable.expression.label, report)
        flag_row_dependence(item, filled, report)
        flag_plain_product(item, report)
    ordinary = code_terms(parsed.terms, learnt, lenient=False)
    require_rows(len(rows), 1 + sum(len(term.names) for term in ordinary.terms), report.notes)
    ordinary, fixed = full_rank(ordinary, [item.values for item in learnt], len(rows), lenient=False)
    if (parsed.strata or parsed.start) and ordinary.terms:
        check_comparable(family, response, fixed, ordinary.describe())

    candidate_spec = list_candidates(
        table, raw, parsed, written, list(zip(requests, computed, strict=True)), learnt
    )
    learnt_candidates = learn_candidates(candidate_spec, raw, gappy, computed, learnt, missing, n_jobs)
    if candidate_spec.through is not None:
        check_dot_function(candidate_spec.through, learnt_candidates, n_jobs)
    if parsed.dot is not None and len(candidate_spec.labels) == 0:
        report.alert("The dot stands for no column: the data have none besides those already used.")
    flag_row_numbers(raw, table, set(written), report)
    if message := missing_genotypes(raw.numeric, candidate_spec.labels):
        report.alert(message)
    place = None if grouping is None else grouping.position
    row_groups = None if grouping is None else _checked_groups(grouping, rows, report)
    offset_source = (
        Source(offset) if offset is not None and pd.api.types.is_scalar(offset) else offset is not None
    )
    width = table.width if call.arrays or table.is_numbered else None
    if shift is not None:
        family.support.check_offset(shift.values[rows], family.name)
    if presume_finite and report.has_warnings:
        raise PlamError("What the data's warnings say depends on their gaps.")
    report.issue_warnings()
    return Design(
        formula=call.text,
        response_name=name,
        event=event,
        response=response,
        given_response=response,
        family=family,
        weights=row_weights,
        offset=np.zeros(len(rows)) if shift is None else shift.values[rows],
        index=table.index if len(rows) == len(table.index) else table.index[rows],
        rows=rows if table.origin is None else table.origin.kept[rows],
        fixed=fixed,
        fixed_terms=ordinary.describe(),
        candidates=learnt_candidates,
        notes=tuple(report.notes),
        _spec=DesignSpec(parsed.terms, expressions, candidate_spec, gappy, missing, offset_source, width),
        _raw=raw,
        _columns=columns,
        _inputs=inputs,
        _ordinary=ordinary,
        groups=row_groups,
        group_column=None if place is None else Source(table.labels[place]),
        dropped=dropped,
        survival=survival,
        classes=classes,
        variants=_variants_in_use(table, raw.positions, [*columns, *outcome], sides),
        rows_given=len(table.index if table.origin is None else table.origin.index),
    )


def _variants_in_use(
    table: Table, positions: IntArray, sources: list[Source], sides: list[Side]
) -> Variants | None:
    if table.variants is None:
        return None
    named = [*(table.find(source.label, True) for source in sources), *(side.position for side in sides)]
    used = np.union1d(positions, np.array([j for j in named if j is not None], np.intp))
    return table.variants.take(used[used < table.width])


def _checked_weights(side: Side, table: Table) -> Side:
    if (negative := side.values < 0).any():
        raise PlamError(
            f"Weights cannot be negative, but {quote(side.label)} is in {count(int(negative.sum()), 'row')}, "
            f"first in row {quote(table.index[negative.argmax()])}. Give a row weight 0 to leave it out."
        )
    return side


def _checked_groups(side: Side, rows: IntArray, report: DataNotes) -> pd.Categorical:
    groups = side.values[rows].remove_unused_categories()
    if len(groups.categories) < _FEWEST_GROUPS:
        raise PlamError(
            f"{quote(side.label)} has {count(len(groups.categories), 'group')}, and the variance between "
            f"groups needs at least {_FEWEST_GROUPS}. Adjust for so few as an ordinary term: "
            f"C({as_term(side.label)})."
        )
    flag_lookalikes(groups.categories.tolist(), side.label, report)
    return groups


def _computed(request: Request) -> Expression:
    assert request.expression is not None
    return request.expression.wrapped(request.period) if request.period else request.expression


def _split_requests(call: Call) -> tuple[dict[int, Request], list[Request]]:
    """The written candidates that are columns of the table, by position, and the others."""
    plain, others = {}, []
    for request in call.formula.written:
        expression = request.expression
        position = call.table.find(expression.label) if expression and _computed(request).is_column else None
        if position is None:
            others.append(request)
        else:
            plain[position] = request
    return plain, others


def _raw_positions(call: Call, written: dict[int, Request], sides: list[Side]) -> IntArray:
    table, formula = call.table, call.formula
    chosen = np.zeros(len(table.labels), bool)
    if formula.dot is not None:
        chosen = dot_columns(table, formula.dot)
        used = [*map(table.find, formula.mentioned), *(side.position for side in sides)]
        chosen[[position for position in used if position is not None]] = False
    chosen[list(written)] = True
    return np.flatnonzero(chosen)
