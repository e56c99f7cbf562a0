"""The caller's variables, and those of them that a model has to keep."""

import contextlib
import pickle
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

Environment = Mapping[str, Any]

_is_strict = ContextVar("is_strict", default=False)


def capture_environment(depth: int) -> Environment:
    """The variables of a calling frame; `depth=1` is the caller of the function that calls this."""
    frame = sys._getframe(1)
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)


@contextlib.contextmanager
def whole_or_not_at_all() -> Iterator[None]:
    """Meanwhile, pickling fails rather than leave something `Borrowed` behind."""
    token = _is_strict.set(True)
    try:
        yield
    finally:
        _is_strict.reset(token)


class Borrowed(dict[str, Any]):
    """The caller's functions and modules that an expression uses.

    They must never keep a model from being pickled or unpickled. Each travels by value where it
    can, so that a worker process can redo the expression, and is otherwise left behind.
    """

    def __deepcopy__(self, memo: Any) -> "Borrowed":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        packed = {}
        for name, value in self.items():
            from joblib import wrap_non_picklable_objects

            with contextlib.nullcontext() if _is_strict.get() else contextlib.suppress(Exception):
                packed[name] = pickle.dumps(wrap_non_picklable_objects([value], keep_wrapper=False))
                if _is_strict.get():
                    pickle.loads(packed[name])
        return _unpack, (packed,)


def _unpack(packed: dict[str, bytes]) -> Borrowed:
    borrowed = Borrowed()
    for name, payload in packed.items():
        with contextlib.suppress(Exception):
            (borrowed[name],) = pickle.loads(payload)
    return borrowed
