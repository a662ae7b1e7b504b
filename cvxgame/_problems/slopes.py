"""Gradients of CVXPY expressions, by reverse-mode differentiation through their atoms.

Linear atoms are exact. The others are differenced one at a time, since CVXPY's `grad` is slow, and
silently zero for some quotients.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._model import atom_types, atoms
from cvxgame._model.substitution import is_fixed
from cvxgame._model.symbols import Expression
from cvxgame._problems.evaluation import Evaluation, numeric
from cvxgame._problems.linear import linear_map, sources

Weights = dict[Expression, Array]

_STEP = 1e-5  # relative: the cube root of rounding, where a central difference errs least
_WITHOUT_SLOPES = (atoms.INDICATOR, atoms.PERSPECTIVE)


def is_weighted_sum(node: Expression) -> bool:
    """Whether the node is linear in those of its arguments that are not constants."""
    kind = type(node)
    if kind is atoms.DIVIDE:
        return is_fixed(node.args[1])
    if kind in atoms.PRODUCTS:
        return any(map(is_fixed, node.args))
    return kind in atoms.LINEAR or atoms.exponent(node) == 1


def constants_of(node: Expression) -> list[Any]:
    """The values of its arguments, with zeros for those that are not constants."""
    return Evaluation({a: np.zeros(a.shape) for a in node.args if not is_fixed(a)}).arguments(node)


def weighted_terms(expression: Expression, weights: Array | float = 1.0) -> Weights:
    """sum(weights * expression), up to a constant, as weights on variables and nonlinear atoms."""

    def arguments(node: Expression) -> list[Any] | None:
        return constants_of(node) if is_weighted_sum(node) else None

    return _carried_back({expression: np.broadcast_to(weights, expression.shape)}, arguments)


def gradient(terms: Weights, at: Evaluation) -> Weights:
    """The weighted sum's gradient in each variable, with zero where it is not finite."""

    def arguments(node: Expression) -> list[Any] | None:
        return at.arguments(node) if node.args and type(node) not in _WITHOUT_SLOPES else None

    found = _carried_back(terms, arguments, at)
    return {v: np.where(np.isfinite(w), w, 0.0) for v, w in found.items() if not v.args}


def pulled_back(atom: Expression, position: int, weights: Array, values: list[Any]) -> Array:
    """The gradient of sum(weights * atom) in one argument."""
    kind, shape = type(atom), atom.args[position].shape
    if atoms.is_elementwise(atom):
        return _summed_to(shape, weights * _entrywise_slopes(atom, position, values))
    if kind in atoms.REARRANGEMENTS:
        return _sorted_back(atom, weights)[position]
    if kind is atoms.MATMUL and all(arg.ndim <= 2 for arg in atom.args):
        inner = atom.args[0].shape[-1]
        left, right = values[0].reshape((-1, inner)), values[1].reshape((inner, -1))
        grid = weights.reshape(left.shape[0], right.shape[1])
        return np.reshape(left.T @ grid if position else (right @ grid.T).T, shape)
    if kind is atom_types.Sum or (kind is atom_types.quad_over_lin and not position):
        if atom.axis is not None and shape and not atom.keepdims:
            weights = np.expand_dims(weights, atom.axis)
        spread = np.broadcast_to(weights, shape)
        return (
            spread
            if kind is atom_types.Sum
            else np.asarray(spread * 2 * values[0] / values[1].item())
        )
    if kind in (*atoms.LINEAR, *atoms.PRODUCTS):
        return np.reshape(linear_map(atom, position, values).T @ weights.ravel(), shape)
    return _differenced(atom, position, weights, values)


def _sorted_back(atom: Expression, weights: Array) -> list[Array]:
    """Carry weights back to all arguments of an atom that only rearranges their entries."""
    sizes = [arg.size for arg in atom.args]
    found = np.bincount(sources(atom) + 1, weights.ravel(), sum(sizes) + 1)[1:]
    parts = zip(np.split(found, np.cumsum(sizes)), atom.args, strict=False)
    return [part.reshape(arg.shape) for part, arg in parts]


def _carried_back(
    terms: Weights, arguments: Callable[[Expression], list[Any] | None], at: Any = None
) -> Weights:
    """The weights that arrive where `arguments` gives None, in the order of the expression."""
    arrived: Weights = {}
    waiting = list(terms.items())[::-1]
    while waiting:
        node, weights = waiting.pop()
        if is_fixed(node):
            continue
        if at is not None and (power := atoms.log_power(node)) and power.is_plain:
            slopes = at(power.exponent) * at(power.base) ** (at(power.exponent) - 1)
            waiting.append((power.base, _summed_to(power.base.shape, weights * slopes)))
        elif (values := arguments(node)) is None:
            arrived[node] = arrived.get(node, 0.0) + weights
        elif type(node) in atoms.STACKS:
            waiting += zip(node.args[::-1], _sorted_back(node, weights)[::-1], strict=True)
        else:
            moving = [k for k, arg in enumerate(node.args) if not is_fixed(arg)][::-1]
            waiting += [(node.args[k], pulled_back(node, k, weights, values)) for k in moving]
    return arrived


def _entrywise_slopes(atom: Expression, position: int, values: list[Any]) -> Array | float:
    kind = type(atom)
    if kind in (atoms.ADD, atoms.NEGATE) or atoms.exponent(atom) == 1:
        return -1.0 if kind is atoms.NEGATE else 1.0
    if kind is atom_types.multiply:
        return atoms.dense(values[1 - position])
    if kind is atoms.DIVIDE:
        return np.asarray(-values[0] / values[1] ** 2 if position else 1 / values[1])
    point = values[position]
    step = _STEP * np.where(point != 0, np.abs(point), _STEP * (largest(point) or 1.0))
    ahead, here, behind = (
        numeric(atom, _replaced(values, position, point + side * step)) for side in (1, 0, -1)
    )
    return np.where(np.isfinite(behind), (ahead - behind) / 2, ahead - here) / step


def _differenced(atom: Expression, position: int, weights: Array, values: list[Any]) -> Array:
    point = atoms.dense(values[position])
    step = _STEP * (largest(point) or 1.0)
    found = np.zeros(point.size)
    for entry in range(point.size):
        move = step * np.eye(1, point.size, entry).reshape(point.shape)
        ahead, behind = (
            numeric(atom, _replaced(values, position, point + m)) for m in (move, -move)
        )
        found[entry] = np.sum(weights * (ahead - behind)) / (2 * step)
    return found.reshape(point.shape)


def _replaced(values: list[Any], position: int, value: Array) -> list[Any]:
    return [np.asarray(value) if k == position else held for k, held in enumerate(values)]


def _summed_to(shape: tuple[int, ...], weights: Array) -> Array:
    """Undo a broadcast."""
    weights = np.asarray(weights)
    if weights.size == np.prod(shape):
        return weights.reshape(shape)
    padded = (1,) * (weights.ndim - len(shape)) + shape
    return np.reshape(weights.sum(tuple(k for k, size in enumerate(padded) if size == 1)), shape)
