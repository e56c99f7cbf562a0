"""The sizes past which input is refused, before any memory is taken for it."""

from collections.abc import Iterator
from contextlib import contextmanager

from plam.exceptions import PlamError

MAX_FORMULA_LENGTH = 1_000_000  # characters
MAX_EXPRESSION_LENGTH = 10_000  # characters in one Python expression
MAX_NESTING = 50  # brackets inside one another
MAX_INTERACTION_ORDER = 8  # variables in one interaction; its coding visits every subset of them
MAX_ORDINARY_COLUMNS = 5_000  # and so ordinary terms, once products and powers are multiplied out
MIN_K = 4  # a cubic has four coefficients
MAX_K = 50
MAX_LEVELS = 1_000
MAX_CLASSES = 100  # each takes a screen of its own
MAX_SET_TERMS = 1_000_000  # rows times cases of a matched set, which its likelihood sums over
MAX_COORDINATES = 10_000  # of the terms in one fit, whose cross-products then take 800 MB
MAX_ENTRIES = 500_000_000  # rows times columns of a model matrix: 4 GB, of which a fit holds a few


def check_entries(rows: int, columns: int, subject: str, advice: str) -> None:
    """Refuse a model matrix of that shape if it is too large."""
    if rows * columns > MAX_ENTRIES:
        raise PlamError(
            f"{subject} would take {columns:,} columns of {rows:,} rows, and the limit is {MAX_ENTRIES:,} "
            f"values. {advice}"
        )


def check_classes(coefficients: int, classes: int) -> None:
    """Refuse a model that is too large once each of its columns has a coefficient for all classes but one."""
    if coefficients > MAX_COORDINATES:
        raise PlamError(
            f"For {classes} classes the model would hold {coefficients:,} coefficients, and the limit is "
            f"{MAX_COORDINATES:,}. Merge classes, screen with a smaller keep=, or use fewer ordinary terms."
        )


@contextmanager
def within_memory() -> Iterator[None]:
    """Say what to do when a machine has less memory than these limits allow."""
    try:
        yield
    except MemoryError as error:
        raise PlamError(
            f"There is not enough memory for this model ({error}). Keep fewer columns, use a smaller k, "
            "merge the levels of large factors, or use fewer rows."
        ) from None
