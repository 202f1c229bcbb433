"""How every kernel is compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit

# NaN and infinity keep their meaning, since kernels test for them.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}

_sources = sorted(Path(__file__).parent.glob("*.py"))
_PHYSICS_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _sources)).hexdigest()[:10]


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return njit(forceinline=True, **_OPTIONS)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # Numba watches only a kernel's own file. The digest goes into the cache's file name, so that
    # an upgrade of the physics cannot leave old machine code in use.
    function.__qualname__ += f"_{_PHYSICS_DIGEST}"
    try:
        return njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the install nor the home folder is writable.
        return njit(nogil=True, **_OPTIONS)(function)
