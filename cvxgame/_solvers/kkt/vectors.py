"""Operations on `LANES` consecutive numbers, as vector instructions for compiled loops.

Numba vectorizes a loop only behind run-time tests of its length and of overlap. On a loop this
short, those tests take longer than the arithmetic. Positions count whole vectors.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from cvxgame._base.arrays import Array
from cvxgame._solvers.lanes import compiled

LANES = 8  # two registers of AVX2, or one of AVX-512

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)
_FUSED = ("contract",)


@compiled
def aligned(count: int) -> Array:
    """Room for so many vectors, of which none straddles two cache lines."""
    room = np.empty((count + 1) * LANES)
    first = -np.int64(room.ctypes.data // room.itemsize) % LANES
    return room[first : first + count * LANES]


def _address(
    context: Any, builder: Any, kinds: Any, values: Any, first: int, stride: int = LANES
) -> Any:
    """Of the vector that an array and the position after it name, among the arguments."""
    array = context.make_array(kinds[first])(context, builder, values[first])
    position = context.cast(builder, values[first + 1], kinds[first + 1], types.intp)
    number = builder.gep(array.data, [builder.mul(position, position.type(stride))])
    return builder.bitcast(number, _VECTOR.as_pointer())


def _in_all_lanes(builder: Any, number: Any) -> Any:
    found = ir.Constant(_VECTOR, None)
    for lane in range(LANES):
        found = builder.insert_element(found, number, _LANE(lane))
    return found


def _subtract(builder: Any, target: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, builder.load(right, align=8), flags=_FUSED)
    builder.store(builder.fsub(builder.load(target, align=8), product, flags=_FUSED), target, 8)


@intrinsic  # type: ignore[untyped-decorator]
def clear(_: Any, target: Any, i: Any) -> Any:
    """target[i] = 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, signature.args, values, 0)
        builder.store(ir.Constant(_VECTOR, None), place, 8)

    return types.void(target, i), emit


@intrinsic  # type: ignore[untyped-decorator]
def copy(_: Any, target: Any, i: Any, source: Any, j: Any) -> Any:
    """target[i] = source[j]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = [_address(context, builder, signature.args, values, at) for at in (0, 2)]
        builder.store(builder.load(places[1], align=8), places[0], 8)

    return types.void(target, i, source, j), emit


@intrinsic  # type: ignore[untyped-decorator]
def multiply(_: Any, target: Any, i: Any, factor: Any) -> Any:
    """target[i] *= factor, for one number as the factor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, signature.args, values, 0)
        factors = _in_all_lanes(builder, values[2])
        builder.store(builder.fmul(builder.load(place, align=8), factors), place, 8)

    return types.void(target, i, types.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def set_product(_: Any, target: Any, i: Any, left: Any, j: Any, right: Any, k: Any) -> Any:
    """target[i] = left[j] * right[k], lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = [_address(context, builder, signature.args, values, at) for at in (0, 2, 4)]
        builder.store(builder.fmul(*(builder.load(at, align=8) for at in places[1:])), places[0], 8)

    return types.void(target, i, left, j, right, k), emit


@intrinsic  # type: ignore[untyped-decorator]
def set_inverse(_: Any, target: Any, i: Any, source: Any, j: Any, least: Any) -> Any:
    """target[i] = 1 / source[j], with `least` for a lane that is not beyond that number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = [_address(context, builder, signature.args, values, at) for at in (0, 2)]
        given, least = builder.load(places[1], align=8), _in_all_lanes(builder, values[4])
        is_far = builder.fcmp_ordered(">", builder.fmul(given, least), builder.fmul(least, least))
        ones = ir.Constant(_VECTOR, [1.0] * LANES)
        builder.store(builder.fdiv(ones, builder.select(is_far, given, least)), places[0], 8)

    return types.void(target, i, source, j, types.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def subtract_product(_: Any, target: Any, i: Any, left: Any, j: Any, right: Any, k: Any) -> Any:
    """target[i] -= left[j] * right[k], lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = [_address(context, builder, signature.args, values, at) for at in (0, 2, 4)]
        _subtract(builder, places[0], builder.load(places[1], align=8), places[2])

    return types.void(target, i, left, j, right, k), emit


def _subtracting_multiple(stride: int) -> Any:
    def typed(_: Any, target: Any, i: Any, source: Any, j: Any, factor: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            given = (context, builder, signature.args, values)
            factors = _in_all_lanes(builder, values[4])
            _subtract(builder, _address(*given, 0, stride), factors, _address(*given, 2, stride))

        return types.void(target, i, source, j, types.float64), emit

    return intrinsic(typed)


# target[i] -= source[j] * factor, for one number as the factor. The positions of a run count
# single numbers, so it may begin anywhere.
subtract_multiple, subtract_run = _subtracting_multiple(LANES), _subtracting_multiple(1)
