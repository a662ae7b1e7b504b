"""Agents' problems in moves u of size near one, where y = center + lengths * u."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxgame._arrays import Array, Matrices, join, rows_of, spread
from cvxgame._sets import Cones, Sets
from cvxgame._solvers.engines import run_clarabel
from cvxgame._solvers.problems import Problems, Status

_ROUGH = 1e-7
_LEEWAY = 1e-8


@dataclass(frozen=True, eq=False)
class Frame:
    center: Array
    lengths: Array  # a single column if all of an agent's variables have one length

    def of_agents(self, agents: Array) -> Frame:
        return Frame(self.center[agents], rows_of(self.lengths, agents))

    def point(self, moves: Array) -> Array:
        return np.asarray(self.center + self.lengths * moves)

    def matrix(self, matrix: Matrices) -> Matrices:
        """A matrix that acts on y, as it acts on u."""
        if self.lengths.shape[1] == 1:
            return matrix * self.lengths
        return matrix * self.lengths[:, matrix.pattern.cols]

    def sets(self, sets: Sets) -> Sets:
        lower, upper = ((bound - self.center) / self.lengths for bound in (sets.lower, sets.upper))
        slack = spread(sets.rhs - sets.matrix.times(self.center), len(self.center))
        if self.lengths.shape[1] == 1 and sets.cones.is_polyhedral:  # the matrix stays shared
            return Sets(lower, upper, sets.matrix, slack / self.lengths, sets.cones)
        return Sets(lower, upper, self.matrix(sets.matrix), slack, sets.cones)


def admitting_zero(sets: Sets, known: int) -> tuple[Sets, Array]:
    """The sets with linear rows loosened until u = 0 meets them, and by how much for each agent.

    Only the first `known` variables have their values at u = 0; rows with others stay as they are.
    """
    pattern, heights = sets.matrix.pattern, np.arange(sets.matrix.shape[0])
    free = heights < sets.cones.linear
    free[pattern.rows[pattern.cols >= known]] = False
    rhs = np.where(free & ((heights < sets.cones.zero) | (sets.rhs < 0)), 0.0, sets.rhs)
    norms = sets.matrix.row_norms()
    given = np.where(rhs == sets.rhs, 0.0, np.abs(sets.rhs) / np.where(norms > 0, norms, 1.0))
    return replace(sets, rhs=rhs), given.max(axis=1, initial=0.0)


def beside(left: Sets, right: Sets) -> Sets:
    """Each agent's product of two sets."""
    (height, width), (more_rows, more_cols) = left.matrix.shape, right.matrix.shape
    shape = (height + more_rows, width + more_cols)
    matrix = Matrices.assemble([(left.matrix, 0, 0), (right.matrix, height, width)], shape)
    kinds = [np.repeat(np.arange(7), sets.cones.sections) for sets in (left, right)]
    order = np.argsort(np.concatenate(kinds), kind="stable")
    cones = Cones(**{k: part + getattr(right.cones, k) for k, part in vars(left.cones).items()})
    lower, upper = join([left.lower, right.lower]), join([left.upper, right.upper])
    return Sets(lower, upper, matrix.of_rows(order), join([left.rhs, right.rhs])[:, order], cones)


def problems(curvature: Matrices, gradient: Array, sets: Sets) -> Problems:
    """Minimize u'Pu/2 + gradient'u over the sets."""
    return Problems(curvature, gradient, np.zeros(gradient.shape), sets, 1.0)


def least_moves(curvature: Matrices, gradient: Array, sets: Sets) -> tuple[Array, Array]:
    """Minimizers that are accurate in their value only, and each agent's status."""
    scaled = problems(curvature, gradient, sets).scaled()
    found = run_clarabel(scaled, 1e-11)
    rough = np.flatnonzero((found.status != Status.UNBOUNDED) & ~(found.error <= _ROUGH))
    if rough.size:  # at an equilibrium the moves often have no interior, which a solver needs
        again = scaled.of_agents(rough)
        again.b[:, again.cones.zero : again.cones.linear] += _LEEWAY
        found.put(rough, run_clarabel(again, 1e-11))
    failed = (found.status != Status.UNBOUNDED) & ~(found.error <= _ROUGH)
    moves = np.clip(found.u * scaled.length, sets.lower, sets.upper)
    return moves, np.where(failed, Status.FAILED, found.status)
