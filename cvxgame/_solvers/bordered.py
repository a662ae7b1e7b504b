"""A sparse system with a block for each agent and a common border, which may be singular.

It is factored with a small shift on the diagonal. Corrections then undo the shift where there is a
solution, and the same factors show the directions in which that solution is free.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._base.arrays import Array, Sparse, largest

# The first is of a typical curvature, and far below that of a Nash agent among a million. The
# second is of a row's pivot, and just above its rounding.
PRIMAL_SHIFT, DUAL_SHIFT = 1e-8, 1e-12
_CORRECTIONS, _SETTLED = 8, 1e-8  # and the relative change that ends them
_SHRINKINGS = 3  # each multiplies what is not free by the shift over its curvature
_MOST_ENTRIES = 8_000_000  # in one dense right-hand side


class Bordered:
    """`owners` has the agent of each unknown, or -1 in the border, which comes last.

    The first `primal` unknowns are the agents' variables. `units` are the sizes of all, and of
    those in the transposed system.
    """

    def __init__(
        self, matrix: Sparse, shift: Array, owners: Array, primal: int, units: tuple[Array, Array]
    ) -> None:
        self._matrix, self._shift, self._units = matrix, shift, units
        shifted = sp.csr_array(matrix + sp.diags_array(shift))
        is_alone = np.zeros(len(shift), dtype=bool)
        own = shifted[:primal, :primal]
        is_alone[:primal] = (np.diff(own.indptr) == 1) & (
            np.bincount(own.indices, None, primal) == 1
        )
        # Variables with a diagonal Hessian go first, then each agent's rest, then the border.
        self._alone, self._rest = np.flatnonzero(is_alone), np.flatnonzero(~is_alone)
        self._pivots, lower = shifted.diagonal()[is_alone], shifted[self._rest]
        self._left, self._right = lower[:, self._alone], shifted[self._alone][:, self._rest]
        reduced = sp.csr_array(lower[:, self._rest] - (self._left / self._pivots) @ self._right)
        owners = owners[self._rest]
        self._inner = inner = int(np.count_nonzero(owners >= 0))
        self._blocks = _Factors(reduced[:inner, :inner])
        self._below, self._beside = reduced[inner:, :inner], reduced[:inner, inner:]
        self._border = _Factors(reduced[inner:, inner:] - self._through_blocks(owners[:inner]))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        matrix, units = self._matrix.T if transposed else self._matrix, self._units[transposed]
        found = self._shifted(rhs, transposed)
        for _ in range(_CORRECTIONS):
            found += (change := self._shifted(rhs - matrix @ found, transposed))
            if largest(change / units) <= _SETTLED * largest(found / units):
                break
        return found

    def free_direction(self, transposed: bool = False) -> Array:
        """A random one of size near `units` if the matrix is singular, and else next to zero."""
        found = np.random.default_rng(0).normal(size=len(self._shift)) * self._units[transposed]
        for _ in range(_SHRINKINGS):
            found = self._shifted(self._shift * found, transposed)
        return found

    def _shifted(self, rhs: Array, transposed: bool) -> Array:
        left, right, below, beside = self._left, self._right, self._below, self._beside
        if transposed:
            left, right, below, beside = right.T, left.T, beside.T, below.T
        first = rhs[self._alone] / self._pivots
        inner, outer = np.split(rhs[self._rest] - left @ first, [self._inner])
        outer = self._border.solve(
            outer - below @ self._blocks.solve(inner, transposed), transposed
        )
        rest = np.r_[self._blocks.solve(inner - beside @ outer, transposed), outer]
        found = np.empty(len(rhs))
        found[self._alone], found[self._rest] = first - right @ rest / self._pivots, rest
        return found

    def _through_blocks(self, owners: Array) -> Sparse:
        """below @ blocks^-1 @ beside. Each solve serves another column for each agent."""
        width, beside = self._beside.shape[1], self._beside.tocoo()
        total = sp.csr_array((width, width))
        if not beside.nnz:
            return total
        places = (owners[beside.row], beside.col)
        met = sp.csr_array((np.ones(beside.nnz), places), (owners.max() + 1, width))
        met.sum_duplicates()
        counts = np.diff(met.indptr)
        met.data = np.arange(met.nnz) - np.repeat(met.indptr[:-1], counts)
        turns, step = met[places], max(_MOST_ENTRIES // len(owners), 1)
        for first in range(0, counts.max(), step):
            now = (turns >= first) & (turns < first + step)
            rhs = np.zeros((len(owners), turns[now].max() + 1 - first), order="F")
            rhs[beside.row[now], turns[now] - first] = beside.data[now]
            solved = self._blocks.solve(rhs, False)
            row, turn = np.nonzero(solved)
            cols = met.indices[met.indptr[owners[row]] + first + turn]
            total += self._below @ sp.csr_array(
                (solved[row, turn], (row, cols)), (len(owners), width)
            )
        return total


class _Factors:
    """Of a matrix that may be empty, with its rows and columns scaled to like size."""

    def __init__(self, matrix: Sparse) -> None:
        self._factors = None
        if matrix.shape[0]:
            self._rows = 1 / np.sqrt(abs(matrix).max(axis=1).toarray())
            self._cols = 1 / np.sqrt(abs(matrix).max(axis=0).toarray())
            scaled = sp.diags_array(self._rows) @ matrix @ sp.diags_array(self._cols)
            self._factors = splu(sp.csc_array(scaled), relax=1, panel_size=1)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        if self._factors is None:
            return rhs
        first, last = (self._cols, self._rows) if transposed else (self._rows, self._cols)
        return np.asarray((self._factors.solve((rhs.T * first).T, "NT"[transposed]).T * last).T)
