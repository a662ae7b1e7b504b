"""An expression multiplied out: a quadratic in its variables, and the atoms that are left."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse
from cvxgame._model import atom_types, atoms
from cvxgame._model.substitution import is_fixed
from cvxgame._model.symbols import Expression
from cvxgame._problems.evaluation import Evaluation
from cvxgame._problems.linear import linear_map, pairs, probed
from cvxgame._problems.slopes import constants_of, is_weighted_sum, pulled_back, weighted_terms


class Layout:
    """Some variables in one vector z, each in row-major order."""

    def __init__(self, variables: Sequence[Expression]) -> None:
        self.variables = list(variables)
        ends = np.cumsum([variable.size for variable in variables], dtype=int)
        self.size = int(ends[-1]) if len(ends) else 0
        self.entries = {v: slice(end - v.size, end) for v, end in zip(variables, ends, strict=True)}

    @cached_property
    def vector(self) -> Expression:
        parts = [flat(variable) for variable in self.variables]
        return parts[0] if len(parts) == 1 else cp.hstack(parts)


@dataclass(frozen=True, eq=False)
class Parts:
    """A flat expression as offset + matrix @ z + the sum of `nonlinear[atom] @ atom`."""

    offset: Array
    matrix: Sparse
    nonlinear: dict[Expression, Sparse]


@dataclass(frozen=True, eq=False)
class Product:
    """left' matrix right, from the term `origin`. A left side of None stands for z."""

    left: Expression | None
    matrix: Sparse
    right: Expression
    origin: Expression


class Expansion:
    """A scalar as constant + linear'z + z'(quadratic)z + weighted atoms + products with atoms."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.constant = 0.0
        self.linear = np.zeros(layout.size)
        self.quadratic = sp.csr_array((layout.size, layout.size))
        self.gross = np.zeros(layout.size)  # the diagonal's terms in magnitude, to tell rounding
        self.quadratic_terms: list[Expression] = []
        self.atoms: dict[Expression, Array] = {}
        self.products: list[Product] = []

    def add(self, expression: Expression) -> None:
        terms = weighted_terms(expression)
        self.constant += Evaluation({t: np.zeros(t.shape) for t in terms})(expression).item()
        for term, weights in terms.items():
            self._add_term(term, weights)

    def copy(self) -> Expansion:
        found = copy.copy(self)
        vars(found).update((name, copy.copy(held)) for name, held in vars(self).items())
        return found

    def add_quadratic(self, matrix: Sparse) -> None:
        self.quadratic = self.quadratic + (matrix + matrix.T) / 2
        self.gross += np.abs(matrix.diagonal())

    def _add_term(self, term: Expression, weights: Array) -> None:
        if term in self.layout.entries:
            self.linear[self.layout.entries[term]] += weights.ravel()
        elif not weights.any():
            return
        elif factors := self._factors(term, weights.reshape(term.shape)):
            self._add_product(*factors, term)
        else:
            self.atoms[term] = self.atoms.get(term, 0.0) + weights.reshape(term.shape)

    def _factors(
        self, term: Expression, weights: Array
    ) -> tuple[Expression, Sparse, Expression] | None:
        """Two expressions and the matrix between them, if the term is a product or a square."""
        kind, first = type(term), term.args[0]
        if kind is atoms.DIVIDE and not is_fixed(first):
            term, kind = cp.multiply(first, 1 / term.args[1]), atom_types.multiply
        if kind in atoms.PRODUCTS:
            left, right = term.args
            if (terms := pairs(term)) is not None:
                entries = weights.ravel()[terms[2]]
                return left, sp.csr_array((entries, terms[:2]), (left.size, right.size)), right

            def image(vector: Array) -> Array:
                values = [np.zeros(left.shape), vector.reshape(right.shape)]
                return pulled_back(term, 0, weights, values).ravel()

            return left, probed(image, left.size, right.size), right
        if atoms.exponent(term) == 2 and type(first) in atoms.PNORMS and first.p == 2:
            term = cp.sum_squares(first.args[0], axis=first.axis, keepdims=first.keepdims)
            kind, first = type(term), term.args[0]
        if not (isinstance(first, cp.Expression) and first.is_affine()):
            return None
        if atoms.exponent(term) == 2:
            return first, sp.diags_array(weights.ravel()), first
        if kind is atom_types.quad_over_lin and is_fixed(term.args[1]):
            values = [np.full(first.shape, 0.5), atoms.dense(term.args[1].value)]
            return first, sp.diags_array(pulled_back(term, 0, weights, values).ravel()), first
        if kind is atom_types.QuadForm:
            return first, sp.csr_array(term.args[1].value) * weights.item(), first
        return None

    def _add_product(
        self, first: Expression, matrix: Sparse, second: Expression, origin: Expression
    ) -> None:
        left = parts(first, self.layout)
        right = left if second is first else parts(second, self.layout)
        self.constant += float(left.offset @ (matrix @ right.offset))
        for mine, between, other in ((left, matrix, right), (right, matrix.T, left)):
            pull = between @ other.offset
            self.linear += mine.matrix.T @ pull
            for atom, spread in mine.nonlinear.items():
                self._add_term(atom, spread.T @ pull)
                self._keep(Product(None, other.matrix.T @ between.T @ spread, atom, origin))
        for atom, spread in left.nonlinear.items():
            for other_atom, across in right.nonlinear.items():
                self._keep(Product(atom, spread.T @ matrix @ across, other_atom, origin))
        if (quadratic := left.matrix.T @ matrix @ right.matrix).count_nonzero():
            self.add_quadratic(quadratic)
            self.quadratic_terms.append(origin)

    def _keep(self, product: Product) -> None:
        if product.matrix.count_nonzero():
            self.products.append(product)


def parts(expression: Expression, layout: Layout) -> Parts:
    if expression.size == 1:  # backward, as one row is cheaper than all columns
        found = {
            end: sp.csr_array(w.reshape(1, -1)) for end, w in weighted_terms(expression).items()
        }
    else:
        found = _matrices(expression, {})
    offset = Evaluation({end: np.zeros(end.shape) for end in found})(expression).ravel()
    blocks = [found.pop(v, None) for v in layout.variables]
    empty = [sp.csr_array((expression.size, v.size)) for v in layout.variables]
    matrix = [
        nothing if block is None else block for block, nothing in zip(blocks, empty, strict=True)
    ]
    return Parts(offset, matrix[0] if len(matrix) == 1 else sp.hstack(matrix, format="csr"), found)


def flat(expression: Expression) -> Expression:
    return expression if expression.ndim == 1 else cp.reshape(expression, (-1,), order="C")


def _matrices(node: Expression, done: dict[Expression, Any]) -> dict[Expression, Sparse]:
    """The node's coefficient matrix on each variable and nonlinear atom that it sums."""
    if is_fixed(node):
        return {}
    if not is_weighted_sum(node):
        return {node: sp.eye_array(node.size, format="csr")}
    if node not in done:
        found: dict[Expression, Sparse] = {}
        values = constants_of(node)
        for position, arg in enumerate(node.args):
            if inner := _matrices(arg, done):
                outer = linear_map(node, position, values)
                for end, matrix in inner.items():
                    product = sp.csr_array(outer @ matrix)
                    found[end] = found[end] + product if end in found else product
        done[node] = found
    return dict(done[node])
