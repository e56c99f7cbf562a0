"""Every risk set as a union of two smaller sets, so that a sum over all of them is one pass of additions.

With right censoring each risk set is the next one and some further rows. Rows that start late break that
nesting, and subtracting them again would cost digits. So each row is filed under one event time in its
interval, as in an interval tree (Edelsbrunner 1980). The rows filed under a time are nested on either side of
it, and a risk set joins the parts of at most log₂(times) files.
"""

from __future__ import annotations

import weakref
from typing import NamedTuple

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray, ResponseArray
from plam.families.outcomes import on_one_axis
from plam.runtime.jit import kernel, subkernel

EMPTY = -1


class RiskTree(NamedTuple):
    """Sets of rows, numbered: first the n rows themselves, and then unions of two earlier sets.

    Attributes
    ----------
    left, right
        The two parts of each union.
    failing, surviving, whole
        For each time at which a stratum has events, in order: the set of the rows that have one, that of the
        others at risk, which may be `EMPTY`, and that of both.
    events, times
        The rows with an event, in order, and the place of each among those times.
    """

    left: IntArray
    right: IntArray
    failing: IntArray
    surviving: IntArray
    whole: IntArray
    events: IntArray
    times: IntArray

    def totals(self, values: FloatArray) -> FloatArray:
        """The sum over each set of a value for each row, and a last zero for `EMPTY`."""
        sums = np.zeros(len(values) + len(self.left) + 1)
        sums[: len(values)] = values
        _add_up(sums, self.left, self.right)
        return sums

    def received(self, n: int, by_failing: FloatArray, by_surviving: FloatArray) -> FloatArray:
        """For each set, the sum of the amounts of the `failing` and `surviving` sets that it is part of."""
        size = n + len(self.left) + 1
        sums = np.bincount(self.surviving % size, by_surviving, size).astype(float, copy=False)
        sums[self.failing] += by_failing
        _hand_down(sums, self.left, self.right)
        return sums


_trees: dict[int, RiskTree] = {}


def risk_tree(y: ResponseArray) -> RiskTree:
    """A fit asks for that of one response at every step, so it is kept for as long as the response lives."""
    if id(y) not in _trees:
        _trees[id(y)] = _built(y)
        weakref.finalize(y, _trees.pop, id(y), None)
    return _trees[id(y)]


def _built(y: ResponseArray) -> RiskTree:
    (starts, stops), is_event = on_one_axis(y), np.array(y["event"])
    times = np.unique(stops[is_event])
    origins, firsts, ends = times.searchsorted([starts - y["start"] - 1, starts, stops], side="right")
    lasts, rows = ends - 1, np.flatnonzero(firsts < ends)
    # A row is filed under the roundest of its times, counted from the first of its stratum.
    differing = (firsts - origins - 1) ^ (lasts - origins)
    digits = np.maximum(np.frexp(differing)[1] - 1, 0)
    files = origins + np.where(firsts > origins, (lasts - origins) >> digits << digits, 0)
    by_last = rows[np.lexsort((is_event[rows], -lasts[rows], files[rows]))]
    by_first = rows[np.argsort(files[rows] * len(y) + firsts[rows], kind="stable")]
    edges = np.unique(np.append(files[by_last], len(y)), return_index=True)[1]
    most = 2 * len(y) + len(times) * (2 * len(times).bit_length() + 3) * bool((firsts > origins).any())
    parts, sets = np.empty((most, 2), np.intp), np.full((3, len(times)), EMPTY, np.intp)
    count = _join_files(parts, sets, by_last, by_first, edges, files, firsts, lasts, is_event)
    events = np.flatnonzero(is_event)[np.argsort(lasts[is_event], kind="stable")]
    left, right = parts[: count - len(y)].T.copy()
    return RiskTree(left, right, sets[0], sets[1], sets[2], events, lasts[events])


@kernel
def _join_files(
    parts: IntArray,
    sets: IntArray,
    by_last: IntArray,
    by_first: IntArray,
    edges: IntArray,
    files: IntArray,
    firsts: IntArray,
    lasts: IntArray,
    is_event: BoolArray,
) -> int:
    """Fill in the `parts` of each union and the three `sets` of each time. Returns the number of sets."""
    n, failing, surviving, whole = len(files), sets[0], sets[1], sets[2]
    count = n
    for file in range(len(edges) - 1):
        begin, end = edges[file], edges[file + 1]
        centre, at, joined = files[by_last[begin]], begin, EMPTY
        for time in range(lasts[by_last[begin]], centre - 1, -1):
            tied = EMPTY
            while at < end and lasts[by_last[at]] == time:
                if is_event[by_last[at]]:
                    tied, count = _union(parts, n, count, tied, by_last[at])
                else:
                    joined, count = _union(parts, n, count, joined, by_last[at])
                at += 1
            surviving[time], count = _union(parts, n, count, surviving[time], joined)
            failing[time], count = _union(parts, n, count, failing[time], tied)
            joined, count = _union(parts, n, count, joined, tied)
            whole[time] = joined
        at, joined = begin, EMPTY
        for time in range(firsts[by_first[begin]], centre):
            while at < end and firsts[by_first[at]] == time:
                joined, count = _union(parts, n, count, joined, by_first[at])
                at += 1
            surviving[time], count = _union(parts, n, count, surviving[time], joined)
    for time in range(len(whole)):
        made = whole[time] - n  # it is there already if one file holds the whole risk set
        if made < 0 or parts[made, 0] != surviving[time] or parts[made, 1] != failing[time]:
            whole[time], count = _union(parts, n, count, surviving[time], failing[time])
    return count


@subkernel
def _union(parts: IntArray, n: int, count: int, left: int, right: int) -> tuple[int, int]:
    """Its number, and the new `count` of sets."""
    if left == EMPTY or right == EMPTY:
        return max(left, right), count
    parts[count - n, 0], parts[count - n, 1] = left, right
    return count, count + 1


@kernel
def _add_up(sums: FloatArray, left: IntArray, right: IntArray) -> None:
    n = len(sums) - len(left) - 1
    for union in range(len(left)):
        sums[n + union] = sums[left[union]] + sums[right[union]]


@kernel
def _hand_down(sums: FloatArray, left: IntArray, right: IntArray) -> None:
    n = len(sums) - len(left) - 1
    for union in range(len(left) - 1, -1, -1):
        sums[left[union]] += sums[n + union]
        sums[right[union]] += sums[n + union]
