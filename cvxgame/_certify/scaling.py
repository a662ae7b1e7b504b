"""Rewrite agents' feasible sets in scaled moves u, where y = center + lengths * u."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxgame._base.arrays import Array, Matrices, join, rows_of, spread
from cvxgame._base.sets import Cones, Sets


@dataclass(frozen=True, eq=False)
class Scaling:
    center: Array
    lengths: Array  # a single column if all of an agent's variables have one length

    def of_agents(self, agents: Array) -> Scaling:
        return Scaling(self.center[agents], rows_of(self.lengths, agents))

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
    kinds = [sets.cones.kinds for sets in (left, right)]
    order = np.argsort(np.concatenate(kinds), kind="stable")
    cones = Cones.joined([(left.cones, 1), (right.cones, 1)])
    lower, upper = join([left.lower, right.lower]), join([left.upper, right.upper])
    return Sets(lower, upper, matrix.of_rows(order), join([left.rhs, right.rhs])[:, order], cones)
