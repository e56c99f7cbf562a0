"""The parts of an encoder as plain data: ``{"record": name, "fields": {...}}``."""

import dataclasses
import functools
import types
import typing
from typing import Any, NamedTuple

import numpy as np

from plam.design.inputs import Input
from plam.exceptions import PlamError
from plam.formula.expressions import Expression, Source
from plam.formula.ordinary import CodedTerm, Ordinary, Piece
from plam.formula.variables import Variable
from plam.tables.plain import from_plain, is_plain, to_plain


class Layout(NamedTuple):
    """For a model fitted on arrays: the width of X, and the column of it that each input is, or −1."""

    width: int
    places: tuple[int, ...]


# The names and the fields of these classes are part of the storage format.
_RECORDS: dict[str, Any] = {
    kind.__name__: kind for kind in (CodedTerm, Expression, Input, Layout, Ordinary, Piece, Source, Variable)
}
_hints = functools.cache(typing.get_type_hints)


def _stored_fields(kind: Any) -> list[str]:
    names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    return [name for name in names if name != "borrowed"]


def to_record(value: Any) -> Any:
    if isinstance(value, Variable) and not is_plain(value.states):
        raise PlamError(
            f"The term {value.expression.text} has learnt something other than numbers, text and arrays, "
            "so it cannot be saved. Use pickle, or compute the term as a column."
        )
    if isinstance(value, Source) and from_plain(to_plain(value.label)) != value.label:
        raise PlamError(
            f"The label {value.label!r} is of a type that cannot be saved, so a loaded model would not find "
            "its column. Give the columns text for labels, or use pickle."
        )
    if type(value) in _RECORDS.values():
        fields = {name: to_record(getattr(value, name)) for name in _stored_fields(type(value))}
        return {"record": type(value).__name__, "fields": fields}
    return [to_record(item) for item in value] if type(value) is tuple else to_plain(value)


def from_record(state: Any) -> Any:
    if isinstance(state, list):
        return tuple(map(from_record, state))
    if isinstance(state, dict) and "record" in state:
        return restore(_RECORDS[state["record"]], state["fields"])
    return from_plain(state)


def restore(kind: Any, fields: dict[str, Any]) -> Any:
    """An instance from its stored fields. Each must be there and fit its annotation; others are ignored."""
    values = {name: from_record(fields[name]) for name in _stored_fields(kind)}
    for name, value in values.items():
        if not _fits(value, _hints(kind)[name]):
            raise TypeError(f"{kind.__name__}.{name} cannot be a {type(value).__name__}")
    return kind(**values)


def _fits(value: Any, hint: Any) -> bool:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(_fits(value, option) for option in arguments)
    if origin is tuple:
        return type(value) is tuple and all(_fits(item, arguments[0]) for item in value)
    kind = origin or hint
    if hint is Any:
        return True
    return isinstance(value, kind if isinstance(kind, type) else np.ndarray)  # NDArray is a lazy alias
