"""Variables that follow from the others by an agent's equalities, as the states of a store do."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching

from cvxgame._base.arrays import Array, Matrices, largest, spread
from cvxgame._base.sets import Sets
from cvxgame._solvers.kkt.sparse import pivoted_factors

_RECOVERED = 1e-8  # the error with which a solve gives back a known vector, unless it is singular


def with_states(sets: Sets, known: Array, values: Array, size: int) -> Array | None:
    """The first `size` variables, from the `values` of those at the positions `known`.

    None unless the equalities among those variables determine them all.
    """
    count, pattern = len(values), sets.matrix.pattern
    y = np.zeros((count, pattern.shape[1]))
    y[:, known] = values
    is_pinned = (sets.lower == sets.upper).all(axis=0)
    is_pinned[known] = False
    y[:, is_pinned] = sets.lower[:, is_pinned]
    states = np.setdiff1d(np.flatnonzero(~is_pinned[:size]), known)
    if not states.size:
        return y[:, :size]

    rows = np.setdiff1d(np.arange(sets.cones.zero), pattern.rows[pattern.cols >= size])
    links = sp.csr_array((np.ones(len(pattern.rows)), (pattern.rows, pattern.cols)), pattern.shape)
    matched = maximum_bipartite_matching(links[rows][:, states], perm_type="row")
    if (matched < 0).any():
        return None
    equations = sets.matrix.of_rows(rows[matched])
    rhs = spread(sets.rhs[:, rows[matched]] - equations.times(y), count)
    found = _solved(equations.T.of_rows(states).T, rhs)
    if found is None:
        return None
    y[:, states] = found
    return y[:, :size]


def _solved(matrices: Matrices, rhs: Array) -> Array | None:
    matrix = matrices.tiled(1 if matrices.is_shared else len(rhs), down=True, across=True)
    try:
        factors = pivoted_factors(matrix)
    except np.linalg.LinAlgError:
        return None
    probe = np.random.default_rng(0).uniform(1, 2, matrix.shape[0])
    if not largest(factors.solve(matrix @ probe) - probe) <= _RECOVERED:
        return None
    return np.asarray(factors.solve(rhs.reshape(-1, len(probe)).T).T.reshape(rhs.shape))
