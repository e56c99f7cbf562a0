"""Labels and learnt state as plain data: JSON's values, and arrays that hold no objects."""

import datetime
import decimal
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from plam.exceptions import PlamError

# Of a MultiIndex. Each level can state a range as long as the index in a few bytes.
_MOST_LEVELS = 64


def is_plain(value: Any) -> bool:
    """Whether `to_plain` keeps this value exactly."""
    if type(value) in (list, tuple):
        return all(map(is_plain, value))
    if type(value) is dict:
        return all(map(is_plain, value.items()))
    if type(value) is np.ndarray:
        return value.dtype.kind in "biufU" or (value.dtype.kind == "O" and is_plain(value.tolist()))
    # A subclass, such as an enumeration, would come back as its base.
    exact = (type(None), str, int, bool, float, datetime.date, datetime.datetime, pd.Timestamp)
    return type(value) in exact or isinstance(value, np.integer | np.floating | np.bool_ | np.str_)


def to_plain(value: Any) -> Any:
    """A JSON scalar as it is, and anything else as ``{"type": ..., "value": ...}``.

    A label of a type that is not listed here is kept as its text.
    """
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Index([value])[0]
    elif isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or type(value) in (str, int, bool) or (type(value) is float and math.isfinite(value)):
        return value
    kind, content = _tagged(value)
    return {"type": kind, "value": content}


def _tagged(value: Any) -> tuple[str, Any]:
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    if isinstance(value, np.ndarray):
        return ("objects", to_plain(value.tolist())) if value.dtype.kind == "O" else ("array", value)
    if isinstance(value, list | tuple):
        return "list" if isinstance(value, list) else "tuple", [to_plain(item) for item in value]
    if isinstance(value, dict):
        return "dict", [to_plain(item) for item in value.items()]
    if isinstance(value, datetime.datetime):
        return "timestamp", [value.isoformat(), _zone(value.tzinfo)]
    if isinstance(value, datetime.timedelta):
        return "timedelta", int(pd.Timedelta(value).as_unit("ns").value)
    if isinstance(value, pd.Interval):
        return "interval", [to_plain(value.left), to_plain(value.right), value.closed]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, bytes):
        return "bytes", value.hex()
    kinds = {float: "float", decimal.Decimal: "decimal", datetime.date: "date", datetime.time: "time"}
    return kinds.get(type(value), "text"), str(value)


def _zone(zone: Any) -> str | None:
    """The name of a time zone; a fixed offset needs none, as the ISO text holds it."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


_READERS: dict[str, Callable[[Any], Any]] = {
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "array": np.asarray,
    "objects": lambda items: np.array(from_plain(items), dtype=object),
    "list": lambda items: [from_plain(item) for item in items],
    "tuple": lambda items: tuple(map(from_plain, items)),
    "dict": lambda items: dict(map(from_plain, items)),
    "timestamp": lambda v: pd.Timestamp(v[0]).tz_convert(v[1]) if v[1] else pd.Timestamp(v[0]),
    "timedelta": pd.Timedelta,
    "interval": lambda v: pd.Interval(from_plain(v[0]), from_plain(v[1]), v[2]),
    "period": lambda v: pd.Period(ordinal=v[0], freq=v[1]),
    "bytes": bytes.fromhex,
    "float": float,
    "decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "text": str,
}
MALFORMED = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def from_plain(state: Any) -> Any:
    """The inverse of `to_plain`."""
    return _READERS[state["type"]](state["value"]) if isinstance(state, dict) else state


def labels_to_plain(labels: Iterable[Any]) -> dict[str, Any]:
    """Column labels, levels or row labels as plain data. Long indexes are not read label by label."""
    index = labels if isinstance(labels, pd.Index) else object_index(labels)
    names = [to_plain(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"kind": "range", "names": names, "values": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels = [labels_to_plain(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"kind": "levels", "names": names, "values": levels}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM":
        array = index.to_numpy()
        values = array.view(np.int64) if array.dtype.kind in "mM" else array
        return {"kind": "array", "names": names, "values": values, "dtype": array.dtype.name}
    if index.inferred_type == "string" and not index.hasnans:
        # One run of UTF-8, as an array of fixed width would give every label the size of the longest.
        text = "\0".join(index.tolist())
        if text.count("\0") == len(index) - 1:
            values = np.frombuffer(text.encode("utf-8", "surrogatepass"), dtype=np.uint8)
            return {"kind": "text", "names": names, "values": values}
    return {"kind": "objects", "names": names, "values": [to_plain(label) for label in index]}


def labels_from_plain(state: dict[str, Any], most: int) -> pd.Index:
    """The inverse of `labels_to_plain`. More than `most` labels are refused before they are built."""
    try:
        kind, values = state["kind"], state["values"]
        if _count(kind, values) > most:
            raise ValueError("there are too many")
        if kind == "range":
            index = pd.RangeIndex(*values)
        elif kind == "levels":
            index = pd.MultiIndex.from_arrays([labels_from_plain(level, most) for level in values])
        elif kind == "array":
            if np.dtype(state["dtype"]).kind not in "biufmM":
                raise TypeError("they are not numbers or times")
            index = pd.Index(np.asarray(values).astype(state["dtype"]))
        elif kind == "text":
            index = pd.Index(np.asarray(values).tobytes().decode("utf-8", "surrogatepass").split("\0"))
        else:
            index = object_index(map(from_plain, values))
            if len(set(map(type, index)) - {type(pd.NaT)}) == 1:
                index = index.infer_objects()
        return index.set_names([from_plain(name) for name in state["names"]])
    except MALFORMED as error:
        raise PlamError(f"The stored labels are damaged ({type(error).__name__}: {error}).") from None


def _count(kind: str, values: Any) -> int:
    if kind == "range":
        return len(range(*values))
    if kind == "levels":
        if len(values) > _MOST_LEVELS or any(level["kind"] == "levels" for level in values):
            raise ValueError("they have too many levels")
        return 0
    return int(np.count_nonzero(values == 0)) + 1 if kind == "text" else len(values)


def object_index(labels: Iterable[Any]) -> pd.Index:
    """An index that holds these labels as they are: tuples stay tuples, and 1 does not become 1.0."""
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


def same_labels(first: pd.Index, second: pd.Index) -> bool:
    """Whether they are equal, however their text is stored. Dask keeps it in Arrow's strings."""
    if first.equals(second):
        return True
    return (
        len(first) == len(second)
        and first.dtype != second.dtype
        and first.astype(object).equals(second.astype(object))
    )


def label_index(labels: Iterable[Any], name: Any = None) -> pd.Index:
    """An index in which tuples stay tuples, and 1 does not become 1.0 beside 2.5."""
    labels = list(labels)
    alike = len(set(map(type, labels))) == 1
    return pd.Index(labels, dtype=None if alike else object, name=name, tupleize_cols=False)
