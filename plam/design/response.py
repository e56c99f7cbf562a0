"""The response, checked against its family."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray, ResponseArray
from plam.exceptions import PlamError
from plam.families import Family
from plam.families.supports import Classes, Proportions
from plam.formula.expressions import Expression
from plam.formula.variables import Sources
from plam.runtime import limits
from plam.runtime.wording import as_term, count, listing, quote
from plam.tables.gap_codes import WAY_OUT, gap_codes
from plam.tables.notes import DataNotes
from plam.tables.strings import lookalike_levels
from plam.tables.values import Values, as_numbers, is_boolean, read_labels


@contextmanager
def naming_gap_codes(response: Expression, columns: Sources, report: DataNotes) -> Iterator[None]:
    """Warn of codes for a gap in the response. If it is refused meanwhile, the error names them first."""
    numeric = [source for source in response.sources if isinstance(columns[source], np.ndarray)]
    if fact := " ".join(filter(None, (gap_codes(source.label, columns[source]) for source in numeric))):
        report.alert(fact, WAY_OUT)
    try:
        yield
    except PlamError as error:
        if not fact:
            raise
        raise PlamError(f"{fact} {WAY_OUT} {error}") from None


def code_response(
    values: Values, response: Expression, family: Family, weighted: bool
) -> tuple[ResponseArray, str | None]:
    """The response as numbers and, for two classes, the label of the one coded 1. `values` has no gaps."""
    subject = f"The response {quote(str(response.label))}"
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim == 2 or isinstance(values, pd.Index):
        raise PlamError(f"{subject} must be a single column of numbers or classes, not dates or a matrix.")
    if is_boolean(values):
        values = values.reorder_categories(sorted(values.categories))
    if isinstance(family.support, Classes):
        return _class_numbers(read_labels(values, response.label), subject), None
    numbers = as_numbers(values)
    levels = values.remove_unused_categories().categories.tolist() if numbers is None else []
    if len(levels) == 1 or (numbers is not None and np.ptp(numbers) <= 1e-15 * np.abs(numbers).max()):
        raise PlamError(
            f"{subject} is constant ({quote(values[0])} in every row in use), so there is nothing to explain."
        )
    if numbers is None:
        _check_classes(levels, subject, family, response)
        return np.asarray(values == levels[1], dtype=float), str(levels[1])
    coded, event = family.support.code(numbers, subject, weighted)
    return coded, "True" if event is not None and is_boolean(values) else event


def _class_numbers(classes: pd.Categorical, subject: str) -> FloatArray:
    classes = classes.remove_unused_categories()
    levels = classes.categories.tolist()
    if pair := lookalike_levels(levels):
        raise PlamError(
            f"{subject} has the classes {listing(pair)}, which differ only in case or spaces. Merge them."
        )
    if not 2 <= len(levels) <= min(limits.MAX_CLASSES, len(classes) // 2):
        raise PlamError(
            f"{subject} has {count(len(levels), 'value')} in {len(classes):,} rows, but there must be from "
            f"2 to {limits.MAX_CLASSES} classes, and twice as many rows. For amounts, choose another family."
        )
    return classes.codes.astype(float)


def _check_classes(levels: list[Any], subject: str, family: Family, response: Expression) -> None:
    if len(levels) == 2 and isinstance(family.support, Proportions) and not lookalike_levels(levels):
        return
    if pair := lookalike_levels(levels):
        advice = f"Note that {listing(pair)} differ only in case or spaces: merge them."
    elif len(levels) == 2:
        advice = 'For two classes, pass family="binomial".'
    else:
        name = as_term(response.label) if response.is_column else response.text
        advice = (
            f"Fit one class against the rest, as in I({name} == {quote(levels[0])}) ~ ... with "
            'family="binomial". screen takes them all, with family="multinomial". If they stand for '
            "amounts, convert them to numbers."
        )
    raise PlamError(f"{subject} holds {len(levels):,} labels ({listing(levels)}), not numbers. {advice}")
