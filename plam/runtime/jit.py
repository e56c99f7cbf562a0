"""The one decorator through which the hot loops are compiled."""

import contextlib
import functools
import gc
import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_FASTMATH = ("reassoc", "contract", "arcp", "nsz")
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": set(_FASTMATH),
    "no_cfunc_wrapper": True,
}

_CACHED = "plam is compiling kernels for this kind of data. They are cached for later runs."
_UNCACHED = (
    "plam is compiling its kernels, and has no writable folder to keep them in. "
    "Set NUMBA_CACHE_DIR to one, so that later runs need not."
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


class _Cache(FunctionCache):
    """Numba's cache, keyed on everything that a kernel compiles in. Its failure costs only a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        self.wait_for_writer: Callable[[], None] | None = None

    def lacks(self, signature: Any, context: Any) -> bool:
        """Whether that code is surely neither there nor on its way."""
        try:
            is_there = self._index_key(signature, context.codegen()) in self._cache_file._load_index()
        except Exception:  # as in `load_overload`
            return False
        return not is_there and self.wait_for_writer is None

    def _index_key(self, *arguments: Any) -> Any:
        return super()._index_key(*arguments), _fingerprint(self._function)

    def load_overload(self, *arguments: Any) -> Any:
        if self.wait_for_writer is not None:
            self.wait_for_writer()
        try:
            return super().load_overload(*arguments)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


@functools.cache
def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of a kernel's file, the constants that it reads, and likewise the kernels that it calls.

    Numba itself watches only the time and size of the kernel's own file.
    """
    digest = hashlib.sha256(Path(__file__).read_bytes() if Path(__file__).is_file() else b"")
    with contextlib.suppress(OSError):
        digest.update(Path(function.__code__.co_filename).read_bytes())
    for value in map(function.__globals__.get, function.__code__.co_names):
        if (called := getattr(value, "py_func", function)) is not function:
            digest.update(_fingerprint(called).encode())
        elif isinstance(value, int | float | tuple):
            digest.update(repr(value).encode())
    return digest.hexdigest()


class _KernelCompiler(Compiler):
    """Numba's, with garbage collection put off. Compiling makes millions of objects, and few die early."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        collects = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collects:
                gc.enable()


class _LinkedLibrary(JITCodeLibrary):
    """Code that is only linked into its callers.

    Numba would optimise and assemble it here, and again in each function up the chain of calls.
    """

    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        for module, linkage in ((self._for_callers, "linkonce_odr"), (self._final_module, "internal")):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage
        super()._optimize_final_module()  # nothing calls them here, so they are dropped at once

    def _get_module_for_linking(self) -> Any:
        self._ensure_finalized()
        return self._for_callers


class _SubkernelCompiler(Compiler):
    """Builds a `_LinkedLibrary`, as long as numba has the private methods that it overrides."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        if all(hasattr(JITCodeLibrary, name) for name in vars(_LinkedLibrary)):
            self.state.library = _LinkedLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


_SUBKERNEL_OPTIONS: dict[str, Any] = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
    "pipeline_class": _SubkernelCompiler,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` at its first call, to run without the GIL and divide by zero as numpy does.

    The machine code is cached beside the source, or else in the user's cache folder, or else not at all.
    """
    compiled: Any = numba.njit(**_OPTIONS, pipeline_class=_KernelCompiler)(function)
    try:
        compiled._cache, message = _Cache(function), _CACHED
    except RuntimeError:  # numba found no folder that it may write to
        message = _UNCACHED
    _announcer.messages[function] = message
    return compiled


def cache_of(compiled: Any) -> _Cache | None:
    """That of a `kernel`, if it has one."""
    return compiled._cache if isinstance(compiled._cache, _Cache) else None


def subkernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that only other kernels call. With no way in from Python, it compiles faster.

    A call from Python would crash; a test can call its `py_func`.
    """
    return numba.njit(**_SUBKERNEL_OPTIONS)(function)


def in_place(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `subkernel` that makes no arrays and returns none, and so counts no references.

    Counting them costs two atomic instructions for each array in each call, and much of the compilation.
    """
    options: dict[str, Any] = {**_SUBKERNEL_OPTIONS, "_nrt": False}
    return numba.njit(**options)(function)
