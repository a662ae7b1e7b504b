"""The first pass: from a row of numbers for each agent to one sparse set.

It leaves out the variables whose bounds are equal, and the rows in which no variable is left. Its
work on all else is in proportion to what is kept.
"""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Pattern, ranges, spread
from cvxgame._base.sets import Cones, Sets
from cvxgame._base.settings import SETTINGS
from cvxgame._reduce.sparse_set import CONE_HEAD, CONE_TAIL, EQUALITY, INEQUALITY, SparseSet


def has_known_cones(cones: Cones) -> bool:
    """Whether all rows are linear or in second-order cones, which are all that a SparseSet has."""
    return sum(cones.sections) == cones.linear + sum(cones.second_order)


def entries_in_columns(pattern: Pattern, cols: Array) -> tuple[Array, Array]:
    """The pattern's entries in each of these columns: a position in `cols`, and an entry."""
    order, _, starts = pattern.transposed.compressed
    lengths = np.diff(starts)[cols]
    return np.repeat(np.arange(len(cols)), lengths), order[ranges(starts[cols], lengths)]


def at(rows: Array, agents: Array, entries: Array) -> Array:
    """Chosen entries of an array that has a row for each agent, or one row for all."""
    return np.asarray(rows[0][entries] if len(rows) == 1 else rows[agents, entries])


class Flatten:
    """Each agent's variables y become `units * x` with a unit for each agent.

    `agents` and `cols` tell where each entry of x came from. `empty` has the agents whose fixed
    variables break a constraint.
    """

    def __init__(self, sets: Sets, count: int, units: Array) -> None:
        self._sets, self._count, self._units = sets, count, spread(units, count)[:, 0]
        is_free = sets.lower < sets.upper
        self.agents, self.cols = np.divmod(np.flatnonzero(spread(is_free, count)), is_free.shape[1])
        self.fixed = np.where(is_free, 0.0, sets.lower)
        self.fixed = self.fixed if self.fixed.any() else np.zeros((1, is_free.shape[1]))
        self.empty = np.zeros(count, dtype=bool)
        if (sets.lower > sets.upper).any():
            crossed = sets.lower - sets.upper > SETTINGS.violation * (units + np.abs(self.fixed))
            self.empty |= (crossed | np.isinf(self.fixed)).any(axis=1)

    def apply(self) -> SparseSet:
        sets, count, agents, units = self._sets, self._count, self.agents, self._units
        pattern, kinds, height = sets.matrix.pattern, _kinds(sets.cones), sets.matrix.shape[0]
        slack = sets.rhs - sets.matrix.times(self.fixed) if self.fixed.any() else sets.rhs

        variables, entries = entries_in_columns(pattern, self.cols)
        values = at(sets.matrix.values, agents[variables], entries)
        rows = agents[variables] * height + pattern.rows[entries]
        if not (is_used := values != 0).all():
            variables, rows, values = variables[is_used], rows[is_used], values[is_used]
        is_kept = np.zeros((count, height), dtype=bool)
        is_kept.ravel()[rows] = True
        self._check_constant_rows(slack, is_kept, kinds)
        is_kept &= np.isfinite(slack)
        if not sets.cones.is_polyhedral:
            is_kept |= (kinds == CONE_HEAD) | ((kinds == CONE_TAIL) & (slack != 0))
        self.row_agents, self.rows = np.divmod(np.flatnonzero(is_kept), max(height, 1))

        is_used = is_kept.ravel()[rows]
        numbers = np.cumsum(is_kept.ravel(), dtype=np.int32)[rows[is_used]] - 1
        starts = np.r_[0, np.cumsum(np.bincount(variables[is_used], minlength=len(agents)))]
        parts = (values[is_used], numbers, starts.astype(np.int32))
        return SparseSet(
            at(sets.lower, agents, self.cols) / units[agents],
            at(sets.upper, agents, self.cols) / units[agents],
            sp.csc_array(parts, (len(self.rows), len(agents))).tocsr(),
            at(slack, self.row_agents, self.rows) / units[self.row_agents],
            kinds[self.rows],
            agents,
            self.row_agents,
            count,
        )

    def invert(self, x: Array) -> Array:
        """A row y for each agent."""
        y = np.array(spread(self.fixed, self._count), order="F")
        y[self.agents, self.cols] = x * self._units[self.agents]
        return y

    def invert_multipliers(self, z: Array) -> Array:
        """A row for each agent, with zero for the rows that were left out."""
        found = np.zeros((self._count, self._sets.matrix.shape[0]))
        found[self.row_agents, self.rows] = z
        return found

    def forget_rows(self) -> None:
        """Free all that `invert` does not need."""
        del self._sets, self.row_agents, self.rows

    def _check_constant_rows(self, slack: Array, has_variables: Array, kinds: Array) -> None:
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
