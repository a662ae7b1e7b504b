"""A row for each agent, of which few entries differ from one row that all share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse, spread

# Entries in a row and in all, and their share that is not zero. Less is as quick when dense.
LONG, _LARGE, _MOSTLY_ZERO = 48, 50_000, 0.25


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Slices stay sparse, and `np.asarray` gives the rows in full."""

    matrix: Sparse
    common: Array | None = None  # added to each row

    __array_ufunc__ = None  # so that `weights @ rows` comes here

    @staticmethod
    def placed(values: Array, places: Array, width: int) -> SparseRows:
        starts = np.arange(len(values) + 1) * values.shape[1]
        parts = (values.flatten(), places.flatten(), starts)
        matrix = sp.csr_array(parts, shape=(len(values), width))
        matrix.eliminate_zeros()
        return SparseRows(matrix)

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

    def at(self, places: Array) -> Array:
        """Of each row, the entries in its row of `places`."""
        agents = np.repeat(np.arange(len(self)), places.shape[1])
        found = np.reshape(self.matrix[agents, places.ravel()], places.shape)
        return found if self.common is None else found + self.common[places]


def entries_at(rows: Array | SparseRows, places: Array) -> Array:
    """Of each agent's row, or of one that all share, the entries in its row of `places`."""
    if isinstance(rows, SparseRows):
        return rows.at(places)
    return np.asarray(rows[0][places] if len(rows) == 1 else np.take_along_axis(rows, places, 1))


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
    places = np.divmod(np.flatnonzero(is_used), rows.shape[1])
    return SparseRows(sp.csr_array((rows[places], places), rows.shape))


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
