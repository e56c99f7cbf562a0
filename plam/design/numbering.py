"""How terms are numbered, and named from their numbers.

The p candidates are 0 to p − 1. The ordinary variables follow, since they can be members of a pair. A pair's
number is made of its members', so it is the same in every fit and needs no list of all pairs.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import BoolArray, FloatArray, IntArray
from plam.tables.plain import object_index

_PAIRS_FROM = 1 << 31


def pair_position(first: int, second: int) -> int:
    return (int(first) + 1) * _PAIRS_FROM + int(second)


def is_pair(positions: Any) -> BoolArray:
    return np.asarray(positions) >= _PAIRS_FROM


def members_of(position: int) -> tuple[int, ...]:
    """The one variable of a term, or the two."""
    first, second = divmod(int(position), _PAIRS_FROM)
    return (first - 1, second) if first else (second,)


def variables_of(positions: IntArray) -> IntArray:
    """The terms' variables in turn. That is the order of the columns in any matrix of their values."""
    positions = np.asarray(positions, dtype=np.intp)
    if not is_pair(positions).any():
        return positions
    return np.array([member for each in positions.tolist() for member in members_of(each)], np.intp)


def places_of_values(positions: Iterable[int]) -> Iterator[int | slice]:
    """Each term's column in such a matrix, or a pair's two."""
    start = 0
    for position in positions:
        yield slice(start, start + 2) if position >= _PAIRS_FROM else start
        start += 1 + (position >= _PAIRS_FROM)


def values_by_term(positions: IntArray, values: FloatArray) -> list[FloatArray]:
    """That matrix taken apart."""
    return [values[:, place] for place in places_of_values(positions.tolist())]


def term_labels(labels: pd.Index, ordinary: Sequence[Any], positions: Any) -> pd.Index:
    """From the labels of the candidates and the ordinary variables. A pair is "a:b", unless a column is."""
    positions = np.asarray(positions, dtype=np.intp)
    if (positions < len(labels)).all():
        return labels[positions]

    def label(position: int) -> Any:
        if position >= _PAIRS_FROM:
            first, second = map(label, members_of(position))
            return f"s({first}, {second})" if f"{first}:{second}" in labels else f"{first}:{second}"
        return ordinary[position - len(labels)] if position >= len(labels) else labels[[position]].tolist()[0]

    return object_index(map(label, positions.tolist()))
