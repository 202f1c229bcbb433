"""How every kernel is compiled and cached."""

import functools
import gc
import logging
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

import numba
from numba import njit
from numba.core import event
from numba.extending import overload, register_jitable

from bess_gym.jit.cache_key import source_digest
from bess_gym.jit.linking import NEWEST_NUMBA, LinkOnly

F = TypeVar("F", bound=Callable[..., Any])

# NaN and infinity keep their meaning, since kernels test for them.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
INLINE_OPTIONS: Any = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
if numba.version_info.short <= NEWEST_NUMBA:
    INLINE_OPTIONS["pipeline_class"] = LinkOnly


def jit_inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call. Python cannot call it."""
    return njit(**INLINE_OPTIONS)(function)


def jit_shared(function: Callable[..., Any]) -> Any:
    """As `jit_inline`, for a long function with several callers: one copy compiles sooner."""
    return njit(**{**INLINE_OPTIONS, "forceinline": False})(function)


def jit_or_python(function: F) -> F:
    """A function that runs as Python when Python calls it, and compiled when a kernel does."""
    return register_jitable(**INLINE_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # Numba watches only a kernel's own file. A digest of all that the file imports goes into the cache's
    # file name, so that an upgrade cannot leave old machine code in use.
    function.__qualname__ += f"_{source_digest(function.__module__)}"
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return njit(nogil=True, **_OPTIONS)(function)


def shared_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that other kernels call too. They hold one copy of it, without Python's entry to it."""
    compiled = kernel(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    options: Any = {**INLINE_OPTIONS, "forceinline": False}
    overload(call, jit_options=options, strict=False)(lambda *arguments: function)
    return call


class BoundKernel:
    """A kernel with its arguments, for calling again and again on the same arrays.

    Numba would look up the arguments' types at each call, which takes microseconds for named tuples.
    """

    def __init__(self, function: Any, arguments: tuple) -> None:
        self._function, self._arguments = function, arguments
        self._entry: Any = None

    def __call__(self) -> Any:
        if self._entry is None:
            kinds = tuple(map(numba.typeof, self._arguments))
            self._entry = (
                self._function.compile(kinds) if hasattr(self._function, "compile") else self._function
            )
        return self._entry(*self._arguments)

    def __reduce__(self) -> tuple:
        """By name, so that a stored env holds neither machine code nor a copy of the kernel."""
        return _bind, (self._function.__module__, self._function.__name__, self._arguments)


def _bind(module: str, name: str, arguments: tuple) -> BoundKernel:
    return BoundKernel(getattr(import_module(module), name), arguments)


class _Compiling(event.Listener):
    """Explains the wait, once, and shortens it. Numba calls it only when the cache has missed."""

    explained = False
    paused_for: Any = None

    def on_start(self, started: Any) -> None:
        if not started.data["dispatcher"].py_func.__module__.startswith("bess_"):
            return
        if not self.explained:
            self.explained = True
            logging.getLogger("bess_gym").warning(
                "bess-gym is compiling its kernels, which later runs reuse."
            )
        if gc.isenabled():  # With torch imported, collecting would take a quarter of the time.
            gc.disable()
            self.paused_for = started.data

    def on_end(self, ended: Any) -> None:
        if ended.data is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _Compiling())
