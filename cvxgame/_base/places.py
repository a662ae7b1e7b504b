"""Where each agent's entries lie in a vector of the whole game, such as the aggregate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices, Sparse, agent_sum, rows_of, spread


@dataclass(frozen=True, eq=False)
class Places:
    """The positions of each agent's entries in a vector of the whole game.

    `index` has a row for each agent. If it is None, every agent has all entries, in order.
    """

    index: Array | None
    size: int
    count: int

    def of_agents(self, agents: Array) -> Places:
        return Places(None if self.index is None else self.index[agents], self.size, len(agents))

    def of(self, agents: Array, entries: Array) -> Array:
        """The places of chosen agents' entries."""
        return entries if self.index is None else np.asarray(self.index[agents, entries])

    def pick(self, vector: Array, who: Array | slice = slice(None)) -> Array:
        return vector[None] if self.index is None else vector[rows_of(self.index, who)]

    def block(self, matrix: Sparse, rows: Array) -> Array:
        """Each agent's block of a square matrix, in `rows`. A repeated column counts once."""
        if self.index is None:
            return np.asarray(matrix[rows].toarray())
        i, j = np.broadcast_arrays(self.index[:, rows, None], self.index[:, None])
        order = np.argsort(self.index, axis=1, kind="stable")
        is_first = np.empty(order.shape, dtype=bool)
        differs = np.diff(np.take_along_axis(self.index, order, 1), prepend=-1) != 0
        np.put_along_axis(is_first, order, differs, 1)
        found = sp.csr_array(matrix)[i.ravel(), j.ravel()]
        return np.asarray(np.reshape(found, i.shape) * is_first[:, None])

    def total(self, rows: Array) -> Array:
        """The sum over the agents."""
        if self.index is None:
            return agent_sum(rows, self.count)
        return np.bincount(self.index.ravel("F"), spread(rows, self.count).ravel("F"), self.size)

    def total_times(self, matrix: Matrices, vectors: Array) -> Array:
        """The sum of each agent's matrix times its vector."""
        if self.index is None:
            return matrix.summed_times(spread(vectors, self.count), agent_sum(vectors, self.count))
        return self.total(matrix.times(vectors))

    def side_by_side(self, matrix: Matrices) -> Sparse:
        """The matrix that takes all agents' vectors, end to end, to that sum."""
        if self.index is None:
            return matrix.tiled(self.count, down=False, across=True)
        width = matrix.shape[1]
        cols = matrix.pattern.cols + width * np.arange(self.count)[:, None]
        shape = (self.size, width * self.count)
        return _without_zeros(matrix.values, self.index[:, matrix.pattern.rows], cols, shape)

    def columns(self, matrix: Matrices, agents: Array, cols: Array) -> Sparse:
        """The columns `cols` of the matrices of the `agents`, side by side."""
        order, rows, starts = matrix.pattern.transposed.compressed
        lengths = np.diff(starts)[cols]
        ends = np.r_[0, np.cumsum(lengths)]
        at = np.repeat(starts[cols] - ends[:-1], lengths) + np.arange(ends[-1])
        owners = np.repeat(agents, lengths)
        values = matrix.values[0 if matrix.is_shared else owners, order[at]]
        rows = rows[at] if self.index is None else self.index[owners, rows[at]]
        height = matrix.shape[0] if self.index is None else self.size
        found = sp.csc_array((values, rows, ends), (height, len(cols)))
        found.eliminate_zeros()
        return found

    def square_total(self, matrix: Matrices) -> Sparse:
        """The sum of matrices whose rows and columns both have these places."""
        if self.index is None:
            return matrix.total(self.count)
        rows, cols = (self.index[:, side] for side in (matrix.pattern.rows, matrix.pattern.cols))
        return _without_zeros(matrix.values, rows, cols, (self.size, self.size))


def _without_zeros(values: Array, rows: Array, cols: Array, shape: tuple[int, int]) -> Sparse:
    values, rows, cols = (array.T for array in np.broadcast_arrays(values, rows, cols))
    kept = values != 0
    return sp.csr_array((values[kept], (rows[kept], cols[kept])), shape=shape)
