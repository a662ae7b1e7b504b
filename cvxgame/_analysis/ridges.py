"""Bound the Jacobian K_0 + sum of g_m(sigma) K_m of a price such as B' t(B sigma).

Path costs that add up link costs have this form.

With every K_m symmetric and semidefinite, the Jacobian lies between the two matrices that the ends
of the g_m give. Bounds on single entries would lose that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._analysis.members import Range, matrix_range
from cvxgame._analysis.terms import remainder, terms_of
from cvxgame._base.arrays import ROUNDING, Array, Matrices, Pattern, Sparse
from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.intervals import Enclosure, Interval

_MOST_SIDE = 1_500
_MOST_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Ridges:
    pattern: Pattern
    constant: Array  # the entries of K_0
    matrices: Sparse  # a column of entries for each K_m
    factors: Node  # the g_m

    @staticmethod
    def of(slope: Matrix) -> Ridges | None:
        pattern, terms = slope.pattern, terms_of(slope.values).values()
        constant = Scope({})(remainder(slope.values))[0]
        if not terms or pattern.shape[0] > _MOST_SIDE:
            return None
        matrices = sp.hstack([matrix for _, matrix in terms], format="csc")
        if matrices.nnz > _MOST_ENTRIES or _core(pattern, constant) is None:
            return None
        signs = np.ones(matrices.shape[1])
        for m in range(len(signs)):
            core = _core(pattern, matrices[:, [m]].toarray()[:, 0])
            if core is None:
                return None
            signs[m] = -1.0 if np.trace(core) < 0 else 1.0
            if core.size and np.linalg.eigvalsh(signs[m] * core)[0] < -ROUNDING * abs(core).sum():
                return None
        factors = graph.concatenate([node for node, _ in terms]) * graph.constant(signs)
        return Ridges(pattern, constant, matrices @ sp.diags_array(signs), factors)

    def range_over(self, domain: Interval) -> Range:
        factors = Enclosure(Scope({}), {"s": domain})(self.factors)
        with np.errstate(invalid="ignore"):
            ends = [self.constant + self.matrices @ end[0] for end in factors]
        matrices = [Matrices(self.pattern, values[None]) for values in ends]
        low, high = (
            matrix_range(m, m, dense=True)
            if np.isfinite(m.values).all()
            else Range(-np.inf, np.inf)
            for m in matrices
        )
        return Range(low.least, max(low.norm, high.norm))


def _core(pattern: Pattern, values: Array) -> Array | None:
    """The matrix without its empty rows and columns, or None if it is not symmetric."""
    used = np.flatnonzero(values)
    places, index = np.unique(np.r_[pattern.rows[used], pattern.cols[used]], return_inverse=True)
    core = np.zeros((len(places), len(places)))
    core[index[: len(used)], index[len(used) :]] = values[used]
    return core if np.allclose(core, core.T, rtol=ROUNDING, atol=0) else None
