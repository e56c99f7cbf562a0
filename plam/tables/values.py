"""Bringing one column, of any dtype, to one of three forms.

Numbers become a float64 array with NaN for a gap. Text, categories and booleans become a
`pd.Categorical`. Dates, and whatever else only an expression can use, become a `pd.Index`.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from plam._typing import BoolArray, FloatArray, IntArray
from plam.exceptions import PlamError
from plam.runtime.wording import as_term, count, listing, quote
from plam.tables.foreign import from_arrow
from plam.tables.plain import object_index
from plam.tables.remedies import remedy
from plam.tables.strings import are_dates, parse_numbers, refuse_spoilt_numbers

Values: TypeAlias = Any  # FloatArray, pd.Categorical or pd.Index

NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "integer-na", "decimal", "empty")
_TIME_KINDS = ("datetime", "datetime64", "date", "time", "timedelta", "timedelta64", "period")


def read_values(raw: Any, label: Any) -> Values:
    """A one-dimensional array of any dtype in its standard form. Ambiguous text is refused."""
    raw = from_arrow(raw)
    dtype = raw.dtype
    if isinstance(dtype, pd.SparseDtype):
        return read_values(np.asarray(raw), label)
    if _is_categorical(dtype):
        return read_labels(raw, label)
    if dtype.kind in "iuf":
        if isinstance(dtype, np.dtype):
            return np.asarray(raw, dtype=float)
        return raw.to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind == "c":
        raise PlamError(f"Column {quote(label)} holds complex numbers. Use their real part or modulus.")
    if dtype.kind in "mM":
        return pd.Index(raw)
    cells = np.asarray(raw, dtype=object)
    if (
        infer_dtype(cells, skipna=False) == "string"
        and (numbers := parse_numbers(cells.tolist())) is not None
    ):
        return numbers
    labels = read_labels(raw, label)
    levels = labels.categories.tolist()
    if is_boolean(labels):
        return labels
    numbers = parse_numbers(levels)
    if numbers is not None:
        return np.append(numbers, np.nan)[labels.codes]
    if infer_dtype(levels) in _TIME_KINDS:
        return pd.Index(np.asarray(labels))
    if not are_dates(levels):
        refuse_spoilt_numbers(levels, np.bincount(labels.codes[labels.codes >= 0]), label)
    return labels


def read_labels(raw: Any, label: Any) -> pd.Categorical:
    """Any column as categories: in their declared order, or else sorted. Blank text is a gap."""
    raw = from_arrow(raw)
    declared = isinstance(raw.dtype, pd.CategoricalDtype)
    if declared:
        raw = pd.Categorical(raw)
        codes, levels = raw.codes, raw.categories.tolist()
    else:
        try:
            codes, distinct = pd.factorize(np.asarray(pd.Series(raw, copy=False).astype(object)))
        except (TypeError, ValueError):
            raise PlamError(
                f"Column {quote(label)} holds lists or other collections. Give each value a column of its "
                f"own, or write - {as_term(label)} to leave it out."
            ) from None
        levels = [_standard_level(level) for level in distinct]
    order = [i for i, level in enumerate(levels) if not (isinstance(level, str) and not level.strip())]
    if not declared:
        order = [order[i] for i in _sort_order([levels[i] for i in order])]
    renumbered = np.full(len(levels) + 1, -1)
    renumbered[order] = np.arange(len(order))
    return categorical(renumbered[codes], [levels[i] for i in order], declared and raw.ordered)


def categorical(codes: IntArray, levels: Sequence[Any], ordered: bool = False) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, dtype=pd.CategoricalDtype(object_index(levels), ordered))


def _is_categorical(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary<")


def _standard_level(level: Any) -> Any:
    if isinstance(level, bytes):
        return level.decode("utf-8", "backslashreplace")
    return level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level


def _sort_order(levels: list[Any]) -> list[int]:
    numbers = parse_numbers(levels)  # so that "10" comes after "9", as 10 would
    keys = levels if numbers is None else list(zip(numbers.tolist(), map(str, levels), strict=True))
    try:
        return sorted(range(len(levels)), key=keys.__getitem__)
    except TypeError:
        return sorted(range(len(levels)), key=lambda i: (type(levels[i]).__name__, str(levels[i])))


def is_boolean(values: Values) -> bool:
    return isinstance(values, pd.Categorical) and values.categories.inferred_type == "boolean"


def as_numbers(values: Values) -> FloatArray | None:
    """Numbers as they are and booleans as 0 and 1; None for anything else."""
    if is_boolean(values):
        return np.append(values.categories.to_numpy(dtype=float), np.nan)[values.codes]
    return values if isinstance(values, np.ndarray) else None


def read_numbers(raw: Any, label: Any) -> FloatArray:
    """A column that has to be numeric."""
    if _is_categorical(raw.dtype):
        raw = np.asarray(raw, dtype=object)
    values = read_values(raw, label)
    numbers = as_numbers(values)
    if numbers is not None:
        return numbers
    present = values[~gaps_in(values)]
    if len(present) == 0:
        return np.full(len(values), np.nan)
    sample = next((value for value in present if parse_numbers([value]) is None), present[0])
    raise PlamError(f"Column {quote(label)} must hold numbers, but has {quote(sample)}. Convert it first.")


def gaps_in(values: Values) -> BoolArray:
    return np.asarray(pd.isna(values))


def refuse_infinities(values: Values, label: Any) -> None:
    if isinstance(values, np.ndarray) and np.isinf(values).any():
        raise infinite_columns([label])


def infinite_columns(labels: Sequence[Any], way_out: str = remedy("infinite as missing", "")) -> PlamError:
    return PlamError(
        f"There are infinite values in {count(len(labels), 'column')}: {listing(labels)}. Correct them, "
        f"or {way_out}."
    )


def as_series(values: Values, categorical: bool) -> pd.Series:
    """The column as an expression sees it: a copy, since the expression may write to it."""
    if is_boolean(values) and not categorical:
        return pd.Series(np.asarray(values, dtype=bool))
    if isinstance(values, pd.Categorical) and not (categorical or values.ordered):
        return pd.Series(np.asarray(values), dtype=object)
    return pd.Series(values, copy=True)


def level_codes(values: pd.Categorical, levels: Sequence[Any]) -> IntArray:
    """The place of each value among `levels`, or -1. A file may give back 1 for "1", so text matches too."""
    places = {str(level): code for code, level in enumerate(levels)}
    exact = {level: code for code, level in enumerate(levels)}
    found = [exact.get(level, places.get(_level_text(level), -1)) for level in values.categories.tolist()]
    return np.array([*found, -1])[values.codes]


def _level_text(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)
