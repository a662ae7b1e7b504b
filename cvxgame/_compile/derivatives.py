"""Exact derivatives of a graph, as graphs.

CVXPY's own `grad` is slow, handles one agent at a time and is silently wrong for some quotients.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Pattern, Sparse, merge_places
from cvxgame._compile import graph
from cvxgame._compile.graph import Node, Scope, apply, pick

_SLOPES: dict[str, Callable[[Node], Node]] = {
    "abs": lambda x: apply("sign", x),
    "asinh": lambda x: (x**2.0 + 1.0) ** -0.5,
    "atan": lambda x: (x**2.0 + 1.0) ** -1.0,
    "atanh": lambda x: (-(x**2.0) + 1.0) ** -1.0,
    "clip": lambda x: apply("unclipped", x),
    "cos": lambda x: -apply("sin", x),
    "cosh": lambda x: apply("sinh", x),
    "exp": lambda x: apply("exp", x),
    "expit": lambda x: apply("expit", x) * apply("expit", -x),
    "floored": lambda x: graph.zeros(x.size) + 1.0,
    "huber": lambda x: apply("clip", x) * 2.0,
    "inside": lambda x: graph.zeros(x.size),
    "log": graph.positive_inverse,
    "log1p": lambda x: graph.positive_inverse(x + 1.0),
    "logistic": lambda x: apply("expit", x),
    "normcdf": lambda x: apply("exp", x**2.0 * -0.5) * float((2 * np.pi) ** -0.5),
    "or_one": lambda x: graph.zeros(x.size),  # a unit, which may be held as it is
    "sign": lambda x: graph.zeros(x.size),
    "sin": lambda x: apply("cos", x),
    "sinh": lambda x: apply("cosh", x),
    "tan": lambda x: apply("cos", x) ** -2.0,
    "tanh": lambda x: apply("cosh", x) ** -2.0,
    "unclipped": lambda x: graph.zeros(x.size),
}
_FEW_PRODUCTS = 10_000  # up to which NumPy is done before SciPy has made its matrices
# A graph lists each product of entries. With so many, each used so often, it multiplies matrices.
_MANY_PRODUCTS, _REUSED = 50_000, 8
_DENSE = 0.05  # the share of entries from which a dense product is the faster
_DIFFERENCE = 3e-4  # relative: the fifth root of rounding, where a fourth-order rule errs least


@dataclass(frozen=True, eq=False)
class Matrix:
    """A sparse matrix whose entries are a node."""

    pattern: Pattern
    values: Node

    @staticmethod
    def of(matrix: Sparse) -> Matrix:
        shared = Matrices.of(matrix)
        return Matrix(shared.pattern, graph.constant(shared.values))

    @staticmethod
    def placed(rows: Array, cols: Array, values: Node, shape: tuple[int, int]) -> Matrix:
        """Entries at one place add up, and constant zeros go."""
        pattern, slots = merge_places(rows, cols, shape)
        values = graph.scatter(values, slots, len(pattern.rows))
        if values.is_constant:
            kept = np.flatnonzero(values.detail[0])
        elif values.op == "linear":
            kept = np.flatnonzero(np.diff(values.detail.matrix.indptr))
        else:
            return Matrix(pattern, values)
        return Matrix(Pattern(pattern.rows[kept], pattern.cols[kept], shape), pick(values, kept))

    @staticmethod
    def summed(terms: list[Matrix], shape: tuple[int, int]) -> Matrix:
        terms = [term for term in terms if term.values.size]
        if len(terms) <= 1:
            nowhere = np.zeros(0, dtype=int)
            return terms[0] if terms else Matrix(Pattern(nowhere, nowhere, shape), graph.zeros(0))
        rows = np.concatenate([term.pattern.rows for term in terms])
        cols = np.concatenate([term.pattern.cols for term in terms])
        return Matrix.placed(rows, cols, graph.concatenate([term.values for term in terms]), shape)

    @property
    def T(self) -> Matrix:
        return Matrix(self.pattern.transposed, self.values)

    def __add__(self, other: Matrix) -> Matrix:
        return Matrix.summed([self, other], self.pattern.shape)

    def __mul__(self, factor: float | Node) -> Matrix:
        return Matrix(self.pattern, self.values * factor)

    def __matmul__(self, other: Matrix) -> Matrix:
        left, right = self.pattern, other.pattern
        shape, counts = (
            (left.shape[0], right.shape[1]),
            np.bincount(right.rows, None, right.shape[0]),
        )
        partners = counts[left.cols]
        if self.values.is_constant and other.values.is_constant and partners.sum() > _FEW_PRODUCTS:
            return Matrix.of(self.at(Scope({})).first @ other.at(Scope({})).first)
        if partners.sum() > max(_MANY_PRODUCTS, _REUSED * (len(left.rows) + len(right.rows))):
            ones = [Matrices(p, np.ones((1, len(p.rows)))).first for p in (left, right)]
            product = _SparseProduct(left, right, Matrices.of(ones[0] @ ones[1]).pattern)
            if partners.sum() > _REUSED * len(product.result.rows):
                both = graph.concatenate([self.values, other.values])
                return Matrix(product.result, graph.opaque(product, both, len(product.result.rows)))
        mine = np.repeat(np.arange(len(partners)), partners)
        firsts = (np.cumsum(counts) - counts)[left.cols] - (np.cumsum(partners) - partners)
        theirs = np.argsort(right.rows, kind="stable")[firsts[mine] + np.arange(len(mine))]
        values = pick(self.values, mine) * pick(other.values, theirs)
        return Matrix.placed(left.rows[mine], right.cols[theirs], values, shape)

    def times(self, vector: Node) -> Node:
        if self.values.is_constant:
            return graph.linear(self.at(Scope({})).first, vector)
        return graph.times(self.pattern, self.values, vector)

    def at(self, scope: Scope) -> Matrices:
        if self.values.is_constant:
            return self._fixed
        return Matrices(self.pattern, scope(self.values))

    def above(self, lower: Matrix) -> Matrix:
        """This matrix stacked on top of `lower`."""
        top, bottom = self.pattern, lower.pattern
        rows, cols = np.r_[top.rows, top.shape[0] + bottom.rows], np.r_[top.cols, bottom.cols]
        values = graph.concatenate([self.values, lower.values])
        return Matrix.placed(rows, cols, values, (top.shape[0] + bottom.shape[0], top.shape[1]))

    def rows_scaled(self, factors: Node) -> Matrix:
        rows, cols = self.pattern.rows, self.pattern.cols
        return Matrix.placed(rows, cols, pick(factors, rows) * self.values, self.pattern.shape)

    @cached_property
    def _fixed(self) -> Matrices:
        """The constant matrix as one object, so that all batches share what it has cached."""
        return Matrices(self.pattern, self.values.detail)


def jacobian(root: Node, of: Node) -> Matrix:
    """The derivative of `root` in the leaf `of`: a row for each entry of `root`."""
    known: dict[Node, Matrix] = {}
    for node in _in_order(root, of):
        if node.op == "leaf":
            known[node] = _diagonal(graph.constant(np.ones(node.size)))
        else:
            terms = [_pushed(node, k, known[arg]) for k, arg in _moving(node, of)]
            known[node] = Matrix.summed(terms, (node.size, of.size))
    return known.get(root) or Matrix.summed([], (root.size, of.size))


def gradient(root: Node, of: Node) -> Node:
    """The gradient of the scalar `root` in the leaf `of`."""
    found = (adjoint for node, adjoint in adjoints(root, of) if node.op == "leaf")
    return graph.add([graph.zeros(of.size), *found])


def adjoints(root: Node, of: Node) -> Iterator[tuple[Node, Node]]:
    """Each node that depends on the leaf `of`, with the gradient of the scalar `root` in it."""
    arriving: dict[Node, list[Node]] = {root: [graph.constant(1.0)]}
    for node in reversed(_in_order(root, of)):
        adjoint = graph.add(arriving.get(node) or [graph.zeros(node.size)])
        yield node, adjoint
        for k, arg in _moving(node, of):
            arriving.setdefault(arg, []).append(_pulled(node, k, adjoint))


def _in_order(root: Node, of: Node) -> list[Node]:
    """The nodes that depend on the leaf, each after its arguments."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if of.detail in node.inputs and node not in seen:
            for arg in node.args:
                visit(arg)
            seen[node] = None

    visit(root)
    return list(seen)


def _moving(node: Node, of: Node) -> list[tuple[int, Node]]:
    return [(k, arg) for k, arg in enumerate(node.args) if of.detail in arg.inputs]


def _pushed(node: Node, position: int, inner: Matrix) -> Matrix:
    """The node's Jacobian through one argument, whose own Jacobian is `inner`."""
    if node.op == "add":
        return inner
    if (factors := _entrywise_partial(node, position)) is not None:
        return inner.rows_scaled(factors)
    return _partial(node, position) @ inner


def _pulled(node: Node, position: int, adjoint: Node) -> Node:
    """What the node's adjoint adds to that of one argument."""
    if node.op == "add":
        return adjoint
    if node.op == "linear":
        return graph.linear(node.detail.matrix.T, adjoint)
    if (factors := _entrywise_partial(node, position)) is not None:
        return factors * adjoint
    return _partial(node, position).T.times(adjoint)


def _entrywise_partial(node: Node, position: int) -> Node | None:
    """The diagonal of the derivative in one argument, if the node works entry by entry."""
    match node.op:
        case "multiply":
            return node.args[1 - position]
        case "power" if position == 0:
            return node.args[1] * node.args[0] ** (node.args[1] - 1.0)
        case "power":
            return node * apply("log", node.args[0])
        case "function":
            return _SLOPES[node.detail](node.args[0])
    return None


def _partial(node: Node, position: int) -> Matrix:
    arg = node.args[position]
    shape = (node.size, arg.size)
    match node.op:
        case "linear":
            return Matrix.of(node.detail.matrix)
        case "times" if position == 1:
            return Matrix(node.detail, node.args[0])
        case "times":
            pattern = Pattern(node.detail.rows, np.arange(arg.size), shape)
            return Matrix(pattern, pick(node.args[1], node.detail.cols))
        case "concatenate":
            offset, places = sum(each.size for each in node.args[:position]), np.arange(arg.size)
            return Matrix(
                Pattern(offset + places, places, shape), graph.constant(np.ones(arg.size))
            )
        case "greatest":
            places = np.arange(arg.size)
            pattern = Pattern(places // node.detail.run, places, shape)
            return Matrix(pattern, graph.winners(arg, node.detail))
        case "winners":
            return Matrix.summed([], shape)
        case _:
            rows, cols = np.indices(shape).reshape(2, -1)
            values = graph.opaque(_Differences(node.detail), arg, rows.size)
            return Matrix(Pattern(rows, cols, shape), values)


def _diagonal(values: Node) -> Matrix:
    places = np.arange(values.size)
    return Matrix(Pattern(places, places, (values.size, values.size)), values)


@dataclass(frozen=True)
class _SparseProduct:
    """Computes the entries of a product of two sparse matrices from the factors' entries."""

    left: Pattern
    right: Pattern
    result: Pattern

    def __call__(self, values: Array) -> Array:
        parts = zip((self.left, self.right), np.split(values, [len(self.left.rows)]), strict=True)
        left, right = (
            matrix.dense()[0] if own.size > _DENSE * np.prod(matrix.shape) else matrix.first
            for pattern, own in parts
            for matrix in [Matrices(pattern, own[None])]
        )
        return np.asarray((left @ right)[self.result.rows, self.result.cols])


@dataclass(frozen=True)
class _Differences:
    """Fourth-order central differences, for the rare atoms that have no rule."""

    function: Callable[[Array], Array]

    def __call__(self, point: Array) -> Array:
        length = _DIFFERENCE * (np.abs(point).max() or 1.0)

        def across(step: Array) -> Array:
            return np.ravel(self.function(point + step) - self.function(point - step))

        steps = length * np.eye(len(point))
        return np.array([(8 * across(h) - across(2 * h)) / (12 * length) for h in steps]).T
