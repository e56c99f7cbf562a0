"""Small pieces of the sentences in errors, warnings and notes."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def quote(label: Any) -> str:
    """A label or a value as Python would write it, cut short if it is long."""
    text = repr(label.item() if isinstance(label, np.generic) else label)
    return text if len(text) <= 60 else f"{text[:45]}...{text[-12:]}"


def listing(labels: Sequence[Any] | np.ndarray, shown: int = 5) -> str:
    """The first few labels, and how many more there are."""
    text = ", ".join(quote(label) for label in labels[:shown])
    return text if len(labels) <= shown else f"{text} and {len(labels) - shown:,} more"


def count(number: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def as_term(label: Any) -> str:
    """How a formula names the column with this label."""
    if isinstance(label, str) and label.isidentifier():
        return label
    if isinstance(label, str) and label.isprintable() and not set(label) & set('"\\'):
        return f'Q("{label}")'
    return f"Q({label.item() if isinstance(label, np.generic) else label!r})"
