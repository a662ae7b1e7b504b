"""The language of compiled loops: a few kinds of arrays, and vectors that hold several agents.

A loop is plain Python on NumPy arrays. Compiled, an array is a bare pointer with a length: nothing
is allocated, and no index is checked or counted from the end. A row of `Vectors` is then a value in
SIMD registers, on which arithmetic and comparisons act lane by lane. An array that is indexed by a
row of `IndexVectors` is gathered or scattered.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from cvxgame._base.arrays import Array

LANES = 8  # two registers of AVX2, or one of AVX-512; also the doubles in a cache line
_Function = TypeVar("_Function", bound=Callable[..., Any])


class ArrayType(NamedTuple):
    """The element type and row shape of a contiguous array in a compiled loop."""

    dtype: np.dtype[Any]
    row: tuple[int, ...] = ()  # the shape of an item


Numbers: TypeAlias = Annotated[Array, ArrayType(np.dtype(float))]
Indices: TypeAlias = Annotated[Array, ArrayType(np.dtype("int32"))]
Vectors: TypeAlias = Annotated[Array, ArrayType(np.dtype(float), (LANES,))]
IndexVectors: TypeAlias = Annotated[Array, ArrayType(np.dtype("int32"), (LANES,))]
Vector: TypeAlias = Any  # one row of these

SUBROUTINES: set[Callable[..., Any]] = set()


def subroutine(function: _Function) -> _Function:
    """Marks a function that compiled loops may call."""
    SUBROUTINES.add(function)
    return function


def new_vectors(count: int) -> Array:
    """Zeros, of which no vector straddles two cache lines. Loops cannot call this."""
    room = np.zeros((count + 1) * LANES)
    first = -(room.ctypes.data // room.itemsize) % LANES
    return room[first : first + count * LANES].reshape(count, LANES)


def as_indices(values: Array) -> Array:
    """Loops cannot call this either."""
    return np.ascontiguousarray(values, np.int32)


def filled(value: float) -> Vector:
    return np.full(LANES, value)


def vectors_at(numbers: Array, start: int) -> Array:
    """A view of the numbers from `start` on as one row of `Vectors`."""
    return numbers[start : start + LANES].reshape(1, LANES)


def where(condition: Vector, chosen: Vector, other: Vector) -> Vector:
    return np.where(condition, chosen, other)


def maximum(left: Vector, right: Vector) -> Vector:
    """In each lane. Only a NaN on the right is passed on, as in the processor's instruction."""
    return np.where(left > right, left, right)


def minimum(left: Vector, right: Vector) -> Vector:
    """In each lane. Only a NaN on the right is passed on."""
    return np.where(left < right, left, right)


def any_lane(condition: Vector) -> bool:
    return bool(condition.any())
