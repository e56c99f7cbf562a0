"""Signs that the rows are not independent, and values that look like codes for a gap."""

from __future__ import annotations

from typing import Any

import numpy as np

from plam._typing import FloatArray
from plam.design import Design
from plam.families.outcomes import has_starts, sort_key
from plam.families.robust import normal_scores
from plam.runtime import regimes
from plam.runtime.wording import count, listing, quote
from plam.tables.gap_codes import CODES, WAY_OUT, gap_codes
from plam.terms.far_values import without_far_values

# Rows are compared in the response and in this many columns, spread over the table.
_COMPARED = 40
# Repeated rows are worth a warning from this share on, if shuffled columns repeat under a tenth as many.
_MANY_REPEATS = 0.05
# A correlation of neighbouring residuals that is plain to see, and its least size in standard errors.
_PLAIN_CORRELATION, _CORRELATION_Z = 0.3, 4.0


def repeated_rows(design: Design) -> str | None:
    """A warning of rows that are there more than once, beyond what few distinct values explain."""
    y, n, p = sort_key(design.response), len(design.response), len(design.candidates)
    if design.groups is not None or n - len(np.unique(y)) < _MANY_REPEATS * n:
        return None
    probes = np.unique(np.linspace(0, p - 1, min(p, _COMPARED)).astype(np.intp))
    columns = [y, *design.fixed.T[1:], *design.candidates.take(probes).T]
    generator, keys = np.random.default_rng(0), np.zeros((2, n), np.uint64)
    for column in columns:
        codes = np.unique(column, return_inverse=True)[1]
        if n - codes.max() - 1 < _MANY_REPEATS * n:
            return None
        hashes = generator.integers(0, 2**63, codes.max() + 1, np.uint64)[codes]
        keys += np.array([hashes, generator.permutation(hashes)])
    repeats, by_chance = (n - len(np.unique(key)) for key in keys)
    if repeats < max(_MANY_REPEATS * n, 2) or 10 * (by_chance + 0.5) > repeats:
        return None
    return (
        f"{repeats:,} of {count(n, 'row')} duplicate another row, which makes noise look like an effect. "
        "Keep one of each, or say which belong together with groups=."
    )


def serial_correlation(design: Design, residuals: FloatArray) -> str | None:
    """A warning of residuals that follow their neighbours. Rows sorted by the response do so harmlessly."""
    y = sort_key(design.response)
    n, steps = len(y), np.diff(y)
    turns = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    if (
        has_starts(design.response)
        or design.unit_codes is not None
        or turns <= 0.02 * n
        or np.std(residuals) <= 1e-8 * np.std(y)
    ):
        return None
    scores = normal_scores(residuals[: regimes.SERIAL_ROWS])
    correlation = scores[1:] @ scores[:-1] / max(float(scores @ scores), 1e-300)
    if correlation < max(_PLAIN_CORRELATION, _CORRELATION_Z / np.sqrt(n)):
        return None
    return (
        f"The residuals are correlated in row order ({correlation:.2f} between neighbours), so the "
        "selection and the standard errors are too sure. If runs of rows share a subject, batch or period, "
        "pass it as groups=."
    )


def far_values(label: Any, x: FloatArray) -> tuple[str, bool] | None:
    """What to say of a column's far values, and whether they look like a code for a gap."""
    if (named := gap_codes(label, x)) is not None:
        return f"{named} {WAY_OUT}", True
    inner = without_far_values(x)
    far, lower, upper = x[x != inner], inner.min(), inner.max()
    if not len(far):
        return None
    values = np.unique(far).tolist()
    shown = [value if value.is_integer() else float(f"{value:.4g}") for value in values]
    fact = (
        f"Column {quote(label)} holds {listing(shown, 3)} in {count(len(far), 'row')}, far from its other "
        f"values ({lower:.4g} to {upper:.4g})."
    )
    if CODES.isdisjoint(values):
        return fact, False
    return f"{fact} {WAY_OUT}", True
