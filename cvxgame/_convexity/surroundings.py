"""The aggregate and the coupling's slack that a deviating agent takes as given."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._base.sets import Sets
from cvxgame._compile.batch import AgentBatch, BatchData


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The stacked aggregate s, and the `room` in each affine coupling row.

    Any later rows tie sums to their `copies`, the variables of the `coupling_agent`.
    """

    s: Array
    room: Array = field(default_factory=lambda: np.zeros(0))
    is_equality: Array = field(default_factory=lambda: np.zeros(0, dtype=bool))
    coupling_agent: BatchData | None = None
    copies: Array | None = None

    def with_room(self, agents: AgentBatch, y: Array) -> Sets:
        """The sets of agents at y, cut by the affine rows."""
        rows = np.flatnonzero(np.isfinite(self.room))
        if not rows.size:
            return agents.sets
        matrix = agents.coupling_matrix.of_rows(rows)
        limits = matrix.times(y) + self.room[rows]
        return agents.sets.with_rows(matrix, limits, self.is_equality[rows])

    def allows(self, changes: Array, leeway: Array) -> Array:
        """For each row of `changes` to all coupling rows, whether the coupling still holds."""
        affine = len(self.room)
        excess = np.where(self.is_equality, np.abs(changes[:, :affine]), changes[:, :affine])
        found = (excess <= self.room + leeway[:, :affine]).all(axis=1)
        if self.coupling_agent is None or self.copies is None:
            return np.asarray(found)
        moved = self.copies + changes[:, affine:] / self.coupling_agent.shared["unit"]
        agent = AgentBatch(self.coupling_agent)
        before, after = (excesses(agent, agent.padded(y)) for y in (self.copies, moved))
        return np.asarray(found & (after <= before.clip(0.0)).all(axis=1))


def excesses(agents: AgentBatch, y: Array) -> Array:
    """By how much each constraint fails as written, which is negative where there is room."""
    return spread(two_sided(agents, agents.at(y)(agents.program.excess)), len(y))


def two_sided(agents: AgentBatch, excess: Array) -> Array:
    each = agents.program.excesses
    is_equality = np.repeat([equal for *_, equal in each], [node.size for _, node, _ in each])
    return np.where(is_equality, np.abs(excess), excess) if is_equality.any() else excess
