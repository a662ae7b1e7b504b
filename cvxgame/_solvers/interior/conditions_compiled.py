"""The passes of `conditions` over the linear rows, each fused into one loop by Numba.

An array with one column is shared by all agents.
"""

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._solvers.interior.conditions import RIGID, Conditions
from cvxgame._solvers.interior.factors import Factors
from cvxgame._solvers.interior.factors_compiled import LaneFactors
from cvxgame._solvers.interior.rows import Arrangement, Rows
from cvxgame._solvers.lanes import compiled


class LaneConditions(Conditions):
    def __init__(self, rows: Rows, arrangement: Arrangement, start: Array) -> None:
        super().__init__(rows, arrangement, start)
        order, cols, starts = rows.others.pattern.compressed
        self._others = (starts, cols, rows.others.values.T[order].copy())
        bounds = (rows.bounds.pattern.cols, rows.bounds.values.T * rows.is_on, rows.limits)
        self._point = (*bounds, self.y, self.s, self.duals, rows.orthant.degree)

    def advance(self, length: Array | float) -> None:
        _advance(*self._point, self.dy, self._ds, self._dduals, np.full(self.count, length))

    def _new_factors(self) -> Factors:
        return LaneFactors(self._arranged.symbolic, self._arranged.layout)

    def _measure(self, gradient: Array) -> Array:
        self._stationarity[:] = gradient
        found = (self._excess, self._stationarity, self._arranged.own)
        return _measure(*self._point, *self._others, self.rows.is_free, *found)

    def _pose(self, target: Array | float | None) -> None:
        aim = np.zeros(0) if target is None else np.full(self.count, target)
        _pose(*self._point, self._excess, self._stationarity, aim, self._dduals, self._rhs)

    def _expand(self, found: Array) -> tuple[Array, Array]:
        return _expand(*self._point, found, self._ds, self._dduals)


@compiled
def _row(array: Array, row: int, spare: Array) -> Array:
    if array.shape[1] == len(spare):
        return np.asarray(array[row])
    spare[:] = array[row, 0]
    return spare


@compiled
def _measure(
    cols: Array, signs: Array, limits: Array, y: Array, s: Array, z: Array, linear: int,
    starts: Array, places: Array, values: Array, is_free: Array,
    excess: Array, stationarity: Array, own: Array,
) -> Array:  # fmt: skip
    (n, count), b = y.shape, len(cols)
    worst, spare, other = np.zeros(count), np.empty(count), np.empty(count)
    for j in range(n):
        free = _row(is_free, j, spare)
        for i in range(count):
            own[j, i] = RIGID * (1 - free[i])
    for r in range(b):
        j, sign = cols[r], _row(signs, r, spare)
        for i in range(count):
            stationarity[j, i] += sign[i] * z[r, i]
        for i in range(count):
            own[j, i] += abs(sign[i]) * z[r, i] / s[r, i]
    for r in range(b, len(z)):
        limit, left = _row(limits, r, other), excess[r - b]
        for i in range(count):
            left[i] = -limit[i]
        for e in range(starts[r - b], starts[r - b + 1]):
            j, value = places[e], _row(values, e, spare)
            for i in range(count):
                left[i] += value[i] * y[j, i]
            for i in range(count):
                stationarity[j, i] += value[i] * z[r, i]
        if r < len(s):
            for i in range(count):
                left[i] += s[r, i]
                worst[i] = max(worst[i], abs(left[i]) / (1 + abs(s[r, i])))
        else:
            for i in range(count):
                worst[i] = max(worst[i], abs(left[i]))
        diagonal = own[n + r - b]
        for i in range(count if r < linear else 0):
            diagonal[i] = -s[r, i] / z[r, i]
    for j in range(n):
        free = _row(is_free, j, spare)
        for i in range(count):
            stationarity[j, i] *= free[i]
            worst[i] = max(worst[i], abs(stationarity[j, i]))
    return worst


@compiled
def _pose(
    cols: Array, signs: Array, limits: Array, y: Array, s: Array, z: Array, linear: int,
    excess: Array, stationarity: Array, target: Array, dz: Array, rhs: Array,
) -> None:  # fmt: skip
    (n, count), b = y.shape, len(cols)
    spare, other = np.empty(count), np.empty(count)
    for j in range(n):
        for i in range(count):
            rhs[j, i] = -stationarity[j, i]
    for r in range(len(z)):
        q = dz[r]
        if r < linear and len(target):
            for i in range(count):
                inverse = 1 / z[r, i]
                q[i] = s[r, i] - (s[r, i] * (1 + q[i] * inverse) * q[i] + target[i]) * inverse
        elif r < linear:
            for i in range(count):
                q[i] = s[r, i]
        elif r >= len(s):
            q[:] = 0.0
        if r < b:
            j, sign, limit = cols[r], _row(signs, r, spare), _row(limits, r, other)
            for i in range(count):
                wanted = q[i] - (sign[i] * y[j, i] - limit[i] + s[r, i])
                rhs[j, i] += sign[i] * z[r, i] / s[r, i] * wanted
        else:
            side, left = rhs[n + r - b], excess[r - b]
            for i in range(count):
                side[i] = q[i] - left[i]


@compiled
def _expand(
    cols: Array, signs: Array, limits: Array, y: Array, s: Array, z: Array, linear: int,
    found: Array, ds: Array, dz: Array,
) -> tuple[Array, Array]:  # fmt: skip
    (n, count), b = y.shape, len(cols)
    fall, bend = np.zeros(count), np.zeros(count)
    spare, other, of_bound = np.empty(count), np.empty(count), np.empty(count)
    for r in range(len(z)):
        step = ds[r - b] if b <= r < linear else of_bound
        if r < b:
            j, sign, limit = cols[r], _row(signs, r, spare), _row(limits, r, other)
            for i in range(count):
                step[i] = -sign[i] * found[j, i] - (sign[i] * y[j, i] - limit[i] + s[r, i])
            for i in range(count):
                dz[r, i] = -(step[i] + dz[r, i]) * z[r, i] / s[r, i]
        else:
            solved = found[n + r - b]
            for i in range(count if r < linear else 0):
                step[i] = -dz[r, i] - s[r, i] / z[r, i] * solved[i]
            for i in range(count):
                dz[r, i] = solved[i]
        if r < linear:
            for i in range(count):
                fall[i] = max(fall[i], -dz[r, i] / z[r, i], -step[i] / s[r, i])
            for i in range(count):
                bend[i] += step[i] * dz[r, i]
    return fall, bend


@compiled
def _advance(
    cols: Array, signs: Array, limits: Array, y: Array, s: Array, z: Array, linear: int,
    dy: Array, ds: Array, dz: Array, length: Array,
) -> None:  # fmt: skip
    spare, other = np.empty(len(length)), np.empty(len(length))
    for r in range(len(cols)):
        j, sign, limit = cols[r], _row(signs, r, spare), _row(limits, r, other)
        for i in range(len(length)):
            s[r, i] -= length[i] * (sign[i] * dy[j, i] + (sign[i] * y[j, i] - limit[i] + s[r, i]))
    for point, step in ((y, dy), (s[len(cols) :], ds), (z, dz)):
        for r in range(len(point)):
            for i in range(len(length)):
                point[r, i] += length[i] * step[r, i]
