"""`Lanes`: a Numba number that holds 16 float32 values, one per ensemble member.

Arithmetic on it is an LLVM vector instruction by construction, so a rollout reads like scalar code and
does not depend on the auto-vectoriser. `min`, `max`, `abs`, `math.sqrt`, `softplus_tail` and
`**` work on it too, which lets the laws of `equations.py` serve the plant and the planner alike. Scalars
broadcast. A comparison gives 1 or 0 in each lane.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, overload, register_model

from bess_gym.jit.compiler import INLINE_OPTIONS, jit_inline
from bess_gym.jit.scalars import softplus_tail

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_LN2 = math.log(2.0)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = LanesType()


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _LANES:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    first = builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_vector(context, builder, *pair) for pair in pairs))

    return generate


def _instruction(emit: Callable[..., Any], arity: int, result: Any = _LANES) -> Any:
    """Make a Numba function of `emit(builder, *vectors)`."""
    if arity == 1:
        return intrinsic(lambda _, a: (result(a), _generator(emit)))
    return intrinsic(lambda _, a, b: (result(a, b), _generator(emit)))


def _extend(function: Any, emit: Callable[..., Any], arity: int) -> None:
    """Have `function` emit an instruction when an argument is `Lanes`. An overload would be compiled."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: tuple, keywords: dict) -> Any:
            return _LANES(*arguments) if len(arguments) == arity and _LANES in arguments else None

    infer_global(function)(Typing)
    for kinds in itertools.product((LanesType, types.Number), repeat=arity):
        if LanesType in kinds:
            lower_builtin(function, *kinds)(_generator(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, a: Any) -> Any:
        signature = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f32")
        return builder.call(function, [a])

    return emit


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), _FLOATS)


def _choice(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


def _any_above(builder: Any, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


def _count_below(builder: Any, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.zext(builder.ctpop(mask), ir.IntType(64))


def _two_to_the(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTEGERS), _INTEGERS([127] * WIDTH))
    return builder.bitcast(builder.shl(biased, _INTEGERS([23] * WIDTH)), _FLOATS)


def _binary_exponent(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _INTEGERS), _INTEGERS([23] * WIDTH))
    return builder.sitofp(builder.sub(biased, _INTEGERS([127] * WIDTH)), _FLOATS)


broadcast = _instruction(lambda _, a: a, 1)
any_above = _instruction(_any_above, 2, types.boolean)
count_below = _instruction(_count_below, 2, types.int64)
_round = _instruction(_llvm("rint"), 1)
_exp2_whole = _instruction(_two_to_the, 1)
_floor_log2 = _instruction(_binary_exponent, 1)


@jit_inline
def _exp(x: Any) -> Any:
    """e^x for x ≤ 0, within 1e-5 of its value; e^-80 for anything smaller."""
    x = max(x, -80.0)
    whole = _round(x * (1 / _LN2))
    y = x - whole * _LN2
    return _exp2_whole(whole) * (1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120))))))


@jit_inline
def _log1p(x: Any) -> Any:
    """ln(1 + x) for -0.5 ≤ x ≤ 1, within 2e-6, from the series of 2·artanh."""
    s = x / (2 + x)
    z = s * s
    return s * (2 + z * (2 / 3 + z * (2 / 5 + z * (2 / 7 + z * (2 / 9)))))


def _softplus_tail(z: Any) -> Any:
    return _log1p(_exp(0 - abs(z)))


def _power(x: Any, exponent: float) -> Any:
    """x^exponent for 0 < x ≤ 1."""
    whole = _floor_log2(x * math.sqrt(2.0))  # Leaves a mantissa near 1, where the series is best.
    return _exp(exponent * (whole * _LN2 + _log1p(x * _exp2_whole(0 - whole) - 1)))


for _function, _in_place, _name in [
    (operator.add, operator.iadd, "fadd"),
    (operator.sub, operator.isub, "fsub"),
    (operator.mul, operator.imul, "fmul"),
    (operator.truediv, operator.itruediv, "fdiv"),
]:
    _extend(_function, _arithmetic(_name), 2)
    _extend(_in_place, _arithmetic(_name), 2)
_extend(operator.lt, _comparison("<"), 2)
_extend(min, _choice("<"), 2)
_extend(max, _choice(">"), 2)
_extend(abs, _llvm("fabs"), 1)
_extend(math.sqrt, _llvm("sqrt"), 1)
# Not strict, because Numba would count the annotations as a difference in signature.
_overload = functools.partial(overload, jit_options=INLINE_OPTIONS, strict=False)
_overload(softplus_tail)(lambda z: _softplus_tail if z == _LANES else None)
_overload(operator.pow)(lambda x, exponent: _power if x == _LANES else None)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [index])


def _is_table(array: Any) -> bool:
    return array.dtype == types.float32 and array.ndim == 2 and array.layout == "C"


def _load(_: Any, array: Any, row: Any) -> Any:
    """Read one row of a contiguous float32 array of shape (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_FLOATS)

    return (_LANES(array, row), generate) if _is_table(array) else None


def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write one row of such an array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = _vector(context, builder, values[2], signature.args[2])
        builder.store(vector, _address(context, builder, signature, values), align=4)

    return (types.void(array, row, value), generate) if _is_table(array) else None


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
