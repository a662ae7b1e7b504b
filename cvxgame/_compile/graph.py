"""A small expression graph that NumPy evaluates for many agents at once.

Every node is a flat vector. Its value has a leading axis of agents, of length 1 when it depends
on nothing that differs by agent, so that a shared price is computed once. Graphs pickle.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from cvxgame._base.arrays import Array, Matrices, Pattern, Sparse, adder, columns_of, join

_SHORT_RUN = 8  # NumPy reduces so short an axis far more slowly than it compares whole arrays
_LARGE_MATRIX = 2_500  # entries, from which a list of all products for each point is too long

FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "abs": np.abs,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atanh": np.arctanh,
    "clip": lambda x: np.clip(x, -1.0, 1.0),
    "cos": np.cos,
    "cosh": np.cosh,
    "exp": np.exp,
    "expit": special.expit,
    "floored": lambda x: np.maximum(x, 0.0),  # what only rounding makes negative: it has no kink
    "huber": lambda x: 2 * special.huber(1.0, x),
    "inside": lambda x: np.where(x >= 0, 1.0, np.nan),  # a factor that stands for a domain
    "log": np.log,
    "log1p": np.log1p,
    "logistic": lambda x: np.logaddexp(0.0, x),
    "normcdf": special.ndtr,
    "or_one": lambda x: np.where(np.isfinite(x) & (x > 0), x, 1.0),
    "sign": np.sign,
    "sin": np.sin,
    "sinh": np.sinh,
    "tan": np.tan,
    "tanh": np.tanh,
    "unclipped": lambda x: np.heaviside(1 - np.abs(x), 1.0),  # the derivative of "clip"
}


class LinearMap:
    """A constant matrix, applied in the cheapest way that its shape allows."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        height, width = matrix.shape
        self.picks = matrix.nnz == height and bool((np.diff(matrix.indptr) == 1).all())
        self.in_order = self.picks and np.array_equal(matrix.indices, np.arange(width))
        self.unscaled = bool((matrix.data == 1).all())
        self.dense = matrix.toarray() if matrix.nnz == height * width else None

    @cached_property
    def by_sign(self) -> tuple[Sparse, Sparse]:
        """The matrix split into its positive entries and its negative ones."""
        parts = self.matrix.maximum(0), self.matrix.minimum(0)
        for part in parts:
            part.eliminate_zeros()
        return parts

    def __call__(self, values: Array) -> Array:
        result: Array
        if self.picks:
            picked = values if self.in_order else columns_of(values, self.matrix.indices)
            result = picked if self.unscaled else picked * self.matrix.data
        elif self.dense is not None:
            result = (self.dense @ values.T).T
        else:
            result = (self.matrix @ values.T).T
        return result


class Ranking(NamedTuple):
    """The weights of a sorted sum: they apply to each run of entries, from the largest down.

    Entries beyond the last weight count as zero.

    They are positive and do not rise, so the weighted sum is convex and rises with each entry.
    """

    run: int
    weights: tuple[float, ...] = (1.0,)

    @property
    def is_maximum(self) -> bool:
        return self.weights == (1.0,)

    def runs(self, values: Array) -> Array:
        return values.reshape(len(values), -1, self.run)

    def weighted_sums(self, values: Array) -> Array:
        runs = self.runs(values)
        if not self.is_maximum:
            return np.asarray(np.sort(runs)[..., ::-1][..., : len(self.weights)] @ self.weights)
        if self.run <= _SHORT_RUN:
            return np.asarray(reduce(np.maximum, np.moveaxis(runs, 2, 0)))
        return np.asarray(runs.max(axis=2))

    def weights_of(self, values: Array) -> Array:
        """The weight that each entry gets. Of equal entries, the first ranks highest."""
        runs = self.runs(values)
        order = (
            runs.argmax(axis=2)[..., None] if self.is_maximum else np.argsort(-runs, stable=True)
        )
        found = np.zeros(runs.shape)
        np.put_along_axis(found, order[..., : len(self.weights)], self.weights, axis=2)
        return found.reshape(len(values), -1)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    op: str
    args: tuple[Node, ...]
    size: int
    detail: Any
    inputs: frozenset[str]

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def is_zero(self) -> bool:
        return self.is_constant and not self.detail.any()

    def __add__(self, other: Node | float) -> Node:
        return add([self, _node(other)])

    def __sub__(self, other: Node | float) -> Node:
        return add([self, _node(other) * -1.0])

    def __neg__(self) -> Node:
        return self * -1.0

    def __mul__(self, other: Node | float) -> Node:
        left, right = _matched([self, _node(other)])
        if left.is_constant:
            left, right = right, left
        if right.is_constant and not left.is_constant:
            if (right.detail == 1).all():
                return left
            return _picked(left, np.arange(left.size), right.detail[0])
        return _make("multiply", (left, right), left.size)

    def __truediv__(self, other: Node | float) -> Node:
        return self * _node(other) ** -1.0

    def __pow__(self, exponent: Node | float) -> Node:
        base, power = _matched([self, _node(exponent)])
        if power.is_zero:
            return constant(np.ones(base.size))
        if power.is_constant and (power.detail == 1).all():
            return base
        return _make("power", (base, power), base.size)


def leaf(name: str, size: int) -> Node:
    return Node("leaf", (), size, name, frozenset([name]))


def constant(value: Any) -> Node:
    flat = np.array(value, dtype=float).reshape(1, -1)
    return Node("constant", (), flat.size, flat, frozenset())


def zeros(size: int) -> Node:
    return constant(np.zeros(size))


def linear(matrix: Sparse, arg: Node) -> Node:
    matrix = matrix.tocsr()
    if not matrix.data.all():
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    if matrix.nnz == 0 or arg.is_zero:
        return zeros(matrix.shape[0])
    mapping = LinearMap(matrix)
    if mapping.in_order and mapping.unscaled:
        return arg
    if arg.op == "linear" and (arg.detail.picks or mapping.in_order):
        return linear(matrix @ arg.detail.matrix, arg.args[0])
    return _make("linear", (arg,), matrix.shape[0], mapping)


def pick(arg: Node, places: Array) -> Node:
    """The entries of `arg` at the given places."""
    if arg.is_constant:
        return constant(arg.detail[0, places.ravel()])
    places = places.ravel()
    if np.array_equal(places, np.arange(arg.size)):
        return arg
    return _picked(arg, places, np.ones(places.size))


def _picked(arg: Node, places: Array, factors: Array) -> Node:
    """The entries `places` of a node, times `factors`.

    Two selections in a row are composed here, as SciPy is slow at that.
    """
    if arg.op == "linear" and arg.detail.picks and factors.all():
        inner, (arg,) = arg.detail.matrix, arg.args
        places, factors = inner.indices[places], factors * inner.data[places]
    return linear(_one_per_row(places, arg.size, factors), arg)


def scatter(arg: Node, places: Array, size: int) -> Node:
    """A vector of `size` to which each entry of `arg` is added at its place."""
    if arg.is_constant:
        return constant(np.bincount(places.ravel(), arg.detail[0], size))
    if arg.size == size and np.array_equal(places.ravel(), np.arange(size)):
        return arg
    return linear(adder(places.ravel(), size), arg)


def total(arg: Node, run: int | None = None) -> Node:
    """The sum of each run of consecutive entries; by default of all."""
    run = run or max(arg.size, 1)
    return scatter(arg, np.arange(arg.size) // run, max(arg.size // run, 1))


def times(pattern: Pattern, values: Node, vector: Node) -> Node:
    """A matrix with these values in those places, times a vector."""
    if values.size < _LARGE_MATRIX or values.is_constant or vector.is_constant:
        return scatter(values * pick(vector, pattern.cols), pattern.rows, pattern.shape[0])
    return _make("times", (values, vector), pattern.shape[0], pattern)


def greatest(arg: Node, run: int | None = None) -> Node:
    """The maximum of each run of consecutive entries; by default of all."""
    run = run or arg.size
    return arg if run == 1 else _make("greatest", (arg,), arg.size // run, Ranking(run))


def ranked_sum(arg: Node, run: int, weights: Array) -> Node:
    """The largest weighted sum of each run, over all orders of the `run` weights."""
    least = float(weights.min())
    rest = tuple(np.sort(weights[weights > least] - least)[::-1].tolist())
    ranked = [_make("greatest", (arg,), arg.size // run, Ranking(run, rest))] if rest else []
    return add([total(arg, run) * least, *ranked])


def winners(arg: Node, ranking: Ranking) -> Node:
    """The gradient of "greatest". For a maximum it is 1 at the first largest entry of each run."""
    return _make("winners", (arg,), arg.size, ranking)


def maximum(args: Sequence[Node]) -> Node:
    args = _matched(args)
    order = np.arange(len(args) * args[0].size).reshape(len(args), -1).T
    return greatest(pick(concatenate(args), order), len(args))


def add(args: Sequence[Node]) -> Node:
    args = _matched(args)
    terms = [arg for arg in args if not arg.is_zero] or args[:1]
    return terms[0] if len(terms) == 1 else _make("add", tuple(terms), terms[0].size)


def concatenate(args: Sequence[Node]) -> Node:
    parts = tuple(arg for arg in args if arg.size)
    if len(parts) <= 1:
        return parts[0] if parts else zeros(0)
    return _make("concatenate", parts, sum(part.size for part in parts))


def apply(function: str, arg: Node) -> Node:
    """One of `FUNCTIONS`, entry by entry."""
    return _make("function", (arg,), arg.size, function)


def positive_inverse(arg: Node) -> Node:
    """1 / arg, and undefined below zero."""
    return (arg**0.5) ** -2.0


def opaque(function: Callable[[Array], Array], arg: Node, size: int) -> Node:
    """Any function of one agent's flat vector. It is called once for each agent."""
    return _make("opaque", (arg,), size, function)


def substitute(root: Node, leaves: Mapping[str, Node]) -> Node:
    """The graph with some leaves replaced."""
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node.inputs.isdisjoint(leaves):
            return node
        if node.op == "leaf":
            return leaves[node.detail]
        if node not in done:
            done[node] = _rebuild(node, [visit(arg) for arg in node.args])
        return done[node]

    return visit(root)


def offsets_summed(root: Node, name: str) -> Node:
    """An equal graph that first adds up the terms free of the leaf, so that they can cancel."""
    done: dict[Node, tuple[Node, Node]] = {}

    def split(node: Node) -> tuple[Node, Node]:
        if name not in node.inputs:
            return zeros(node.size), node
        if node not in done:
            parts, is_free = (
                [split(arg) for arg in node.args],
                [name not in a.inputs for a in node.args],
            )
            if node.op in ("linear", "add", "concatenate"):
                moving, offset = (_rebuild(node, list(side)) for side in zip(*parts, strict=True))
            elif node.op == "multiply" and any(is_free):
                moving, offset = (side * node.args[is_free[1]] for side in parts[is_free[0]])
            else:
                moving = (
                    _rebuild(node, [first + second for first, second in parts]) if parts else node
                )
                offset = zeros(node.size)
            done[node] = moving, offset
        return done[node]

    return add(split(root))


def dependents(root: Node, leaves: set[str]) -> Iterator[Node]:
    """Each node of the graph that depends on one of these leaves, once."""
    waiting, seen = [root], set()
    while waiting:
        node = waiting.pop()
        if node not in seen and not node.inputs.isdisjoint(leaves):
            seen.add(node)
            waiting.extend(node.args)
            yield node


def has_switch(root: Node, name: str) -> bool:
    """Whether the graph holds a step function of the leaf, as the derivative of a kink does."""
    return any(
        node.op == "winners" or (node.op == "function" and node.detail == "sign")
        for node in dependents(root, {name})
    )


def has_domain(root: Node) -> bool:
    """Whether the graph is made undefined somewhere, which its derivatives do not show."""
    return any(
        node.op == "function" and node.detail == "inside" for node in dependents(root, {"y", "s"})
    )


class Scope:
    """Evaluates graphs at given values of their leaves.

    A node that depends only on an outer scope's leaves is cached in that scope.
    """

    def __init__(self, leaves: Mapping[str, Array], outer: Scope | None = None) -> None:
        self.leaves = leaves
        self._outer = outer
        self._known: dict[Node, Array] = {}

    def at(self, **leaves: Array) -> Scope:
        return Scope(leaves, self)

    def __call__(self, root: Node) -> Array:
        if root not in self._known:
            with np.errstate(all="ignore"):
                self._known[root] = self._evaluate(root, {})
        return self._known[root]

    def _evaluate(self, node: Node, done: dict[Node, Array]) -> Array:
        value: Array
        if node.is_constant:
            value = node.detail
        elif self._outer is not None and node.inputs.isdisjoint(self.leaves):
            value = self._outer(node)
        elif node.op == "leaf":
            value = self.leaves[node.detail]
        elif node in done:
            value = done[node]
        else:
            value = done[node] = compute(node, [self._evaluate(arg, done) for arg in node.args])
        return value


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else constant(value)


def _matched(args: Sequence[Node]) -> list[Node]:
    size = next((arg.size for arg in args if arg.size != 1), 1)
    return [arg if arg.size == size else pick(arg, np.zeros(size, dtype=int)) for arg in args]


def _one_per_row(cols: Array, width: int, values: Array) -> Sparse:
    return sp.csr_array((values, cols, np.arange(len(cols) + 1)), shape=(len(cols), width))


def _make(op: str, args: tuple[Node, ...], size: int, detail: Any = None) -> Node:
    node = Node(op, args, size, detail, frozenset().union(*(arg.inputs for arg in args)))
    return node if node.inputs else constant(Scope({})(node))


def _rebuild(node: Node, args: list[Node]) -> Node:
    if node.op == "linear":
        return linear(node.detail.matrix, args[0])
    if node.op == "add":
        return add(args)
    if node.op == "multiply":
        return args[0] * args[1]
    if node.op == "times":
        return times(node.detail, *args)
    return _make(node.op, tuple(args), node.size, node.detail)


def compute(node: Node, args: list[Array]) -> Array:
    value: Array
    match node.op:
        case "linear":
            value = node.detail(args[0])
        case "add":
            first, *rest = sorted(args, key=len)
            value = sum(rest, first)
        case "multiply":
            value = _product(*args)
        case "times":
            value = Matrices(node.detail, args[0]).times(args[1])
        case "power":
            base, power = args
            uniform = node.args[1].is_constant and power.size and power.min() == power.max()
            value = base ** (float(power[0, 0]) if uniform else power)
        case "function":
            value = FUNCTIONS[node.detail](args[0])
        case "concatenate":
            value = join(args)
        case "greatest":
            value = node.detail.weighted_sums(args[0])
        case "winners":
            value = node.detail.weights_of(args[0])
        case _:
            value = np.array([node.detail(row) for row in args[0]]).reshape(len(args[0]), -1)
    return value


def _product(left: Array, right: Array) -> Array:
    """Zero times infinity is zero: an unused good costs nothing, however steep its price."""
    product: Array
    try:
        with np.errstate(invalid="raise"):
            product = left * right
    except FloatingPointError:
        void = ((left == 0) & np.isinf(right)) | ((right == 0) & np.isinf(left))
        product = np.where(void, 0.0, left * right)
    return product
