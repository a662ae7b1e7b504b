"""CVXPY expressions as graphs. Arrays are flattened in row-major order."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from cvxgame._arrays import Array, Sparse
from cvxgame._compile import graph
from cvxgame._compile.graph import FUNCTIONS, Node, apply, pick
from cvxgame._symbols import Expression

NodeOf: TypeAlias = Callable[[Expression], Node]

PRODUCTS = ("multiply", "MulExpression", "kron", "conv", "convolve")
_REARRANGEMENTS = (
    "Concatenate", "Hstack", "Promote", "Vstack", "broadcast_to", "diag_mat", "diag_vec", "index",
    "reshape", "special_index", "transpose", "upper_tri",
)  # fmt: skip


def kind(expression: Expression) -> str:
    return type(expression).__name__.removesuffix("Approx")


def is_linear(atom: Expression) -> bool:
    """Whether the atom is linear in all its arguments at once."""
    return isinstance(atom, AffAtom) and kind(atom) not in (*PRODUCTS, "DivExpression", "cumprod")


def exponent(atom: Expression) -> float | None:
    """The exponent of a power, where it is a fixed number."""
    return (
        float(atom.p.value) if kind(atom) == "Power" and isinstance(atom.p, cp.Constant) else None
    )


def is_squared_norm(atom: Expression) -> bool:
    return exponent(atom) == 2 and kind(atom.args[0]) == "Pnorm" and atom.args[0].p == 2


def key(leaf: Expression) -> str:
    return f"leaf{leaf.id}"


def dense(value: object) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)  # type: ignore[attr-defined]


class Translator:
    """Turns expressions into nodes. A leaf not in `leaves` becomes a leaf of the graph."""

    def __init__(self, leaves: Mapping[int, Node] | None = None) -> None:
        self._leaves = leaves or {}
        self._done: dict[int, tuple[Expression, Node]] = {}

    def __call__(self, expression: Expression) -> Node:
        if id(expression) not in self._done:
            # Holding the expression keeps its id from being reused.
            self._done[id(expression)] = (expression, self._translate(expression))
        return self._done[id(expression)][1]

    def _translate(self, expression: Expression) -> Node:
        if isinstance(expression, cp.Constant):
            return graph.constant(dense(expression.value))
        if isinstance(expression, cp.Variable | cp.Parameter):
            return self._leaves.get(expression.id) or graph.leaf(key(expression), expression.size)
        return self.combine(expression, self)

    def combine(self, atom: Expression, node_of: NodeOf) -> Node:
        """The atom, applied to the nodes that `node_of` gives for its arguments."""
        name = kind(atom)
        if is_squared_norm(atom):  # smooth at zero, which the norm is not
            norm = atom.args[0]
            squares = node_of(norm.args[0]) ** 2.0
            return graph.total(*_in_runs(norm, squares))
        if name == "exp" and (parts := _base_and_exponent(atom.args[0])):
            base, power = (broadcast(node_of(part), part.shape, atom.shape) for part in parts)
            return base**power
        if name == "MulExpression":
            return _matrix_product(atom, node_of)
        args = []
        for arg in atom.args:  # a comprehension would cost a stack frame at each level
            args.append(node_of(arg))
        if name in ("AddExpression", "multiply", "DivExpression") or is_elementwise(atom):
            args = [broadcast(n, a.shape, atom.shape) for n, a in zip(args, atom.args, strict=True)]
        if name in _REARRANGEMENTS:
            return _rearranged(atom, args)
        return self._elementwise(atom, args) or _reduction(atom, args) or _general(atom, args)

    def _elementwise(self, atom: Expression, args: list[Node]) -> Node | None:
        x = args[0]
        match name := kind(atom):
            case "AddExpression":
                return graph.add(args)
            case "NegExpression":
                return -x
            case "multiply":
                return x * args[1]
            case "DivExpression":
                return x / args[1]
            case "Power" if (p := exponent(atom) or 0.0) < 0 and p.is_integer():
                return graph.positive_inverse(x) ** -p  # CVXPY's domain
            case "Power":
                return x ** broadcast(self(atom.p), atom.p.shape, atom.shape)
            case "maximum":
                return graph.maximum(args)
            case "minimum":
                return -graph.maximum([-arg for arg in args])
            case "huber":
                held = clipped(x, self(atom.M))
                return held * (x * 2.0 - held)
            case "entr":
                return -(x * apply("log", x))
            case "xexp":
                return x * apply("exp", x)
            case "rel_entr" | "kl_div":
                relative = x * apply("log", x) - x * apply("log", args[1])
                return relative if name == "rel_entr" else relative - x + args[1]
        if name in ("conj", "real") or name.endswith("_wrap"):
            return x
        return apply(name, x) if name in FUNCTIONS else None


def is_elementwise(atom: Expression) -> bool:
    return isinstance(atom, cp.atoms.elementwise.elementwise.Elementwise)


def clipped(node: Node, limit: Node) -> Node:
    return graph.maximum([-graph.maximum([-node, -limit]), -limit])


def broadcast(node: Node, shape: tuple[int, ...], to: tuple[int, ...]) -> Node:
    if node.size == np.prod(to):  # also where CVXPY calls a one-entry vector a scalar
        return node
    return pick(node, np.broadcast_to(_places(shape), to))


def product(left: Node, right: Node, rows: int, inner: int, cols: int) -> Node:
    """The product of a rows-by-inner and an inner-by-cols matrix."""
    i, j, k = np.indices((rows, cols, inner))
    return graph.total(pick(left, i * inner + k) * pick(right, k * cols + j), inner)


def _base_and_exponent(product: Expression) -> tuple[Expression, Expression] | None:
    """The b and p of p * log(b), whose exponential is a power."""
    if kind(product) == "multiply":
        for logarithm, power in (product.args, product.args[::-1]):
            if kind(logarithm) == "log" and not power.variables():
                return logarithm.args[0], power
    return None


def _places(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def _matrix_product(atom: Expression, node_of: NodeOf) -> Node:
    left, right = atom.args
    if left.ndim > 2 or right.ndim > 2:
        return _general(atom, [node_of(left), node_of(right)])
    inner = left.shape[-1]
    rows, cols = left.size // inner, right.size // inner
    if (matrix := _fixed(left, (rows, inner))) is not None:
        return graph.linear(sp.kron(matrix, sp.eye_array(cols)), node_of(right))
    if (matrix := _fixed(right, (inner, cols))) is not None:
        return graph.linear(sp.kron(sp.eye_array(rows), matrix.T), node_of(left))
    return product(node_of(left), node_of(right), rows, inner, cols)


def _fixed(expression: Expression, shape: tuple[int, int]) -> Sparse | None:
    """A constant factor as a sparse matrix, without ever making a sparse one dense."""
    if expression.variables() or expression.parameters():
        return None
    return sp.csr_array(expression.value.reshape(shape), dtype=float)


def _rearranged(atom: Expression, args: list[Node]) -> Node:
    """Let the atom move numbered entries about, and see where they land."""
    starts = np.cumsum([1] + [arg.size for arg in args])
    numbered = [_places(a.shape) + float(s) for a, s in zip(atom.args, starts, strict=False)]
    landed = dense(atom.numeric(numbered)).ravel().astype(int)
    rows = np.flatnonzero(landed)
    shape = (atom.size, starts[-1] - 1)
    matrix = sp.csr_array((np.ones(len(rows)), (rows, landed[rows] - 1)), shape=shape)
    return graph.linear(matrix, graph.concatenate(args))


def _in_runs(atom: Expression, arg: Node) -> tuple[Node, int]:
    """The argument of a reduction, ordered so that each result comes from one run of entries."""
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    axes = list(range(len(shape))) if axis is None else list(np.atleast_1d(axis))
    return pick(arg, np.moveaxis(_places(shape), axes, range(-len(axes), 0))), arg.size // atom.size


def _reduction(atom: Expression, args: list[Node]) -> Node | None:
    name = kind(atom)
    if name == "QuadForm":
        size = args[0].size
        matrix = _fixed(atom.args[1], (size, size))
        if matrix is None:
            return graph.total(args[0] * product(args[1], args[0], size, size, 1))
        return graph.total(args[0] * graph.linear(matrix, args[0]))
    if not atom.size or args[0].size % atom.size:
        return None
    x, run = _in_runs(atom, args[0])
    match name:
        case "Sum":
            return graph.total(x, run)
        case "quad_over_lin":
            return graph.total(x**2.0, run) / args[1]
        case "norm1":
            return graph.total(apply("abs", x), run)
        case "norm_inf":
            return graph.greatest(apply("abs", x), run)
        case "Pnorm":
            p = float(atom.p)
            return graph.total((x if p == 2 else apply("abs", x)) ** p, run) ** (1 / p)
        case "max":
            return graph.greatest(x, run)
        case "min":
            return -graph.greatest(-x, run)
        case "log_sum_exp":
            top = graph.greatest(x, run)
            shifted = x - pick(top, np.arange(x.size) // run)
            return top + apply("log", graph.total(apply("exp", shifted), run))
        case "Prod" | "GeoMean" if run <= 200:
            weights = [1.0] * run if name == "Prod" else [float(w) for w in atom.w]
            if len(weights) != run:
                return None
            result = graph.constant(1.0)
            for k, weight in enumerate(weights):
                result = result * pick(x, np.arange(k, x.size, run)) ** weight
            return result
    return None


def _general(atom: Expression, args: list[Node]) -> Node:
    """An atom without a rule of its own, through its numeric value."""
    function = _Numeric(atom)
    joined = graph.concatenate(args)
    varying = [k for k, arg in enumerate(args) if not arg.is_constant]
    bilinear = kind(atom) in PRODUCTS and len(varying) == 1
    if not (is_linear(atom) or bilinear):
        return graph.opaque(function, joined, atom.size)
    columns = []
    source = args[varying[0]] if bilinear else joined
    for place in range(source.size):
        unit = np.eye(1, source.size, place)[0]
        parts = [unit if arg is source else arg.detail[0] for arg in args] if bilinear else [unit]
        columns.append(sp.csr_array(function(np.concatenate(parts))[None]))
    return graph.linear(sp.vstack(columns).T, source)


class _Numeric:
    """An atom's value as a function of its flat arguments, free of the modeler's own leaves."""

    def __init__(self, atom: Expression) -> None:
        blanks = [a if isinstance(a, cp.Constant) else cp.Parameter(a.shape) for a in atom.args]
        self._atom = atom.copy(blanks)

    def __call__(self, flat: Array) -> Array:
        if not np.isfinite(flat).all():
            return np.full(self._atom.size, np.nan)
        parts = np.split(flat, np.cumsum([arg.size for arg in self._atom.args])[:-1])
        values = [p.reshape(a.shape) for p, a in zip(parts, self._atom.args, strict=True)]
        if kind(self._atom) == "tr_inv":  # infinite off the symmetric matrices, so without slopes
            values = [(values[0] + values[0].T) / 2]
        try:
            return dense(self._atom.numeric(values)).ravel()
        except (ValueError, np.linalg.LinAlgError):  # outside the atom's domain
            return np.full(self._atom.size, np.nan)
