"""The exact response of an agent with a diagonal quadratic cost, a box and one linear row.

With a multiplier v on the row, y(v) = clip(center - (gradient + v a) / d, lower, upper), and
a'y(v) falls as v rises. So one root search solves the problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import (
    LAST_DIGITS,
    ROUNDING,
    TINY,
    Array,
    Matrices,
    Sparse,
    agent_sum,
    clip,
    row_dot,
    rows_of,
)
from cvxgame._base.places import Places
from cvxgame._base.sets import Sets
from cvxgame._solvers.kernels import box_loops
from cvxgame._solvers.kernels.box_loops import PAST_KINK, Boxes, TileWorkspace
from cvxgame._solvers.native.lanes import LANES, new_vectors

# Variables in a group from which the loops repay compiling, and from which they win after that.
COMPILED_FROM, _WORTH_USING = 200_000, 20_000
_TILE = 800  # vectors of each array that the compiled search holds at once, in the second cache
_MOST_ROWS = 4  # two limits on one sum, each of which may be written twice
_PARALLEL = 1e-14  # relative: rows that differ by this are one row, scaled
_DENSE_SLOPES = 200  # variables, up to which one dense Jacobian is the cheapest


@dataclass(frozen=True, eq=False)
class Box:
    """`lower <= y <= upper` and `least <= row @ y <= most`."""

    lower: Array
    upper: Array
    row: Array
    least: Array
    most: Array

    @staticmethod
    def of(sets: Sets) -> Box | None:
        """The sets as a box, if all their rows are multiples of one."""
        height, width = sets.matrix.shape
        if not sets.cones.is_polyhedral or height > _MOST_ROWS:
            return None
        rows = sets.matrix.dense()
        row = np.zeros((len(rows), width))
        for k in range(height):
            row = np.where(row.any(axis=1, keepdims=True), row, rows[:, k])
        least, most = np.full(1, -np.inf), np.full(1, np.inf)
        for k in range(height):
            ratio = row_dot(rows[:, k], row) / np.maximum(row_dot(row, row), TINY)
            if (np.abs(rows[:, k] - ratio[:, None] * row) > _PARALLEL * np.abs(rows[:, k])).any():
                return None
            for sign in (1.0, -1.0) if k < sets.cones.zero else (1.0,):
                slope, rhs = sign * ratio, sign * sets.rhs[:, k]
                limit = rhs / np.where(slope == 0, 1.0, slope)
                most = np.minimum(most, np.where(slope > 0, limit, np.inf))
                most = np.where((slope == 0) & (rhs < 0), -np.inf, most)
                least = np.maximum(least, np.where(slope < 0, limit, -np.inf))
        return Box(sets.lower, sets.upper, row, least, most)

    def is_empty(self) -> Array:
        """For each agent, whether it has no feasible point, beyond rounding."""
        ends = []
        with np.errstate(invalid="ignore"):
            for first, second in ((self.lower, self.upper), (self.upper, self.lower)):
                corner = first
                if not (self.row > 0).all():
                    corner = (
                        second
                        if (self.row < 0).all()
                        else np.select([self.row > 0, self.row < 0], [first, second])
                    )
                ends.append(row_dot(self.row, corner))
            low, high = np.maximum(ends[0], self.least), np.minimum(ends[1], self.most)
            crossed = _exceeds(self.lower, self.upper).any(axis=1)
            return np.asarray(crossed | _exceeds(low, high))


def _exceeds(low: Array, high: Array) -> Array:
    above = low > high
    if not above.any():
        return above
    return np.asarray(above & ~(low - high < ROUNDING * np.minimum(np.abs(low), np.abs(high))))


class BoxKernel:
    def __init__(self, box: Box, count: int, variables_in_group: int) -> None:
        self._box = box
        self._multiplier = np.zeros(count)
        self._y: Array
        is_worth_using = variables_in_group >= _WORTH_USING and box_loops.search.is_compiled
        self._boxes: Boxes | None = None  # for the compiled loops
        if count >= LANES and (is_worth_using or variables_in_group >= COMPILED_FROM):
            self._boxes = Boxes(count, *_flat(box.lower, box.upper, box.row, box.least, box.most))

    @staticmethod
    def of(sets: Sets, count: int, variables_in_group: int) -> BoxKernel | None:
        box = Box.of(sets)
        return None if box is None else BoxKernel(box, count, variables_in_group)

    def is_empty(self) -> Array:
        return self._box.is_empty()

    def solve(self, diagonal: Array, gradient: Array, center: Array) -> Array:
        box = self._box
        if self._boxes is not None:
            self._y = np.empty(center.shape, order="F")
            given: list[Any] = _flat(diagonal, gradient, center, self._multiplier, self._y)
            given.append(_room(center.shape[1]))
            box_loops.search(self._boxes, *given)
        else:
            self._y = _search(box, 1 / diagonal, center - gradient / diagonal, self._multiplier)
        return self._y

    def row_force(self) -> Array:
        return np.asarray(self._multiplier[:, None] * self._box.row)

    def sensitivity(
        self, diagonal: Array, outputs: Matrices, inputs: Matrices, places: Places
    ) -> Array | Sparse:
        box, y, count = self._box, self._y, len(self._y)
        binds = (self._multiplier != 0) | (box.least == box.most)
        is_shared = outputs.is_shared and inputs.is_shared and y.shape[1] <= _DENSE_SLOPES
        is_shared &= places.index is None
        if self._boxes is not None:
            inverse, along = np.empty_like(y), np.empty_like(y)
            box_loops.slopes(self._boxes, *_flat(diagonal, y, inverse, along))
        else:
            inverse = ((y > box.lower) & (y < box.upper)) / diagonal
            along = inverse * box.row
        squared_norm = row_dot(along, box.row)
        along *= (binds / np.sqrt(np.where(squared_norm > 0, squared_norm, 1.0)))[:, None]
        if is_shared:
            return _between(outputs, along.T @ along - np.diag(agent_sum(inverse, count)), inputs)
        if places.size == 1:
            pull, push = (side.times(along) for side in (outputs, inputs.T))
            direct = outputs.times(inverse * inputs.times(np.ones((1, 1))))
            return np.full((1, 1), (pull * push - direct).sum())
        # Only entries between their bounds move.
        agent, entry = np.nonzero(inverse)
        tied = sp.csr_array(
            (along[agent, entry], (np.arange(len(agent)), agent)), (len(agent), count)
        )
        left, right = (places.columns(side, agent, entry) for side in (outputs, inputs.T))
        slopes = (left @ tied) @ (right @ tied).T - (left * inverse[agent, entry]) @ right.T
        return slopes if places.index is not None else slopes.toarray()


def _flat(*arrays: Array) -> list[Array]:
    """With the agents side by side. An array that lies so already is not copied."""
    return [np.asarray(array, float).ravel("F") for array in arrays]


def _room(width: int) -> TileWorkspace:
    return TileWorkspace(
        width, *(new_vectors(width * max(_TILE // width, 1)) for _ in TileWorkspace._fields[1:])
    )


def _between(outputs: Matrices, inner: Array, inputs: Matrices) -> Array:
    return np.asarray(outputs.dense()[0] @ inner @ inputs.dense()[0])


def _search(box: Box, inverse: Array, free: Array, multiplier: Array) -> Array:
    """Newton's method on the multiplier, kept in a bracket, for the agents not yet done."""
    level = row_dot(clip(free, box.lower, box.upper, np.empty_like(free)), box.row)
    target = np.minimum(np.maximum(level, box.least), box.most)
    side, rest = np.sign(level - target), np.zeros(len(free))
    todo: Array = np.arange(len(free))
    speed = box.row * inverse * (box.lower < box.upper)
    held: tuple[Array, ...] = (free, speed, box.lower, box.upper, box.row)
    # The search runs over t = side * v >= 0, along which the excess over the target falls.
    t, low, high = np.array([np.maximum(side * multiplier, 0.0), rest, rest + np.inf])
    while True:
        start, rate, lower, upper, row = held
        wish, point = _moved(start, rate, lower, upper, side * t)
        excess, slope = side * (row_dot(point, row) - target), row_dot(rate * (point == wish), row)
        low, high = np.where(excess > 0, t, low), np.where(excess > 0, high, t)
        with np.errstate(all="ignore"):
            newton = t + excess / slope
            if (flat := np.flatnonzero((slope == 0) & (excess != 0))).size:
                # Go to the nearest kink on the side of the root, and just past it.
                toward = np.sign(excess[flat])
                reach = rows_of(np.subtract(wish, point, out=wish), flat) / rows_of(rate, flat)
                reach *= (side[flat] * toward)[:, None]
                nearest = np.where(reach > 0, reach, np.inf).min(axis=1)
                newton[flat] = t[flat] + toward * (nearest + PAST_KINK * (nearest + t[flat]))
            following = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
        is_open = np.abs(excess) > LAST_DIGITS * (np.abs(target) + slope * t)
        is_open &= (following > low) & (following < high)
        multiplier[todo], rest[todo] = side * t, side * excess / np.where(slope > 0, slope, np.inf)
        if not (kept := np.flatnonzero(is_open)).size:
            break
        t = np.where(is_open, following, t)
        if 2 * len(kept) <= len(todo):  # for more, picking them out costs what it saves
            todo, t, low, high, side, target = (a[kept] for a in (todo, t, low, high, side, target))
            held = tuple(rows_of(array, kept) for array in held)
    # The last step is taken on y itself, where it is not lost against a large multiplier.
    wish, y = _moved(free, speed, box.lower, box.upper, multiplier)
    return _moved(y, speed * (y == wish), box.lower, box.upper, rest)[1]


def _moved(start: Array, speed: Array, lower: Array, upper: Array, v: Array) -> tuple[Array, Array]:
    wish = np.multiply(speed, -v[:, None], out=np.empty_like(start))
    wish += start
    return wish, clip(wish, lower, upper, np.empty_like(start))
