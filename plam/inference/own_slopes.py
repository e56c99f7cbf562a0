"""Whether groups differ in their slopes, which a random intercept does not allow for.

A group's score for a slope of its own is the product of its residuals with the column, both centred in the
group. The sum of the squared scores (Lin 1997) is compared with what shuffling each group's rows would give.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from plam._typing import FloatArray, IntArray
from plam.design import Design
from plam.design.row_maps import GroupMeans
from plam.families.robust import midranks
from plam.inference.mixed_model import group_codes

# Over all of the columns tried.
_ALPHA = 0.005
# Among very many rows a smaller excess is significant, but would widen intervals by under 5%.
_HARMLESS_EXCESS = 1.1
# Each group has its own, so these give the variance of the sum to about a tenth.
_SHUFFLES = 24
# The first ordinary columns, and as many of the selected terms.
_MOST_TRIED = 10


def varying_slopes(
    design: Design, sizes: IntArray, matrix: FloatArray, weights: FloatArray, residual: FloatArray
) -> tuple[int, ...]:
    """The columns of `matrix` whose slope differs by group, clearest first. 0 stands for the rows' order."""
    codes, q = group_codes(design), design.fixed.shape[1]
    places = np.append(np.arange(q)[: _MOST_TRIED + 1], (q + np.cumsum(sizes) - sizes)[:_MOST_TRIED])
    columns = np.hstack((design.fixed, matrix[:, q:]))[:, places]
    order, counts, root = np.argsort(codes, kind="stable"), np.bincount(codes), np.sqrt(weights)
    steps = np.diff(design.response[order])[np.diff(codes[order]) == 0]
    if min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)):  # and so not sorted by the response
        columns[order, 0] = np.arange(len(codes)) - (np.cumsum(counts) - counts)[codes[order]]
    means = GroupMeans(codes, weights)
    centred = np.column_stack([*map(midranks, columns.T), residual])
    centred = ((centred - means.apply(centred)[codes]) * root[:, None])[order]
    generator, starts = np.random.default_rng(0), np.cumsum(counts) - counts
    shuffles = [np.argsort(codes[order] + generator.random(len(codes))) for _ in range(_SHUFFLES)]
    tried = np.flatnonzero(np.sum(centred[:, :-1] ** 2, axis=0) > 1e-12 * weights.sum())
    pvalues = np.array([_pvalue(centred[:, j], centred[:, -1], starts, shuffles) for j in tried])
    return tuple(int(places[tried[j]]) for j in np.argsort(pvalues) if pvalues[j] * len(tried) < _ALPHA)


def _pvalue(x: FloatArray, residual: FloatArray, starts: IntArray, shuffles: Sequence[IntArray]) -> float:
    """The rows are in order of their groups, which begin at `starts`."""
    residual = residual - x * (x @ residual) / (x @ x)
    squares, spreads, sums = (np.add.reduceat(each, starts) for each in (x**2, residual**2, x * residual))
    counts = np.diff(starts, append=len(x))
    expected = float(np.sum(squares * spreads / np.maximum(counts - 1, 1)))
    shuffled = np.array([np.add.reduceat(x * residual[each], starts) ** 2 for each in shuffles])
    variance = float(np.var(shuffled, axis=0, ddof=1)[counts > 2].sum())
    if not variance or sums @ sums < _HARMLESS_EXCESS * expected:
        return 1.0
    df = 2 * expected**2 / variance
    return float(chdtrc(df, df * (sums @ sums) / expected))
