"""A Numba type for sixteen float32 lanes, which LLVM maps to whatever vector instructions the processor has.

Numba vectorises a plain loop only where it can rule out aliasing, and has no vector exp or log. Arithmetic on `Lanes`
takes a number for either operand.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from dmvc_torch.ldpc.compiled.jit import helper

LANES = 16
Lanes = Any  # in annotations

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_MANTISSA_BITS, _SIGN = 23, -(2**31)  # of a float32
_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # adding it leaves the nearest integer in the low bits
_LN_2 = math.log(2)
_HUGE_PAGE = 2**19  # in floats


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, LANES)(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(0))


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    return value if kind == _LANES else _spread(builder, context.cast(builder, value, kind, types.float32))


def _integers(builder: Any, floats: Any) -> Any:
    return builder.bitcast(floats, _INTEGERS)


def _floats(builder: Any, integers: Any) -> Any:
    return builder.bitcast(integers, _FLOATS)


def _address(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Any:
    """Point at sixteen elements of a flat array. NUMBA_BOUNDSCHECK applies to them as it does to any index."""
    view = context.make_array(kind)(context, builder, array)
    for lane in (0, LANES - 1) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, builder.add(start, start.type(lane)), view.nitems)
    return builder.bitcast(builder.gep(view.data, [start]), _FLOATS.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Read `array[start : start + LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _LANES(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Write `array[start : start + LANES]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(_as_lanes(context, builder, values[2], value), _address(context, builder, array, *values[:2]), 4)

    return types.void(array, types.intp, value), generate


@intrinsic
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Start bringing `array[start]` into the cache. It reads nothing, so any place will do."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        arguments = (
            builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t),
            *map(_INTEGERS.element, (0, 2, 1)),
        )
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), arguments)

    return types.void(array, types.intp), generate


@intrinsic
def gather(_: Any, array: Any, indices: Any, start: Any, shift: Any) -> Any:
    """Read `array[indices[start : start + LANES] >> shift]`, for indices of 32 bits.

    It loads lane by lane: on many of Intel's processors, the gather instruction is three times slower than that.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view, found = context.make_array(array)(context, builder, values[0]), _FLOATS(ir.Undefined)
        chosen = builder.bitcast(_address(context, builder, indices, *values[1:3]), _INTEGERS.element.as_pointer())
        for lane in map(_INTEGERS.element, range(LANES)):
            index = builder.load_atomic(builder.gep(chosen, [lane]), "unordered", 4)  # which LLVM does not vectorise
            index = builder.zext(builder.lshr(index, values[3]), view.nitems.type)
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, index, view.nitems)
            found = builder.insert_element(found, builder.load(builder.gep(view.data, [index])), lane)
        return found

    return _LANES(array, indices, types.intp, types.int32), generate


@intrinsic
def pick(_: Any, array: Any, index: Any) -> Any:
    """Read one integer of a flat array. LLVM then leaves the loop scalar, which beats its gather instructions."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view, place = (
            context.make_array(array)(context, builder, values[0]),
            context.cast(builder, values[1], index, types.intp),
        )
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, place, view.nitems)
        return builder.load_atomic(builder.gep(view.data, [place]), "unordered", array.dtype.bitwidth // 8)

    return array.dtype(array, index), generate


def _on_lanes(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_as_lanes(context, builder, *each) for each in zip(values, signature.args, strict=True)))

    return generate


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, x: (_LANES(x), _on_lanes(emit)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, x, y: (_LANES(x, y), _on_lanes(emit)))


def _define_operator(symbol: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda x, y: _LANES if _LANES in (x, y) else None)
    for operands in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *operands)(_on_lanes(emit))


def _signs(builder: Any, x: Any) -> Any:
    return builder.and_(_integers(builder, x), _INTEGERS(_SIGN))


def _octaves(builder: Any, x: Any, y: Any) -> Any:
    difference = builder.sub(_integers(builder, x), _integers(builder, y))
    rounded = builder.add(difference, _INTEGERS(2 ** (_MANTISSA_BITS - 1)))
    return _floats(builder, builder.and_(rounded, _INTEGERS(-(2**_MANTISSA_BITS))))


def _added_as_integers(builder: Any, x: Any, y: Any) -> Any:
    return _floats(builder, builder.add(_integers(builder, x), _integers(builder, y)))


def _fused(builder: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f32"), operands)


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)
lanes = _unary(lambda _, x: x)
minimum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y))  # y if x is NaN
maximum = _binary(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y))
below = _binary(lambda builder, x, y: builder.uitofp(builder.fcmp_ordered("<", x, y), _FLOATS))  # 1 or 0
times_sign = _binary(lambda builder, x, y: _floats(builder, builder.xor(_integers(builder, x), _signs(builder, y))))
multiply_add = intrinsic(lambda _, x, y, z: (_LANES(x, y, z), _on_lanes(_fused)))
# An *exponent* is an integer in the place of a float's exponent.
_exponent_of_ratio = _binary(_octaves)  # the nearest, give or take 0.09
_as_exponent = _unary(
    lambda builder, x: _floats(builder, builder.shl(_integers(builder, x), _INTEGERS(_MANTISSA_BITS)))
)
_scaled = _binary(_added_as_integers)  # by 2 to the power of an exponent
_as_number = _unary(lambda builder, x: builder.sitofp(_integers(builder, x), _FLOATS))


@helper
def magnitude(x: Lanes) -> Lanes:
    return times_sign(x, x)


@helper
def clamp(x: Lanes, limit: float) -> Lanes:
    return minimum(maximum(x, -limit), limit)


@helper
def exp_as_ratio(x: Lanes) -> tuple[Lanes, Lanes]:
    """Compute a numerator and a denominator of exp(x), for |x| < 80, by the Padé approximant of order 3."""
    rounded = multiply_add(x, 1 / _LN_2, _ROUNDER)
    rest = multiply_add(rounded - _ROUNDER, -_LN_2, x)
    square = rest * rest
    even, odd = multiply_add(square, 12.0, 120.0), square + 60.0
    return _scaled(multiply_add(odd, rest, even), _as_exponent(rounded)), multiply_add(
        odd, times_sign(rest, -1.0), even
    )


@helper
def log_of_ratio(x: Lanes, y: Lanes) -> Lanes:
    """Compute log(x / y) of positive numbers with one division, by the series of 2 atanh((x - y) / (x + y))."""
    exponent = _exponent_of_ratio(x, y)
    near = _scaled(y, exponent)
    ratio = (x - near) / (x + near)
    square = ratio * ratio
    series = multiply_add(square, multiply_add(square, multiply_add(square, 2 / 7, 2 / 5), 2 / 3), 2.0)
    return multiply_add(ratio, series, _as_number(exponent) * (_LN_2 / 2**_MANTISSA_BITS))


def aligned(size: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Allocate zeros of four bytes each, so that no vector lies across two cache lines."""
    array = np.zeros(size + LANES, dtype)
    first = -array.ctypes.data // array.itemsize % LANES
    return array[first : first + size]


def in_one_block(sizes: Sequence[int]) -> list[NDArray[np.float32]]:
    """Allocate several arrays of whole vectors together, so that they can lie in huge pages.

    numpy asks Linux for those from 4 MB on. Random reads from a few megabytes are then a third faster.
    """
    total = sum(sizes)
    if total < _HUGE_PAGE // 4:
        block = aligned(total)
    else:
        block = np.zeros(total + 2 * _HUGE_PAGE, np.float32)
        block = block[-block.ctypes.data // block.itemsize % _HUGE_PAGE :]
    return np.split(block, np.cumsum(sizes))[:-1]
