"""Select the variables in which each agent's optimality is checked.

A variable whose bounds are equal cannot move, so any gradient suits it. Over a long horizon most
are such, and they are left out once the declared costs and constraints have been evaluated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Pattern, at, places_of, spread
from cvxgame._base.sets import Sets
from cvxgame._certify.guesses import FEW_ROWS
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.graph import Node
from cvxgame._reduce.selection import KeptPoint, Selector

_MOST_FREE = 0.25  # of a batch's variables: picking out more costs what it saves


@dataclass(frozen=True, eq=False)
class Columns:
    """The columns of y that are checked for each agent.

    `index` has a row for each agent, padded with a fixed variable. If it is None, all variables are
    checked.
    """

    index: Array | None = None
    is_free: Array | None = None  # of each entry of the index

    @staticmethod
    def of(sets: Sets, count: int, own: int) -> Columns:
        """The rows become dense, so a set with many rows keeps all its variables."""
        height, width = sets.matrix.shape
        if own < width or height > FEW_ROWS or not sets.cones.is_polyhedral:
            return Columns()
        is_free = spread(~(sets.lower == sets.upper), count)
        if np.count_nonzero(is_free) > _MOST_FREE * is_free.size:
            return Columns()
        agents, cols = places_of(is_free)
        counts = np.bincount(agents, minlength=count)
        if counts.max() == width:
            return Columns()
        index = np.empty((count, max(counts.max(), 1)), np.intp, order="F")
        ranks = np.arange(len(agents)) - (np.cumsum(counts) - counts)[agents]
        index[:] = np.bincount(agents[cols == ranks], minlength=count)[:, None]  # the first fixed
        index[agents, ranks] = cols
        return Columns(index, np.arange(index.shape[1]) < counts[:, None])

    def pick(self, rows: Array) -> Array:
        """Select the checked columns of an array. An array with a single column is unchanged."""
        if self.index is None or rows.shape[-1] == 1:
            return rows
        return at(rows, np.arange(len(self.index)), self.index.T).T

    def widened(self, rows: Array, width: int) -> Array:
        """Expand rows to all variables. Those that were left out get their row's largest entry."""
        if self.index is None:
            return rows
        found = np.repeat(rows.max(axis=1, keepdims=True), width, axis=1)
        np.put_along_axis(found, self.index, rows, axis=1)
        return found

    def evaluator(
        self, agents: AgentBatch, node: Node, y: Array
    ) -> Callable[[Array, Array], Array]:
        """The node in these columns, as a function of their variables and of the aggregate.

        The node has an entry for each variable. Fixed ones stay at y, and their entries are zero.
        """
        index, is_free = self.index, self.is_free
        if index is None or is_free is None:
            return lambda point, s: agents.at(point, s)(node)
        owners, cols = places_of(is_free)[0], index[is_free]
        formula = Selector(agents, owners, cols, y).formula(node, owners, cols)

        def evaluated(point: Array, s: Array) -> Array:
            found = np.zeros(index.shape, order="F")
            found[is_free] = formula(KeptPoint(point[is_free], s))
            return found

        return evaluated

    def sets(self, sets: Sets, y: Array) -> Sets:
        """The sets in the checked variables, with all others fixed at y."""
        if self.index is None:
            return sets
        rows, shape = sets.matrix.dense(), (sets.matrix.shape[0], self.index.shape[1])
        values = [np.zeros((len(self.index), 0)), *(self.pick(rows[:, k]) for k in range(shape[0]))]
        places = np.indices(shape).reshape(2, -1)
        matrix = Matrices(Pattern(places[0], places[1], shape), np.hstack(values))
        rhs = sets.rhs - sets.matrix.times(y) + matrix.times(self.pick(y))
        return Sets(self.pick(sets.lower), self.pick(sets.upper), matrix, rhs, sets.cones)
