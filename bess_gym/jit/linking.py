"""A Numba pipeline for functions that are only ever inlined.

Numba optimises every function and turns it into machine code, then does both again inside each caller.
Skipping the first round shortens the wait on first use, and the kernels come out as fast. This overrides
private methods, so a newer Numba than the tests have passed on compiles in its usual way.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

NEWEST_NUMBA = (0, 68)


class _Unoptimised(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """The kernel that links this library optimises it."""

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class LinkOnly(Compiler):
    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.flags = state.flags.copy()
        state.flags.no_compile = True
        state.library = _Unoptimised(state.targetctx.codegen(), func.__qualname__)
        result = super().compile_extra(func)
        # Numba files a function under its entry point, which must be a built-in of its own. This one raises.
        entry_point = {}.popitem  # type: ignore[var-annotated]
        state.targetctx.insert_user_function(entry_point, result.fndesc, [result.library])
        return result._replace(entry_point=entry_point)
