"""The faces of the cones on which a solution lies, as smooth equations.

On its face each constraint is a function c(slack) = 0 with a multiplier. Newton's method on those
equations makes a solver's answer exact, and their Jacobian gives the answer's derivative.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, ROUNDING, TINY, Array
from cvxgame._base.entries import Entries
from cvxgame._base.sets import Cones
from cvxgame._solvers.projections import Projection, on_exponential, on_power

_INSIDE, _BOUNDARY, _APEX = range(3)
_RIGID = 1e9  # the curvature that stands for a direction in which the slack cannot move
_AT_APEX = 1e-6  # relative: how near a solver comes to it


class Equations:
    """Rows `normals @ slack`, their values and multipliers, and the curvature they add.

    A row with some give is met where `normals @ slack + give * multiplier` is zero.
    """

    def __init__(self) -> None:
        self._parts: list[tuple[Array, ...]] = []
        self._count = 0
        self.cone_curvature: list[Entries] = []

    def hold(self, rows: Array, slack: Array, z: Array) -> None:
        self.add(rows[:, None], np.ones((len(rows), 1)), slack[rows], z[rows])

    def add(
        self,
        rows: Array,
        normals: Array,
        values: Array,
        multipliers: Array,
        gives: Array | float = 0.0,
    ) -> None:
        numbers = np.repeat(self._count + np.arange(len(rows)), rows.shape[1])
        each = values + gives * multipliers, multipliers, gives + np.zeros(len(rows)), rows[:, 0]
        self._parts.append((numbers, rows.ravel(), normals.ravel(), *each))
        self._count += len(rows)

    def add_curvature(self, rows: Array, blocks: Array) -> None:
        if rows.size:
            size = rows.shape[1]
            places = np.repeat(rows, size, axis=1), np.tile(rows, size)
            self.cone_curvature.append(
                Entries(places[0].ravel(), places[1].ravel(), blocks.ravel())
            )

    def close(self) -> Equations:
        *normals, self.values, self.multipliers, self.gives, self.first_rows = (
            np.concatenate(arrays) for arrays in zip(*self._parts, strict=True)
        )
        self.normals = Entries(*normals)
        return self


class Faces:
    """The guess at each agent's active constraints. All vectors run over all agents' rows."""

    def __init__(self, cones: Cones, slack: Array, z: Array) -> None:
        count, self._height = slack.shape
        _, _, second_order, semidefinite, exponential, power, end = np.cumsum(
            (0, *cones.sections[:-1])
        )
        self._equal = np.tile(np.arange(self._height) < cones.zero, count)
        self._linear = np.tile(np.arange(self._height) < cones.linear, count)
        slack, z = slack.ravel(), z.ravel()
        self._active = self._equal | (self._linear & (z > np.maximum(slack, 0.0)))
        self.can_be_exact = not (cones.semidefinite or cones.general_power)

        def rows(firsts: Array, size: int) -> Array:
            firsts = (np.arange(count)[:, None] * self._height + firsts).ravel()
            return np.asarray(firsts[:, None] + np.arange(size))

        sizes = np.array(cones.second_order, dtype=int)
        firsts = second_order + np.cumsum(sizes) - sizes
        self._curved: list[_SecondOrder | _Projected] = [
            _SecondOrder(rows(firsts[sizes == size], size), slack, z) for size in np.unique(sizes)
        ]
        if cones.exponential:
            self._curved.append(
                _Projected(rows(np.arange(exponential, power, 3), 3), on_exponential)
            )
        if cones.power:
            project = partial(on_power, np.tile(cones.power, count))
            self._curved.append(_Projected(rows(np.arange(power, end, 3), 3), project))
        self._matrices = []
        first = semidefinite
        for side in cones.semidefinite:
            self._matrices.append((side, rows(np.array([first]), side * (side + 1) // 2)))
            first += side * (side + 1) // 2

    def revise(self, slack: Array, z: Array, slack_noise: Array, dual_noise: Array) -> Array:
        """Add what is violated and drop what pulls the wrong way. Returns the agents affected."""
        slack_noise, dual_noise = (np.repeat(n, self._height) for n in (slack_noise, dual_noise))
        wrong = np.where(self._active, z < -dual_noise, slack < -slack_noise)
        wrong &= self._linear & ~self._equal
        self._active ^= wrong
        for curved in self._curved:
            wrong[curved.rows[curved.revise(slack, z, slack_noise, dual_noise), 0]] = True
        return np.unique(np.flatnonzero(wrong) // max(self._height, 1))

    def equations(self, slack: Array, z: Array) -> Equations:
        equations = Equations()
        equations.hold(np.flatnonzero(self._active), slack, z)
        for curved in self._curved:
            curved.add_to(equations, slack, z)
        for side, rows in self._matrices:
            equations.add_curvature(rows, _semidefinite_curvature(side, slack[rows] - z[rows]))
        return equations.close()


class _SecondOrder:
    """Such cones of one size."""

    def __init__(self, rows: Array, slack: Array, z: Array) -> None:
        self.rows = rows
        s, dual = np.abs(slack[rows]).max(axis=1), np.abs(z[rows]).max(axis=1)
        value = _second_order(slack[rows])[0]
        self._state = np.where(dual <= np.maximum(value, 0.0), _INSIDE, _BOUNDARY)
        self._state[s < _AT_APEX * dual] = _APEX

    def revise(self, slack: Array, z: Array, slack_noise: Array, dual_noise: Array) -> Array:
        s, dual, state = slack[self.rows], z[self.rows], self._state
        slack_noise, dual_noise = slack_noise[self.rows[:, 0]], dual_noise[self.rows[:, 0]]
        value, normal, _ = _second_order(s)
        enters = (state == _INSIDE) & ~(value >= -slack_noise)
        leaves = (state == _BOUNDARY) & ((dual * normal).sum(1) < -dual_noise)
        slips = (state == _APEX) & ~(_second_order(dual)[0] >= -dual_noise)
        state[leaves] = _INSIDE
        state[enters] = _BOUNDARY
        changed: Array = enters | leaves | slips
        return changed

    def add_to(self, equations: Equations, slack: Array, z: Array) -> None:
        equations.hold(self.rows[self._state == _APEX].ravel(), slack, z)
        on = self._state == _BOUNDARY
        if not on.any():
            return
        value, normal, hessian = (part[on] for part in _second_order(slack[self.rows]))
        rows = self.rows[on]
        sound = np.isfinite(value + normal.sum(axis=1) + hessian.sum(axis=(1, 2)))
        normal[~sound], hessian[~sound], value[~sound] = 1.0, 0.0, 1.0
        multiplier = (z[rows] * normal).sum(axis=1) / (normal**2).sum(axis=1)
        equations.add(rows, normal, value, multiplier)
        equations.add_curvature(rows, -np.maximum(multiplier, 0.0)[:, None, None] * hessian)


class _Projected:
    """Cones of three rows, whose face is where slack - z is projected."""

    def __init__(self, rows: Array, project: Callable[[Array], Projection]) -> None:
        self.rows, self._project = rows, project
        self._found: Projection | None = None  # by `revise`, for `add_to` at the same point

    def revise(self, slack: Array, z: Array, slack_noise: Array, _: Array) -> Array:
        s, dual = slack[self.rows], z[self.rows]
        self._found = self._project(s - dual)
        noise = slack_noise[self.rows[:, 0]] + LAST_DIGITS * np.abs(dual).sum(axis=1)
        return np.asarray(~(np.abs(s - self._found.point).max(axis=1) <= noise))

    def add_to(self, equations: Equations, slack: Array, z: Array) -> None:
        found, self._found = self._found or self._project(slack[self.rows] - z[self.rows]), None
        cone, which = np.nonzero(found.gives < 1 / ROUNDING)
        rows, normals = self.rows[cone], found.directions[cone, which]
        values, multipliers = ((part[rows] * normals).sum(axis=1) for part in (slack, z))
        equations.add(rows, normals, values, multipliers, found.gives[cone, which])


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[:, :, None] * vectors[:, None, :])


def _second_order(s: Array) -> tuple[Array, Array, Array]:
    norm = np.linalg.norm(s[:, 1:], axis=1)
    direction = s[:, 1:] / norm[:, None]
    hessian = np.zeros((len(s), s.shape[1], s.shape[1]))
    hessian[:, 1:, 1:] = (_outer(direction) - np.eye(s.shape[1] - 1)) / norm[:, None, None]
    return s[:, 0] - norm, np.hstack([np.ones((len(s), 1)), -direction]), hessian


def _semidefinite_curvature(side: int, difference: Array) -> Array:
    """How the dual matrix answers a move of the slack matrix, from the eigenvalues of both."""
    j, i = np.tril_indices(side)
    weight = np.where(i == j, 1.0, np.sqrt(2.0))
    matrices = np.zeros((len(difference), side, side))
    matrices[:, i, j] = matrices[:, j, i] = np.nan_to_num(difference) / weight
    values, vectors = np.linalg.eigh(matrices)
    slack, dual = np.maximum(values, 0.0), np.maximum(-values, 0.0)
    pulls = dual[:, i] + dual[:, j]
    curvatures = pulls / np.maximum(slack[:, i] + slack[:, j], pulls / _RIGID + TINY)
    rows_i, rows_j = vectors[:, i], vectors[:, j]
    basis = rows_i[:, :, i] * rows_j[:, :, j] + rows_i[:, :, j] * rows_j[:, :, i]
    basis *= np.outer(weight, weight) / 2
    return np.asarray((basis * curvatures[:, None, :]) @ basis.swapaxes(1, 2))
