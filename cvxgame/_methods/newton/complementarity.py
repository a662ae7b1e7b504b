"""Solve a linear complementarity problem by block principal pivoting."""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import TINY, Array, Sparse
from cvxgame._solvers.kkt.sparse import pivoted_factors

_MOST_PIVOTS = 200  # a few are the rule, and the line search mends an unfinished answer
_CHANCES = 3  # block pivots that need not help, as Judice and Pires advise
_NOISE = 1e-13  # of the move: a wrong sign that rounding explains


def solve_complementarity(
    matrix: Array | Sparse, value: Array, start: Array, is_free: Array
) -> Array:
    """The z with w = value + matrix (z - start), where w = 0 in free rows and 0 <= z _|_ w >= 0.

    All wrong rows change sides at once while that helps, and else the last one alone, which ends
    for every P-matrix (Judice and Pires).
    """
    unit = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), TINY))
    value, origin = value * unit, start / unit
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix, copy=True)
        matrix.data *= np.repeat(unit, np.diff(matrix.indptr)) * unit[matrix.indices]
    else:
        matrix = matrix * np.outer(unit, unit)
    active = is_free | (start > 0) | (value < 0)
    fewest, chances = len(start) + 1, 0
    for _ in range(_MOST_PIVOTS):
        move = np.where(active, 0.0, -origin)
        rest = value + matrix @ move
        block, rhs = matrix[active][:, active], -rest[active]
        is_sparse = sp.issparse(block)
        move[active] = (
            pivoted_factors(block).solve(rhs) if is_sparse else np.linalg.solve(block, rhs)
        )
        slack = value + matrix @ move
        noise = _NOISE * np.abs(move).max(initial=0.0)
        wrong = np.flatnonzero(~is_free & (np.where(active, origin + move, slack) < -noise))
        if not wrong.size:
            break
        fewest, chances = (wrong.size, _CHANCES) if wrong.size < fewest else (fewest, chances - 1)
        active[wrong if chances > 0 else wrong[-1:]] ^= True
    found = np.where(active, start + move * unit, 0.0)
    return np.where(is_free, found, np.maximum(found, 0.0))
