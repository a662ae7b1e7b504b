"""Rewrite quadratic functions as sums of squares, however their products were written."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array
from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix, gradient, jacobian
from cvxgame._compile.graph import Node
from cvxgame._compile.rules import product

_NEGATIVE = 1e-10  # of the largest eigenvalue: beyond the rounding of a typed matrix


def matrix_root(flat: Array) -> Array:
    """A factor R with R'R equal to the matrix; NaN where the matrix is indefinite."""
    if not np.isfinite(flat).all():
        return np.full(len(flat), np.nan)
    matrix = flat.reshape(round(len(flat) ** 0.5), -1)
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / units / units[:, None])
    if values[0] < -_NEGATIVE * abs(values[-1]):
        return np.full(len(flat), np.nan)
    values[values < ROUNDING * values[-1]] = 0.0  # whose root would be far above rounding
    root: Array = ((vectors * np.sqrt(np.maximum(values, 0))).T * units).ravel()
    return root


def as_squares(
    quadratic: Node, variables: Sequence[Node], sense: int
) -> tuple[Node, list[tuple[int, Node]]] | None:
    """An affine part, and for each entry a sign and a vector whose squares make up the rest.

    `sense` is the sign where it depends on data. None means that an entry is indefinite.
    """
    joined, (node, z) = graph.concatenate(variables), _in_one_vector(quadratic, variables)
    origin = {"z": graph.zeros(z.size)}
    slopes = jacobian(node, z)
    at_origin = Matrix(slopes.pattern, graph.substitute(slopes.values, origin))
    squares = []
    for entry in np.arange(node.size)[:, None]:
        hessian = jacobian(gradient(graph.pick(node, entry), z), z)
        used, at = np.unique([hessian.pattern.rows, hessian.pattern.cols], return_inverse=True)
        rows, cols, size = *at.reshape(2, -1), len(used)
        if not size:
            squares.append((1, graph.zeros(1)))
            continue
        half = graph.scatter(hessian.values * 0.5, rows * size + cols, size * size)
        sign = sense
        if half.is_constant:
            sign = -1 if half.detail[0, :: size + 1].sum() < 0 else 1
        root = graph.opaque(matrix_root, half * float(sign), size * size)
        if root.is_constant and np.isnan(root.detail).any():
            return None
        squares.append((sign, product(root, graph.pick(joined, used), size, size, 1)))
    return graph.substitute(node, origin) + at_origin.times(joined), squares


def as_norms(quadratic: Node, variables: Sequence[Node]) -> list[Node] | None:
    """For each entry, an affine vector whose squares add up to it. None if there is no such."""
    node, z = _in_one_vector(quadratic, variables)
    origin, one = {"z": graph.zeros(z.size)}, graph.leaf("one", 1)
    slopes = jacobian(node, z)
    linear = Matrix(slopes.pattern, graph.substitute(slopes.values, origin)).times(z)
    # With a variable in place of the number one, nothing is left over beside the squares.
    form = node + linear * (one - 1.0) + graph.substitute(node, origin) * (one**2.0 - 1.0)
    found = as_squares(form, [z, one], 1)
    if found is None or any(sign < 0 for sign, _ in found[1]):
        return None
    back = {"z": graph.concatenate(variables), "one": graph.constant(1.0)}
    return [graph.substitute(vector, back) for _, vector in found[1]]


def _in_one_vector(node: Node, variables: Sequence[Node]) -> tuple[Node, Node]:
    """The node as a function of one leaf, and that leaf."""
    ends = np.cumsum([variable.size for variable in variables])
    z = graph.leaf("z", int(ends[-1]))
    places = {
        variable.detail: graph.pick(z, np.arange(end - variable.size, end))
        for variable, end in zip(variables, ends, strict=True)
    }
    return graph.substitute(node, places), z
