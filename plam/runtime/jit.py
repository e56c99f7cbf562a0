"""The one decorator through which the hot loops are compiled."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz"}

_CACHED = "plam is compiling its kernels. This happens once; the result is cached."
_UNCACHED = (
    "plam is compiling its kernels, and has no writable folder to keep them in. "
    "Set NUMBA_CACHE_DIR to one, so that this happens only once."
)


class _Announcer(event.Listener):
    """Explains the pause at the first compilation. Numba sends no event when it loads from its cache."""

    def __init__(self) -> None:
        self.messages: dict[Callable[..., Any], str] = {}
        self.has_spoken = False

    def on_start(self, compilation: Any) -> None:
        message = self.messages.get(compilation.data["dispatcher"].py_func)
        if message and not self.has_spoken and sys.stderr is not None:
            self.has_spoken = True
            print(message, file=sys.stderr, flush=True)

    def on_end(self, compilation: Any) -> None:
        """Required of a listener; the end needs no announcement."""


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call, to run without the GIL and divide by zero as numpy does.

    The machine code is cached beside the source, or else in the user's cache folder, or else not at all.
    Numba renews it when the function's own file changes, not when a kernel in another file does.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FASTMATH}
    try:
        compiled, message = numba.njit(cache=True, **options)(function), _CACHED
    except RuntimeError:  # numba found no folder that it may write to
        compiled, message = numba.njit(**options)(function), _UNCACHED
    _announcer.messages[function] = message
    return compiled
