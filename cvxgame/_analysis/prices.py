"""Recognize costs of the form v_i(x) + p(sigma) @ x, with one price p for all agents."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm as sparse_norm

from cvxgame._analysis.members import GroupFacts
from cvxgame._analysis.ridges import Ridges
from cvxgame._analysis.terms import Terms, terms_of
from cvxgame._base.arrays import ROUNDING, Sparse
from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix, gradient, jacobian
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.program import WEIGHT

_MOST_DENSE = 1_500


@dataclass(frozen=True)
class Price:
    value: Node  # p, up to a constant, as a graph in the aggregate alone
    aggregate: Node
    is_whole: bool  # no other term of a cost has the aggregate
    least_gain: float  # the least squared singular value of the map from variables to strategy

    @cached_property
    def slope(self) -> Matrix:
        return jacobian(self.value, self.aggregate)

    @property
    def is_affine(self) -> bool:
        return self.slope.values.is_constant

    @property
    def is_separable(self) -> bool:
        return self.slope.pattern.is_diagonal

    @cached_property
    def is_symmetric(self) -> bool | None:
        if self.is_separable:
            return True
        if not self.is_affine:
            return True if self.ridges is not None else None
        matrix = self.slope.at(Scope({})).first
        return _equal(matrix, matrix.T)

    @cached_property
    def ridges(self) -> Ridges | None:
        return None if self.is_separable or self.is_affine else Ridges.of(self.slope)


def find_price(members: Sequence[GroupFacts]) -> Price | None:
    """Read the price off the graph of each marginal cost, which must be v_i'(y) + S' p(s)."""
    first: Terms | None = None
    is_whole, least_gain = True, np.inf
    for member in members:
        program = member.program
        strategy = member.folded(program.strategy_matrix.values)
        terms = terms_of(member.folded(program.marginal(False, True).value))
        if not strategy.is_constant or any(node.inputs != {"s"} for node, _ in terms.values()):
            return None
        matrix = Matrix(program.strategy_matrix.pattern, strategy).at(Scope({})).first
        solved = _per_unit_of_strategy(terms, matrix)
        if solved is None or (first is not None and not _same(first, solved[0])):
            return None
        first = solved[0]
        least_gain = min(least_gain, solved[1] if matrix.shape[0] == len(member.entries) else 0.0)
        externality = member.folded(gradient(program.cost * WEIGHT, program.s))
        is_whole &= graph.substitute(externality, {"y": graph.zeros(program.y.size)}).is_zero
    aggregate = members[0].program.s
    parts = [graph.linear(matrix, node) for node, matrix in (first or {}).values()]
    return Price(graph.add([graph.zeros(aggregate.size), *parts]), aggregate, is_whole, least_gain)


def _per_unit_of_strategy(terms: Terms, strategy: Sparse) -> tuple[Terms, float] | None:
    """The p with S' p equal to the terms, and the least eigenvalue of S S'."""
    gram = strategy @ strategy.T
    diagonal = gram.diagonal()
    if gram.count_nonzero() == np.count_nonzero(diagonal):
        inverse = sp.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf))
        least = diagonal.min()
    elif len(diagonal) <= _MOST_DENSE:
        inverse = sp.csr_array(np.linalg.pinv(gram.toarray(), hermitian=True))
        least = max(np.linalg.eigvalsh(gram.toarray())[0], 0.0)
    else:
        return None
    price = {key: (node, inverse @ strategy @ matrix) for key, (node, matrix) in terms.items()}
    fits = all(_equal(strategy.T @ price[key][1], terms[key][1]) for key in terms)
    return (price, float(least)) if fits else None


def _same(first: Terms, second: Terms) -> bool:
    return first.keys() == second.keys() and all(_equal(first[k][1], second[k][1]) for k in first)


def _equal(first: Sparse, second: Sparse) -> bool:
    """Row by row, so that a small price is not lost beside a large one."""
    sizes = sparse_norm(first, 1, axis=1) + sparse_norm(second, 1, axis=1)
    return bool((sparse_norm(first - second, 1, axis=1) <= ROUNDING * sizes).all())
