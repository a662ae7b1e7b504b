"""The work of `Variables` on its linear rows, in loops that Numba compiles. This loads Numba.

One fused loop reads each vector once, where NumPy would pass over it many times. It also frees the
interpreter's lock for long enough that threads gain from running side by side.
"""

from typing import Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._interior.variables import Residuals, Variables
from cvxgame._reduce.sparse_set import SparseSet
from cvxgame._solvers.lanes import compiled, reordered, signed, subroutine


class CompiledVariables(Variables):
    def __init__(self, region: SparseSet) -> None:
        super().__init__(region)
        matrix = self._matrix
        self._by_rows = (
            matrix.indptr.astype(np.uint32),
            matrix.indices.astype(np.uint32),
            matrix.data,
        )
        self._of_bounds = self._bounded.view(np.uint32), self._bounds.data
        self._force, self.stationarity = np.empty(self.n), np.empty(self.n)
        self._excess = np.empty(self._rows)

    def measure(self, gradient: Array) -> Residuals:
        given = (*self._of_bounds, *self._by_rows, self._rhs, self.x, self.s, self.z, gradient)
        return Residuals(*_measure(*given, self._force, self.stationarity, self._excess))

    def advance(self, length: float) -> None:
        for point, step in ((self.x, self.dx), (self.s, self._ds), (self.z, self._dz)):
            _advance(point, step, length)

    def _scale_linear_rows(self, diagonal: Array) -> None:
        _scale(self._of_bounds[0], self.s[: self._linear], self.z, self.n, diagonal)

    def _pose_rows(self, target: float | None, rhs: Array) -> None:
        steps = (self._ds, self._dz, target is not None, target or 0.0)
        residuals = (self._force, self._excess)
        point = (*self._of_bounds, self.s, self.z)
        given: tuple[Any, ...] = (*point, *steps, *residuals, self._correction, rhs)
        _pose(*given)

    def _expand_linear_rows(self) -> tuple[float, float]:
        given = (self.s, self.z, self._correction, self.dx)
        return _expand(*self._of_bounds, *given, self._ds, self._dz)


@reordered
def _measure(
    bounded: Array, signs: Array, starts: Array, cols: Array, values: Array, rhs: Array, x: Array,
    s: Array, z: Array, gradient: Array, force: Array, stationarity: Array, excess: Array,
) -> tuple[float, float]:  # fmt: skip
    slacks, multipliers, gap, worst = s[len(bounded) :], z[len(bounded) :], 0.0, 0.0
    for j in range(len(x)):
        force[j] = gradient[j]
    for r in range(len(rhs)):
        slack = slacks[r] if r < len(slacks) else 0.0
        left = slack - rhs[r]
        for e in range(starts[r], starts[r + 1]):
            left += values[e] * x[cols[e]]
            force[cols[e]] += values[e] * multipliers[r]
        excess[r], worst = left, max(worst, abs(left) / (1 + abs(slack)))
    for j in range(len(x)):
        stationarity[j] = force[j]
    for r in range(len(bounded)):
        stationarity[bounded[r]] += signs[r] * z[r]
    for j in range(len(x)):
        worst = max(worst, abs(stationarity[j]))
    for r in range(len(s)):
        gap += s[r] * z[r]
    return gap, worst


@compiled
def _scale(bounded: Array, s: Array, z: Array, n: int, diagonal: Array) -> None:
    slacks, multipliers, of_rows = s[len(bounded) :], z[len(bounded) :], diagonal[n:]
    for j in range(n):
        diagonal[j] = 0.0
    for r in range(len(bounded)):
        diagonal[bounded[r]] += z[r] / s[r]
    for r in range(len(slacks)):
        of_rows[r] = -slacks[r] / multipliers[r]


@compiled
def _pose(
    bounded: Array, signs: Array, s: Array, z: Array, ds: Array, dz: Array, corrects: bool,
    target: float, force: Array, excess: Array, correction: Array, rhs: Array,
) -> None:  # fmt: skip
    b, of_rows = len(bounded), rhs[len(force) :]
    slacks, multipliers, corrections = s[b:], z[b:], correction[b:]
    for r in range(len(correction)):
        correction[r] = ds[r] * dz[r] - target if corrects else 0.0
    for j in range(len(force)):
        rhs[j] = -force[j]
    for r in range(len(excess)):
        of_rows[r] = (slacks[r] if r < len(slacks) else 0.0) - excess[r]
    if corrects:
        for r in range(b):
            rhs[bounded[r]] += signs[r] * correction[r] / s[r]
        for r in range(len(corrections)):
            of_rows[r] += corrections[r] / multipliers[r]


@reordered
def _expand(
    bounded: Array, signs: Array, s: Array, z: Array, correction: Array, dx: Array, ds: Array,
    dz: Array,
) -> tuple[float, float]:  # fmt: skip
    b, product = np.uint64(len(bounded)), 0.0
    steepest = 0
    for r in range(b):
        ds[r] = -signs[r] * dx[bounded[r]]
    for r in range(b):
        of_s, aside = -ds[r] / s[r], correction[r] / (s[r] * z[r])
        of_z = 1 + aside - of_s
        dz[r] = -of_z * z[r]
        product += ds[r] * dz[r]
        steepest = max(steepest, _bits(of_s), _bits(of_z))
    for r in range(b, np.uint64(len(correction))):
        of_z, aside = -dz[r] / z[r], correction[r] / (s[r] * z[r])
        of_s = 1 + aside - of_z
        ds[r] = -of_s * s[r]
        product += ds[r] * dz[r]
        steepest = max(steepest, _bits(of_s), _bits(of_z))
    return np.int64(steepest).view(np.float64), product


@subroutine
def _bits(number: float) -> int:
    """Positive numbers are in the order of their bits, and a maximum of integers vectorizes."""
    return signed(np.float64(number).view(np.int64))


@compiled
def _advance(point: Array, step: Array, length: float) -> None:
    for j in range(len(point)):
        point[j] += length * step[j]
