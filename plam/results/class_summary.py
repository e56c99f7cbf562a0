"""What the summary says of several classes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from plam.results.attributes import FitAttributes
from plam.results.fitted_terms import FittedTerm
from plam.results.record import Record
from plam.results.text import WIDTH, shorten, some_of

_TOLD_APART = (
    "A rise in a linear term favours the classes before > over those after it. Any other term parts the "
    "classes at |. Classes that stand together do not clearly differ in it."
)


def parameter_names(results: FitAttributes) -> list[Any]:
    """With the two classes that each compares, if every class has a score."""
    names, record = results._parametric.names, results._record
    if not record.shape or record.classes is None:
        return names.tolist()
    return [f"{name}: {label} vs {record.classes.labels[0]}" for label, name in names]


def class_tables(results: FitAttributes) -> Iterator[tuple[str, str, list[str]]]:
    """The title, the sentence and the lines that say which classes each selected candidate tells apart."""
    if results._record.shape:
        told = zip(results._terms, results._table["classes"], strict=False)
        findings = [
            (term.label, own) for term, own in told if term.position is not None and not term.is_proxy
        ]
        yield "Classes told apart", _TOLD_APART, [f"{shorten(label, 40)}: {own}" for label, own in findings]


def proxy_class(term: FittedTerm) -> str | None:
    """For a line, the class whose score it moves most, and which way."""
    classes = term.record.classes
    if not term.record.shape or classes is None or term.kind != "linear":
        return None
    slopes = term.unit_slope * classes.directions @ term.coef[0]
    # Two classes move equally far, and then the one that rises is named.
    place = int(np.argmax(np.abs(slopes) + 1e-9 * slopes))
    return f"{'high' if slopes[place] > 0 else 'low'} in {shorten(classes.labels[place], 30)}"


def class_notes(record: Record) -> Iterator[str]:
    """The classes with their sizes, and for ordered ones what a coefficient means."""
    if record.classes is None:
        return
    counts = np.bincount(record.classes.of_rows(record.response))
    sizes = [
        f"{shorten(label, 28)} ({rows:,})" for label, rows in zip(record.classes.labels, counts, strict=True)
    ]
    if record.shape:
        yield f"The classes, with their rows: {some_of(sizes, 3 * WIDTH)}."
    else:
        yield (
            f"The classes from the lowest, with their rows: {some_of(sizes, 3 * WIDTH)}. A positive effect "
            "favours the higher ones."
        )
