"""Calls of a method on each member of a tuple, resolved when the calling kernel is compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from bess_gym.jit.compiler import jit_inline

F = TypeVar("F", bound=Callable[..., float])
_compiled = functools.cache(jit_inline)


def hook(function: F) -> F:
    """In a kernel, `function(members, ...)` sums the results of the members' methods of that name.

    The members are named tuples, and one without the method is skipped. The function's own body never runs.
    """

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            return types.float64(*map(types.unliteral, arguments))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, (members, *kinds) = context.get_constant(types.float64, 0.0), signature.args
        for place, member in enumerate(getattr(members, "types", ())):  # An omitted argument has none.
            if method := getattr(member.instance_class, function.__name__, None):
                built = _compiled(method).get_compile_result(types.float64(member, *kinds))
                context.add_linking_libs([built.library])
                arguments = [builder.extract_value(values[0], place), *values[1:]]
                result = context.call_internal(builder, built.fndesc, built.signature, arguments)
                total = builder.fadd(total, result, flags=["nsz"])
        return total

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(generate)
    return function
