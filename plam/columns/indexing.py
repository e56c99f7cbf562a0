"""Selections of rows or columns: a range where they are consecutive, and an index array otherwise."""

from typing import TypeAlias

import numpy as np

from plam._typing import IntArray

Selection: TypeAlias = range | IntArray


def positions_of(selection: Selection) -> IntArray:
    """The selection as an index array."""
    return np.arange(selection.start, selection.stop) if isinstance(selection, range) else selection


def indexer(selection: Selection) -> slice | IntArray:
    """The selection as a numpy index, which gives a view if it can."""
    return slice(selection.start, selection.stop) if isinstance(selection, range) else selection


def shifted(selection: Selection, by: int) -> Selection:
    """The selection with `by` added to every position."""
    if isinstance(selection, range):
        return range(selection.start + by, selection.stop + by)
    return selection + by


def compact(selection: Selection) -> Selection:
    """The selection as a range if it is one."""
    if isinstance(selection, range):
        return selection
    if not len(selection):
        return range(0)
    first, last = int(selection[0]), int(selection[-1])
    if last - first + 1 == len(selection) and (np.diff(selection) == 1).all():
        return range(first, last + 1)
    return selection


def narrow(selection: Selection, positions: IntArray) -> Selection:
    """The entries of `selection` at `positions`, in that order."""
    positions = np.asarray(positions)
    if not positions.size:
        return range(0)
    if positions.dtype.kind not in "iu" or positions.min() < 0 or positions.max() >= len(selection):
        raise IndexError(f"Positions must be integers from 0 to {len(selection) - 1}.")
    positions = positions.astype(np.intp, copy=False)
    return compact(positions + selection.start if isinstance(selection, range) else selection[positions])


def owners_of(selection: Selection, edges: IntArray) -> IntArray:
    """The part that holds each column, where part i reaches from `edges[i]` to `edges[i + 1]`."""
    return edges.searchsorted(positions_of(selection), side="right") - 1


def by_owner(selection: Selection, edges: IntArray) -> list[tuple[int, Selection, Selection]]:
    """Share out columns among the parts that meet at `edges`.

    For each part that holds any: its number, their places in `selection`, and their positions in the part.
    """
    if not len(selection):
        return []
    ends = (
        (selection[0], selection[-1]) if isinstance(selection, range) else (selection.min(), selection.max())
    )
    first, last = edges.searchsorted(ends, side="right") - 1
    if first == last:
        return [(int(first), range(len(selection)), shifted(selection, -int(edges[first])))]
    columns = positions_of(selection)
    owners = owners_of(columns, edges)
    order = np.argsort(owners, kind="stable")
    shares = []
    for places in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
        owner = int(owners[places[0]])
        shares.append((owner, compact(places), compact(columns[places] - edges[owner])))
    return shares
