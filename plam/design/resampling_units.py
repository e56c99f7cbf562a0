"""The rows that resampling keeps together: a group's, and a small stratum's."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from plam._typing import IntArray


def resampling_units(groups: IntArray | None, strata: IntArray | None) -> IntArray | None:
    """Each row's unit, numbered from 0; or None if each row is one.

    Rows are compared only within their stratum, so one that is split loses most of its comparisons. A stratum
    is small if there is room for as many like it as it has rows. Strata that share a group count as one.
    """
    if strata is None or strata.min() == strata.max():
        return groups
    from scipy.sparse.csgraph import connected_components

    n = len(strata)
    own = np.arange(n) if groups is None else groups
    links = sparse.coo_matrix((np.ones(n), (own, n + strata)), shape=(n + strata.max() + 1,) * 2)
    joined = connected_components(links, directed=False)[1][own]
    if not (is_small := np.bincount(joined)[joined] ** 2 <= n).any():
        return groups
    return np.unique(np.where(is_small, n + joined, own), return_inverse=True)[1]
