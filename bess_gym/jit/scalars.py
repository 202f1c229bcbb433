"""float64 functions in a form that lets LLVM vectorise the plant's loops over cells.

Python's `min` and `max` must order NaN, and `math.exp` is a library call; either keeps a loop scalar.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, overload, type_callable

from bess_gym.jit.compiler import INLINE_OPTIONS, jit_inline

_DOUBLE, _INTEGER = ir.DoubleType(), ir.IntType(64)
_LN2 = math.log(2.0)
_EXP = tuple(1 / math.factorial(k) for k in range(10))
_ARTANH = tuple(2 / k for k in range(21, 0, -2))  # 2·artanh(s)/s in s², highest power first


def larger(a: Any, b: Any) -> Any:
    """The larger number. A kernel takes neither to be NaN, and Python takes arrays too."""
    return np.maximum(a, b)


def smaller(a: Any, b: Any) -> Any:
    """The smaller number; see `larger`."""
    return np.minimum(a, b)


def _compile_as(function: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * 2)
        pairs = zip(values, signature.args, strict=True)
        doubles = [context.cast(builder, value, given, types.float64) for value, given in pairs]
        declared = builder.module.declare_intrinsic(instruction, [_DOUBLE], kind)
        return builder.call(declared, doubles, fastmath=("nnan", "nsz"))

    type_callable(function)(lambda _: lambda a, b: types.float64)
    lower_builtin(function, types.Number, types.Number)(generate)


_compile_as(larger, "llvm.maxnum")
_compile_as(smaller, "llvm.minnum")


def _two_to_the(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    biased = builder.add(builder.sext(values[0], _INTEGER), _INTEGER(1023))
    return builder.bitcast(builder.shl(biased, _INTEGER(52)), _DOUBLE)


_exp2_whole: Any = intrinsic(lambda _, a: (types.float64(types.int32), _two_to_the))


def _unowned(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()


# A view whose slices need no atomic reference counting. The array itself must outlive it.
borrow: Any = intrinsic(lambda _, array: (array(array), _unowned))


@jit_inline
def mean(values: np.ndarray) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total / len(values)


@jit_inline
def extent(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest."""
    least = greatest = values[0]
    for j in range(len(values)):
        least, greatest = smaller(least, values[j]), larger(greatest, values[j])
    return least, greatest


@jit_inline
def decay(x: float) -> float:
    """e^-x for x ≥ 0, within 1e-11 of its value up to x = 60, and level beyond."""
    x = smaller(x, 60.0)
    halvings = types.int32(x * (1 / _LN2) + 0.5)
    y, c = halvings * _LN2 - x, _EXP
    y2 = y * y
    y4 = y2 * y2
    # In pairs, so that the terms do not wait for each other.
    low, high = c[0] + c[1] * y + (c[2] + c[3] * y) * y2, c[4] + c[5] * y + (c[6] + c[7] * y) * y2
    return _exp2_whole(-halvings) * (low + (high + (c[8] + c[9] * y) * y4) * y4)


def softplus_tail(z: Any) -> Any:
    """ln(1 + e^-|z|). Kernels compile a series in its place, one for float64 and one for `Lanes`."""
    return math.log1p(math.exp(-abs(z)))


def _series(z: float) -> float:
    small, total = decay(abs(z)), 0.0
    s = small / (2 + small)
    for coefficient in _ARTANH:
        total = total * s * s + coefficient
    return s * total


overload(softplus_tail, jit_options=INLINE_OPTIONS, strict=False)(
    lambda z: _series if z == types.float64 else None
)
