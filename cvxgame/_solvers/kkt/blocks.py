"""The block back end: each agent's block of K is factored alone, in compiled code.

The symbols K, U, V, x and v are those of `system.py`.
"""

import sys
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import WORST, Array, Sparse, largest
from cvxgame._base.entries import Entries

_COMPILED = "cvxgame._solvers.kkt.blocks_compiled"
# Rows of K from which the blocks repay loading Numba, and from which they win once it is loaded.
_WORTH_LOADING, _WORTH_USING = 25_000, 2_000
_FEW_PORTS = 64  # an agent with so few is always cheap to eliminate
_WORK_OF_ROW = 600  # what a row of K costs in an iteration, in units of which a dense block has w^3
_NONE = np.zeros(0)


Shifts: TypeAlias = tuple[float, float]  # of the variables' pivots, and of the constraints'


@dataclass(frozen=True, eq=False)
class Substituted:
    """What eliminated agents report once they have their part x of the solution."""

    pushed: Array  # V times the change of x
    error: float = field(metadata=WORST)  # the largest residual in their own rows


def pivot_shifts(signs: Array, shifts: Shifts) -> Array:
    return np.where(signs > 0, shifts[0], -shifts[1])


def are_blocks_faster(rows: int) -> bool:
    """Whether a system with so many rows in K is large enough for this back end."""
    return rows >= (_WORTH_USING if _COMPILED in sys.modules else _WORTH_LOADING)


def is_narrow(ports: int, rows: int) -> bool:
    """Whether agents with so many rows in all, who each meet at most so many ports, suit blocks.

    Eliminating an agent that meets w ports leaves a dense block of w by w to factor. If a few long
    agents would make that the larger part of the work, a sparse factorization orders them better.
    """
    return ports <= _FEW_PORTS or int(ports) ** 3 <= _WORK_OF_ROW * rows


class Blocks:
    """Some agents' part of a KKT system. Agents may differ in size and pattern.

    `owners` has the agent of each row of K, and `signs` the sign of that row's pivot. `matrix` has
    the places of K's entries.
    """

    def __init__(self, owners: Array, signs: Array, matrix: Entries) -> None:
        from cvxgame._solvers.kkt import blocks_compiled, packs, vectors

        self._loops, self._aligned = blocks_compiled, vectors.aligned
        found, lanes = packs.packed(matrix, owners), vectors.LANES
        self._order, size = (found.rows, found.first_rows), len(found.rows)
        self._signs = signs[found.rows[:, 0]]
        rows, cols, _ = pattern = found.pattern
        triangles = pattern.where(rows >= cols), pattern.T.where(rows < cols)
        self._sides = [_compressed(side, size) for side in triangles]
        self._inputs, self._outputs = (_BySeat(found.seats, found.positions, lanes) for _ in "UV")
        starts, cols = self._loops.pattern_of_factors(*(side[:2] for side in self._sides))
        lower = sp.csr_array((np.zeros(len(cols)), cols, starts), (size, size))
        lower.sort_indices()
        values = self._aligned(len(cols))
        self._factors = (*_places(lower), values, values, self._aligned(size))

    def set_matrix(self, values: Array, is_symmetric: bool) -> None:
        """The values of K's entries, without the diagonal that `factor` adds."""
        sides = [(*side[:2], values.take(side[2])) for side in self._sides[: 2 - is_symmetric]]
        self._matrix, self._transposed, self._is_symmetric = sides[0], sides[-1], is_symmetric
        starts, cols, lower, upper, inverse = self._factors
        upper = lower if is_symmetric else self._aligned(len(cols)) if upper is lower else upper
        self._factors = starts, cols, lower, upper, inverse

    def set_border(self, inputs: Entries, outputs: Entries, width: int) -> None:
        """U and V, for a vector v of `width` entries. A new pattern must have another size."""
        self._inputs.read(inputs)
        self._outputs.read(outputs.T)
        self._width = width

    def schur_pattern(self) -> Sparse:
        """A matrix with an entry wherever the transpose of V inv(K) U can have one.

        Call it before `factor`, and again whenever the pattern of U or V has changed.
        """
        self._ports = self._outputs.ports(self._width)
        return sp.csr_array(self._inputs.ports(self._width).T @ self._ports)

    def factor(self, diagonal: Array, shifts: Shifts, pattern: Sparse) -> Array:
        """Factor K. Returns the transpose of V inv(K) U, as the values of the given pattern."""
        self._diagonal = diagonal, pivot_shifts(self._signs, shifts)
        values = np.zeros(pattern.nnz)
        sides = (self._matrix, self._transposed, self._is_symmetric)
        self._loops.factor(*sides, *self._diagonal, *self._order, self._factors)
        self._loops.add_schur_complement(
            self._factors, self._order[1], self._inputs.parts, self._outputs.parts,
            _places(self._ports), _places(pattern), values,
        )  # fmt: skip
        return values

    def begin(self, rhs: Array, transposed: bool = False) -> None:
        """Begin a solve with the right-hand side r, from x = 0. The residual may overwrite `rhs`.

        If `transposed`, the solve is with the transpose of the whole system.
        """
        self._residual, self.solution, self._way = rhs, _NONE, -1 if transposed else 1

    def condense(self) -> Array:
        pushed = np.zeros(self._width)
        if self._width:
            self._solve(_NONE, _NONE, pushed, False)
        return pushed

    def substitute(self, change: Array, measures: bool) -> Substituted:
        """Unless it `measures` the residual, this must be the solve's last call."""
        step, pushed = np.empty(len(self._residual)), np.zeros(self._width)
        self._solve(change, step, pushed if measures else _NONE, measures)
        self.solution = self.solution + step if self.solution.size else step
        return Substituted(pushed, largest(self._residual) if measures else 0.0)

    def _solve(self, v: Array, x: Array, pushed: Array, measures: bool) -> None:
        starts, cols, lower, upper, inverse = self._factors
        factors = (starts, cols, *(lower, upper)[:: self._way], inverse)
        triangles = (self._matrix, self._transposed)[:: self._way]
        border = (self._inputs.parts, self._outputs.parts)[:: self._way]
        given: tuple[Any, ...] = (factors, *triangles, *self._diagonal, *self._order, *border)
        given += (self._residual, v, x, pushed, measures)
        self._loops.solve(*given)


class _BySeat:
    """The entries of U, or of the transpose of V, in the form that the loops take as `parts`."""

    def __init__(self, seats: Array, positions: Array, lanes: int) -> None:
        self._seats, self._positions = seats, positions
        self._height = -(-(int(seats.max()) + 1) // lanes) * lanes
        self._sort(Entries.none())

    def read(self, entries: Entries) -> None:
        """The sorting is kept for as long as the number of entries stays the same."""
        if len(entries.rows) != len(self._sources):
            self._sort(entries)
        self.parts = (*self._places, entries.values.take(self._sources))

    def ports(self, width: int) -> Sparse:
        """A matrix with a row for each seat, and an entry for each port that it touches."""
        starts, _, cols = (part.astype(np.int32) for part in self._places)
        found = sp.csr_array((np.ones(len(cols), bool), cols, starts), (self._height, width))
        found.sum_duplicates()
        return found

    def _sort(self, entries: Entries) -> None:
        every = np.arange(len(entries.rows), dtype=np.int32)
        seated = Entries(self._seats.take(entries.rows), entries.cols, every)
        starts, cols, self._sources = _compressed(seated, self._height)
        self._places = starts, self._positions.take(entries.rows.take(self._sources)), cols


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


def _places(matrix: Sparse) -> tuple[Array, Array]:
    return _indices(matrix.indptr), _indices(matrix.indices)
