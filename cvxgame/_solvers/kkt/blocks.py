"""The block back end: each agent's block of K is factored alone, in compiled code.

The symbols K, U, V, x and v are those of `system.py`.
"""

import sys
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import WORST, Array, Sparse, largest
from cvxgame._base.entries import Entries

_COMPILED = "cvxgame._solvers.kkt.blocks_compiled"
# Rows of K from which the blocks repay loading Numba, and from which they win once it is loaded.
_WORTH_LOADING, _WORTH_USING = 25_000, 2_000


Shifts: TypeAlias = tuple[float, float]  # of the variables' pivots, and of the constraints'


@dataclass(frozen=True, eq=False)
class Substituted:
    """What eliminated agents report once they have their part x of the solution."""

    pushed: Array  # V x
    error: float = field(metadata=WORST)  # the largest residual in their own rows


def pivot_shifts(signs: Array, shifts: Shifts) -> Array:
    return np.where(signs > 0, shifts[0], -shifts[1])


def are_blocks_faster(rows: int) -> bool:
    """Whether a system with so many rows in K is large enough for this back end."""
    return rows >= (_WORTH_USING if _COMPILED in sys.modules else _WORTH_LOADING)


class Blocks:
    """Some agents' part of a KKT system. Agents may differ in size and pattern.

    `owners` has the agent of each row of K, and `signs` the sign of that row's pivot. `matrix` has
    the places of K's entries.
    """

    def __init__(self, owners: Array, signs: Array, matrix: Entries) -> None:
        from cvxgame._solvers.kkt import blocks_compiled, packs, vectors

        self._loops, self._owners = blocks_compiled, owners
        self._packs = found = packs.packed(matrix, owners)
        self._rows, size = found.rows, len(found.rows)
        self._signs = signs[found.rows[:, 0]]
        # Of each row of K, its place among the packs' rows and lanes. Of repeats, the first counts.
        self._place = np.empty(len(owners), dtype=np.int32)
        self._place[found.rows.ravel()[::-1]] = np.arange(found.rows.size)[::-1]
        self._sides = [_compressed(side, size) for side in (found.pattern, found.pattern.T)]
        self._by_rows = [_ByRows(self._place, found.rows.size) for _ in range(2)]
        starts, cols = self._loops.pattern_of_factors(*(side[:2] for side in self._sides))
        lower = sp.csr_array((np.zeros(len(cols)), cols, starts), (size, size))
        lower.sort_indices()
        values, inverse = (np.empty((count, vectors.LANES)) for count in (len(cols), size))
        self._factors = (*_parts(lower)[:2], values, values, inverse)

    def set_matrix(self, values: Array, is_symmetric: bool) -> None:
        """The values of K's entries, without the diagonal that `factor` adds."""
        sides = [(*side[:2], values.take(side[2])) for side in self._sides[: 2 - is_symmetric]]
        self._matrix, self._transposed, self._is_symmetric = sides[0], sides[-1], is_symmetric
        starts, cols, lower, upper, inverse = self._factors
        upper = lower if is_symmetric else np.empty(lower.shape) if upper is lower else upper
        self._factors = starts, cols, lower, upper, inverse

    def set_border(self, inputs: Entries, outputs: Entries, width: int) -> None:
        """U and V, for a vector v of `width` entries. A new pattern must have another size."""
        self._inputs = self._by_rows[0](inputs, width)
        self._outputs = self._by_rows[1](outputs.T, width)
        self._outputs_transposed = self._outputs.T

    def schur_pattern(self) -> Sparse:
        """A matrix with an entry wherever the transpose of V inv(K) U can have one.

        Call it before `factor`, and again whenever the pattern of U or V has changed.
        """
        self._ports = self._touched(self._outputs)
        return sp.csr_array(self._touched(self._inputs).T @ self._ports)

    def factor(self, diagonal: Array, shifts: Shifts, pattern: Sparse) -> Array:
        """Factor K. Returns the transpose of V inv(K) U, as the values of the given pattern."""
        least, values = pivot_shifts(self._signs, shifts), np.zeros(pattern.nnz)
        self._diagonal, first_rows = diagonal.take(self._rows), self._packs.first_rows
        self._diagonal += least[:, None]
        sides = (self._matrix, self._transposed, self._is_symmetric)
        self._loops.factor(*sides, self._diagonal, least, first_rows, self._factors)
        self._loops.add_schur_complement(
            self._factors, self._packs.agents, first_rows, _parts(self._inputs),
            _parts(self._outputs), _parts(self._ports)[:2], _parts(pattern)[:2], values,
        )  # fmt: skip
        return values

    def begin(self, rhs: Array) -> None:
        """Begin a solve with the right-hand side r, from x = 0."""
        self._residual = rhs.take(self._rows)
        self._solution: Array | None = None

    def condense(self) -> Array:
        if not self._outputs.nnz:
            return np.zeros(self._outputs.shape[1])
        return np.asarray(self._outputs_transposed @ self._solved().ravel())

    def substitute(self, change: Array, measures: bool) -> Substituted:
        """Unless it `measures` the residual, this must be the solve's last call."""
        self._residual -= (self._inputs @ change).reshape(self._rows.shape)
        step = self._solved()
        self._solution = step if self._solution is None else self._solution + step
        if not measures:
            return Substituted(np.zeros(len(change)), 0.0)
        self._loops.subtract_times(self._matrix, self._diagonal, step, self._residual)
        pushed = self._outputs_transposed @ self._solution.ravel()
        return Substituted(pushed, largest(self._residual))

    @property
    def solution(self) -> Array:
        assert self._solution is not None
        return self._solution.take(self._place)

    def _solved(self) -> Array:
        found = np.empty(self._rows.shape)
        self._loops.solve(self._factors, self._residual, self._packs.first_rows, found)
        return found

    def _touched(self, side: Sparse) -> Sparse:
        """For each agent, the entries of v that its rows of U or its columns of V touch."""
        rows, cols, _ = Entries.of(side)
        owners = self._owners.take(self._rows.take(rows)).astype(np.int32)
        shape = (int(self._owners.max()) + 1, side.shape[1])
        return Entries(owners, cols, np.ones(len(cols), dtype=bool)).by_rows(shape)


class _ByRows:
    """Compresses entries by their rows' places. The sorting is kept while their number stays."""

    def __init__(self, place: Array, height: int) -> None:
        self._place, self._height = place, height
        self._parts = _compressed(Entries.none(), height)

    def __call__(self, entries: Entries, width: int) -> Sparse:
        if len(entries.rows) != len(self._parts[1]):
            positions = np.arange(len(entries.rows))
            placed = Entries(self._place.take(entries.rows), entries.cols, positions)
            self._parts = _compressed(placed, self._height)
        starts, cols, positions = self._parts
        values = entries.values.take(positions.astype(np.intp, copy=False))
        return sp.csr_array(
            (values, cols.view(np.int32), starts.view(np.int32)), (self._height, width)
        )


def _compressed(entries: Entries, height: int) -> tuple[Array, Array, Array]:
    """The starts of the rows, and the columns and values row by row. Nothing is added up."""
    every = np.arange(len(entries.rows) + 1, dtype=np.int32)
    # Transposing a matrix with one entry in each column is a counting sort.
    parts = (np.ones(len(every) - 1, dtype=bool), entries.rows.astype(np.int32), every)
    order = sp.csc_array(parts, (height, len(every) - 1)).tocsr()
    cols, values = (part.take(order.indices, axis=0) for part in (entries.cols, entries.values))
    return _indices(order.indptr), _indices(cols), values


def _indices(values: Array) -> Array:
    """Unsigned, so that Numba need not test for negative ones."""
    return values.view(np.uint32) if values.dtype == np.int32 else values.astype(np.uint32)


def _parts(matrix: Sparse) -> tuple[Array, Array, Array]:
    return _indices(matrix.indptr), _indices(matrix.indices), matrix.data
