"""Surv() and strata(), checked and coded as one response."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray
from plam.design.encoder import Encoder
from plam.design.inputs import Input
from plam.design.response import code_response
from plam.exceptions import PlamError
from plam.families import FAMILIES, Family
from plam.families.outcomes import ORIGIN, outcomes
from plam.formula.environment import Environment
from plam.formula.expressions import Expression
from plam.formula.ordinary import FixedTerm, Ordinary
from plam.formula.syntax import Formula
from plam.formula.variables import Sources, learn_variable, standardise
from plam.runtime import limits
from plam.runtime.wording import as_term, count, listing, quote
from plam.tables.notes import DataNotes
from plam.tables.strings import fold
from plam.tables.values import as_numbers

# Times that differ by this share are one, as are 0.1 + 0.2 and 0.3. Else a subject could be at risk twice.
_SAME_TIME = 1e-14
# What rounding leaves of a column of length 1.
_ABSORBED = 1e-7
_EVENT_WORDS = ("dead", "death", "deceased", "died", "event", "failed", "failure", "relapse", "relapsed")


@dataclass(frozen=True, eq=False)
class Survival:
    """What the numbers in the response's `start`, `stop` and `stratum` stand for.

    Attributes
    ----------
    times
        The distinct times, in order. Matched sets have none.
    encoder, strata
        Reads the variables of strata(); and their codes in each stratum, shape (strata, variables).
    """

    times: FloatArray
    encoder: Encoder
    strata: IntArray

    @property
    def is_matched(self) -> bool:
        """Whether the strata are matched sets of cases and controls."""
        return not len(self.times)

    def are_independent(self, y: ResponseArray, groups: IntArray) -> bool:
        """Whether the rows of a group need no intercept of their own.

        A matched set has one already. And a subject's rows are separate terms of the likelihood if they
        follow one another and hold at most one event (Therneau and Grambsch 2000).
        """
        order = np.lexsort((y["stop"], groups))
        overlap = (np.diff(groups[order]) == 0) & (y["start"][order[1:]] < y["stop"][order[:-1]])
        return self.is_matched or bool(np.bincount(groups, y["event"]).max() <= 1 and not overlap.any())

    def strata_of(self, data: Any, n: int, environment: Environment) -> IntArray:
        """The stratum of each of the n rows of new data, or −1 where a value is lacking."""
        if not self.encoder.candidates:
            return np.zeros(n, np.intp)
        rows = self.encoder.encode(data, environment)
        known = pd.MultiIndex.from_arrays(self.strata.T)
        found = known.get_indexer(pd.MultiIndex.from_arrays(rows.values.T.astype(np.intp)))
        if (unseen := rows.complete & (found < 0)).any():
            names = [variable.expression.label for variable in self.encoder.candidates]
            raise PlamError(
                f"Rows {listing(rows.index[unseen])} have a combination of {listing(names)} that the model "
                "has not seen, and so no baseline hazard. Drop those rows."
            )
        return np.where(rows.complete, found, -1)


def code_survival(
    formula: Formula, columns: Sources, has_groups: bool, report: DataNotes
) -> tuple[ResponseArray, Survival]:
    """The response of Surv(), from columns without gaps."""
    assert formula.event is not None
    events = _events(_values(formula.event, columns), formula.event, report)
    given = [_times(_values(each, columns), each) for each in filter(None, (formula.start, formula.response))]
    distinct, ranks = _ranked(np.concatenate(given))
    starts, stops = (np.full(len(events), ORIGIN), ranks) if formula.start is None else np.split(ranks, 2)
    if formula.start is not None:
        if (empty := starts >= stops).any():
            first = int(empty.argmax())
            raise PlamError(
                f"The start {quote(formula.start.label)} is not before the stop "
                f"{quote(formula.response.label)} in {count(int(empty.sum()), 'row')}, first with "
                f"{given[0][first]:g} and {given[1][first]:g}. Write Surv(start, stop, event), and correct "
                "or drop rows that have no time at risk."
            )
        if not has_groups and _look_like_episodes(starts, stops):
            report.note(
                "Many rows start where another stops. If a subject has several, name the subject with "
                "groups=, so that resampling keeps them together and repeated events are allowed for."
            )
    numbers, encoder, strata = _strata(formula.strata, columns, len(events))
    return outcomes(stops, events, numbers, starts), Survival(distinct, encoder, strata)


def code_matched(
    formula: Formula, columns: Sources, weights: FloatArray, report: DataNotes
) -> tuple[ResponseArray, str | None, Survival]:
    """The response of cases and controls in strata(), with the label of a case."""
    values, name = _values(formula.response, columns), quote(str(formula.response.label))
    if (numbers := as_numbers(values)) is not None and len(distinct := np.unique(numbers)) > 2:
        raise PlamError(
            f"The response {name} has {len(distinct):,} different values, but with strata() each row must be "
            "one case or one control. Write a row for each, or say which are cases, as in I(y == 1)."
        )
    coded, label = code_response(values, formula.response, FAMILIES["binomial"], weighted=False)
    sets, encoder, strata = _strata(formula.strata, columns, len(coded))
    term = f"strata({', '.join(each.text for each in formula.strata)})"
    sizes, cases = np.bincount(sets), np.bincount(sets[coded > 0], minlength=len(strata))
    if (is_pure := (cases == 0) | (cases == sizes)).all():
        raise PlamError(
            f"No set of {term} holds both a case and a control, so there is nothing to compare. It should "
            "name the matched set, and not the subject."
        )
    if (sizes * cases)[largest := np.argmax(sizes * cases)] > limits.MAX_SET_TERMS:
        raise PlamError(
            f"A set of {term} has {cases[largest]:,} cases in {sizes[largest]:,} rows, which is too many for "
            "the conditional likelihood. Sets so large can have their own intercepts: use C() for strata()."
        )
    if not np.allclose(weights, (np.bincount(sets, weights) / sizes)[sets], rtol=1e-9, atol=0):
        raise PlamError(
            f"weights= differ within a set of {term}, but a matched set counts as a whole. Give all of its "
            "rows one weight."
        )
    if is_pure.any():
        report.note(
            f"Sets without a case or without a control add nothing to the fit: {int(is_pure.sum()):,} of "
            f"{len(sizes):,}, with {count(int(sizes[is_pure].sum()), 'row')}."
        )
    return (
        outcomes(np.zeros(len(sets), np.intp), coded > 0, sets),
        label,
        Survival(np.empty(0), encoder, strata),
    )


def check_comparable(family: Family, y: ResponseArray, fixed: FloatArray, terms: Sequence[FixedTerm]) -> None:
    """Refuse an ordinary term that the baselines would absorb."""
    strata, ratio = y["stratum"], family.labels.ratio.lower()
    counts, names = np.bincount(strata), [name for term in terms for name in term.names]
    centred = fixed[:, 1:] - fixed[:, 1:].mean(axis=0)
    centred /= np.linalg.norm(centred, axis=0)
    within = centred - np.array([np.bincount(strata, x) / counts for x in centred.T]).T[strata]
    if (is_lost := np.abs(np.diag(np.linalg.qr(within, mode="r"))) < _ABSORBED).any():
        raise PlamError(
            f"The ordinary term {quote(names[int(is_lost.argmax())])} does not vary within the strata, so it "
            f"has no {ratio}. Remove it, or take it out of strata()."
        )
    compared = np.linalg.norm(family.quadratic(y, np.zeros(len(y)), np.ones(len(y))).whiten(centred), axis=0)
    for term in terms:
        if np.append(0.0, compared)[term.columns].max() < _ABSORBED:
            raise PlamError(
                f"The ordinary term {quote(term.label)} is the same in all rows that an event is compared "
                f"with, as a function of time alone would be, so it has no {ratio}. Remove it."
            )


def _values(expression: Expression, columns: Sources) -> Any:
    return standardise(expression.learn(columns)[0], expression, columns)


def _strata(
    expressions: Sequence[Expression], columns: Sources, n: int
) -> tuple[IntArray, Encoder, IntArray]:
    """Each row's stratum, and the `encoder` and `strata` of `Survival`."""
    learnt = [learn_variable(expression, columns, candidate=False) for expression in expressions]
    for variable, _, _ in learnt:
        if variable.levels is None:
            text = variable.expression.text
            raise PlamError(f"strata({text}) holds numbers, not categories. Write strata(C({text})).")
    codes = np.array([each.values for each in learnt], np.intp).reshape(len(learnt), n).T
    combinations, numbers = (
        np.unique(codes, axis=0, return_inverse=True) if learnt else (codes[:1], np.zeros(n, np.intp))
    )
    sources = dict.fromkeys(source for expression in expressions for source in expression.sources)
    inputs = tuple(Input.learn(source, columns[source], None) for source in sources)
    encoder = Encoder(inputs, Ordinary(), tuple(each.variable for each in learnt), False, None)
    return numbers.ravel(), encoder, combinations


def _ranked(times: FloatArray) -> tuple[FloatArray, IntArray]:
    """The distinct times, and the place of each time among them."""
    distinct, ranks = np.unique(times, return_inverse=True)
    is_new = np.append(True, np.diff(distinct) > _SAME_TIME * distinct[1:])
    return distinct[is_new], (np.cumsum(is_new) - 1)[ranks]


def _look_like_episodes(starts: IntArray, stops: IntArray) -> bool:
    """Whether most rows that start late do so where the row above stops, as a subject's do."""
    return bool(2 * np.count_nonzero(starts[1:] == stops[:-1]) > np.count_nonzero(starts > starts.min()))


def _times(values: Any, expression: Expression) -> FloatArray:
    name, times = quote(expression.label), as_numbers(values)
    if times is None or times.size != len(times) or isinstance(values, pd.Categorical):
        raise PlamError(
            f"The time {name} must be one column of numbers. For dates or durations, count the days: "
            "(end - start).dt.days."
        )
    if times.min() < 0:
        raise PlamError(
            f"The time {name} is negative in some rows, down to {times.min():g}. Correct or drop them."
        )
    return times.ravel()


def _events(values: Any, expression: Expression, report: DataNotes) -> BoolArray:
    name, numbers = quote(expression.label), as_numbers(values)
    seen = sorted(set(np.ravel(values if numbers is None else numbers).tolist()), key=str)
    if numbers is None or numbers.size != len(numbers) or not (set(seen) <= {0, 1} or set(seen) <= {1, 2}):
        term = as_term(expression.label) if expression.is_column else f"({expression.text})"
        # A label is offered alone only if it can mean nothing else: a wrong one would model the censoring.
        plain = [label for label in seen if fold(str(label)) in _EVENT_WORDS]
        choices = " or ".join(f"{term} == {quote(label)}" for label in (plain or seen)[:5])
        example = choices if len(plain) == 1 else f"the comparison that is true of an event, as {choices}"
        raise PlamError(
            f"The event {name} holds {listing(seen)}, so it is not clear which rows had one. It comes after "
            "the time, and takes 0 and 1, booleans, or R's 1 and 2. Say which is the event: in Surv(), write "
            f"{example}."
        )
    if seen == [0]:
        raise PlamError(
            f"There are no events: {name} marks every row in use as censored. If it marks the censored rows "
            "in place of the events, turn it round."
        )
    if 2 in seen:
        report.note(f"{name} is read as in R: 2 is an event, and 1 is censored.")
    return numbers.ravel() == seen[-1]
