"""The values of many columns in order, so that their bases can be learnt together."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray


class Sorted(NamedTuple):
    """A row for each column, which never falls. Only its `counts` values from `starts` on are meant."""

    values: FloatArray
    starts: IntArray
    counts: IntArray

    @classmethod
    def of(cls, columns: FloatArray) -> Sorted:
        """`columns` has a row for each."""
        m, n = columns.shape
        return cls(np.sort(columns, axis=1), np.zeros(m, np.intp), np.full(m, n))

    def distinct(self) -> Sorted:
        """Each whole row without its repeats, filled up with its last value."""
        rises = self.values[:, 1:] > self.values[:, :-1]
        if rises.all():
            return self
        places = np.pad(np.cumsum(rises, axis=1, dtype=np.intp), ((0, 0), (1, 0)))
        values = np.repeat(self.values[:, -1:], places.max() + 1, axis=1)
        np.put_along_axis(values, places, self.values, axis=1)
        return Sorted(values, self.starts, places[:, -1] + 1)

    def take(self, rows: IntArray | BoolArray) -> Sorted:
        return Sorted(self.values[rows], self.starts[rows], self.counts[rows])

    def at(self, ranks: IntArray) -> FloatArray:
        """The values with these ranks, from 0. `ranks` has a row for each column."""
        return self.values[np.arange(len(ranks))[:, None], self.starts[:, None] + ranks]

    @property
    def ends(self) -> FloatArray:
        """Shape (columns, 2): the least and the greatest."""
        return self.at(np.outer(self.counts - 1, (0, 1)))

    def between(self, ends: FloatArray) -> Sorted:
        """The values from each column's first entry in `ends` to its second."""
        starts, stops = np.sum(self.values < ends[:, :1], axis=1), np.sum(self.values <= ends[:, 1:], axis=1)
        return Sorted(self.values, starts, np.minimum(stops, self.starts + self.counts) - starts)

    def quantiles(self, shares: FloatArray) -> FloatArray:
        """As `np.quantile` gives them, for shares below 1."""
        ranks = np.outer(self.counts - 1, shares)
        below = ranks.astype(np.intp)
        lower = self.at(below)
        return lower + (ranks - below) * (self.at(below + 1) - lower)
