"""Sparse matrices as bare lists of entries.

A Newton step assembles a few matrices. For small problems, SciPy's checks on each would cost
several times the arithmetic.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import ROUNDING, Array, Matrices, Sparse, spread

_MOST_LISTED, _FILL = 5_000, 4  # entries in a product, up to which listing them beats SciPy
_MANY = 30_000  # entries, from which SciPy's one pass over them repays its checks


class Entries(NamedTuple):
    """A sparse matrix in coordinate form. Entries at the same position add up."""

    rows: Array
    cols: Array
    values: Array

    @staticmethod
    def of(matrix: Sparse) -> Entries:
        """The stored entries of a matrix in compressed rows or columns."""
        lines = np.repeat(
            np.arange(len(matrix.indptr) - 1, dtype=matrix.indices.dtype), np.diff(matrix.indptr)
        )
        found = Entries(lines, matrix.indices, matrix.data)
        return found if matrix.format == "csr" else found.T

    @staticmethod
    def none() -> Entries:
        return Entries(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))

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

    def narrowed(self) -> Entries:
        """With indices of 32 bits, for entries that are kept for long."""
        return Entries(self.rows.astype(np.int32), self.cols.astype(np.int32), self.values)

    def moved(self, down: int, right: int) -> Entries:
        return Entries(self.rows + down, self.cols + right, self.values)

    def scaled(self, row_factors: Array, col_factors: Array) -> Entries:
        return self._replace(values=self.values * row_factors[self.rows] * col_factors[self.cols])

    def diagonal(self, size: int) -> Array:
        return np.bincount(self.rows, self.values * (self.rows == self.cols), size).astype(float)

    def has_places_of(self, other: Entries) -> bool:
        return np.array_equal(self.rows, other.rows) and np.array_equal(self.cols, other.cols)

    def is_symmetric(self, size: int, weights: Array) -> bool:
        """Whether it is up to rounding, with weights on its rows, as a random vector shows."""
        if np.array_equal(self.rows, self.cols):
            return True
        weighted = self._replace(values=self.values * weights[self.rows])
        probe = np.random.default_rng(0).uniform(1, 2, size)
        skew = weighted.times(probe, size) - weighted.T.times(probe, size)
        magnitudes = np.bincount(self.rows, np.abs(weighted.values), size)
        return bool((np.abs(skew) <= ROUNDING * magnitudes).all())

    def by_rows(self, shape: tuple[int, int]) -> Sparse:
        return sp.csr_array((self.values, (self.rows, self.cols)), shape=shape)

    def where(self, kept: Array) -> Entries:
        return self if kept.all() else Entries(self.rows[kept], self.cols[kept], self.values[kept])

    def times(self, vector: Array, height: int) -> Array:
        if len(self.rows) > _MANY:
            matrix = sp.coo_array((self.values, (self.rows, self.cols)), (height, len(vector)))
            return np.atleast_1d(matrix @ np.asarray(vector, float))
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
