"""The response, checked against its family."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray, IntArray, ResponseArray
from plam.exceptions import PlamError
from plam.families import Family
from plam.families.class_scores import corners
from plam.families.supports import OrderedClasses, Proportions
from plam.formula.expressions import Expression
from plam.formula.variables import Sources
from plam.runtime import limits
from plam.runtime.wording import count, listing, quote
from plam.tables.gap_codes import WAY_OUT, gap_codes
from plam.tables.notes import DataNotes
from plam.tables.strings import lookalike_levels
from plam.tables.values import Values, as_numbers, is_boolean, read_labels


@dataclass(frozen=True)
class ClassLabels:
    """The classes' labels in the user's order, and the place among them of each code of the response."""

    labels: tuple[Any, ...]
    places: IntArray

    def among(self, y: FloatArray) -> tuple[FloatArray, "ClassLabels"]:
        """Some of the rows, coded anew so that no code is without rows."""
        present, codes = np.unique(y.astype(np.intp), return_inverse=True)
        return codes.astype(float), replace(self, places=self.places[present])

    @property
    def directions(self) -> FloatArray:
        """What a multinomial η is multiplied by for the score of each label."""
        return corners(len(self.labels))[np.argsort(self.places)]

    def of_rows(self, y: FloatArray) -> IntArray:
        """The place of each row's class."""
        return self.places[y.astype(np.intp)]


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
    values, subject = _one_column(values, response)
    numbers = as_numbers(values)
    levels = values.remove_unused_categories().categories.tolist() if numbers is None else []
    if len(levels) == 1 or (numbers is not None and np.ptp(numbers) <= 1e-15 * np.abs(numbers).max()):
        raise PlamError(
            f"{subject} is constant ({quote(values[0])} in every row in use), so there is nothing to explain."
        )
    if numbers is None:
        _check_classes(levels, subject, family)
        return np.asarray(values == levels[1], dtype=float), str(levels[1])
    coded, event = family.support.code(numbers, subject, weighted)
    return coded, "True" if event is not None and is_boolean(values) else event


def _one_column(values: Values, response: Expression) -> tuple[Values, str]:
    """The values, and the words by which an error calls them."""
    subject = f"The response {quote(str(response.label))}"
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim == 2 or isinstance(values, pd.Index):
        raise PlamError(f"{subject} must be a single column of numbers or classes, not dates or a matrix.")
    return values.reorder_categories(sorted(values.categories)) if is_boolean(values) else values, subject


def code_classes(values: Values, response: Expression, family: Family) -> tuple[FloatArray, ClassLabels]:
    """Ordered classes are coded from the lowest. Others go by their first rows, so labels have no say."""
    values, subject = _one_column(values, response)
    classes = read_labels(values, response.label).remove_unused_categories()
    levels = classes.categories.tolist()
    if isinstance(values, np.ndarray) and all(level.is_integer() for level in levels):
        levels = list(map(int, levels))
    if pair := lookalike_levels(levels):
        raise PlamError(
            f"{subject} has the classes {listing(pair)}, which differ only in case or spaces. Merge them."
        )
    if not 2 <= len(levels) <= min(limits.MAX_CLASSES, len(classes) // 2):
        raise PlamError(
            f"{subject} has {count(len(levels), 'value')} in {len(classes):,} rows, but there must be from "
            f"2 to {limits.MAX_CLASSES} classes, and twice as many rows. For amounts, choose another family."
        )
    if not isinstance(family.support, OrderedClasses):
        codes, places = pd.factorize(classes.codes)
        return codes.astype(float), ClassLabels(tuple(levels), places.astype(np.intp))
    if not classes.ordered and not all(isinstance(level, int | float) for level in levels):
        raise PlamError(
            f'{subject} holds labels without an order ({listing(levels)}), and family="ordinal" needs one. '
            "Give it as pd.Categorical(values, categories=[lowest, ..., highest], ordered=True) or as "
            'numbers, or use family="multinomial".'
        )
    order = np.arange(len(levels)) if classes.ordered else np.argsort(levels)
    labels = ClassLabels(tuple(levels[place] for place in order), np.arange(len(levels)))
    return np.argsort(order)[classes.codes].astype(float), labels


def _check_classes(levels: list[Any], subject: str, family: Family) -> None:
    if len(levels) == 2 and isinstance(family.support, Proportions) and not lookalike_levels(levels):
        return
    if pair := lookalike_levels(levels):
        advice = f"Note that {listing(pair)} differ only in case or spaces: merge them."
    elif len(levels) == 2:
        advice = 'For two classes, pass family="binomial".'
    else:
        advice = (
            'For classes, pass family="multinomial", or family="ordinal" if they have an order. If they '
            "stand for amounts, convert them to numbers."
        )
    raise PlamError(f"{subject} holds {len(levels):,} labels ({listing(levels)}), not numbers. {advice}")
