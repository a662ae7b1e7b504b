"""The feasible sets of many agents as one sparse set. Agents may differ in size and pattern."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse

# The kinds of rows. A second-order cone is a head followed by its tail rows: head >= |tail|.
EQUALITY, INEQUALITY, CONE_HEAD, CONE_TAIL = range(4)


@dataclass(frozen=True, eq=False)
class SparseSet:
    """The x with `lower <= x <= upper` and `rhs - matrix @ x` in the cones that `kinds` name.

    `owners` has the agent of each variable, and `row_owners` that of each row. Both are sorted.
    """

    lower: Array
    upper: Array
    matrix: Sparse
    rhs: Array
    kinds: Array
    owners: Array
    row_owners: Array
    count: int  # of agents

    @staticmethod
    def joined(parts: Sequence[SparseSet]) -> SparseSet:
        """The product of the sets, with their agents numbered through."""
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(part.count for part in parts)])
        pairs = list(zip(parts, firsts, strict=False))
        return SparseSet(
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
            block_diagonal([part.matrix for part in parts]),
            np.concatenate([part.rhs for part in parts]),
            np.concatenate([part.kinds for part in parts]),
            np.concatenate([part.owners + first for part, first in pairs]),
            np.concatenate([part.row_owners + first for part, first in pairs]),
            int(firsts[-1]),
        )

    @property
    def size(self) -> int:
        """The number of variables and rows together, which is the size of the KKT matrix."""
        return len(self.lower) + len(self.rhs)

    def with_rows(self, rows: Array) -> SparseSet:
        """Only these rows are kept. They must be sorted."""
        if len(rows) == len(self.rhs):
            return self
        kept = (self.matrix[rows], self.rhs[rows], self.kinds[rows], self.owners)
        return SparseSet(self.lower, self.upper, *kept, self.row_owners[rows], self.count)


def block_diagonal(parts: Sequence[Sparse]) -> Sparse:
    """The block diagonal of CSR matrices. SciPy's own function takes ten times as long."""
    cols, entries = np.cumsum([(0, 0), *((m.shape[1], m.nnz) for m in parts)], axis=0).T.tolist()
    data = np.concatenate([part.data for part in parts])
    indices = np.concatenate([part.indices + k for part, k in zip(parts, cols, strict=False)])
    ends = [part.indptr[1:] + k for part, k in zip(parts, entries, strict=False)]
    starts = np.concatenate([np.zeros(1, np.int32), *ends])
    return sp.csr_array((data, indices, starts), (len(starts) - 1, cols[-1]))


def with_values(matrix: Sparse, values: Array) -> Sparse:
    """A matrix with the same compressed rows."""
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def largest_by(owners: Array, values: Array, count: int) -> Array:
    """For each owner, the largest of its values and zero."""
    found = np.zeros(count)
    np.maximum.at(found, owners, values)
    return found
