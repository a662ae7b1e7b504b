"""A sparse system with a block for each agent and a common border, which may be singular.

It is factored with a small shift on the diagonal. Corrections then undo the shift where there is a
solution, and the same factors show the directions in which that solution is free.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._base.arrays import Array, Sparse, largest

# The first is of a typical curvature, and far below that of a Nash agent among a million. The
# second is of a row's pivot, and just above its rounding.
PRIMAL_SHIFT, DUAL_SHIFT = 1e-8, 1e-14
# A step of either kind multiplies an error by the shift over its curvature. These end the steps.
_MOST_STEPS, _SOLVED, _GONE = 15, 1e-11, 1e-8
_DENSE = 2  # columns of the border, over the most that one agent meets
_MOST_ENTRIES = 8_000_000  # in one dense right-hand side


class Bordered:
    """[hessian across'; down corner], whose first unknowns are the agents' variables.

    `owners` has the agent of each unknown, or -1 in the border, which comes last. `units` are the
    sizes of the unknowns, and of those in the transposed system.
    """

    def __init__(
        self, blocks: Sequence[Sparse], shift: Array, owners: Array, units: tuple[Array, Array]
    ) -> None:
        hessian, across, down, corner = blocks
        primal, self._shift, self._units = hessian.shape[0], shift, units
        rows = np.repeat(np.arange(primal), np.diff(hessian.indptr))
        is_alone, is_mixed = np.arange(len(shift)) < primal, rows != hessian.indices
        is_alone[np.r_[rows[is_mixed], hessian.indices[is_mixed]]] = False
        # Variables with a diagonal Hessian go first, then each agent's rest, then the border.
        self._alone, self._rest = np.flatnonzero(is_alone), np.flatnonzero(~is_alone)
        self._diagonal = hessian.diagonal()[self._alone]
        if (mixed := self._rest[self._rest < primal]).size:
            parts = [[hessian[mixed][:, mixed], across[:, mixed].T], [down[:, mixed], corner]]
            nothing = sp.csr_array((len(mixed), len(self._alone)))
            corner = sp.block_array(parts, format="csr")
            across, down = (sp.vstack([nothing, m[:, self._alone]], "csr") for m in (across, down))
        self._pivots, self._sides, self._corner = (
            self._diagonal + shift[is_alone],
            (down, across),
            corner,
        )
        scaled = sp.csr_array(
            (down.data / self._pivots[down.indices], down.indices, down.indptr), down.shape
        )
        reduced = sp.csr_array(corner + sp.diags_array(shift[self._rest]) - scaled @ across.T)
        owners = owners[self._rest]
        self._inner = inner = int(np.count_nonzero(owners >= 0))
        self._blocks = _Factors(reduced[:inner, :inner])
        self._below, self._beside = reduced[inner:, :inner], reduced[:inner, inner:]
        self._border = _Factors(reduced[inner:, inner:] - self._through_blocks(owners[:inner]))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        weights, found, left = self._units[not transposed], 0 * rhs, rhs
        errors = [largest(rhs * weights)]
        for _ in range(_MOST_STEPS):
            found += self._shifted(left, transposed)
            left = rhs - self._times(found, transposed)
            errors.append(largest(left * weights))
            if errors[-1] <= _SOLVED * errors[0] or (
                len(errors) > 2 and errors[-1] > errors[-2] / 2
            ):
                break
        return found

    def free_direction(self, transposed: bool = False) -> Array:
        """A random one of size near the units if the matrix is singular, and else next to zero."""
        units = self._units[transposed]
        found = np.random.default_rng(0).normal(size=len(units)) * units
        for _ in range(_MOST_STEPS):
            before, found = found, self._shifted(self._shift * found, transposed)
            if not ((2 * np.abs(found) < np.abs(before)) & (np.abs(found) > _GONE * units)).any():
                break
        return self._shifted(self._shift * found, transposed)

    def _times(self, vector: Array, transposed: bool) -> Array:
        (down, across), found = self._sides[:: -1 if transposed else 1], np.empty(len(vector))
        first, rest = vector[self._alone], vector[self._rest]
        found[self._alone] = self._diagonal * first + across.T @ rest
        found[self._rest] = down @ first + (self._corner.T if transposed else self._corner) @ rest
        return found

    def _shifted(self, rhs: Array, transposed: bool) -> Array:
        (down, across), below, beside = self._sides, self._below, self._beside
        if transposed:
            down, across, below, beside = across, down, beside.T, below.T
        first = rhs[self._alone] / self._pivots
        inner, outer = np.split(rhs[self._rest] - down @ first, [self._inner])
        outer = self._border.solve(
            outer - below @ self._blocks.solve(inner, transposed), transposed
        )
        rest = np.r_[self._blocks.solve(inner - beside @ outer, transposed), outer]
        found = np.empty(len(rhs))
        found[self._alone], found[self._rest] = first - across.T @ rest / self._pivots, rest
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
        is_dense = width <= _DENSE * counts.max()  # so that each column may as well have its solve
        turns, count = (beside.col, width) if is_dense else (turns, counts.max())
        for first in range(0, count, step):
            now = (turns >= first) & (turns < first + step)
            rhs = np.zeros((len(owners), min(step, count - first)), order="F")
            rhs[beside.row[now], turns[now] - first] = beside.data[now]
            solved = self._blocks.solve(rhs, False)
            if is_dense:
                total += sp.csr_array(self._below @ solved) @ sp.eye_array(
                    len(solved.T), width, k=first
                )
                continue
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
