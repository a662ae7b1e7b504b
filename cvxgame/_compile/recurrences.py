"""Linear atoms that are running totals, such as the level of a store.

The matrix L of w = L u is then half full. But each of its rows is nearly a multiple of the row
before it, so w is also the solution of a sparse recurrence,

    w[t] - decay[t] w[t - 1] = (D u)[t],       with D[t] = L[t] - decay[t] L[t - 1].

A `cumsum` has a decay of one. For a product with a constant, the decay is read from the numbers.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import ROUNDING, TINY, Array, Sparse
from cvxgame._base.settings import SETTINGS
from cvxgame._compile.structure import degree, uses_aggregate
from cvxgame._model import atom_types, atoms
from cvxgame._model.symbols import Constraint, Expression

_LONG = 16  # steps, from which a running total costs more as a matrix than as variables
_FEWER = _LONG / 6  # the matrix of so many steps has this many times the recurrence's coefficients


@dataclass(frozen=True, eq=False)
class Recurrence:
    """The equations left @ w == right @ steps.

    They run along the first axis of w and `steps`, or along the last if `is_across`.
    """

    left: Sparse
    right: Sparse
    steps: Expression
    is_across: bool

    @property
    def name(self) -> Hashable:
        """Equal for two atoms that are the same running total of the same expression."""
        parts = (part for m in (self.left, self.right) for part in (m.indptr, m.indices, m.data))
        return self.steps, self.is_across, *(part.tobytes() for part in parts)

    def of(self, state: Expression, steps: Expression) -> Constraint:
        if self.is_across:
            return state @ self.left.T == steps @ self.right.T
        return self.left @ state == self.right @ steps


def find_recurrence(atom: Any) -> Recurrence | None:
    """The atom's recurrence, or None unless it is a long running total of own variables."""
    if type(atom) not in (atom_types.cumsum, atoms.MATMUL) or atom.size < _LONG or atom.ndim > 2:
        return None
    if degree(atom) != 1 or uses_aggregate(atom):
        return None
    if type(atom) is atom_types.cumsum:
        if atom.args[0].shape != atom.shape:
            return None
        is_across = atom.ndim == 2 and atom.axis != 0
        length = atom.shape[is_across]
        found = _differences(np.ones(length - 1)), sp.eye_array(length, format="csr")
        return Recurrence(*found, atom.args[0], is_across) if length >= _LONG else None
    is_across = bool(degree(atom.args[0]))
    matrix, steps = atom.args[::-1] if is_across else atom.args
    if matrix.ndim != 2 or matrix.parameters() or not steps.ndim:
        return None
    value = sp.csr_array(matrix.value.T if is_across else matrix.value, dtype=float)
    if (
        value.nnz < _FEWER * value.shape[0]
        or value.shape[0] < _LONG
        or not np.isfinite(value.data).all()
    ):
        return None
    for way in (slice(None), slice(None, None, -1)):  # what is still to come is a total too
        left, right = _fitted(value[way])
        if _FEWER * (left.nnz + right.nnz) <= value.nnz and _is_stable(left, value[way]):
            return Recurrence(left[:, way], right, steps, is_across)
    return None


def _fitted(matrix: Sparse) -> tuple[Sparse, Sparse]:
    """Each row's decay is its ratio to the row before it, in the middle of their common entries."""
    earlier = matrix[:-1]
    inverse = sp.csr_array((1 / earlier.data, earlier.indices, earlier.indptr), earlier.shape)
    ratios = sp.csr_array(matrix[1:].multiply(inverse))
    middle = np.append(ratios.data, 0.0)[(ratios.indptr[:-1] + ratios.indptr[1:]) // 2]
    left = _differences(np.where(np.diff(ratios.indptr) > 0, middle, 0.0))
    right = left @ matrix
    return left, sp.csr_array(right.multiply(abs(right) > ROUNDING * abs(matrix)))


def _is_stable(left: Sparse, matrix: Sparse) -> bool:
    """Whether an error in one state grows no faster than the rows do.

    In a window whose oldest step weighs most, it would grow on after that step has left.
    """
    sizes, decay = abs(matrix).max(axis=1).toarray(), np.abs(left.diagonal(-1))
    growth = np.cumsum(np.log(np.r_[1.0, decay + TINY])) - np.log(np.where(sizes > 0, sizes, 1.0))
    return bool((growth - np.minimum.accumulate(growth)).max() <= np.log(SETTINGS.largest_multiple))


def _differences(decay: Array) -> Sparse:
    return sp.diags_array([np.ones(len(decay) + 1), -decay], offsets=[0, -1], format="csr")
