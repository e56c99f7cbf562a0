"""Taking many columns of a frame at once, a pandas block at a time.

pandas has no public way to reach its blocks, and every public route either copies the numbers or
boxes the columns one by one. This is the only module that looks inside a frame, and it falls back on
public calls if what it finds there has changed.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from plam._typing import IntArray
from plam.runtime import regimes
from plam.tables.values import NUMBER_KINDS, as_numbers, read_values


def split_frame(frame: pd.DataFrame, positions: IntArray) -> tuple[IntArray, tuple[Any, ...], dict[int, Any]]:
    """The columns at these increasing positions.

    Returns the positions of the numeric ones, matrices that hold them, and the others by position.
    """
    try:
        stores, owners, places = _blocks(frame, positions)
    except Exception:  # another release of pandas may fail in any way
        stores, owners, places = _copies(frame, positions)
    ready = np.array([isinstance(s, np.ndarray) and s.dtype.kind in "biuf" for s in stores], dtype=bool)
    others: dict[int, Any] = {}
    for owner, members in _groups(owners, np.flatnonzero(~ready[owners])):
        for part, values in _read_store(stores[owner], members, places, frame.columns, positions):
            if isinstance(values, np.ndarray):
                owners[part], places[part] = len(stores), np.arange(len(part))
                stores.append(values)
            else:
                owners[part] = -1
                others[int(positions[part[0]])] = values
    if others:
        numeric = owners >= 0
        positions, owners, places = positions[numeric], owners[numeric], places[numeric]
    matrices = tuple(_matrices(stores, owners, places, len(frame))) or (np.empty((len(frame), 0)),)
    return positions, matrices, dict(sorted(others.items()))


def _blocks(frame: pd.DataFrame, positions: IntArray) -> tuple[list[Any], IntArray, IntArray]:
    """The arrays that hold a frame's columns, a row each if they are numpy's; and where these columns are."""
    manager = frame._mgr
    stores = [block.values for block in manager.blocks]
    owners, places = manager.blknos[positions], manager.blklocs[positions]
    if len(positions):  # the last column, read both ways
        store = stores[owners[-1]]
        ours, theirs = store if store.ndim == 1 else store[places[-1]], frame.iloc[:, positions[-1]]
        if store.shape[-1] != len(frame) or not pd.Series(ours[:8], dtype=theirs.dtype).equals(
            theirs.iloc[:8].reset_index(drop=True)
        ):
            raise LookupError("pandas has changed how it holds a frame")
    return stores, owners, places


def _copies(frame: pd.DataFrame, positions: IntArray) -> tuple[list[Any], IntArray, IntArray]:
    """The same by public calls."""
    stores, (owners, places) = list[Any](), np.zeros((2, len(positions)), np.intp)
    codes, dtypes = pd.factorize(np.array([str(dtype) for dtype in frame.dtypes.iloc[positions]], object))
    for code in range(len(dtypes)):
        members = np.flatnonzero(codes == code)
        part = frame.iloc[:, positions[members]]
        if isinstance(dtype := part.dtypes.iloc[0], np.dtype) and dtype.kind in "biufO":
            owners[members], places[members] = len(stores), np.arange(len(members))
            stores.append(part.to_numpy().T)
        else:
            owners[members] = len(stores) + np.arange(len(members))
            stores += [column.array for _, column in part.items()]
    return stores, owners, places


def _groups(owners: IntArray, members: IntArray) -> Iterator[tuple[int, IntArray]]:
    """The members that each store holds."""
    members = members[np.argsort(owners[members], kind="stable")]
    sorted_owners = owners[members]
    bounds = [*np.flatnonzero(np.diff(sorted_owners, prepend=-1)).tolist(), len(members)]
    for start, stop in itertools.pairwise(bounds):
        yield sorted_owners[start], members[start:stop]


def _read_store(
    store: Any, members: IntArray, places: IntArray, labels: pd.Index, positions: IntArray
) -> Iterator[tuple[IntArray, Any]]:
    """Numbers as a matrix with a row for each member; anything else one member at a time."""
    if len(members) == 1:
        column = store if store.ndim == 1 else store[places[members[0]]]
        values = read_values(column, labels[positions[members[0]]])
        numbers = as_numbers(values)
        yield members, values if numbers is None else numbers[None]
        return
    if store.dtype == object:
        cells = store[places[members]]
        if infer_dtype(cells.ravel(order="K"), skipna=True) in NUMBER_KINDS:
            cells[pd.isna(cells)] = np.nan
            yield members, cells.astype(float)
            return
    # Halving finds the few columns of text in a transposed frame without visiting the rest.
    for half in np.array_split(members, 2):
        yield from _read_store(store, half, places, labels, positions)


def _matrices(stores: list[Any], owners: IntArray, places: IntArray, n: int) -> Iterator[np.ndarray]:
    """Views of the long runs of adjacent columns, and between them copies of the short ones."""
    breaks = np.flatnonzero((np.diff(owners) != 0) | (np.diff(places) != 1)) + 1
    bounds = np.concatenate([[0], breaks, [len(owners)]])
    done = 0
    for run in np.flatnonzero(np.diff(bounds) * n >= regimes.VIEWED_CELLS):
        start, stop = bounds[run], bounds[run + 1]
        if stop - start < 8:
            continue  # a tall frame read from a file: one matrix is quicker to work on than a column each
        if done < start:
            yield _gather(stores, owners[done:start], places[done:start], n)
        yield stores[owners[start]][places[start] : places[start] + stop - start].T
        done = stop
    if done < len(owners):
        yield _gather(stores, owners[done:], places[done:], n)


def _gather(stores: list[Any], owners: IntArray, places: IntArray, n: int) -> np.ndarray:
    groups = list(_groups(owners, np.arange(len(owners))))
    gathered = np.empty((len(owners), n), np.result_type(*{stores[owner].dtype for owner, _ in groups}))
    for owner, members in groups:
        gathered[members] = stores[owner][places[members]]
    return gathered.T
