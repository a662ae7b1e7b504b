"""Operations on `LANES` consecutive numbers, as vector instructions for compiled loops.

Numba vectorizes a loop only behind run-time tests of its length and of overlap. On a loop this
short, those tests take longer than the arithmetic. Positions count whole vectors.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 8  # two registers of AVX2, or one of AVX-512

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE = ir.IntType(32)
_FUSED = ("contract",)


def _address(context: Any, builder: Any, kinds: Any, values: Any, first: int) -> Any:
    """Of the vector that an array and the position after it name, among the arguments."""
    array = context.make_array(kinds[first])(context, builder, values[first])
    position = context.cast(builder, values[first + 1], kinds[first + 1], types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [position])


def _subtract(builder: Any, target: Any, left: Any, right: Any) -> None:
    product = builder.fmul(left, builder.load(right, align=8), flags=_FUSED)
    builder.store(builder.fsub(builder.load(target, align=8), product, flags=_FUSED), target, 8)


@intrinsic  # type: ignore[untyped-decorator]
def set_product(_: Any, target: Any, i: Any, left: Any, j: Any, right: Any, k: Any) -> Any:
    """target[i] = left[j] * right[k], lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = [_address(context, builder, signature.args, values, at) for at in (0, 2, 4)]
        builder.store(builder.fmul(*(builder.load(at, align=8) for at in places[1:])), places[0], 8)

    return types.void(target, i, left, j, right, k), emit


@intrinsic  # type: ignore[untyped-decorator]
def subtract_product(_: Any, target: Any, i: Any, left: Any, j: Any, right: Any, k: Any) -> Any:
    """target[i] -= left[j] * right[k], lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = [_address(context, builder, signature.args, values, at) for at in (0, 2, 4)]
        _subtract(builder, places[0], builder.load(places[1], align=8), places[2])

    return types.void(target, i, left, j, right, k), emit


@intrinsic  # type: ignore[untyped-decorator]
def subtract_multiple(_: Any, target: Any, i: Any, source: Any, j: Any, factor: Any) -> Any:
    """target[i] -= source[j] * factor, for one number as the factor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = [_address(context, builder, signature.args, values, at) for at in (0, 2)]
        factors = ir.Constant(_VECTOR, None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, values[4], _LANE(lane))
        _subtract(builder, places[0], factors, places[1])

    return types.void(target, i, source, j, types.float64), emit
