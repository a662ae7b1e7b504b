"""The root search of `box.py` and its derivative as compiled loops, for several agents at a time.

An array over variables and agents is flat, with the agents side by side. It may instead have one
number for each variable, which all agents share. There must be at least `LANES` agents.
"""

from typing import NamedTuple

from cvxgame._base.arrays import LAST_DIGITS
from cvxgame._solvers.native.lanes import (
    LANES,
    Numbers,
    Vector,
    Vectors,
    any_lane,
    filled,
    maximum,
    minimum,
    subroutine,
    vectors_at,
    where,
)
from cvxgame._solvers.native.loop import Loop

PAST_KINK = 1e-9  # relative: far enough that rounding does not put the next try before the kink
_INFINITY = float("inf")


class Boxes(NamedTuple):
    agents: int
    lower: Numbers
    upper: Numbers
    row: Numbers
    least: Numbers
    most: Numbers


class TileWorkspace(NamedTuple):
    """The work arrays for a tile of agents, with `width` rows for each vector.

    The response to the multiplier v is y(v) = clip(free - v speed).
    """

    width: int
    free: Vectors
    speed: Vectors
    lower: Vectors
    upper: Vectors
    row: Vectors


@Loop
def search(
    boxes: Boxes, diagonal: Numbers, gradient: Numbers, center: Numbers, multipliers: Numbers,
    y: Numbers, room: TileWorkspace,
) -> None:  # fmt: skip
    """The `multipliers` are a guess, and are replaced by the true ones.

    A tile is read variable by variable, as memory delivers long runs much faster than short ones.
    """
    count, width, tile = boxes.agents, room.width, len(room.free) // room.width
    for number in range((count - 1) // (tile * LANES) + 1):
        begin = number * tile * LANES
        vectors = min(tile, (count - begin - 1) // LANES + 1)
        for j in range(width):
            for i in range(vectors):
                k, first = i * width + j, _first(begin, i, count)
                inverse = 1 / _read(diagonal, j, width, first, count)
                lower = room.lower[k] = _read(boxes.lower, j, width, first, count)
                upper = room.upper[k] = _read(boxes.upper, j, width, first, count)
                row = room.row[k] = _read(boxes.row, j, width, first, count)
                room.speed[k] = where(lower < upper, row * inverse, 0.0)
                move = _read(gradient, j, width, first, count) * inverse
                room.free[k] = _read(center, j, width, first, count) - move
        for i in range(vectors):
            _respond(boxes, room, i * width, _first(begin, i, count), multipliers)
        for j in range(width):
            for i in range(vectors):
                vectors_at(y, j * count + _first(begin, i, count))[0] = room.free[i * width + j]


@subroutine
def _first(begin: int, vector: int, count: int) -> int:
    """The first agent of a tile's vector. The last vector of all overlaps the one before it."""
    return min(begin + vector * LANES, count - LANES)


@subroutine
def _respond(boxes: Boxes, room: TileWorkspace, top: int, first: int, multipliers: Numbers) -> None:
    """For the agents whose rows begin at `top`. Their y replaces `free`."""
    level = _level(room, top, filled(0.0))[0]
    target = maximum(_read(boxes.least, 0, 1, first, boxes.agents), level)
    target = minimum(_read(boxes.most, 0, 1, first, boxes.agents), target)
    found = vectors_at(multipliers, first)
    v, rest = _root(room, top, level - target, target, found[0])
    found[0] = v
    # The last step is taken on y itself, where it is not lost against a large multiplier.
    for k in range(top, top + room.width):
        wish = room.free[k] - v * room.speed[k]
        wish -= where(_clipped(room, k, wish) == wish, rest * room.speed[k], 0.0)
        room.free[k] = _clipped(room, k, wish)


@subroutine
def _root(
    room: TileWorkspace, top: int, excess: Vector, target: Vector, guess: Vector
) -> tuple[Vector, Vector]:
    """Newton's method in a bracket. Returns the multiplier, and what is left of the last step.

    The search runs over t = side * v >= 0, along which the excess over the target falls.
    """
    side = where(excess > 0, 1.0, where(excess < 0, -1.0, 0.0))
    t, is_open = maximum(side * guess, 0.0), side != 0
    low, high, rest = filled(0.0), filled(_INFINITY), filled(0.0)
    while any_lane(is_open):
        level, slope = _level(room, top, side * t)
        excess = side * (level - target)
        low, high = where(excess > 0, t, low), where(excess > 0, high, t)
        step = excess / slope
        rest = where(slope > 0, side * step, 0.0)
        if any_lane(is_open & (slope == 0)):
            # Go to the nearest kink on the side of the root, and just past it.
            toward = where(excess > 0, 1.0, -1.0)
            nearest = _nearest_kink(room, top, side * t, side * toward)
            step = where(slope > 0, step, toward * (nearest + PAST_KINK * (nearest + t)))
        following = where((low < t + step) & (t + step < high), t + step, (low + high) / 2)
        is_open &= abs(excess) > LAST_DIGITS * (abs(target) + slope * t)
        is_open &= (low < following) & (following < high)
        t = where(is_open, following, t)
    return side * t, rest


@subroutine
def _level(room: TileWorkspace, top: int, v: Vector) -> tuple[Vector, Vector]:
    """a'y(v), and how fast it falls."""
    level, slope = filled(0.0), filled(0.0)
    for j in range(top, top + room.width):
        wish = room.free[j] - v * room.speed[j]
        y = _clipped(room, j, wish)
        level += room.row[j] * y
        slope += room.row[j] * where(y == wish, room.speed[j], 0.0)
    return level, slope


@subroutine
def _nearest_kink(room: TileWorkspace, top: int, v: Vector, toward: Vector) -> Vector:
    nearest = filled(_INFINITY)
    for j in range(top, top + room.width):
        wish = room.free[j] - v * room.speed[j]
        reach = toward * (wish - _clipped(room, j, wish)) / room.speed[j]
        nearest = where(reach > 0, minimum(reach, nearest), nearest)
    return nearest


@subroutine
def _clipped(room: TileWorkspace, j: int, wish: Vector) -> Vector:
    return minimum(room.upper[j], maximum(room.lower[j], wish))


@Loop
def slopes(boxes: Boxes, diagonal: Numbers, y: Numbers, inverse: Numbers, along: Numbers) -> None:
    """One over the curvature of each variable that is inside its bounds, and that times a."""
    count, width = boxes.agents, len(y) // boxes.agents
    for j in range(width):
        for i in range((count - 1) // LANES + 1):
            first = _first(0, i, count)
            point = _read(y, j, width, first, count)
            is_inside = _read(boxes.lower, j, width, first, count) < point
            is_inside &= point < _read(boxes.upper, j, width, first, count)
            found = where(is_inside, 1 / _read(diagonal, j, width, first, count), 0.0)
            vectors_at(inverse, j * count + first)[0] = found
            vectors_at(along, j * count + first)[0] = found * _read(
                boxes.row, j, width, first, count
            )


@subroutine
def _read(array: Numbers, j: int, width: int, first: int, count: int) -> Vector:
    """Variable j of the agents from `first` on."""
    if len(array) == width:
        return filled(array[j])
    return vectors_at(array, j * count + first)[0]
