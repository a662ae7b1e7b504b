"""The block back end: each agent's block of K is factored alone, in compiled code.

The symbols K, U, V, x and v are those of `system.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import WORST, Array, Sparse, largest
from cvxgame._base.entries import Entries
from cvxgame._solvers.kkt import block_loops
from cvxgame._solvers.kkt.block_loops import Factors, Packed, Ports, Solve, Triangle
from cvxgame._solvers.kkt.packs import Groups, Packs, packed
from cvxgame._solvers.kkt.schur_loops import (
    PANEL,
    VECTORS,
    PackWorkspace,
    Sum,
    add_schur_complement,
)
from cvxgame._solvers.native.lanes import as_indices, new_vectors

# Rows of K from which the blocks repay compiling their loops, and from which they win after that.
_WORTH_COMPILING, _WORTH_USING = 25_000, 2_000
_FEW_PORTS = 64  # an agent with so few is always cheap to eliminate
_WORK_OF_ROW = 600  # what a row of K costs in an iteration, in units of which a dense block has w^3
_NONE, _NO_VECTORS = np.zeros(0), new_vectors(0)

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
    return rows >= _WORTH_COMPILING or (rows >= _WORTH_USING and block_loops.factor.is_compiled)


def is_narrow(ports: int, rows: int) -> bool:
    """Whether agents with so many rows in all, who each meet at most so many ports, suit blocks.

    Eliminating an agent that meets w ports leaves a dense block of w by w to factor. If a few long
    agents would make that the larger part of the work, a sparse factorization orders them better.
    """
    return ports <= _FEW_PORTS or int(ports) ** 3 <= _WORK_OF_ROW * rows


class Blocks:
    """Some agents' part of a KKT system. Agents may differ in size and pattern.

    Parameters
    ----------
    owners, signs
        For each row of K, its agent and the sign of its pivot.
    matrix, mirrored
        The places of K's entries. Each mirrored one stands for its transpose too.
    labels
        Whole numbers for the rows, which must agree for agents to share a pack.
    """

    def __init__(
        self,
        owners: Array,
        signs: Array,
        matrix: Entries,
        mirrored: Entries | None = None,
        labels: Array | None = None,
    ) -> None:
        entries = matrix if mirrored is None else Entries.joined([matrix, mirrored])
        self.packs = packs = packed(entries, owners, signs > 0 if labels is None else labels)
        self._nodes = packs.nodes.take(packs.rows[:, 0])
        self._signs, size = signs[packs.rows[:, 0]], len(packs.rows)
        sizes = np.diff(packs.first_rows)
        self.longest = int(sizes.max())  # the most nodes in a pack
        self._room = [new_vectors(self.longest) for _ in range(2)]

        rows, cols, sources = packs.pattern
        firsts = np.repeat(packs.first_rows[:-1], sizes)[rows]
        is_lower, is_mirrored = rows - firsts >= cols, sources[:, 0] >= len(matrix.rows)
        folded = Entries(np.maximum(rows, cols + firsts), np.minimum(rows - firsts, cols), sources)
        self._sides = folded, is_lower | is_mirrored, (rows - firsts <= cols) | is_mirrored
        self._triangles: list[Triangle] = []

        lower = new_vectors(len(packs.factor_nodes))
        self._factors = Factors(
            *self._places(packs.factor_starts), packs.factor_nodes, lower, lower, new_vectors(size)
        )
        self.diagonal, self._residual, self.solved = (new_vectors(size) for _ in range(3))
        self._inputs, self._outputs = (_BySeat(packs) for _ in "UV")
        self._width, self._shifts = 0, ((np.nan, np.nan), _NONE)  # and those of all pivots

    def set_matrix(self, values: Array, is_symmetric: bool) -> None:
        """The values of K's entries and then of the mirrored ones, without `diagonal`."""
        if len(self._triangles) < 2 - is_symmetric:
            folded, *kept = self._sides
            self._triangles = [self._by_rows(folded, each) for each in kept[: 2 - is_symmetric]]
        if not is_symmetric and self._factors.upper is self._factors.lower:
            self._factors = self._factors._replace(upper=new_vectors(len(self._factors.lower)))
        sides = [side._replace(values=values.take(side.values)) for side in self._triangles]
        self.matrix, self._transposed = sides[0], sides[-1]

    def set_diagonal(self, diagonal: Array) -> None:
        diagonal.take(self.packs.rows, out=self.diagonal, mode="clip")

    def set_border(self, inputs: Entries, outputs: Entries, width: int) -> None:
        """U and V, for a vector v of `width` entries. A new pattern must have another size."""
        self._inputs.read(inputs, width)
        self._outputs.read(outputs.T, width)
        self._width = width

    def schur_pattern(self) -> Sparse:
        """A matrix with an entry wherever the transpose of V inv(K) U can have one."""
        return sp.csr_array(self._inputs.met(self._width).T @ self._outputs.met(self._width))

    def factor(self, shifts: Shifts, pattern: Sparse) -> Array:
        """Factor K. Returns the transpose of V inv(K) U, as the values of the given pattern."""
        packs, factors, longest = self.packs, self._factors, self.longest
        if shifts != self._shifts[0]:
            self._shifts = shifts, pivot_shifts(self._signs, shifts)
        self.packed = Packed(
            packs.first_rows, packs.counts, self._shifts[1],
            self.diagonal, self.matrix, self._transposed, factors, self._inputs.ports,
            self._outputs.ports,
        )  # fmt: skip
        is_symmetric = factors.lower is factors.upper
        block_loops.factor(self.packed, is_symmetric, new_vectors(longest), new_vectors(longest))
        values = np.zeros(pattern.nnz + PANEL)
        if pattern.nnz:
            most_links = int(np.diff(factors.starts[packs.first_rows]).max())
            of_nodes, of_ports = np.zeros((2, longest), np.int32), np.zeros((2, PANEL), np.int32)
            lists = (
                of_nodes[0],
                of_nodes[1],
                np.zeros(most_links, np.int32),
                of_ports[0],
                of_ports[1],
            )
            room = PackWorkspace(*lists, new_vectors(longest * VECTORS), new_vectors(VECTORS))
            total = Sum(as_indices(pattern.indptr), as_indices(pattern.indices), values)
            add_schur_complement(self.packed, total, room)
        return values[: pattern.nnz]

    def begin(self, rhs: Array | Callable[[Solve], None], transposed: bool = False) -> None:
        """Begin a solve with the right-hand side r, from x = 0.

        In place of r, a function may run each pass, and make r as it goes. If `transposed`, the
        solve is with the transpose of the whole system.
        """
        self._is_first = True
        if callable(rhs):
            self._run = rhs
            return
        rhs.take(self.packs.rows, out=self._residual, mode="clip")
        self._run = partial(
            block_loops.solve, _transposed(self.packed) if transposed else self.packed
        )

    def condense(self) -> Array:
        pushed = np.zeros(self._width)
        if self._width:
            self._pass(_NONE, pushed, _NO_VECTORS, _NO_VECTORS)
        return pushed

    def substitute(self, change: Array, measures: bool) -> Substituted:
        """Unless it `measures` the residual, this must be the solve's last call."""
        pushed, errors = np.zeros(self._width), new_vectors(int(measures))
        self._pass(change, pushed if measures else _NONE, self.solved, errors)
        self._is_first = False
        return Substituted(pushed, largest(errors))

    @property
    def solution(self) -> Array:
        return self.unpacked(self.solved)

    def unpacked(self, vectors: Array) -> Array:
        """A number for each row of K, from a vector for each node."""
        found = np.empty(len(self.packs.nodes))
        found[self.packs.rows] = vectors
        return found

    def _by_rows(self, entries: Entries, is_kept: Array) -> Triangle:
        """The kept entries, with their positions among K's in place of their values."""
        kept = np.flatnonzero(is_kept)
        starts, order = Groups.of(entries.rows[kept], len(self._nodes))
        cols, sources = (
            as_indices(entries.cols[kept[order]]),
            entries.values.take(kept[order], axis=0),
        )
        return Triangle(*self._places(starts), cols, sources)

    def _places(self, starts: Array) -> tuple[Array, Array]:
        """The starts of a matrix's rows, and the node of each entry's row."""
        return starts, np.repeat(self._nodes, np.diff(starts))

    def _pass(self, v: Array, pushed: Array, solution: Array, errors: Array) -> None:
        self._run(Solve(v, pushed, self._residual, solution, self._is_first, errors, *self._room))


class _BySeat:
    """The entries of U, or of the transpose of V, in the form that the loops take as `ports`."""

    def __init__(self, packs: Packs) -> None:
        self._seats, self._nodes, self._count = packs.seats, packs.nodes, packs.agents.size
        self.ports: Ports
        self._sort(Entries.none(), 0)

    def read(self, entries: Entries, width: int) -> None:
        """The sorting is kept for as long as the number of entries stays the same."""
        if len(entries.rows) != len(self._sources):
            self._sort(entries, width)
        self.ports = self.ports._replace(values=entries.values.take(self._sources))

    def met(self, width: int) -> Sparse:
        """A matrix with a row for each seat, and an entry for each port that it meets."""
        starts, _, cols, _ = self.ports
        found = sp.csr_array(
            (np.ones(len(cols), bool), cols, starts), (self._count, width), copy=True
        )
        found.sum_duplicates()
        return found

    def _sort(self, entries: Entries, width: int) -> None:
        by_port = Groups.of(entries.cols, width).items
        starts, order = Groups.of(self._seats.take(entries.rows.take(by_port)), self._count)
        self._sources = by_port.take(order)
        rows, cols = (side.take(self._sources) for side in entries[:2])
        self.ports = Ports(starts, self._nodes.take(rows), as_indices(cols), _NONE)


def _transposed(packed: Packed) -> Packed:
    factors = packed.factors._replace(lower=packed.factors.upper, upper=packed.factors.lower)
    return packed._replace(
        matrix=packed.transposed,
        transposed=packed.matrix,
        factors=factors,
        inputs=packed.outputs,
        outputs=packed.inputs,
    )
