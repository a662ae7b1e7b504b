"""The sets of many agents as one set, over all their variables in a row."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, Matrices, spread
from cvxgame._sets import Cones, Sets


def joint_set(groups: Sequence[tuple[Sets, int]]) -> Sets:
    """The product of the sets of each group's number of agents."""

    def in_a_row(arrays: Sequence[Array]) -> Array:
        rows = [spread(a, count).ravel() for a, (_, count) in zip(arrays, groups, strict=True)]
        return np.concatenate(rows)[None]

    blocks = [sets.matrix.tiled(count, down=True, across=True) for sets, count in groups]
    kinds = [np.repeat(np.arange(7), sets.cones.sections)[None] for sets, _ in groups]
    order = np.argsort(in_a_row(kinds)[0], kind="stable")
    cones = Cones.joined([(sets.cones, count) for sets, count in groups])
    return Sets(
        in_a_row([sets.lower for sets, _ in groups]),
        in_a_row([sets.upper for sets, _ in groups]),
        Matrices.of(sp.block_diag(blocks, format="csr")[order]),
        in_a_row([sets.rhs for sets, _ in groups])[:, order],
        cones,
    )
