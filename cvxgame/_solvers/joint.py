"""Many agents' sets as one set, over all their variables in a row."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices, Sparse, spread
from cvxgame._base.sets import Cones, Sets


class JointSet:
    """The product of each group's sets for its number of agents, cut by rows that all share.

    Those are `shared @ y <= room`, or `==` where `equal`.
    """

    def __init__(
        self, groups: Sequence[tuple[Sets, int]], shared: Sparse, room: Array, equal: Array
    ) -> None:
        def flat(arrays: Sequence[Array]) -> Array:
            return in_a_row([spread(a, n) for a, (_, n) in zip(arrays, groups, strict=True)])

        own = sp.block_diag([s.matrix.tiled(n, down=True, across=True) for s, n in groups])
        kinds = np.r_[flat([sets.cones.kinds[None] for sets, _ in groups])[0], ~equal]
        self._order = np.argsort(kinds, kind="stable")
        linear = Cones(zero=int(equal.sum()), nonneg=int((~equal).sum()))
        self.sets = Sets(
            flat([sets.lower for sets, _ in groups]),
            flat([sets.upper for sets, _ in groups]),
            Matrices.of(sp.vstack([own, shared], format="csr")[self._order]),
            np.c_[flat([sets.rhs for sets, _ in groups]), room[None]][:, self._order],
            Cones.joined([*((sets.cones, count) for sets, count in groups), (linear, 1)]),
        )
        self._ends = np.cumsum([sets.matrix.shape[0] * count for sets, count in groups])

    def split(self, duals: Array) -> tuple[list[Array], Array]:
        """The multipliers of the rows of `sets`: those of each group, and the shared ones."""
        found = np.empty(len(self._order))
        found[self._order] = duals
        *own, shared = np.split(found, self._ends)
        return own, shared


def side_by_side(groups: Sequence[tuple[Matrices, int]]) -> Sparse:
    """The matrix that adds up each agent's matrix times its variables."""
    return sp.hstack([m.tiled(count, down=False, across=True) for m, count in groups], format="csr")


def in_a_row(arrays: Sequence[Array]) -> Array:
    return np.concatenate([array.ravel() for array in arrays])[None]
