"""Arrays with a leading axis of agents, which has length 1 where all agents share a value.

Large ones lie in memory with the agents side by side (Fortran's order). NumPy's inner loops then
run over many agents, and not over one agent's few entries.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxgame._base.caching import cached_property

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any
WORST = {"combine": np.maximum}  # marks a record's field whose largest value counts, not its sum
TINY = 1e-300  # stands for zero in a denominator, and leaves room for a factor
ROUNDING = 1e-12  # relative: what a long sum of doubles can be off by
LAST_DIGITS = 1e-15  # relative: what a few operations can be off by
_SHORT_ROWS = 8  # agents for each entry, from which NumPy reduces faster across them
_SMALL = 2_500  # entries, up to which a dense product beats the cost of making a sparse matrix


def rows_of(array: Array, agents: Array | slice) -> Array:
    """The rows of some agents; a shared row stays shared."""
    if len(array) == 1:
        return array
    if isinstance(agents, np.ndarray) and agents.dtype != bool and _is_by_columns(array):
        return array.T.take(agents, axis=-1).T
    return array[agents]


def _is_by_columns(array: Array) -> bool:
    return array.strides[0] == array.itemsize


def columns_of(array: Array, columns: Array) -> Array:
    """In the array's own order in memory."""
    return array.T.take(columns, axis=0).T if _is_by_columns(array) else array.take(columns, 1)


def at(rows: Array, agents: Array, entries: Array) -> Array:
    """Chosen entries of an array that has a row for each agent, or one row for all."""
    if len(rows) == 1:
        return np.asarray(rows[0].take(entries))
    if rows.flags.f_contiguous:  # one flat index takes a third of the time of two
        return np.asarray(rows.T.take(entries * np.intp(len(rows)) + agents))
    return np.asarray(rows[agents, entries])


def places_of(is_chosen: Array) -> tuple[Array, Array]:
    """The agent and the entry of each true value, agent by agent. `np.nonzero` takes far longer."""
    places, width = np.flatnonzero(is_chosen), max(is_chosen.shape[1], 1)
    agents = places // width
    return agents, places - agents * width


def spread(array: Array, count: int) -> Array:
    """A read-only view with one row for each agent."""
    return np.broadcast_to(array, (count, *array.shape[1:]))


def join(parts: list[Array]) -> Array:
    """Concatenate along the second axis, spreading shared parts where others are not."""
    count = max(len(part) for part in parts)
    return np.concatenate([spread(part, count) for part in parts], axis=1)


def ranges(starts: Array, lengths: Array) -> Array:
    """The ranges with these starts and lengths, one after the other."""
    if (lengths == 1).all():
        return starts
    ends = np.cumsum(lengths)
    found: Array = np.repeat(starts - ends + lengths, lengths)
    found += np.arange(len(found))
    return found


def agent_sum(array: Array, count: int) -> Array:
    """The sum over `count` agents."""
    total: Array = array[0] * count if len(array) == 1 else np.ones(count) @ array
    return total


def clip(values: Array, lower: Array, upper: Array, out: Array) -> Array:
    """NumPy's own takes several times as long with arrays for limits."""
    return np.asarray(np.minimum(np.maximum(values, lower, out=out), upper, out=out))


def largest(array: Array) -> float:
    """The largest magnitude, or 0 of nothing. NaN propagates."""
    return float(max(array.max(), -array.min())) if array.size else 0.0


def finite(values: Array) -> Array:
    """With zero for what is not."""
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


def row_largest(array: Array) -> Array:
    """Each agent's largest magnitude, as a column."""
    if len(array) > _SHORT_ROWS * array.shape[1]:
        if _is_by_columns(array) and array.size:
            return np.asarray(np.maximum(array.max(axis=1), -array.min(axis=1))[:, None])
        return np.asarray(np.abs(array.T, order="C").max(axis=0, initial=0.0)[:, None])
    result: Array = np.abs(array).max(axis=1, keepdims=True, initial=0.0)
    return result


def inner(left: Array, right: Array) -> float:
    """The sum of the agents' inner products."""
    if len(left) < len(right):
        return float(left[0] @ agent_sum(right, len(right)))
    order: Literal["C", "F"] = "F" if _is_by_columns(right) else "C"
    return float(left.ravel(order) @ right.ravel(order))


def row_dot(left: Array, right: Array) -> Array:
    """Each agent's inner product."""
    if left.ndim == 2 and right.shape == (1, left.shape[1]):
        return np.asarray(left @ right[0])
    result: Array = np.einsum("ij,ij->i", *np.broadcast_arrays(left, right))
    return result


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of a sparse matrix's entries, each place at most once."""

    rows: Array
    cols: Array
    shape: tuple[int, int]

    @cached_property
    def is_diagonal(self) -> bool:
        return bool(np.array_equal(self.rows, self.cols))

    @cached_property
    def is_full_diagonal(self) -> bool:
        square = self.shape[0] == self.shape[1]
        return square and self.is_diagonal and np.array_equal(self.rows, np.arange(self.shape[0]))

    @cached_property
    def transposed(self) -> Pattern:
        return Pattern(self.cols, self.rows, (self.shape[1], self.shape[0]))

    @cached_property
    def compressed(self) -> tuple[Array, Array, Array]:
        """The entries row by row, their columns, and where each row starts."""
        order = np.argsort(self.rows.astype(np.int64) * self.shape[1] + self.cols, kind="stable")
        return (
            order,
            self.cols[order],
            np.searchsorted(self.rows[order], np.arange(self.shape[0] + 1)),
        )

    @cached_property
    def by_columns(self) -> Sparse:
        """The transpose, with the entries' numbers as its values. SciPy picks its rows quickly."""
        return sp.csr_array(self.transposed.compressed, self.transposed.shape)

    @cached_property
    def row_adder(self) -> Sparse:
        return adder(self.rows, self.shape[0])


def entries_in_columns(pattern: Pattern, cols: Array) -> tuple[Array, Array]:
    """The pattern's entries in each of these columns: a position in `cols`, and an entry."""
    by_columns = pattern.by_columns[cols]
    return np.repeat(np.arange(len(cols)), np.diff(by_columns.indptr)), by_columns.data


def merge_places(rows: Array, cols: Array, shape: tuple[int, int]) -> tuple[Pattern, Array]:
    """The distinct places, and which of them each entry has."""
    width = max(shape[1], 1)
    keys, slots = rows.astype(np.int64) * width + cols, np.arange(len(rows))
    if (keys[1:] <= keys[:-1]).any():
        keys, slots = np.unique(keys, return_inverse=True)
    return Pattern(keys // width, keys % width, shape), slots


def adder(targets: Array, height: int) -> Sparse:
    """The matrix that adds up a vector's entries by their targets."""
    starts = np.r_[0, np.cumsum(np.bincount(targets, minlength=height))]
    parts = (np.ones(len(targets)), np.argsort(targets, kind="stable"), starts)
    return sp.csr_array(parts, shape=(height, len(targets)))


@dataclass(frozen=True, eq=False)
class Matrices:
    """One sparse matrix for each agent, all of one pattern."""

    pattern: Pattern
    values: Array

    @staticmethod
    def of(matrix: Sparse) -> Matrices:
        """One matrix that all agents share."""
        found = matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)
        rows = np.repeat(np.arange(found.shape[0]), np.diff(found.indptr))
        pattern = Pattern(rows, found.indices.astype(np.intp), found.shape)
        return Matrices(pattern, found.data.astype(float)[None])

    @staticmethod
    def from_diagonal(values: Array) -> Matrices:
        places = np.arange(values.shape[1])
        return Matrices(Pattern(places, places, (len(places), len(places))), values)

    @staticmethod
    def from_row(values: Array) -> Matrices:
        places = np.arange(values.shape[1])
        return Matrices(Pattern(0 * places, places, (1, len(places))), values)

    @staticmethod
    def assemble(parts: list[tuple[Matrices, int, int]], shape: tuple[int, int]) -> Matrices:
        """The sum of matrices, each with its corner at a given row and column."""
        rows = np.concatenate([part.pattern.rows + row for part, row, _ in parts])
        cols = np.concatenate([part.pattern.cols + col for part, _, col in parts])
        values = join([part.values for part, _, _ in parts])
        keys = rows.astype(np.int64) * max(shape[1], 1) + cols
        order = np.argsort(keys, kind="stable")
        if (np.diff(keys[order]) > 0).all():
            return Matrices(Pattern(rows[order], cols[order], shape), columns_of(values, order))
        pattern, slots = merge_places(rows, cols, shape)
        return Matrices(pattern, (adder(slots, len(pattern.rows)) @ values.T).T)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def is_shared(self) -> bool:
        return len(self.values) == 1

    @property
    def is_empty(self) -> bool:
        return bool(self.values.shape[1] == 0)

    @cached_property
    def T(self) -> Matrices:
        return Matrices(self.pattern.transposed, self.values)

    @cached_property
    def stacked(self) -> Sparse:
        """Matrices that differ by agent, one below the other and without their zeros."""
        agent, entry = np.nonzero(self.values)
        places = (agent * self.shape[0] + self.pattern.rows[entry], self.pattern.cols[entry])
        shape = (len(self.values) * self.shape[0], self.shape[1])
        return sp.coo_array((self.values[agent, entry], places), shape=shape)

    @cached_property
    def _is_mostly_zero(self) -> bool:
        """Whether most stored entries are zero, as when each agent is on one of many feeders."""
        is_wide = self.values.shape[1] > 2 * min(self.shape)
        return bool(is_wide and 3 * np.count_nonzero(self.values) < self.values.size)

    @cached_property
    def symmetric(self) -> Matrices:
        """The symmetric part, which is this very object if there is no other."""
        if self.pattern.is_diagonal:
            return self
        skew = self + self.T * -1.0
        if largest(skew.values) <= LAST_DIGITS * largest(self.values):
            return self
        return (self + self.T) * 0.5

    @cached_property
    def magnitudes(self) -> Matrices:
        return Matrices(self.pattern, np.abs(self.values))

    @cached_property
    def _small(self) -> Array:
        return np.asarray(self.dense()[0].T)

    @cached_property
    def first(self) -> Sparse:
        """The first agent's matrix."""
        return self._sparse(self.values[0])

    def __add__(self, other: Matrices) -> Matrices:
        if self.pattern.is_full_diagonal and other.pattern.is_full_diagonal:
            return Matrices(self.pattern, self.values + other.values)
        return Matrices.assemble([(self, 0, 0), (other, 0, 0)], self.shape)

    def __mul__(self, factor: float | Array) -> Matrices:
        return Matrices(self.pattern, self.values * factor)

    def of_agents(self, agents: Array | slice) -> Matrices:
        return self if self.is_shared else Matrices(self.pattern, self.values[agents])

    def of_rows(self, rows: Array) -> Matrices:
        position = np.full(self.shape[0], -1)
        position[rows] = np.arange(len(rows))
        kept = position[self.pattern.rows] >= 0
        shape = (len(rows), self.shape[1])
        pattern = Pattern(position[self.pattern.rows[kept]], self.pattern.cols[kept], shape)
        return Matrices(pattern, self.values[:, kept])

    def rows_scaled(self, factors: Array) -> Matrices:
        return self * factors[:, self.pattern.rows]

    def times(self, vectors: Array) -> Array:
        """Each agent's matrix times its vector."""
        product: Array
        if self.is_empty:
            product = np.zeros((1, self.shape[0]))
        elif self.pattern.is_full_diagonal:
            product = self.values * vectors
        elif self.is_shared:
            # In a dense product, 0 * inf would spread.
            is_small = max(self.shape[0] * self.shape[1], vectors.size) <= _SMALL
            is_plain = is_small and np.isfinite(vectors.sum())
            product = vectors @ self._small if is_plain else (self.first @ vectors.T).T
        elif len(vectors) == 1 and self._is_mostly_zero:
            product = (self.stacked @ vectors[0]).reshape(len(self.values), -1)
        else:
            product = (
                self.pattern.row_adder @ (self.values * columns_of(vectors, self.pattern.cols)).T
            ).T
        return product

    def summed_times(self, vectors: Array, total: Array) -> Array:
        """The sum of `times` over the agents, given the sum of the vectors too."""
        if self.is_shared:
            return np.asarray(self.times(total[None])[0])
        if self._is_mostly_zero:
            return np.asarray(self.T.stacked.T @ vectors.ravel())
        return agent_sum(self.times(vectors), len(vectors))

    def row_norms(self) -> Array:
        """The sum of magnitudes in each row."""
        return self._row_norms

    @cached_property
    def _row_norms(self) -> Array:
        return self.magnitudes.times(np.ones((1, self.shape[1])))

    def diagonal(self) -> Array:
        if self.pattern.is_full_diagonal:
            return self.values
        on = self.pattern.rows == self.pattern.cols
        diagonal = np.zeros((len(self.values), min(self.shape)))
        diagonal[:, self.pattern.rows[on]] = self.values[:, on]
        return diagonal

    def dense(self) -> Array:
        full = np.zeros((len(self.values), *self.shape))
        full[:, self.pattern.rows, self.pattern.cols] = self.values
        return full

    def total(self, count: int) -> Sparse:
        return self._sparse(agent_sum(self.values, count))

    def tiled(self, count: int, *, down: bool, across: bool) -> Sparse:
        """All matrices in one: stacked, side by side, or (both) along the diagonal."""
        height, width = self.shape
        agent = np.arange(count)[:, None]
        rows = (self.pattern.rows + agent * (height * down)).ravel()
        cols = (self.pattern.cols + agent * (width * across)).ravel()
        shape = (height * (count if down else 1), width * (count if across else 1))
        return sp.csr_array((spread(self.values, count).ravel(), (rows, cols)), shape=shape)

    def _sparse(self, values: Array) -> Sparse:
        order, cols, starts = self.pattern.compressed
        return sp.csr_array((values[order], cols.copy(), starts.copy()), shape=self.shape)
