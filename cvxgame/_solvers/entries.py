"""Sparse matrices as bare lists of entries.

Polishing builds a few matrices in every step. For small problems SciPy's checks on each would
cost several times the arithmetic.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices, Sparse, spread

_MOST_LISTED, _FILL = 5_000, 4  # entries in a product, up to which listing them beats SciPy


class Entries(NamedTuple):
    """Entries at one place add up."""

    rows: Array
    cols: Array
    values: Array

    @staticmethod
    def tiled(matrices: Matrices, count: int) -> Entries:
        """The agents' matrices along the diagonal."""
        agent, pattern = np.arange(count)[:, None], matrices.pattern
        return Entries(
            (pattern.rows + agent * pattern.shape[0]).ravel(),
            (pattern.cols + agent * pattern.shape[1]).ravel(),
            spread(matrices.values, count).ravel(),
        )

    @staticmethod
    def joined(parts: Sequence[Entries]) -> Entries:
        return Entries(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def T(self) -> Entries:
        return Entries(self.cols, self.rows, self.values)

    def where(self, kept: Array) -> Entries:
        return self if kept.all() else Entries(self.rows[kept], self.cols[kept], self.values[kept])

    def times(self, vector: Array, height: int) -> Array:
        return np.bincount(self.rows, self.values * vector[self.cols], height).astype(float)

    def product(self, right: ByRows) -> Entries:
        counts = right.counts[self.cols]
        mine = np.repeat(np.arange(len(counts)), counts)
        theirs = np.arange(len(mine)) + (right.starts[self.cols] - np.cumsum(counts) + counts)[mine]
        values = self.values[mine] * right.entries.values[theirs]
        return Entries(self.rows[mine], right.entries.cols[theirs], values)

    def between(self, sides: ByRows) -> Entries:
        """sides' @ self @ sides."""
        if sides.counts[self.rows] @ sides.counts[self.cols] <= _MOST_LISTED + _FILL * len(
            self.rows
        ):
            return self.product(sides).T.product(sides).T
        # Dense rows would list each place many times.
        found = (sides.sparse.T @ self.compressed(len(sides.counts)) @ sides.sparse).tocoo()
        return Entries(found.row, found.col, found.data)

    def compressed(self, size: int) -> Sparse:
        return sp.csc_array((self.values, (self.rows, self.cols)), shape=(size, size))


class ByRows:
    """Entries in the order of their rows."""

    def __init__(self, entries: Entries, height: int, width: int) -> None:
        if (entries.rows[1:] < entries.rows[:-1]).any():
            order = np.argsort(entries.rows, kind="stable")
            entries = Entries(*(array[order] for array in entries))
        self.entries, self._shape = entries, (height, width)
        self.counts = np.bincount(entries.rows, minlength=height)
        self.starts = np.cumsum(self.counts) - self.counts

    @cached_property
    def sparse(self) -> Sparse:
        rows, cols, values = self.entries
        return sp.csr_array((values, (rows, cols)), shape=self._shape)
