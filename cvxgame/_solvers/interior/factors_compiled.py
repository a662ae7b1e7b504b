"""The factors in loops compiled by Numba, whose innermost runs over a block of agents.

A block is factored anew for each use, in the cache: that takes no longer than fetching its factors,
and no memory.
"""

import numpy as np

from cvxgame._base.arrays import Array, Matrices
from cvxgame._solvers.interior.factors import is_mirrored
from cvxgame._solvers.interior.reach import reach
from cvxgame._solvers.interior.symbolic import Layout, Symbolic
from cvxgame._solvers.lanes import LANES, reordered


class LaneFactors:
    def __init__(self, symbolic: Symbolic, layout: Layout) -> None:
        self._symbolic, self._layout = symbolic, layout

    def factor(self, own: Array) -> None:
        s, (shared, targets, sources, least) = self._symbolic, self._layout
        places = (targets.astype(np.uint32), sources.astype(np.uint32))
        self._matrix = (own, shared, *places, least, s.update_starts, s.updates)

    def solve(self, rhs: Array, out: Array) -> Array:
        s = self._symbolic
        _solve(self._matrix, s.place, s.starts, s.rows, s.lower, s.upper, rhs, out)
        return out

    def between(self, outputs: Matrices, inputs: Matrices) -> Array:
        s, sums = self._symbolic, np.zeros((outputs.shape[0], inputs.shape[0]))
        left, right = self._side(outputs, s.upper), self._side(inputs, s.lower)
        _between(self._matrix, left, right, mirrored := is_mirrored(s, outputs, inputs), sums)
        return sums + np.tril(sums, -1).T if mirrored else sums

    def scattered(
        self, outputs: Matrices, inputs: Matrices, rows: Array, cols: Array, size: int
    ) -> Array:
        s, sums = self._symbolic, np.zeros(size)
        left, right = self._side(outputs, s.upper), self._side(inputs, s.lower)
        _scattered(
            self._matrix, left, right, np.ascontiguousarray(rows), np.ascontiguousarray(cols), sums
        )
        return sums

    def _side(self, side: Matrices, slots: Array) -> tuple[Array, ...]:
        found, values = reach(self._symbolic, side.pattern), np.ascontiguousarray(side.values.T)
        return found.starts, found.signals, found.given, values, found.updates, slots


@reordered
def _factor(matrix: tuple[Array, ...], at: np.uint64, lanes: int, f: Array) -> None:
    own, shared, targets, sources, least, starts, updates = matrix
    for slot in range(len(shared)):
        value = shared[slot]
        for lane in range(lanes):
            f[slot, lane] = value
    for entry in range(len(targets)):
        target, source = targets[entry], sources[entry]
        for lane in range(lanes):
            f[target, lane] += own[source, at + np.uint64(lane)]
    for k in range(len(least)):
        sign, floor = np.sign(least[k]), abs(least[k])
        for lane in range(lanes):
            f[k, lane] = sign / max(sign * f[k, lane], floor)
        for u in range(starts[k], starts[k + 1]):
            target, left, right = updates[u, 0], updates[u, 1], updates[u, 2]
            for lane in range(lanes):
                f[target, lane] -= f[left, lane] * f[right, lane] * f[k, lane]


@reordered
def _solve(
    matrix: tuple[Array, ...], place: Array, starts: Array, rows: Array, lower: Array, upper: Array,
    rhs: Array, found: Array,
) -> None:  # fmt: skip
    f, x = np.empty((len(matrix[1]), LANES)), np.empty((len(place), LANES))
    for first in range(0, rhs.shape[1], LANES):
        at, lanes = np.uint64(first), min(LANES, rhs.shape[1] - first)
        _factor(matrix, at, lanes, f)
        for node in range(len(place)):
            k = place[node]
            for lane in range(lanes):
                x[k, lane] = rhs[node, at + np.uint64(lane)]
        for k in range(len(place)):
            for e in range(starts[k], starts[k + 1]):
                row, slot = rows[e], lower[e]
                for lane in range(lanes):
                    x[row, lane] -= f[slot, lane] * f[k, lane] * x[k, lane]
        for back in range(len(place)):
            k = np.uint32(len(place) - 1 - back)
            for e in range(starts[k], starts[k + 1]):
                row, slot = rows[e], upper[e]
                for lane in range(lanes):
                    x[k, lane] -= f[slot, lane] * x[row, lane]
            for lane in range(lanes):
                x[k, lane] *= f[k, lane]
        for node in range(len(found)):
            k = place[node]
            for lane in range(lanes):
                found[node, at + np.uint64(lane)] = x[k, lane]


@reordered
def _forward(f: Array, side: tuple[Array, ...], at: np.uint64, lanes: int, x: Array) -> None:
    _, _, given, values, updates, slots = side
    x[:] = 0.0
    for e in range(len(given)):
        k, each = given[e], np.uint64(values.shape[1] > 1)
        for lane in range(lanes):
            x[k, lane] = values[e, each * (at + np.uint64(lane))]
    for u in range(len(updates)):
        target, source, slot, k = updates[u, 0], updates[u, 1], slots[updates[u, 2]], updates[u, 3]
        for lane in range(lanes):
            x[target, lane] -= f[slot, lane] * f[k, lane] * x[source, lane]


@reordered
def _between(
    matrix: tuple[Array, ...], left: tuple[Array, ...], right: tuple[Array, ...],
    mirrored: bool, sums: Array,
) -> None:  # fmt: skip
    """If `mirrored`, only the lower triangle."""
    v, scaled = np.empty((len(left[1]), LANES)), np.zeros(LANES)
    w = v if mirrored else np.empty((len(right[1]), LANES))
    f, count = np.empty((len(matrix[1]), LANES)), matrix[0].shape[1]
    for first in range(0, count, LANES):
        at, lanes = np.uint64(first), min(LANES, count - first)
        _factor(matrix, at, lanes, f)
        _forward(f, left, at, lanes, v)
        if not mirrored:
            _forward(f, right, at, lanes, w)
        for k in range(len(left[0]) - 1):
            for mine in range(left[0][k], left[0][k + 1]):
                for lane in range(lanes):
                    scaled[lane] = v[mine, lane] * f[k, lane]
                row, last = left[1][mine], np.uint32(mine + 1) if mirrored else right[0][k + 1]
                for theirs in range(right[0][k], last):
                    total = 0.0
                    for lane in range(LANES):  # the lanes without an agent hold zeros
                        total += scaled[lane] * w[theirs, lane]
                    sums[row, right[1][theirs]] += total


@reordered
def _scattered(
    matrix: tuple[Array, ...], left: tuple[Array, ...], right: tuple[Array, ...],
    rows: Array, cols: Array, sums: Array,
) -> None:  # fmt: skip
    v, w = np.empty((len(left[1]), LANES)), np.empty((len(right[1]), LANES))
    f, count = np.empty((len(matrix[1]), LANES)), matrix[0].shape[1]
    each, scaled = np.empty((len(rows), len(cols), LANES)), np.zeros(LANES)
    for first in range(0, count, LANES):
        at, lanes = np.uint64(first), min(LANES, count - first)
        _factor(matrix, at, lanes, f)
        _forward(f, left, at, lanes, v)
        _forward(f, right, at, lanes, w)
        each[:] = 0.0
        for k in range(len(left[0]) - 1):
            for mine in range(left[0][k], left[0][k + 1]):
                for lane in range(lanes):
                    scaled[lane] = v[mine, lane] * f[k, lane]
                for theirs in range(right[0][k], right[0][k + 1]):
                    row, col = left[1][mine], right[1][theirs]
                    for lane in range(LANES):
                        each[row, col, lane] += scaled[lane] * w[theirs, lane]
        for row in range(len(rows)):
            for col in range(len(cols)):
                for lane in range(lanes):
                    sums[rows[row, first + lane] + cols[col, first + lane]] += each[row, col, lane]
