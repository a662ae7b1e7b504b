"""The coordinator's linear systems, dense or sparse."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._base.arrays import Array, Sparse

_PIVOTING = 1e-3  # of its column: a diagonal this large is kept, which keeps the factors sparse


def solver_for(matrix: Array | Sparse) -> Callable[[Array], Array]:
    """Either kind raises LinAlgError if it is singular."""
    if isinstance(matrix, np.ndarray):
        return partial(np.linalg.solve, matrix)
    try:
        transposed = sp.csr_array(matrix).T
        factor = splu(transposed, "MMD_AT_PLUS_A", _PIVOTING, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error
    return partial(factor.solve, trans="T")
