"""Quadratic functions as sums of squares, however their products were written."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import Array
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
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    if values[0] < -_NEGATIVE * abs(values[-1]):
        return np.full(len(flat), np.nan)
    root: Array = (vectors * np.sqrt(np.maximum(values, 0))).T.ravel()
    return root


def as_squares(
    quadratic: Node, variables: Sequence[Node], sense: int
) -> tuple[Node, list[tuple[int, Node]]] | None:
    """An affine part, and for each entry a sign and a vector whose squares make up the rest.

    `sense` is the sign where it depends on data. None means that an entry is indefinite.
    """
    joined = graph.concatenate(variables)
    z = graph.leaf("z", joined.size)
    ends = np.cumsum([variable.size for variable in variables])
    places = {
        variable.detail: graph.pick(z, np.arange(end - variable.size, end))
        for variable, end in zip(variables, ends, strict=True)
    }
    node, origin = graph.substitute(quadratic, places), {"z": graph.zeros(z.size)}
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
