"""The matrices E_i by which some agents add to the shared variables.

A term such as `cp.outer(node, draw)` has an entry for every node, of which each agent uses one.
Such matrices are listed by their nonzero entries, so that the work does not grow with the nodes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices, Sparse, at, entries_in_columns, spread
from cvxgame._base.entries import Entries
from cvxgame._base.places import Places
from cvxgame._compile.derivatives import Matrix
from cvxgame._compile.graph import Node, Scope

_WIDE = 4  # entries for each variable, from which listing them can repay its cost
_MOSTLY_ZERO = 0.25  # the share of nonzero entries up to which it does


@dataclass(frozen=True, eq=False)
class PatternTerms:
    """The matrices E_i of agents that all have the same sparsity pattern."""

    matrix: Matrices
    places: Places

    @property
    def values(self) -> Array:
        return self.matrix.values

    def mapped(self, function: Callable[[Array], Array]) -> PatternTerms:
        """A copy with `function` applied to each entry. The function must map zero to zero."""
        return replace(self, matrix=Matrices(self.matrix.pattern, function(self.values)))

    def total(self, vectors: Array) -> Array:
        """The sum of each agent's matrix times its vector. One column stands for all entries."""
        matrix, places = self.matrix, self.places
        if vectors.shape[1] > 1:
            return places.total_times(matrix, spread(vectors, places.count))
        sums = matrix.times(np.ones((1, matrix.shape[1])))
        if matrix.is_shared and places.index is None:
            return np.asarray(sums[0] * spread(vectors, places.count).sum())
        return places.total(sums * vectors)

    def charged(self, prices: Array) -> Array:
        """E_i' times the prices of the shared variables, as a row for each agent or one for all."""
        return self.matrix.T.times(self.places.pick(prices))

    def in_columns(self, agents: Array, cols: Array) -> Entries:
        """The columns `cols` of the `agents`, side by side and without their zeros."""
        variables, entries = entries_in_columns(self.matrix.pattern, cols)
        owners = agents.take(variables)
        rows = self.places.of(owners, self.matrix.pattern.rows[entries])
        found = Entries(rows, variables, at(self.values, owners, entries))
        return found.where(found.values != 0)


@dataclass(frozen=True, eq=False)
class ListedTerms:
    """The matrices E_i of all agents, side by side in one sparse matrix."""

    matrix: Sparse
    shape: tuple[int, int]  # the numbers of agents, and of each one's variables

    @property
    def values(self) -> Array:
        return np.asarray(self.matrix.data)

    def mapped(self, function: Callable[[Array], Array]) -> ListedTerms:
        parts = function(self.values), self.matrix.indices, self.matrix.indptr
        return replace(self, matrix=sp.csc_array(parts, self.matrix.shape))

    def total(self, vectors: Array) -> Array:
        return np.asarray(self.matrix @ np.broadcast_to(vectors, self.shape).ravel("F"))

    def charged(self, prices: Array) -> Array:
        return np.reshape(self.matrix.T @ prices, self.shape, order="F")

    def in_columns(self, agents: Array, cols: Array) -> Entries:
        return Entries.of(self.matrix[:, agents + self.shape[0] * cols])


Terms: TypeAlias = PatternTerms | ListedTerms


def terms_at(matrix: Matrix, scope: Scope, first: Scope, places: Places) -> Terms:
    """`first` has the data of the first agent alone. It only tells which form is the faster."""
    pattern, count = matrix.pattern, places.count
    is_wide = len(pattern.rows) >= _WIDE * pattern.shape[1] and count > 1
    if not (is_wide and np.mean(first(matrix.values) != 0) <= _MOSTLY_ZERO):
        return PatternTerms(matrix.at(scope), places)
    agents, entries, values = Entries.of(_sparse(matrix.values, scope, count, {}))
    rows, cols = places.of(agents, pattern.rows[entries]), agents + count * pattern.cols[entries]
    found = sp.csc_array((values, (rows, cols)), (places.size, count * pattern.shape[1]))
    found.eliminate_zeros()
    return ListedTerms(found, (count, pattern.shape[1]))


def _sparse(node: Node, scope: Scope, count: int, done: dict[Node, Sparse]) -> Sparse:
    """The node's value with a row for each agent. Linear steps never write out their zeros."""
    if node not in done:
        is_linear = node.op in ("linear", "add", "concatenate")
        args = [_sparse(arg, scope, count, done) for arg in node.args if is_linear]
        if node.op == "linear":
            found = args[0] @ node.detail.matrix.T
        elif node.op == "add":
            found = reduce(add, args)
        elif node.op == "concatenate":
            found = sp.hstack(args)
        else:
            found = sp.csr_array(value := scope(node))
            found = found[np.zeros(count, dtype=int)] if len(value) < count else found
        done[node] = sp.csr_array(found)
    return done[node]
