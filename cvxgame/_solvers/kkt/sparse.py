"""The factors of one whole sparse matrix: by QDLDL if it is symmetric, and else by SuperLU."""

from typing import Any, Protocol

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.entries import Entries
from cvxgame._base.stopping import checkpoint

_MOST_PIVOTED = 400  # rows, up to which the fill that pivoting may cause costs nothing
_PIVOT_THRESHOLD = 0.1  # of its column: a diagonal entry this large is kept as the pivot


def minimum_degree_order(pattern: Entries, size: int) -> Array:
    """The approximate minimum degree order, from the AMD routine that QDLDL includes."""
    every = np.arange(size)
    rows, cols = np.minimum(pattern.rows, pattern.cols), np.maximum(pattern.rows, pattern.cols)
    values = np.r_[np.zeros(len(rows)), np.ones(size)]
    identity = Entries(np.r_[rows, every], np.r_[cols, every], values).compressed(size)
    return np.asarray(qdldl.Solver(identity, upper=True).factors()[2])


def pivoted_factors(matrix: Sparse) -> Any:
    """SuperLU's factors of any square matrix. Raises LinAlgError if it is singular."""
    return _superlu(sp.csc_array(matrix), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD)


def quasidefinite_factors(matrix: Sparse) -> Any:
    """QDLDL's factors. Its ordering sets dense rows aside, where SuperLU's would take minutes."""
    try:
        return qdldl.Solver(sp.triu(matrix, format="csc"), upper=True)
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error


def _superlu(matrix: Sparse, ordering: str, threshold: float) -> Any:
    try:
        # Supernodes cost more than they gain in factors that are as sparse as these.
        return splu(matrix, ordering, threshold, 1, 1, {"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError from error


class _Factors(Protocol):
    def factor(self, values: Array, diagonal: Array) -> None: ...

    def solve(self, rhs: Array, transposed: bool) -> Array: ...


class SparseFactors:
    """A sparse factorization that reuses its symbolic analysis while the pattern is unchanged.

    `weights` are factors for the rows that may make the matrix symmetric. If it `pivots`, any
    matrix is factored stably, but dense rows can make that very slow.
    """

    def __init__(self, size: int, weights: Array | None, pivots: bool = False) -> None:
        self._pivots = pivots or size <= _MOST_PIVOTED
        self._roots = np.ones(size) if weights is None else np.sqrt(weights)
        self._pattern: Entries | None = None
        self._is_symmetric = True

    def factor(self, matrix: Entries, diagonal: Array, is_symmetric: bool) -> None:
        """Factor the sum of the matrix and the diagonal."""
        if not len(diagonal):
            return
        checkpoint()
        if self._is_symmetric and not is_symmetric:
            self._is_symmetric, self._pattern = False, None
        if self._pattern is None or not matrix.has_places_of(self._pattern):
            self._pattern = matrix
            self._ratios = self._roots[matrix.rows] / self._roots[matrix.cols]
            self._factors = _analysed(matrix, len(diagonal), self._is_symmetric, self._pivots)
        if not np.isfinite(matrix.values.sum() + diagonal.sum()):
            raise np.linalg.LinAlgError
        try:
            self._factors.factor(matrix.values * self._ratios, diagonal)
        except (RuntimeError, ValueError) as error:  # how the libraries report a zero pivot
            raise np.linalg.LinAlgError from error

    def solve(self, rhs: Array) -> Array:
        return self._factors.solve(rhs * self._roots, False) / self._roots if len(rhs) else rhs

    def solve_transposed(self, rhs: Array) -> Array:
        return self._factors.solve(rhs / self._roots, True) * self._roots if len(rhs) else rhs


def _analysed(pattern: Entries, size: int, is_symmetric: bool, pivots: bool) -> _Factors:
    if pivots:
        return _SuperLU(pattern, size, None)
    if is_symmetric:
        return _QDLDL(pattern, size)
    return _SuperLU(pattern, size, minimum_degree_order(pattern, size))


class _Compressed:
    """Entries of one pattern and a diagonal, added up in compressed columns."""

    def __init__(self, rows: Array, cols: Array, diagonal: Array) -> None:
        size = len(diagonal)
        places = np.r_[cols, diagonal].astype(np.int64) * size + np.r_[rows, diagonal]
        keys, self._slots = np.unique(places, return_inverse=True)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._matrix = sp.csc_array((np.zeros(len(keys)), keys % size, starts), (size, size))

    def __call__(self, values: Array, diagonal: Array) -> Any:
        self._matrix.data[:] = np.bincount(self._slots, np.concatenate([values, diagonal]))
        return self._matrix


class _QDLDL:
    """L D L' of a symmetric matrix, from its upper triangle."""

    def __init__(self, pattern: Entries, size: int) -> None:
        self._upper = np.flatnonzero(pattern.rows <= pattern.cols)
        rows, cols = pattern.rows[self._upper], pattern.cols[self._upper]
        self._compressed = _Compressed(rows, cols, np.arange(size))
        self._solver: Any = None

    def factor(self, values: Array, diagonal: Array) -> None:
        matrix = self._compressed(values[self._upper], diagonal)
        if self._solver is None:
            self._solver = qdldl.Solver(matrix, upper=True)
        else:
            self._solver.update(matrix, upper=True)

    def solve(self, rhs: Array, transposed: bool) -> Array:
        return np.asarray(self._solver.solve(rhs))


class _SuperLU:
    """L U in the given order of pivots; or without one, with pivots chosen for stability."""

    def __init__(self, pattern: Entries, size: int, order: Array | None) -> None:
        self._is_pivoted = order is None
        self._order = np.arange(size) if order is None else order
        self._place = place = np.argsort(self._order)
        self._compressed = _Compressed(place[pattern.rows], place[pattern.cols], place)

    def factor(self, values: Array, diagonal: Array) -> None:
        matrix = self._compressed(values, diagonal)
        self._factors = (
            pivoted_factors(matrix) if self._is_pivoted else _superlu(matrix, "NATURAL", 0)
        )

    def solve(self, rhs: Array, transposed: bool) -> Array:
        return np.asarray(self._factors.solve(rhs[self._order], "NT"[transposed])[self._place])
