"""`routine`: compiled code that both Python and other kernels call."""

import functools
from collections.abc import Callable
from typing import Any

from numba.extending import overload

from bess_gym.physics.compiler import INLINE_OPTIONS, kernel


def routine(function: Callable[..., Any]) -> Any:
    """Like `kernel`, but a calling kernel holds one copy of it, and does not build Python's entry as well."""
    compiled = kernel(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*arguments)

    options: Any = {**INLINE_OPTIONS, "forceinline": False}
    overload(call, jit_options=options, strict=False)(lambda *arguments: function)
    return call
