"""A KKT matrix that may be singular, as that of a derivative is where agents are tied.

`KKTSystem` solves with the shifted matrix. Repeated solves undo the shift where there is a
solution, and they also find the directions in which that solution is free.
"""

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._solvers.kkt.blocks import (
    Blocks,
    Shifts,
    Substituted,
    are_blocks_faster,
    is_narrow,
    pivot_shifts,
)
from cvxgame._solvers.kkt.system import KKTSystem


class SingularSystem:
    """Solves with a KKT matrix that may be singular.

    The matrix must be scaled so that its unknowns and its equations are near one.

    `signs` are those of `KKTSystem`. `owners` has the agent of each row, or -1 for a row of the
    border. The border comes last.
    """

    def __init__(self, matrix: Entries, signs: Array, owners: Array) -> None:
        self._matrix, self._signs = matrix, signs
        self._shifts = pivot_shifts(signs, SETTINGS.shifts[SETTINGS.singular_level])
        self._factor(_Agents.of(matrix, signs, owners), pivots=False)
        # Costs that are convex only along the constraints give pivots of either sign.
        wanted = np.random.default_rng(0).uniform(1, 2, len(signs))
        rhs = matrix.times(wanted, len(signs)) + self._shifts * wanted
        if not largest(self._shifted(rhs, False) - wanted) <= SETTINGS.step_accuracy:
            self._factor(None, pivots=True)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Where there is no solution, the answer grows along the directions of the conflict."""
        matrix = self._matrix.T if transposed else self._matrix
        found, residual, errors = 0 * rhs, rhs, [largest(rhs)]
        for _ in range(SETTINGS.proximal_steps):
            found += self._shifted(residual, transposed)
            residual = rhs - matrix.times(found, len(rhs))
            errors.append(largest(residual))
            is_stuck = len(errors) > 2 and errors[-1] > errors[-2] / 2
            if is_stuck or errors[-1] <= SETTINGS.derivative_accuracy * errors[0]:
                break
        return found

    def null_vector(self, transposed: bool = False, sizes: Array | float = 1.0) -> Array:
        """A random one with about those `sizes` if the matrix is singular, and else next to zero.

        This is inverse iteration: each step shrinks all else by its shift over its curvature.
        """
        found = np.random.default_rng(0).normal(size=len(self._shifts)) * sizes
        for _ in range(SETTINGS.proximal_steps):
            before, found = np.abs(found), self._shifted(self._shifts * found, transposed)
            is_left = np.abs(found) > SETTINGS.useful_accuracy * sizes
            if not (is_left & (2 * np.abs(found) < before)).any():
                break
        return self._shifted(self._shifts * found, transposed)

    def _factor(self, agents: "_Agents | None", pivots: bool) -> None:
        self._agents, self._first = agents, 0 if agents is None else agents.size
        matrix, first = self._matrix, self._first
        self._kkt = KKTSystem(self._signs[first:], None, agents, pivots)
        self._kkt.level = SETTINGS.singular_level
        corner = matrix.where((matrix.rows >= first) & (matrix.cols >= first)).moved(-first, -first)
        self._kkt.factor(corner, 0.0 * self._signs[first:], is_symmetric=False)

    def _shifted(self, rhs: Array, transposed: bool) -> Array:
        solve = self._kkt.solve_transposed if transposed else self._kkt.solve
        if self._agents is None:
            return solve(rhs, np.inf)
        self._agents.blocks.begin(rhs[: self._first], transposed)
        border = solve(rhs[self._first :], np.inf)
        return np.concatenate([self._agents.blocks.solution, border])


class _Agents:
    """The agents' blocks, as a `KKTSystem` eliminates them."""

    def __init__(self, parts: list[Entries], signs: Array, owners: Array, width: int) -> None:
        own, inputs, outputs = parts
        self.blocks, self.size = Blocks(owners, signs, own), len(owners)
        self.blocks.set_matrix(own.values, own.is_symmetric(len(owners), np.ones(len(owners))))
        self.blocks.set_border(inputs, outputs, width)

    @staticmethod
    def of(matrix: Entries, signs: Array, owners: Array) -> "_Agents | None":
        """None if one sparse factorization of the whole matrix is the faster."""
        if not are_blocks_faster(size := int(np.count_nonzero(owners >= 0))):
            return None
        in_rows, in_cols = matrix.rows < size, matrix.cols < size
        inputs, outputs = matrix.where(in_rows & ~in_cols), matrix.where(~in_rows & in_cols)
        met = Entries(owners[outputs.cols], outputs.rows, outputs.values)
        if not is_narrow(np.diff(met.by_rows((owners.max() + 1, len(owners))).indptr).max(), size):
            return None
        parts = [matrix.where(in_rows & in_cols), inputs.moved(0, -size), outputs.moved(-size, 0)]
        return _Agents(parts, signs[:size], owners[:size], len(owners) - size)

    def schur_complement(self, shifts: Shifts) -> Entries:
        pattern = self.blocks.schur_pattern()
        pattern.sort_indices()
        values = self.blocks.factor(shifts, pattern)
        return Entries.of(pattern)._replace(values=values).T

    def condense(self) -> Array:
        return self.blocks.condense()

    def substitute(self, change: Array, measures: bool) -> Substituted:
        return self.blocks.substitute(change, measures)
