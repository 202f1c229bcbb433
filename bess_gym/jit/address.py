"""Call a compiled function by its address, so that the caller holds no copy of it and stays cached."""

from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def address_of(function: Any, arguments: tuple) -> int:
    """Compile a Numba function for the types of `arguments`. Its address holds in this process only."""
    argument_types = tuple(map(numba.typeof, arguments))
    if argument_types not in function.overloads:
        function.compile(argument_types)
    compiled = function.overloads[argument_types]
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


def _caller(result_type: Any) -> Any:
    """Numba's own calling convention, so an exception passes to the caller. Nothing checks the types."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, argument_types = context.call_conv, tuple(signature.args[1])
        function_type = convention.get_function_type(result_type, argument_types)
        function = builder.inttoptr(values[0], function_type.as_pointer())
        arguments = cgutils.unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, function, result_type, argument_types, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return intrinsic(lambda _, address, arguments: (result_type(types.intp, arguments), generate))


# call(address, arguments) is for a function that returns an int64, or None with the result ignored.
call = _caller(types.int64)
call_for_array = _caller(types.float64[:])
