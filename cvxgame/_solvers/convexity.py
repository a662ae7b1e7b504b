"""Whether symmetric matrices have a direction of negative curvature, and the shift that mends it.

The test measures each variable against the terms in its own row, so units do not matter, and terms
that cancel leave no false sign.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._base.arrays import Array, Matrices, Sparse, finite, rows_of

_TOLERANCE = 1e-9  # of a row's size: rounding leaves a semidefinite matrix less negative than this
_OFF_DIAGONAL = 1e-6  # its weight in a row's size: low, as it may be in other variables' units


def curves_down(terms: Sequence[Matrices]) -> Array:
    """For each agent, whether the sum of the terms is not positive semidefinite.

    A variable whose row is not finite is held still.
    """
    total = reduce(operator.add, terms)
    if len(terms) == 1 and total.pattern.is_diagonal:
        return np.asarray((total.values < 0).any(axis=1))
    sizes = sum(np.abs(term.diagonal()) + _OFF_DIAGONAL * term.row_norms() for term in terms)
    found: Array = (2 * total.diagonal() + _TOLERANCE * sizes < total.row_norms()).any(axis=1)
    suspects = np.flatnonzero(found)
    if suspects.size and not total.pattern.is_diagonal:
        unit = inverse_root(rows_of(np.asarray(sizes), suspects))
        # One factor at a time, since their product overflows where a Hessian has underflowed.
        values = finite(total.values[suspects]) * unit[:, total.pattern.rows]
        scaled = Matrices(total.pattern, values * unit[:, total.pattern.cols])
        blocks = scaled.tiled(len(suspects), down=True, across=True)
        pivots = negative_pivots(blocks + _TOLERANCE * sp.eye_array(blocks.shape[0]))
        found[suspects] = pivots.reshape(len(suspects), -1).any(axis=1)
    return found


def convexifying_shift(matrices: Matrices) -> Array:
    """The least multiple of the identity that makes each matrix semidefinite, as a column."""
    if not np.isfinite(matrices.values).all():
        return np.full((len(matrices.values), 1), np.nan)
    pattern, diagonal = matrices.pattern, matrices.diagonal()
    least = diagonal.min(axis=1, keepdims=True, initial=0.0)
    if not pattern.is_diagonal and (2 * diagonal < matrices.row_norms()).any():
        tied = np.unique(pattern.rows[pattern.rows != pattern.cols])
        core = matrices.of_rows(tied).T.of_rows(tied).dense()
        least = np.minimum(least, np.linalg.eigvalsh(core)[:, :1])
    return np.asarray(-least)


def negative_pivots(matrix: Sparse, order: str = "MMD_AT_PLUS_A") -> Array:
    """Marks as many rows of a symmetric matrix as it has negative eigenvalues, block by block."""
    try:
        factor = splu(
            sp.csc_array(matrix), order, 0.0, relax=1, panel_size=1, options={"SymmetricMode": True}
        )
    except RuntimeError:  # a pivot of exactly zero: the callers' shifts have not made it definite
        return np.ones(matrix.shape[0], dtype=bool)
    return np.asarray(factor.U.diagonal()[factor.perm_c] < 0)


def inverse_root(sizes: Array) -> Array:
    """Zero where a size is zero or not finite."""
    return np.asarray(np.where(sizes > 0, sizes, np.inf) ** -0.5)
