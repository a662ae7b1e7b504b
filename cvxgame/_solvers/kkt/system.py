"""A regularized KKT system, solved with iterative refinement.

    [ K   U ] [ x ]   [ r ]
    [ V   S ] [ v ] = [ t ]

K has a diagonal block for each eliminated agent, and may be empty. S holds all else: the shared
variables, the coupling rows, and the agents that are not eliminated. The Schur complement
S - V inv(K) U is factored as one sparse matrix.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._solvers.kkt.blocks import Shifts, Substituted, pivot_shifts
from cvxgame._solvers.kkt.sparse import SparseFactors


class Eliminated(Protocol):
    """The agents in K, wherever they run. They keep r and x, and report only sums."""

    def schur_complement(self, shifts: Shifts) -> Entries:
        """Factor K with this regularization, and return V inv(K) U."""

    def condense(self) -> Array:
        """Return V inv(K) e, where e is the residual in the agents' rows. At first it is r."""

    def substitute(self, change: Array, measures: bool) -> Substituted:
        """Correct x for e and for a change of v. If it `measures`, also compute the new e."""


class KKTSystem:
    """Factors and solves a KKT system.

    There is no pivoting by default, so each pivot is shifted away from zero.

    Parameters
    ----------
    signs
        For each row of S, 1 if it belongs to a variable and -1 if it belongs to a constraint.
        The row's pivot is shifted in this direction.
    weights
        Positive factors for the rows of S that make it symmetric, if any do.
    eliminated
        The agents in K.
    pivots
        Whether to factor S with pivoting, whatever its size.
    """

    def __init__(
        self,
        signs: Array,
        weights: Array | None = None,
        eliminated: Eliminated | None = None,
        pivots: bool = False,
    ) -> None:
        self.level, self.error = 0, 0.0  # the position in `SETTINGS.shifts`
        self._signs, self._eliminated = signs, eliminated
        self._factors = SparseFactors(len(signs), weights, pivots)

    @property
    def shifts(self) -> Shifts:
        return SETTINGS.shifts[self.level]

    def factor(self, matrix: Entries, diagonal: Array, is_symmetric: bool) -> None:
        """Factor the system in which S is `matrix` plus `diagonal`.

        `is_symmetric` tells whether the whole matrix is, with the `weights` on its rows.
        Raises LinAlgError if it is singular even with the largest shift.
        """
        self._matrix, self._diagonal, self._is_symmetric = matrix, diagonal, is_symmetric
        self._shifted = diagonal + pivot_shifts(self._signs, self.shifts)
        if self._eliminated is not None:
            rows, cols, values = self._eliminated.schur_complement(self.shifts)
            matrix = Entries.joined([matrix, Entries(rows, cols, -values)])
        try:
            self._factors.factor(matrix, self._shifted, is_symmetric)
        except np.linalg.LinAlgError:
            if not self.regularize_more():
                raise

    def regularize_more(self) -> bool:
        """Factor again with a larger shift. Returns False if the shift is at its limit."""
        if self.level + 1 == len(SETTINGS.shifts):
            return False
        self.level += 1
        self.factor(self._matrix, self._diagonal, self._is_symmetric)
        return True

    def solve(self, rhs: Array, accuracy: float = SETTINGS.exact) -> Array:
        """Return v for the right-hand side t. `error` is then the largest residual left."""
        return self._refined(rhs, accuracy, self._matrix, self._factors.solve)

    def solve_transposed(self, rhs: Array, accuracy: float = SETTINGS.exact) -> Array:
        """Solve with the transposed matrix. Eliminated agents must have been told to do so too."""
        return self._refined(rhs, accuracy, self._matrix.T, self._factors.solve_transposed)

    def _refined(
        self, rhs: Array, accuracy: float, matrix: Entries, solve: Callable[[Array], Array]
    ) -> Array:
        diagonal, eliminated = self._shifted, self._eliminated
        solution, pushed = np.zeros((2, len(rhs)))
        residual, self.error = rhs, np.inf
        for _ in range(SETTINGS.refinement_steps):
            change = solve(residual if eliminated is None else residual - eliminated.condense())
            solution += change
            if accuracy == np.inf:  # a rough answer will do, so its error is not measured
                if eliminated is not None:
                    eliminated.substitute(change, False)
                break
            residual = rhs - matrix.times(solution, len(rhs)) - diagonal * solution
            earlier, self.error = self.error, 0.0
            if eliminated is not None:
                found = eliminated.substitute(change, True)
                pushed += found.pushed
                residual, self.error = residual - pushed, found.error
            self.error = float(np.maximum(self.error, largest(residual)))
            if not accuracy < self.error < earlier / 2:
                break
        return solution
