"""Evaluate agents' marginal costs on selected arcs, and those arcs' terms in the shared sums."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, at, entries_in_columns, finite
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.graph import Scope
from cvxgame._reduce.selection import Formula, KeptPoint, Selector


def sums(places: Array, values: Array, size: int) -> Array:
    """Sum the values by place, as floats. `np.bincount` gives integers if there are no values."""
    return np.bincount(places, values, size).astype(float, copy=False)


class Terms(NamedTuple):
    """The nonzero entries of a sparse matrix that has a row for each selected arc."""

    arcs: Array
    places: Array
    values: Array

    def totals(self, flows: Array, size: int) -> Array:
        return sums(self.places, self.values * flows[self.arcs], size)

    def charges(self, prices: Array, count: int) -> Array:
        return sums(self.arcs, self.values * prices[self.places], count)


class ArcCosts:
    """Evaluates marginal costs and their derivatives on selected arcs only.

    Arc k is the variable `cols[k]` of the agent `owners[k]`. Flows are measured from the `lower`
    bounds.
    """

    def __init__(
        self, agents: AgentBatch, lower: Array, is_strategic: bool, owners: Array, cols: Array
    ) -> None:
        self.owners, self._cols, self._program = owners, cols, agents.program
        self._selector = Selector(agents, owners, cols, lower)
        self._lower = at(lower, owners, cols) if lower.any() else 0.0
        self._marginal = agents.program.marginal(is_strategic)
        self._value = self._selector.formula(self._marginal.value, owners, cols)

    def point(self, flows: Array, s: Array, known: dict[int, Scope] | None = None) -> KeptPoint:
        """`known` has what the routers of one group share at s."""
        return KeptPoint(self._lower + flows, s, known)

    def costs(self, point: KeptPoint) -> Array:
        return self._value(point)

    def curvatures(self, point: KeptPoint) -> Array:
        arcs, _, formula = self._in_own
        return sums(arcs, finite(formula(point)).clip(0.0), len(self.owners))

    def observes(self, point: KeptPoint) -> Terms:
        """The derivatives of the marginal costs in the aggregate. Infinite ones count as 0."""
        arcs, places, formula = self._in_aggregate
        return Terms(arcs, places, finite(formula(point)))

    @cached_property
    def adds(self) -> Terms:
        """To the aggregate, and then to the coupling's rows."""
        arcs, places, formula = self._entries(self._program.contribution_matrix)
        return Terms(arcs, places, formula(KeptPoint(np.zeros(0), np.zeros(0))))

    @cached_property
    def _in_own(self) -> tuple[Array, Array, Formula]:
        return self._entries(self._marginal.in_own)

    @cached_property
    def _in_aggregate(self) -> tuple[Array, Array, Formula]:
        return self._entries(self._marginal.in_aggregate.T)

    def _entries(self, matrix: Matrix) -> tuple[Array, Array, Formula]:
        """The entries on the selected arcs of a matrix that has a column for each arc."""
        pattern = matrix.pattern
        if np.array_equal(pattern.cols, np.arange(pattern.shape[1])):  # one entry for each arc
            arcs, owners, entries = np.arange(len(self._cols)), self.owners, self._cols
        else:
            arcs, entries = entries_in_columns(pattern, self._cols)
            owners = self.owners[arcs]
        return arcs, pattern.rows[entries], self._selector.formula(matrix.values, owners, entries)
