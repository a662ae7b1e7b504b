"""A row for each agent, of which few entries differ from one row that all share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse, at, places_of, spread

# Entries in a row and in all, and their share that is not zero. Less is as quick when dense.
LONG, _LARGE, _MOSTLY_ZERO = 48, 50_000, 0.25


@dataclass(frozen=True, eq=False)
class SparseRows:
    """A row for each agent, stored as its sparse difference from the `common` row.

    Slices stay sparse, and `np.asarray` gives the dense rows.
    """

    matrix: Sparse
    common: Array | None = None  # added to each row

    __array_ufunc__ = None  # so that `weights @ rows` comes here

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.matrix.shape[0]), int(self.matrix.shape[1])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, agents: Any) -> Any:
        if np.ndim(agents) == 0 and not isinstance(agents, slice):
            return np.asarray(self[[agents]])[0]
        return SparseRows(self.matrix[agents], self.common)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        rows: Array = self.matrix.toarray()
        return rows if self.common is None else np.add(rows, self.common, out=rows)

    def __rmatmul__(self, weights: Array) -> Array:
        total: Array = self.matrix.T @ weights
        return total if self.common is None else total + weights.sum() * self.common


def dense_rows(rows: Any) -> Array:
    """Sparse rows come out with the agents side by side in memory, as large arrays lie."""
    if isinstance(rows, SparseRows) and rows.common is None:
        return np.asarray(rows.matrix.toarray(order="F"))
    return np.asarray(rows, float)


def stored(rows: Array | SparseRows) -> Array:
    """The entries that need not be zero."""
    return rows.matrix.data if isinstance(rows, SparseRows) else rows


def compact(rows: Array) -> Array | SparseRows:
    """The rows without their zeros, if they are long and mostly zero."""
    if rows.shape[1] < LONG or rows.size < _LARGE or len(rows) == 1:
        return rows
    is_used = rows != 0
    if np.count_nonzero(is_used) > _MOSTLY_ZERO * rows.size:
        return rows
    places = places_of(is_used)
    return SparseRows(sp.csr_array((at(rows, *places), places), rows.shape))


def stacked(parts: Sequence[Array | SparseRows], counts: Sequence[int]) -> Array | SparseRows:
    """The rows of several batches of so many agents. A batch may give one row for all.

    They stay sparse if some are. Dense ones lie row by row, as users expect, and have no -0.0.
    """
    sparse = [part for part in parts if isinstance(part, SparseRows)]
    commons: list[Any] = [part.common for part in sparse]
    if sparse and all(np.array_equal(common, commons[0]) for common in commons):
        common = sparse[0].common
        matrices = [
            part.matrix
            if isinstance(part, SparseRows)
            else sp.csr_array(spread(part - (0.0 if common is None else common), count))
            for part, count in zip(parts, counts, strict=True)
        ]
        return SparseRows(sp.vstack(matrices, format="csr"), common)
    rows = np.empty((sum(counts), parts[0].shape[1]))
    for part, mine in zip(parts, np.split(rows, np.cumsum(counts)[:-1]), strict=True):
        np.add(np.asarray(part), 0.0, out=mine)
    return rows
