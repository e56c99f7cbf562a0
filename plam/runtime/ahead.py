"""The first compilation on two cores. Numba compiles one kernel at a time, so this takes a second process."""

from __future__ import annotations

import atexit
import contextlib
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types

from plam._typing import BoolArray, FloatArray, IntArray
from plam.runtime.jit import cache_of
from plam.runtime.threads import worker_count

_ELEMENTS = {FloatArray: types.float64, IntArray: types.intp, BoolArray: types.boolean}
_SCALARS = {float: types.float64, int: types.intp, bool: types.boolean}
# It is given the module, the kernel and then the search path, so that it compiles the very same files.
_SCRIPT = """import importlib, sys
module, name, *sys.path[:] = sys.argv[1:]
from plam.runtime.ahead import compile_now
compile_now(getattr(importlib.import_module(module), name))"""


def compile_ahead(kernel: Any, meanwhile: Any, n_jobs: int | None) -> None:
    """Have another process put `kernel` in the cache, unless it is there.

    A call that comes too early first compiles the kernel `meanwhile`, and then waits. If the other process
    fails, the call compiles as usual.
    """
    cache = cache_of(kernel)
    if kernel.overloads or cache is None or not cache.lacks(signature(kernel), kernel.targetctx):
        return
    # In an application that embeds Python, the executable is the application.
    if worker_count(n_jobs) < 2 or not Path(sys.executable or "").name.lower().startswith("python"):
        return
    folder = {"NUMBA_CACHE_DIR": numba.config.CACHE_DIR}  # type: ignore[attr-defined]
    command = [sys.executable, "-c", _SCRIPT, kernel.__module__, kernel.__name__, *map(str, sys.path)]
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with contextlib.suppress(OSError):
        process = subprocess.Popen(command, env=os.environ | folder, **quiet)  # type: ignore[call-overload]
        atexit.register(_stop, process)
        cache.wait_for_writer = partial(_wait, process, meanwhile)


def compile_now(kernel: Any) -> None:
    """Compile a kernel for the arguments that its annotations describe."""
    kernel.compile(signature(kernel))


def signature(kernel: Any) -> tuple[Any, ...]:
    """Numba's types for a kernel's arguments. An array has one axis, unless it is annotated with more."""
    hints = get_type_hints(kernel.py_func, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hint is np.random.Generator:
        return numba.typeof(np.random.default_rng(0))
    if isinstance(hint, type) and issubclass(hint, tuple):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
    array, axes = get_args(hint) if get_origin(hint) is Annotated else (hint, 1)
    return types.Array(_ELEMENTS[array], axes, "C")


def _wait(process: subprocess.Popen[bytes], meanwhile: Callable[..., Any]) -> None:
    if process.poll() is None:
        compile_now(meanwhile)
    process.wait()


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.terminate()
    process.wait()
