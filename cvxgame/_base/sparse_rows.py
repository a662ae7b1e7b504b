"""A row for each agent, of which few entries differ from one row that all share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse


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
