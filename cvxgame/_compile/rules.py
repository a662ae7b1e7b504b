"""The rules that translate atoms with exact derivatives.

Each takes an atom and its arguments' graph nodes, and returns the atom's node.

An entrywise atom gets its arguments in its own shape. A rule may decline by returning None.
"""

import operator
from collections.abc import Callable
from functools import reduce

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Pattern, Sparse
from cvxgame._compile import graph
from cvxgame._compile.graph import Node, apply, pick
from cvxgame._model import atom_types, atoms
from cvxgame._model.symbols import Expression

Rule = Callable[..., Node | None]

_WIDEST = 1e100  # stands for an infinite width of `huber`, and still has a finite square
_LONGEST_PRODUCT = 200  # factors, each of which deepens the graph

# Entrywise atoms, and their names in `graph.FUNCTIONS`.
FUNCTIONS = {
    **{getattr(atom_types, name): name for name in ("abs", "exp", "log", "log1p", "logistic")},
    **{kind: name for name, kind in atom_types.NLP.items()},
}


def places(shape: tuple[int, ...]) -> Array:
    return np.arange(int(np.prod(shape))).reshape(shape)


def broadcast(node: Node, shape: tuple[int, ...], to: tuple[int, ...]) -> Node:
    if node.size == np.prod(to):  # also where CVXPY calls a one-entry vector a scalar
        return node
    return pick(node, np.broadcast_to(places(shape), to))


def product(left: Node, right: Node, rows: int, inner: int, cols: int) -> Node:
    """The product of a rows-by-inner and an inner-by-cols matrix."""
    return _matmul(left, (rows, inner), right, (inner, cols))


def fixed_product(atom: Expression, node_of: Callable[[Expression], Node]) -> Node | None:
    """A product with a constant matrix, which stays sparse if it is."""
    if type(atom) is atom_types.QuadForm:
        vector = node_of(atom.args[0])
        matrix = _fixed(atom.args[1], (vector.size, vector.size))
        return None if matrix is None else graph.total(vector * graph.linear(matrix, vector))
    if type(atom) is not atoms.MATMUL or any(arg.ndim > 2 for arg in atom.args):
        return None
    left, right = atom.args
    inner = left.shape[-1]
    rows, cols = left.size // inner, right.size // inner
    if (matrix := _fixed(left, (rows, inner))) is not None:
        return graph.linear(sp.kron(matrix, sp.eye_array(cols)), node_of(right))
    if (matrix := _fixed(right, (inner, cols))) is not None:
        return graph.linear(sp.kron(sp.eye_array(rows), matrix.T), node_of(left))
    return None


def in_runs(atom: Expression, arg: Node) -> tuple[Node, int]:
    """The argument of a reduction, ordered so that each result comes from one run of entries.

    Within a run the entries are in CVXPY's order, by columns, which matters to weights.
    """
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    axes = list(range(len(shape))) if axis is None or not shape else list(np.atleast_1d(axis))
    order = np.moveaxis(places(shape), axes[::-1], range(-len(axes), 0))
    return pick(arg, order), arg.size // atom.size


def _fixed(expression: Expression, shape: tuple[int, int]) -> Sparse | None:
    if expression.variables() or expression.parameters():
        return None
    return sp.csr_array(expression.value.reshape(shape), dtype=float)


def _matmul(left: Node, shape: tuple[int, ...], right: Node, other: tuple[int, ...]) -> Node:
    """The matrix product by NumPy's rules, including those for vectors and batches."""
    rows = np.atleast_2d(places(shape))[..., :, None, :]
    cols = places(other if len(other) > 1 else (right.size, 1)).swapaxes(-2, -1)[..., None, :, :]
    rows, cols = np.broadcast_arrays(rows, cols)
    if rows.size == max(left.size, right.size) > min(left.size, right.size):  # matrix and vector
        (matrix, at), (vector, entries) = sorted(
            [(left, rows), (right, cols)], key=lambda p: -p[0].size
        )
        results = np.arange(at.size) // at.shape[-1]
        pattern = Pattern(results, entries.ravel(), (at.size // at.shape[-1], vector.size))
        return graph.times(pattern, pick(matrix, at), vector)
    return graph.total(pick(left, rows) * pick(right, cols), rows.shape[-1])


def _kron(atom: Expression, left: Node, right: Node) -> Node:
    first, second = (places(arg.shape) for arg in atom.args)
    ones = np.ones_like
    return pick(left, np.kron(first, ones(second))) * pick(right, np.kron(ones(first), second))


def _convolve(atom: Expression, left: Node, right: Node) -> Node:
    i, j = np.indices((left.size, right.size))
    return graph.scatter(pick(left, i) * pick(right, j), i + j, atom.size)


def _rearranged(atom: Expression, *args: Node) -> Node:
    """Let the atom move numbered entries about, and see where they land."""
    starts = np.cumsum([1] + [arg.size for arg in args])
    numbered = [places(a.shape) + float(s) for a, s in zip(atom.args, starts, strict=False)]
    landed = atoms.dense(atom.numeric(numbered)).ravel().astype(int)
    rows = np.flatnonzero(landed)
    shape = (atom.size, starts[-1] - 1)
    matrix = sp.csr_array((np.ones(len(rows)), (rows, landed[rows] - 1)), shape=shape)
    return graph.linear(matrix, graph.concatenate(args))


def _power(atom: Expression, base: Node, exponent: Node) -> Node:
    if not atom.variables():  # CVXPY only evaluates it
        return base**exponent
    if (fixed := atoms.exponent(atom)) is None:
        below_zero = graph.maximum([-exponent, graph.zeros(1)])
        return base**exponent * apply("inside", base * below_zero)
    if fixed < 0 and fixed.is_integer():  # CVXPY's domain, which other exponents show themselves
        return graph.positive_inverse(base) ** -fixed
    return base**exponent


def _huber(_: Expression, x: Node, width: Node) -> Node:
    width = -graph.maximum([-width, graph.constant(-_WIDEST)])
    divisor = width - apply("sign", width) + 1.0  # a width of zero gives zero
    return apply("huber", x / divisor) * width**2.0


def _rel_entr(_: Expression, x: Node, y: Node) -> Node:
    return x * apply("log", x) - x * apply("log", y)


def _pnorm(atom: Expression, x: Node) -> Node:
    p = float(atom.p)
    return graph.total(*in_runs(atom, (x if p == 2 else apply("abs", x)) ** p)) ** (1 / p)


def _log_sum_exp(atom: Expression, arg: Node) -> Node:
    x, run = in_runs(atom, arg)
    top = graph.greatest(x, run)
    shifted = x - pick(top, np.arange(x.size) // run)
    return top + apply("log", graph.total(apply("exp", shifted), run))


def _sum_largest(atom: Expression, arg: Node) -> Node:
    x, run = in_runs(atom, arg)
    return graph.ranked_sum(x, run, np.clip(float(atom.k) - np.arange(run), 0.0, 1.0))


def _dotsort(_: Expression, x: Node, weights: Node) -> Node | None:
    if not weights.is_constant:
        return None
    return graph.ranked_sum(x, x.size, np.pad(weights.detail[0], (0, x.size - weights.size)))


def entries_multiplied(vector: Node) -> Node:
    return reduce(operator.mul, (graph.pick(vector, np.array([k])) for k in range(vector.size)))


def _weighted_product(atom: Expression, arg: Node) -> Node | None:
    x, run = in_runs(atom, arg)
    weights = [1.0] * run if type(atom) is atom_types.Prod else [float(w) for w in atom.w]
    if run > _LONGEST_PRODUCT or len(weights) != run:  # CVXPY drops weights of zero
        return None
    result = graph.constant(1.0)
    for k, weight in enumerate(weights):
        result = result * pick(x, np.arange(k, x.size, run)) ** weight
    return result


RULES: dict[type, Rule] = {
    **dict.fromkeys(atoms.REARRANGEMENTS, _rearranged),
    **dict.fromkeys(atoms.WRAPS, lambda _, x: x),
    **dict.fromkeys(atoms.POWERS, _power),
    **dict.fromkeys(atoms.PNORMS, _pnorm),
    **dict.fromkeys((atom_types.Prod, *atoms.GEO_MEANS), _weighted_product),
    **dict.fromkeys((atom_types.conv, atom_types.convolve), _convolve),
    **dict.fromkeys(FUNCTIONS, lambda atom, x: apply(FUNCTIONS[type(atom)], x)),
    atoms.ADD: lambda _, *args: graph.add(args),
    atoms.NEGATE: lambda _, x: -x,
    atoms.DIVIDE: lambda _, x, y: x / y,
    atoms.MATMUL: lambda atom, x, y: _matmul(x, atom.args[0].shape, y, atom.args[1].shape),
    atom_types.multiply: lambda _, x, y: x * y,
    atom_types.kron: _kron,
    atom_types.QuadForm: lambda _, x, matrix: graph.total(
        x * product(matrix, x, x.size, x.size, 1)
    ),
    atom_types.maximum: lambda _, *args: graph.maximum(args),
    atom_types.minimum: lambda _, *args: -graph.maximum([-arg for arg in args]),
    atoms.ProductOfPowers: lambda _, u, p: entries_multiplied(u**p),
    atoms.RootOfSquares: lambda _, x: graph.maximum([x, graph.zeros(1)]) ** 0.5,
    atoms.HUBER: _huber,
    atom_types.entr: lambda _, x: -(x * apply("log", x)),
    atom_types.xexp: lambda _, x: x * apply("exp", x),
    atom_types.rel_entr: _rel_entr,
    atom_types.kl_div: lambda atom, x, y: _rel_entr(atom, x, y) - x + y,
    atom_types.sign: lambda _, x: apply("sign", apply("sign", x) - 0.5),  # CVXPY's is -1 at zero
    atom_types.Sum: lambda atom, x: graph.total(*in_runs(atom, x)),
    atom_types.quad_over_lin: lambda atom, x, y: graph.total(*in_runs(atom, x**2.0)) / y,
    atom_types.norm1: lambda atom, x: graph.total(*in_runs(atom, apply("abs", x))),
    atom_types.norm_inf: lambda atom, x: graph.greatest(*in_runs(atom, apply("abs", x))),
    atom_types.max: lambda atom, x: graph.greatest(*in_runs(atom, x)),
    atom_types.min: lambda atom, x: -graph.greatest(*in_runs(atom, -x)),
    atom_types.sum_largest: _sum_largest,
    atom_types.dotsort: _dotsort,
    atom_types.log_sum_exp: _log_sum_exp,
}
