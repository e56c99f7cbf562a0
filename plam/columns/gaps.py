"""Where a matrix holds NaN or infinity."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.columns.indexing import Selection, indexer
from plam.exceptions import PlamError


class Gaps(NamedTuple):
    """NaNs in each column (p,), whether each column holds an infinity (p,), and NaNs in each row (n,)."""

    missing: IntArray
    infinite: BoolArray
    row_missing: IntArray


def find_gaps(block: FloatArray) -> Gaps | None:
    """The gaps of one block, or None if it is finite throughout."""
    # NaN and infinity survive any sum, and BLAS sums at the speed of memory.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(np.ones(len(block), block.dtype) @ block).all():
            return None
    missing, infinite = np.isnan(block), np.asarray(np.isinf(block).any(axis=0))
    if not (missing.any() or infinite.any()):  # finite numbers whose sum overflowed
        return None
    return Gaps(missing.sum(axis=0), infinite, missing.sum(axis=1))


def require_finite(block: FloatArray) -> FloatArray:
    """The block, unless it has gaps."""
    if find_gaps(block) is not None:
        raise PlamError(
            "The data have gained missing or infinite values since they were checked. Start again."
        )
    return block


def merge_gaps(parts: Iterable[tuple[Selection, Gaps | None]], shape: tuple[int, int]) -> Gaps | None:
    """The gaps of a matrix, from those of its column blocks, each with its place."""
    n, p = shape
    whole = None
    for place, part in parts:
        if part is None:
            continue
        if whole is None:
            whole = Gaps(np.zeros(p, np.intp), np.zeros(p, bool), np.zeros(n, np.intp))
        whole.missing[indexer(place)] = part.missing
        whole.infinite[indexer(place)] = part.infinite
        whole.row_missing[:] += part.row_missing
    return whole
