"""The sparse matrices of linear atoms and products, on flat arguments in row-major order."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse
from cvxgame._model import atom_types, atoms
from cvxgame._model.symbols import Expression
from cvxgame._problems.evaluation import numeric


def sources(atom: Expression) -> Array:
    """The position in its arguments of each entry of a rearranging atom, or -1 for a zero."""
    ends = np.cumsum([0, *(arg.size for arg in atom.args)]).tolist()
    spans = zip(atom.args, ends, ends[1:], strict=False)
    numbered = [np.arange(first + 1.0, last + 1).reshape(arg.shape) for arg, first, last in spans]
    return np.asarray(numeric(atom, numbered).ravel().astype(int) - 1)


def spread_places(shape: tuple[int, ...], wider: tuple[int, ...]) -> Array:
    """For each entry of a broadcast, the entry that it repeats."""
    return np.broadcast_to(np.arange(int(np.prod(shape))).reshape(shape), wider).ravel()


def picking(places: Array, width: int, factors: Array | float = 1.0) -> Sparse:
    """The matrix that takes those entries. A place outside the width gives zero."""
    rows = np.flatnonzero((places >= 0) & (places < width))
    values = np.broadcast_to(factors, places.shape)[rows]
    return sp.csr_array((values, (rows, places[rows])), (len(places), width))


def pairs(product: Expression) -> tuple[Array, Array, Array] | None:
    """For each term of a product: its entry of the left factor, of the right, and of the result."""
    left, right = product.args
    if type(product) is atom_types.multiply:
        spread = (spread_places(arg.shape, product.shape) for arg in (left, right))
        return next(spread), next(spread), np.arange(product.size)
    if type(product) is not atoms.MATMUL or max(left.ndim, right.ndim) > 2:
        return None
    inner = left.shape[-1]
    height, width = left.size // inner, right.size // inner
    i, j, k = np.indices((height, width, inner)).reshape(3, -1)
    return i * inner + k, k * width + j, i * width + j


def linear_map(atom: Expression, position: int, values: list[Any]) -> Sparse:
    """The matrix of a weighted sum in one argument. `values` has zeros for all but constants."""
    kind, arg = type(atom), atom.args[position]
    if kind in atoms.REARRANGEMENTS:
        before = sum(other.size for other in atom.args[:position])
        return picking(sources(atom) - before, arg.size)
    if atoms.is_elementwise(atom):
        factors = np.broadcast_to(_factor(atom, position, values), atom.shape).ravel()
        return picking(spread_places(arg.shape, atom.shape), arg.size, factors)
    if kind is atoms.MATMUL and all(each.ndim <= 2 for each in atom.args):
        inner, other = atom.args[0].shape[-1], values[1 - position]
        copies = sp.eye_array(arg.size // inner)
        if position:
            return sp.kron(sp.csr_array(other.reshape((-1, inner))), copies, format="csr")
        return sp.kron(copies, sp.csr_array(other.reshape((inner, -1))).T, format="csr")
    if kind is atom_types.Sum:
        kept = np.sum(np.broadcast_to(0.0, arg.shape), atom.axis, keepdims=True).shape
        return picking(spread_places(kept, arg.shape), atom.size).T
    if kind is atom_types.cumsum and arg.ndim and atom.axis is not None:
        axis = atom.axis % arg.ndim
        outer, inner = (
            sp.eye_array(int(np.prod(s))) for s in (arg.shape[:axis], arg.shape[axis + 1 :])
        )
        return sp.kron(sp.kron(outer, sp.csr_array(np.tri(arg.shape[axis]))), inner, format="csr")

    def image(vector: Array) -> Array:
        given = [vector.reshape(arg.shape) if k == position else v for k, v in enumerate(values)]
        return numeric(atom, given).ravel()

    return probed(image, atom.size, arg.size)


def probed(image: Callable[[Array], Array], height: int, width: int) -> Sparse:
    """The matrix of any linear map, column by column."""
    rows, values = [], []
    for col in range(width):
        column = image(np.eye(1, width, col)[0])
        rows.append(np.flatnonzero(column))
        values.append(column[rows[-1]])
    starts = np.cumsum([0, *map(len, rows)])
    parts = (np.concatenate(values), np.concatenate(rows), starts)
    return sp.csc_array(parts, (height, width)).tocsr()


def _factor(atom: Expression, position: int, values: list[Any]) -> Array | float:
    if type(atom) is atom_types.multiply:
        return atoms.dense(values[1 - position])
    if type(atom) is atoms.DIVIDE:
        return np.asarray(1 / values[1])
    return -1.0 if type(atom) is atoms.NEGATE else 1.0
