"""Finding one container's rows among another's, by their labels. Every argument is matched here."""

import numbers
import re
from typing import Any

import numpy as np
import pandas as pd

from plam._typing import IntArray
from plam.exceptions import PlamError
from plam.runtime.wording import listing, quote
from plam.tables.plain import object_index, same_labels

# Each way in which a container labels its rows, the usual one first.
RowLabels = tuple[pd.Index, ...]

# What pandas, xarray and Dask call an index that nobody has named.
_NO_NAMES = (None, "index", "dim_0", "__null_dask_index__")
_NUMERAL = re.compile(r"\s*([-+]?\d{1,30})(\.0*)?\s*", re.ASCII)


def only_counts(index: pd.Index) -> bool:
    """Whether this is the 0, 1, 2, … that pandas gives to rows that nobody has labelled."""
    return may_be_positions(index) and index.equals(pd.RangeIndex(len(index)))


def may_be_positions(index: pd.Index) -> bool:
    """Whether this may be what is left of that count after rows were dropped or shuffled."""
    return index.name in _NO_NAMES and index.nlevels == 1 and index.dtype.kind in "iu"


def match_rows(wanted: RowLabels, offered: RowLabels, name: str) -> IntArray:
    """For each wanted row, the position of the row of `name` that has its label, or −1."""
    for own in wanted:
        for other in offered:
            if own.nlevels == other.nlevels and ((places := _places(own, other, name)) >= 0).any():
                return places
    return np.full(len(wanted[0]), -1)


def is_in_order(places: IntArray, size: int) -> bool:
    """Whether a match has found all `size` rows where they already are."""
    return np.array_equal(places, np.arange(size))


def is_shuffled(first: RowLabels, second: RowLabels) -> bool:
    """Whether two containers have the same labels in different orders. A count of the rows says nothing."""
    if only_counts(first[0]) or only_counts(second[0]) or not (first[0].is_unique and second[0].is_unique):
        return False
    places = match_rows(first[:1], second[:1], "")
    return bool((places >= 0).all()) and not is_in_order(places, len(places))


def _places(wanted: pd.Index, offered: pd.Index, name: str) -> IntArray:
    if wanted.nlevels > 1 and _level_names(wanted) == _level_names(offered)[::-1] != _level_names(offered):
        offered = offered.reorder_levels(list(range(offered.nlevels))[::-1])
    own, other = comparable(wanted, offered)
    if same_labels(own, other):
        return np.arange(len(own))
    if may_be_positions(wanted) and only_counts(offered) and not wanted.is_unique:
        raise PlamError(
            f"The data's index has repeated numbers, as after pd.concat, and that of {name} only counts its "
            "rows, so they cannot be matched. Give both the same index."
        )
    known = np.flatnonzero(other.to_frame(index=False).notna().all(axis=1))
    is_repeat = other[known].duplicated()
    first = known[~is_repeat]
    places = np.append(first, -1)[other[first].get_indexer(own)]
    if is_repeat.any() and len(twice := wanted[own.isin(other[known[is_repeat]])].unique()):
        raise PlamError(
            f"Labels are repeated in {name} ({listing(twice, 3)}), so it is not clear which of its rows is "
            "meant. Keep one row for each label."
        )
    # A count from 0 meets the ids "1", "2", … in all but one row, and pairs each with its neighbour.
    is_count = any(
        only_counts(a) and b.dtype.kind not in "iuf" for a, b in ((wanted, offered), (offered, wanted))
    )
    if is_count and not (len(own) == len(other) and (places >= 0).all()):
        return np.full(len(own), -1)
    return places


def _level_names(index: pd.Index) -> list[str]:
    return [str(name).lstrip("#").casefold() for name in index.names]


def comparable(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index]:
    """The labels with numerals read as numbers where the other side has numbers, as a file reader would."""
    if first.nlevels > 1:
        levels = [comparable(*(x.get_level_values(i) for x in (first, second))) for i in range(first.nlevels)]
        one, other = (pd.MultiIndex.from_arrays(side) for side in zip(*levels, strict=True))
        return one, other
    if first.dtype == second.dtype and first.dtype.kind in "iufmM":
        return first, second
    first, second = first.astype(object), second.astype(object)
    if all(pd.api.types.infer_dtype(each, skipna=True) == "string" for each in (first, second)):
        return first, second
    has_numbers = any(isinstance(label, numbers.Number) for each in (first, second) for label in each)
    one, other = (object_index(_plain(label, has_numbers) for label in each) for each in (first, second))
    return one, other


def _plain(label: Any, as_number: bool) -> Any:
    if isinstance(label, bytes):
        label = label.decode("utf-8", "backslashreplace")
    numeral = as_number and isinstance(label, str) and _NUMERAL.fullmatch(label)
    return int(numeral[1]) if numeral else label


def samples(first: RowLabels, first_name: str, second: RowLabels, second_name: str) -> str:
    """A sentence that shows a label from each side."""

    def sample(own: RowLabels, other: RowLabels) -> str:
        index = next((each for each in own if each.nlevels == other[0].nlevels), own[0])
        return quote(index[:1].tolist()[0]) if len(index) else "nothing"

    return (
        f"The first row of {first_name} is labelled {sample(first, second)}, and that of {second_name} "
        f"{sample(second, first)}."
    )


def in_order_of(wanted: RowLabels, offered: RowLabels, name: str) -> IntArray:
    """The row of `name` for each row of the data. It may have more rows than they do, but lack none."""
    places = match_rows(wanted, offered, name)
    if (places >= 0).all():
        return places
    if (places >= 0).any():
        raise PlamError(
            f"The index of {name} lacks rows of the data: {listing(wanted[0][places < 0].tolist())}. Give it "
            "a value for each, or NaN where there is none."
        )
    raise PlamError(
        f"The index of {name} lacks rows of the data: no label is in both. "
        f"{samples(wanted, 'the data', offered, name)} Label them alike.{by_position(wanted, offered, name)}"
    )


def by_position(first: RowLabels, second: RowLabels, name: str) -> str:
    """Advice to drop the labels of `name`, given only where one side has none that could contradict it."""
    if len(first[0]) != len(second[0]) or not (only_counts(first[0]) or only_counts(second[0])):
        return ""
    return f" If you know that the rows are in the same order, pass np.asarray({name})."
