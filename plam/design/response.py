"""The response, checked against its family."""

from typing import Any

import numpy as np
import pandas as pd

from plam._typing import FloatArray
from plam.exceptions import PlamError
from plam.families import Family
from plam.runtime.wording import listing, quote
from plam.tables.strings import lookalike_levels
from plam.tables.values import Values, as_numbers, is_boolean


def code_response(values: Values, name: str, family: Family, weighted: bool) -> tuple[FloatArray, str | None]:
    """The response as numbers and, for two classes, the label of the one coded 1. `values` has no gaps."""
    subject = f"The response {quote(name)}"
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim == 2 or isinstance(values, pd.Index):
        raise PlamError(f"{subject} must be a single column of numbers or classes, not dates or a matrix.")
    if is_boolean(values):
        values = values.reorder_categories(sorted(values.categories))
    numbers = as_numbers(values)
    levels = values.remove_unused_categories().categories.tolist() if numbers is None else []
    if len(levels) == 1 or (numbers is not None and np.ptp(numbers) <= 1e-15 * np.abs(numbers).max()):
        raise PlamError(
            f"{subject} is constant ({quote(values[0])} in every row in use), so there is nothing to explain."
        )
    if numbers is None:
        _check_classes(levels, subject, family)
        return np.asarray(values == levels[1], dtype=float), str(levels[1])
    response, event = family.code_response(numbers, subject, weighted)
    return response, "True" if event is not None and is_boolean(values) else event


def _check_classes(levels: list[Any], subject: str, family: Family) -> None:
    if len(levels) == 2 and family.takes_classes and not lookalike_levels(levels):
        return
    if pair := lookalike_levels(levels):
        advice = f"Note that {listing(pair)} differ only in case or spaces: merge them."
    elif len(levels) == 2:
        advice = 'For two classes, pass family="binomial".'
    else:
        advice = (
            f'family="binomial" takes two classes: compare one with the rest, as in '
            f"I(y == {quote(levels[0])}). If these stand for amounts, convert them to numbers."
        )
    raise PlamError(f"{subject} holds {len(levels):,} labels ({listing(levels)}), not numbers. {advice}")
