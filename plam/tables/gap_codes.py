"""Numbers that data entry and other software put in a gap."""

from typing import Any

import numpy as np

from plam._typing import BoolArray, FloatArray
from plam.columns import Columns
from plam.columns.bed import MISSING_GENOTYPE
from plam.runtime.wording import count, listing, quote

_NINES = [10**digits - less for digits in range(1, 8) for less in (1, 2)]
CODES = frozenset([*_NINES, *(-code for code in _NINES), MISSING_GENOTYPE])
WAY_OUT = "If that is a code for a missing value, replace it by NaN."
# A code stands apart if it lies this many ranges of the other values beyond them.
_APART = 2.0
# Less will do for the only negative value. Intensities less their background do dip a little below zero.
_APART_BELOW_ZERO = 0.5
# Up to here, a whole number that stands apart is as likely to be a count.
_SMALL_COUNT = 9
# Among fractions, a whole number does not come this often by chance.
_REPEATS = 3
# Genotypes are searched for bed-reader's code in this many cells, which finds one gap in 20,000.
_SEARCHED_ROWS, _SEARCHED_CELLS = 1_000, 100_000


def gap_codes(label: Any, x: FloatArray) -> str | None:
    """A sentence on the codes at the ends of a column, if its other values make them implausible."""
    if not len(x) or CODES.isdisjoint((x.min(), x.max())):
        return None
    is_code = np.isin(x, [code for code in CODES if not 0 < code <= _SMALL_COUNT])
    rest = x[~is_code]
    if not len(rest) or (lower := rest.min()) == (upper := rest.max()):
        return None
    width, has_fractions = upper - lower, 2 * np.count_nonzero(rest % 1) > len(rest)

    def is_implausible(code: float, times: int) -> bool:
        if not lower - _APART * width <= code <= upper + _APART * width:
            return True
        if code < 0 <= lower:
            return times > 1 or lower - code > _APART_BELOW_ZERO * width
        return bool(code < min(lower, 0) and has_fractions and times >= _REPEATS)

    found = zip(*np.unique(x[is_code], return_counts=True), strict=True)
    codes = [code for code, times in found if is_implausible(code, times)]
    if not codes:
        return None
    rest = x[~np.isin(x, codes)]
    return (
        f"Column {quote(label)} holds {listing(codes, 3)} in "
        f"{count(len(x) - len(rest), 'row')}, far from its other values "
        f"({rest.min():.4g} to {rest.max():.4g})."
    )


def missing_genotypes(columns: Columns, labels: Any) -> str | None:
    """A warning of genotypes whose gaps are bed-reader's code."""
    n, p = columns.shape
    if not (n * p and (columns.is_dense or columns.holds_bytes)):
        return None
    rows = np.arange(min(n, _SEARCHED_ROWS))
    if columns.is_dense:
        places = np.arange(0, p, p * len(rows) // _SEARCHED_CELLS + 1)
    else:  # whole columns are read, and neighbours together
        places = np.arange(min(p, _SEARCHED_CELLS // n + 1))
    found = places[columns.restrict(rows, places).map(_has_missing_genotype, n_jobs=1)]
    if not len(found):
        return None
    return (
        f"Genotypes such as those of {quote(labels[found[0]])} hold {MISSING_GENOTYPE}, which is "
        "bed-reader's code for a missing one, and here counts as a number. Pass the path of the .bed file, "
        'or read it with dtype="float32", which gives NaN.'
    )


def _has_missing_genotype(block: FloatArray) -> BoolArray:
    found = np.asarray((block == MISSING_GENOTYPE).any(axis=0))
    found[found] = np.isin(block[:, found], (MISSING_GENOTYPE, 0, 1, 2)).all(axis=0)
    return found
