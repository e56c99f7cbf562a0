"""From a formula and data to a design."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.design.call import Call, read_call
from plam.design.candidate_spec import list_candidates
from plam.design.candidates import learn_candidates
from plam.design.design import Design, DesignSpec, learn_inputs, sources_of
from plam.design.dot import check_dot_function, dot_columns
from plam.design.encoder import Reader, read_side_column
from plam.design.inputs import FILLS
from plam.design.missing import mask_rows
from plam.design.raw_columns import flag_row_numbers, read_raw_columns
from plam.design.response import code_response
from plam.design.survival import check_comparable, code_matched, code_survival
from plam.exceptions import PlamError
from plam.families import Family, for_response
from plam.families.supports import EventTimes
from plam.formula.environment import Environment
from plam.formula.expressions import Expression, Source
from plam.formula.ordinary import code_terms, learn_variables
from plam.formula.rank import full_rank, require_rows
from plam.formula.requests import Request, checked_k
from plam.formula.variables import (
    check_levels,
    flag_plain_product,
    flag_row_dependence,
    learn_variable,
    standardise,
)
from plam.runtime.limits import within_memory
from plam.runtime.wording import as_term, count, quote
from plam.tables.containers import Table
from plam.tables.foreign import as_pandas
from plam.tables.notes import DataNotes
from plam.tables.values import read_labels, read_numbers

# An intercept, a term and a variance between groups need one each.
_FEWEST_GROUPS = 3


class _Side(NamedTuple):
    """Weights, an offset or groups, and the position of the column that holds them, if one does."""

    label: Any
    values: Any
    position: int | None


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
    call = read_call(formula, data, checked_k(k), environment, report, takes_times)
    table, parsed = call.table, call.formula
    family = for_response(family, parsed.event is not None, bool(parsed.strata))
    if parsed.strata_span is not None and not isinstance(family.support, EventTimes):
        raise parsed.strata_span.error(
            "strata() is a term of Cox's model, Surv(time, event) ~ x + strata(g), or of matched cases and "
            'controls, with family="binomial". Otherwise write C(g), or pass groups=.'
        )
    require_rows(len(table.index), 1, ())
    weighting, shift = _read_weights(weights, table), _read_side(offset, "offset", table)
    grouping = _read_side(groups, "groups", table, read_labels)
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
    name, event, survival = str(parsed.response.label), None, None
    row_weights = np.ones(len(rows)) if weighting is None else weighting.values[rows]
    if parsed.event is not None:
        response, survival = code_survival(parsed, outcome, grouping is not None, report)
    elif parsed.strata:
        response, event, survival = code_matched(parsed, outcome, row_weights, report)
    else:
        observed = standardise(parsed.response.learn(outcome)[0], parsed.response, outcome)
        response, event = code_response(observed, parsed.response, family, weighted=weighting is not None)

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
    candidates = learn_candidates(candidate_spec, raw, gappy, computed, learnt, missing, n_jobs)
    if candidate_spec.through is not None:
        check_dot_function(candidate_spec.through, candidates, n_jobs)
    if parsed.dot is not None and len(candidate_spec.labels) == 0:
        report.alert("The dot stands for no column: the data have none besides those already used.")
    flag_row_numbers(raw, table, set(written), report)
    offset_source = (
        Source(offset) if offset is not None and pd.api.types.is_scalar(offset) else offset is not None
    )
    width = (table.width or len(table.labels)) if call.arrays else None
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
        rows=rows,
        fixed=fixed,
        fixed_terms=ordinary.describe(),
        candidates=candidates,
        notes=tuple(report.notes),
        _spec=DesignSpec(parsed.terms, expressions, candidate_spec, gappy, missing, offset_source, width),
        _raw=raw,
        _columns=columns,
        _inputs=inputs,
        _ordinary=ordinary,
        groups=None if grouping is None else _checked_groups(grouping, rows),
        dropped=dropped,
        survival=survival,
        loci=None if table.loci is None else table.loci.take(raw.positions[raw.positions < table.width]),
    )


def _read_side(given: Any, name: str, table: Table, read: Reader = read_numbers) -> _Side | None:
    if given is None:
        return None
    given = as_pandas(given)
    label, values = read_side_column(given, name, table, read)
    if pd.api.types.is_scalar(given):
        return _Side(label, values, table.find(given))
    # weights=data["w"] uses the column as surely as weights="w" does.
    position = table.find(given.name) if isinstance(given, pd.Series) and table.is_labelled else None
    if position is not None and not pd.Series(table.align(given, name)).equals(
        pd.Series(table.column(position))
    ):
        position = None
    return _Side(label, values, position)


def _read_weights(given: Any, table: Table) -> _Side | None:
    side = _read_side(given, "weights", table)
    if side is not None and (negative := side.values < 0).any():
        raise PlamError(
            f"Weights cannot be negative, but {quote(side.label)} is in {count(int(negative.sum()), 'row')}, "
            f"first in row {quote(table.index[negative.argmax()])}. Give a row weight 0 to leave it out."
        )
    return side


def _checked_groups(side: _Side, rows: IntArray) -> pd.Categorical:
    groups = side.values[rows].remove_unused_categories()
    if len(groups.categories) < _FEWEST_GROUPS:
        raise PlamError(
            f"{quote(side.label)} has {count(len(groups.categories), 'group')}, and the variance between "
            f"groups needs at least {_FEWEST_GROUPS}. Adjust for so few as an ordinary term: "
            f"C({as_term(side.label)})."
        )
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


def _raw_positions(call: Call, written: dict[int, Request], sides: list[_Side]) -> IntArray:
    table, formula = call.table, call.formula
    chosen = np.zeros(len(table.labels), bool)
    if formula.dot is not None:
        chosen = dot_columns(table, formula.dot)
        used = [*map(table.find, formula.mentioned), *(side.position for side in sides)]
        chosen[[position for position in used if position is not None]] = False
    chosen[list(written)] = True
    return np.flatnonzero(chosen)
