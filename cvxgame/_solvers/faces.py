"""The faces of the cones on which a solution lies, as smooth equations.

On its face each constraint is a function c(slack) = 0 with a multiplier. Newton's method on those
equations makes a solver's answer exact, and their Jacobian gives the answer's derivative.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxgame._base.arrays import TINY, Array
from cvxgame._base.sets import Cones
from cvxgame._solvers.entries import Entries

Boundary = Callable[[Array], tuple[Array, Array, Array]]
_INSIDE, _BOUNDARY, _APEX, _EDGE = range(4)
_RIGID = 1e9  # the curvature that stands for a direction in which the slack cannot move
_ON_EDGE, _AT_APEX = 1e-8, 1e-6  # relative: how near a solver comes to each


class Equations:
    """Rows `normals @ slack`, their values and multipliers, and the curvature they add."""

    def __init__(self) -> None:
        self._parts: list[tuple[Array, ...]] = []
        self._count = 0
        self.bends: list[Entries] = []

    def hold(self, rows: Array, slack: Array, z: Array) -> None:
        self.add(rows[:, None], np.ones((len(rows), 1)), slack[rows], z[rows])

    def add(self, rows: Array, normals: Array, values: Array, multipliers: Array) -> None:
        numbers = np.repeat(self._count + np.arange(len(rows)), rows.shape[1])
        self._parts.append(
            (numbers, rows.ravel(), normals.ravel(), values, multipliers, rows[:, 0])
        )
        self._count += len(rows)

    def bend(self, rows: Array, blocks: Array) -> None:
        if rows.size:
            size = rows.shape[1]
            places = np.repeat(rows, size, axis=1), np.tile(rows, size)
            self.bends.append(Entries(places[0].ravel(), places[1].ravel(), blocks.ravel()))

    def close(self) -> Equations:
        *normals, self.values, self.multipliers, self.first_rows = (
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
        kinds: list[tuple[Array, Boundary, tuple[int, ...]]] = [
            (rows(firsts[sizes == size], size), _second_order, ()) for size in np.unique(sizes)
        ]
        if cones.exponential:
            kinds.append((rows(np.arange(exponential, power, 3), 3), _exponential, (1, 2)))
        if cones.power:
            boundary = partial(_power, np.tile(cones.power, count))
            kinds.append((rows(np.arange(power, end, 3), 3), boundary, (0, 1)))
        self._curved = [_Curved(*kind, slack, z) for kind in kinds]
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
            equations.bend(rows, _semidefinite_curvature(side, slack[rows] - z[rows]))
        return equations.close()


class _Curved:
    """Cones of one kind and size. An edge is where the coordinate `self._edge` is zero."""

    def __init__(
        self, rows: Array, boundary: Boundary, edges: tuple[int, ...], slack: Array, z: Array
    ) -> None:
        self.rows, self._boundary, self._edges = rows, boundary, edges
        s, dual = np.abs(slack[rows]).max(axis=1), np.abs(z[rows]).max(axis=1)
        value = boundary(slack[rows])[0]
        self._state = np.where(dual <= np.maximum(value, 0.0), _INSIDE, _BOUNDARY)
        self._edge = np.zeros(len(rows), dtype=int)
        for edge in edges:
            on_edge = (slack[rows[:, edge]] < _ON_EDGE * s) & (dual > _ON_EDGE)
            self._state[on_edge], self._edge[on_edge] = _EDGE, edge
        self._state[s < _AT_APEX * dual] = _APEX

    def revise(self, slack: Array, z: Array, slack_noise: Array, dual_noise: Array) -> Array:
        s, dual, state = slack[self.rows], z[self.rows], self._state
        slack_noise, dual_noise = slack_noise[self.rows[:, 0]], dual_noise[self.rows[:, 0]]
        value, normal, _ = self._boundary(s)
        negative = (s[:, self._edges] < -slack_noise[:, None]).any(axis=1)
        outside = negative | ~(value >= -slack_noise)
        pull = np.where(state == _EDGE, dual[np.arange(len(s)), self._edge], (dual * normal).sum(1))
        enters = ((state == _INSIDE) | (state == _EDGE)) & outside
        leaves = ((state == _BOUNDARY) | (state == _EDGE)) & (pull < -dual_noise)
        # Only the second-order cone is its own dual, so only its apex can be confirmed.
        unconfirmed = ~(self._boundary(dual)[0] >= -dual_noise) | bool(self._edges)
        slips = (state == _APEX) & unconfirmed
        state[leaves] = _INSIDE
        state[enters] = _BOUNDARY
        changed: Array = enters | leaves | slips | negative
        return changed

    def add_to(self, equations: Equations, slack: Array, z: Array) -> None:
        on_edge = np.flatnonzero(self._state == _EDGE)
        held = self.rows[on_edge, self._edge[on_edge]], self.rows[self._state == _APEX].ravel()
        equations.hold(np.concatenate(held), slack, z)
        on = self._state == _BOUNDARY
        if not on.any():
            return
        value, normal, hessian = (part[on] for part in self._boundary(slack[self.rows]))
        rows = self.rows[on]
        sound = np.isfinite(value + normal.sum(axis=1) + hessian.sum(axis=(1, 2)))
        normal[~sound], hessian[~sound], value[~sound] = 1.0, 0.0, 1.0
        multiplier = (z[rows] * normal).sum(axis=1) / (normal**2).sum(axis=1)
        equations.add(rows, normal, value, multiplier)
        equations.bend(rows, -np.maximum(multiplier, 0.0)[:, None, None] * hessian)


def _beside(*columns: Array) -> Array:
    return np.array(columns).T


def _outer(vectors: Array) -> Array:
    return np.asarray(vectors[:, :, None] * vectors[:, None, :])


def _second_order(s: Array) -> tuple[Array, Array, Array]:
    norm = np.linalg.norm(s[:, 1:], axis=1)
    direction = s[:, 1:] / norm[:, None]
    hessian = np.zeros((len(s), s.shape[1], s.shape[1]))
    hessian[:, 1:, 1:] = (_outer(direction) - np.eye(s.shape[1] - 1)) / norm[:, None, None]
    return s[:, 0] - norm, np.hstack([np.ones((len(s), 1)), -direction]), hessian


def _exponential(s: Array) -> tuple[Array, Array, Array]:
    x, y, z = s.T
    log = np.log(z / y)
    hessian = -_outer(_beside(0 * x, np.ones(len(s)), -y / z)) / y[:, None, None]
    return np.where(y == 0, 0.0, y * log) - x, _beside(-np.ones(len(s)), log - 1, y / z), hessian


def _power(alpha: Array, s: Array) -> tuple[Array, Array, Array]:
    x, y, z = np.maximum(s[:, 0], 0.0), np.maximum(s[:, 1], 0.0), s[:, 2]
    mean = x**alpha * y ** (1 - alpha)
    normal = _beside(alpha * mean / x, (1 - alpha) * mean / y, -np.sign(z))
    hessian = -(alpha * (1 - alpha) * mean)[:, None, None] * _outer(_beside(1 / x, -1 / y, 0 * z))
    return mean - np.abs(z), normal, hessian


def _semidefinite_curvature(side: int, difference: Array) -> Array:
    """How the dual matrix answers a move of the slack matrix, from the eigenvalues of both."""
    j, i = np.tril_indices(side)
    weight = np.where(i == j, 1.0, np.sqrt(2.0))
    matrices = np.zeros((len(difference), side, side))
    matrices[:, i, j] = matrices[:, j, i] = np.nan_to_num(difference) / weight
    values, vectors = np.linalg.eigh(matrices)
    slack, dual = np.maximum(values, 0.0), np.maximum(-values, 0.0)
    pulls = dual[:, i] + dual[:, j]
    stiffness = pulls / np.maximum(slack[:, i] + slack[:, j], pulls / _RIGID + TINY)
    rows_i, rows_j = vectors[:, i], vectors[:, j]
    basis = rows_i[:, :, i] * rows_j[:, :, j] + rows_i[:, :, j] * rows_j[:, :, i]
    basis *= np.outer(weight, weight) / 2
    return np.asarray((basis * stiffness[:, None, :]) @ basis.swapaxes(1, 2))
