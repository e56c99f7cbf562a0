"""Keeping the matrix of ordinary terms at full column rank."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from plam._typing import FloatArray, IntArray
from plam.exceptions import PlamError
from plam.formula.ordinary import Ordinary
from plam.runtime.wording import count, listing, quote

_CONSTANT = 1e-14  # range ÷ magnitude: rounding error, and no more
_COLLINEAR = 1e-7  # share of a centred column's length that the earlier ones leave, as in R's lm
_SPARE_ROWS = 2  # one for a candidate and one for the residuals


def require_rows(n: int, columns: int, notes: Sequence[str]) -> None:
    """Refuse fewer rows than `columns` unpenalised coefficients need."""
    if n < columns + _SPARE_ROWS:
        advice = " Remove ordinary terms, or write them as candidates with s()." if columns > 1 else ""
        raise PlamError(
            f"Too few rows: {count(n, 'row')} can be used, and a model with "
            f"{count(columns, 'unpenalised coefficient')} needs at least {columns + _SPARE_ROWS}.{advice}"
            + "".join(f" {note}" for note in notes)
        )


def full_rank(
    ordinary: Ordinary, values: Sequence[np.ndarray], n: int, lenient: bool
) -> tuple[Ordinary, FloatArray]:
    """The terms with their means learnt, and their matrix.

    A column that the earlier ones determine is dropped when `lenient`, and otherwise refused.
    """
    fixed = ordinary.matrix(values, n)
    if not ordinary.terms:
        return ordinary, fixed
    names = [name for term in ordinary.terms for name in term.names]
    kept = _independent(fixed[:, 1:], None if lenient else names)
    terms, start, means = [], 0, fixed[:, 1:].mean(axis=0)
    for term in ordinary.terms:
        if (
            not term.names
            and not lenient
            and any(len(ordinary.variables[i].levels or "..") < 2 for i in term.members)
        ):
            raise PlamError(f"The term {quote(term.label)} has only one level in the rows in use. Remove it.")
        stop = start + len(term.names)
        own = kept[(kept >= start) & (kept < stop)] - start
        if len(own):
            terms.append(replace(term, means=means[start:stop]).keeping(own))
        start = stop
    return replace(ordinary, terms=tuple(terms)), fixed[:, np.append(0, kept + 1)]


def _independent(matrix: FloatArray, names: list[str] | None) -> IntArray:
    """The columns that add to a constant and to those before them. With `names`, all must."""
    size = np.abs(matrix).max(axis=0)
    varies = np.ptp(matrix, axis=0) > _CONSTANT * size
    if names is not None and not varies.all():
        raise PlamError(
            f"The ordinary term {quote(names[varies.argmin()])} is constant in the rows in use, so it "
            "repeats the intercept. Remove it, or merge levels if it is an empty cell of an interaction."
        )
    kept = np.flatnonzero(varies)
    scaled = matrix[:, kept] / size[kept]
    scaled -= scaled.mean(axis=0)
    scaled /= np.linalg.norm(scaled, axis=0)
    while len(kept):
        triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
        weak = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
        if not len(weak):
            break
        first = weak[0]
        if names is not None:
            shares = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
            partners = [names[i] for i in np.flatnonzero(np.abs(shares) > 1e-6)]
            spline = names[first].startswith(("cr(", "cc(", "te("))
            raise PlamError(
                f"The ordinary terms are collinear: {quote(names[first])} is determined by "
                f"{listing(partners)}. "
                + ("Give the spline constraints='center'." if spline else "Remove one of them.")
            )
        kept, scaled = np.delete(kept, first), np.delete(scaled, first, axis=1)
    return kept
