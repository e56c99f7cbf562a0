"""Surv(time, event) and strata(), checked and coded as one response."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray
from plam.design.encoder import Encoder
from plam.design.inputs import Input
from plam.exceptions import PlamError
from plam.families.outcomes import outcomes
from plam.formula.environment import Environment
from plam.formula.expressions import Expression
from plam.formula.ordinary import FixedTerm, Ordinary
from plam.formula.variables import Sources, learn_variable, standardise
from plam.runtime.wording import as_term, listing, quote
from plam.tables.notes import DataNotes
from plam.tables.values import as_numbers


@dataclass(frozen=True, eq=False)
class Survival:
    """What the numbers in the response's `stop` and `stratum` stand for.

    Attributes
    ----------
    times
        The distinct times, in order.
    encoder, strata
        Reads the variables of strata(); and their codes in each stratum, shape (strata, variables).
    """

    times: FloatArray
    encoder: Encoder
    strata: IntArray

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
    time: Expression, event: Expression, strata: Sequence[Expression], columns: Sources, report: DataNotes
) -> tuple[ResponseArray, Survival]:
    """The response, from columns without gaps."""
    times, events = (standardise(each.learn(columns)[0], each, columns) for each in (time, event))
    events, times = _events(events, event, report), _times(times, time)
    learnt = [learn_variable(expression, columns, candidate=False) for expression in strata]
    for variable, _, _ in learnt:
        if variable.levels is None:
            text = variable.expression.text
            raise PlamError(f"strata({text}) holds numbers, not categories. Write strata(C({text})).")
    codes = np.array([each.values for each in learnt], np.intp).reshape(len(learnt), len(times)).T
    combinations, numbers = (
        np.unique(codes, axis=0, return_inverse=True)
        if learnt
        else (codes[:1], np.zeros(len(times), np.intp))
    )
    sources = dict.fromkeys(source for expression in strata for source in expression.sources)
    inputs = tuple(Input.learn(source, columns[source], None) for source in sources)
    distinct, ranks = np.unique(times, return_inverse=True)
    encoder = Encoder(inputs, Ordinary(), tuple(each.variable for each in learnt), False, None)
    return outcomes(ranks, events, numbers.ravel()), Survival(distinct, encoder, combinations)


def check_within_strata(strata: IntArray, fixed: FloatArray, terms: Sequence[FixedTerm]) -> None:
    """Refuse an ordinary term that the strata's own baselines would absorb."""
    counts, names = np.bincount(strata), [name for term in terms for name in term.names]
    centred = fixed[:, 1:] - fixed[:, 1:].mean(axis=0)
    within = (
        centred
        - np.reshape([np.bincount(strata, x) / counts for x in centred.T], (len(names), len(counts))).T[
            strata
        ]
    )
    left = np.abs(np.diag(np.linalg.qr(within / np.linalg.norm(centred, axis=0), mode="r")))
    if (left < 1e-7).any():
        raise PlamError(
            f"The ordinary term {quote(names[int(np.argmax(left < 1e-7))])} does not vary within the "
            "strata, so it has no hazard ratio. Remove it, or take it out of strata()."
        )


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
        example = f"{as_term(expression.label) if expression.is_column else 'status'} == {quote(seen[-1])}"
        raise PlamError(
            f"The event {name} holds {listing(seen)}, so it is not clear which rows had one. It comes after "
            "the time, and takes 0 and 1, booleans, or R's 1 and 2. Say which is the event: Surv(time, "
            f"{example})."
        )
    if seen == [0]:
        raise PlamError(
            f"There are no events: {name} marks every row in use as censored. If it marks the censored rows "
            "in place of the events, turn it round."
        )
    if 2 in seen:
        report.note(f"{name} is read as in R: 2 is an event, and 1 is censored.")
    return numbers.ravel() == seen[-1]
