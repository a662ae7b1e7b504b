"""The first pass: from a row of numbers for each agent to one sparse set.

It leaves out the variables whose bounds are equal, and the rows in which no variable is left. Its
work on all else is in proportion to what is kept.
"""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, at, places_of, spread
from cvxgame._base.sets import Cones, Sets
from cvxgame._base.settings import SETTINGS
from cvxgame._reduce.sparse_set import CONE_HEAD, CONE_TAIL, EQUALITY, INEQUALITY, SparseSet


def has_known_cones(cones: Cones) -> bool:
    """Whether all rows are linear or in second-order cones, which are all that a SparseSet has."""
    return sum(cones.sections) == cones.linear + sum(cones.second_order)


class Flatten:
    """Converts the agents' sets to one `SparseSet`.

    Each agent's variables y become `units * x`, with one unit for each agent.

    `agents` and `cols` tell where each entry of x came from. `empty` has the agents whose fixed
    variables break a constraint.
    """

    def __init__(self, sets: Sets, count: int, units: Array) -> None:
        self._sets, self._count, self._units = sets, count, spread(units, count)[:, 0]
        is_free = sets.lower < sets.upper
        self.agents, self.cols = places_of(spread(is_free, count))
        is_elsewhere = ~is_free & (sets.lower != 0)
        self.fixed = np.zeros((1, is_free.shape[1]))
        if is_elsewhere.any():
            self.fixed = np.where(is_elsewhere, sets.lower, 0.0)
        self.empty = np.zeros(count, dtype=bool)
        if (sets.lower > sets.upper).any():
            crossed = sets.lower - sets.upper > SETTINGS.violation * (units + np.abs(self.fixed))
            self.empty |= (crossed | np.isinf(self.fixed)).any(axis=1)

    def apply(self) -> SparseSet:
        sets, count, agents, units = self._sets, self._count, self.agents, self._units
        pattern, kinds, height = sets.matrix.pattern, _kinds(sets.cones), sets.matrix.shape[0]
        slack = sets.rhs - sets.matrix.times(self.fixed) if self.fixed.any() else sets.rhs

        # The kept columns, with each entry's row among those of all agents.
        columns = pattern.by_columns[self.cols]
        owners = np.repeat(agents, np.diff(columns.indptr))
        values, rows = (
            at(sets.matrix.values, owners, columns.data),
            owners * height + columns.indices,
        )
        matrix = sp.csc_array((values, rows, columns.indptr), (count * height, len(agents)))
        if not sets.matrix.values.all():
            matrix.eliminate_zeros()
        matrix = matrix.tocsr()
        is_kept = (np.diff(matrix.indptr) > 0).reshape(count, height)
        self._check_constant_rows(slack, is_kept, kinds)
        is_kept &= np.isfinite(slack)
        if not sets.cones.is_polyhedral:
            is_kept |= (kinds == CONE_HEAD) | ((kinds == CONE_TAIL) & (slack != 0))
        self.row_agents, self.rows = places_of(is_kept)
        if not is_kept.all():
            matrix = matrix[np.flatnonzero(is_kept)]
        parts = matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        of_variables = units.take(agents)
        return SparseSet(
            at(sets.lower, agents, self.cols) / of_variables,
            at(sets.upper, agents, self.cols) / of_variables,
            sp.csr_array(parts, matrix.shape),
            at(slack, self.row_agents, self.rows) / units.take(self.row_agents),
            kinds.take(self.rows),
            agents,
            self.row_agents,
            count,
        )

    def invert(self, x: Array) -> Array:
        """A row y for each agent."""
        y = np.array(spread(self.fixed, self._count), order="F")
        y.T.put(self.cols * self._count + self.agents, x * self._units.take(self.agents))
        return y

    def invert_multipliers(self, z: Array) -> Array:
        """A row for each agent, with zero for the rows that were left out."""
        found = np.zeros((self._count, self._sets.matrix.shape[0]), order="F")
        found.T.put(self.rows * self._count + self.row_agents, z)
        return found

    def forget_rows(self) -> None:
        """Free all that `invert` does not need."""
        del self._sets, self.row_agents, self.rows

    def _check_constant_rows(self, slack: Array, has_variables: Array, kinds: Array) -> None:
        if has_variables.all() and np.isfinite(slack.sum()):
            return
        excess = np.where(kinds == EQUALITY, np.abs(slack), -slack * (kinds == INEQUALITY))
        if (is_broken := (excess > 0) & (~has_variables | np.isinf(slack))).any():
            magnitudes = self._sets.matrix.magnitudes
            sizes = magnitudes.times(np.abs(self.fixed) + self._units[:, None])
            self.empty |= (is_broken & (excess > SETTINGS.violation * sizes)).any(axis=1)


def _kinds(cones: Cones) -> Array:
    sizes = np.array(cones.second_order, dtype=int)
    kinds = np.repeat([EQUALITY, INEQUALITY, CONE_TAIL], [cones.zero, cones.nonneg, sizes.sum()])
    kinds[cones.linear + np.cumsum(sizes) - sizes] = CONE_HEAD
    return kinds.astype(np.int8)
