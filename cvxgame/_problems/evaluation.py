"""Values and domains by CVXPY's own `numeric` and `domain`, without touching any leaf's value."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import TINY, Array
from cvxgame._model import atom_types, atoms
from cvxgame._model.groups import Group
from cvxgame._model.symbols import Constraint, Expression

Point = Mapping[Expression, Array]

_TAKE_SPARSE = (atoms.MATMUL, atom_types.multiply, atom_types.QuadForm)
_SHAKES = 4  # random errors, of which one is all but sure to show a cancellation


class Evaluation:
    """The values of expressions at a point, which may give any node of theirs a value."""

    def __init__(self, point: Point) -> None:
        # By address, as CVXPY's hash is slow. Holding a node keeps its address its own.
        self._point, self._known = point, {id(node): (node, at) for node, at in point.items()}

    def __call__(self, expression: Expression) -> Array:
        found = self._known.get(id(expression))
        if found is None:
            found = self._known[id(expression)] = (expression, self._compute(expression))
        return found[1]

    def noise(self, read: Callable[[Evaluation], Array], error: float) -> Array:
        """How far a value moves when every number on the way to it has that relative error."""
        changes = [
            np.abs(read(_Jittered(self._point, error, k)) - read(self)) for k in range(_SHAKES)
        ]
        return np.asarray(np.nan_to_num(np.max(changes, axis=0), nan=np.inf, posinf=np.inf))

    def meets(self, constraints: Iterable[Constraint]) -> bool:
        return not any(self.violation(constraint).any() for constraint in constraints)

    def arguments(self, atom: Expression) -> list[Any]:
        values = []
        for arg in atom.args:  # a comprehension would cost a stack frame at each level
            is_raw = type(atom) in _TAKE_SPARSE and isinstance(arg, cp.Constant)
            values.append(arg.value if is_raw else self(arg))
        return values

    def excess(self, constraint: Constraint) -> Array:
        """What must not be positive (for an equality: must be zero) if the constraint holds."""
        kind = type(constraint)
        if kind in (atoms.INEQUALITY, atoms.EQUALITY):
            return np.ravel(self(constraint.args[0]) - self(constraint.args[1]))
        if kind in atoms.COMPARISONS:
            return np.ravel(self(constraint.expr) * (-1 if kind is cp.NonNeg else 1))
        first, *rest = (self(arg) for arg in constraint.args)
        if kind is cp.SOC:
            return np.ravel(np.linalg.norm(np.atleast_1d(rest[0]), axis=constraint.axis) - first)
        if kind is cp.PSD:
            if not np.isfinite(first).all():
                return np.full(first[..., 0, 0].size, np.nan)
            return np.ravel(-np.linalg.eigvalsh(first + first.swapaxes(-2, -1))[..., 0] / 2)
        if kind is cp.ExpCone:
            y, z = rest
            inside = first + cp.rel_entr(y.clip(0), z.clip(TINY)).value
            return np.ravel(np.maximum(inside, np.maximum(-y, -z)))
        weights, axis = atoms.dense(constraint.alpha.value), getattr(constraint, "axis", 0)
        if kind in atoms.POWER_CONES:
            first = np.array([first.ravel(), rest[0].ravel()])
            weights = np.array([weights.ravel(), 1 - weights.ravel()])
        mean = np.prod(first.clip(0) ** weights, axis=axis)
        return np.ravel(np.maximum(np.abs(rest[-1]).ravel() - mean, -first.min(axis=axis)))

    def violation(self, constraint: Constraint) -> Array:
        excess = self.excess(constraint)
        return np.abs(excess) if type(constraint) in atoms.EQUALITIES else np.maximum(excess, 0.0)

    def _compute(self, node: Expression) -> Array:
        kind = type(node)
        if not node.args and isinstance(node, cp.Constant):
            return atoms.dense(node.value)
        if kind is atoms.INDICATOR:  # its constraints are its domain
            return np.zeros(())
        if kind is atoms.PERSPECTIVE:  # whose `numeric` would write to the variables
            s = self(node.args[0]).item()
            if s <= 0 and node.f_recession is not None:
                return self(node.f_recession)
            return np.asarray(s * Evaluation({v: self(v) / s for v in node.f.variables()})(node.f))
        if (power := atoms.log_power(node)) and power.is_plain:
            return np.asarray(self(power.base) ** self(power.exponent))
        return numeric(node, self.arguments(node))


class _Jittered(Evaluation):
    def __init__(self, point: Point, error: float, seed: int) -> None:
        self._error, self._random = error, np.random.default_rng(seed)
        super().__init__({node: self._shaken(value) for node, value in point.items()})

    def _compute(self, node: Expression) -> Array:
        value = super()._compute(node)
        return self._shaken(value) if node.args else value

    def _shaken(self, value: Array) -> Array:
        return np.asarray(value * (1 + self._error * self._random.normal(size=np.shape(value))))


def point_of(group: Group, flat: Array) -> dict[Expression, Array]:
    """The values of an agent's variables, from a row that may go on past them."""
    parts = np.split(flat, np.cumsum([variable.size for variable in group._variables]))
    return {v: part.reshape(v.shape) for v, part in zip(group._variables, parts, strict=False)}


def numeric(atom: Expression, values: list[Any]) -> Array:
    try:
        if type(atom) is atoms.SUPPORT_FUNCTION:
            return np.array(atoms.with_args(atom, [cp.Constant(values[0])]).value)
        found = atoms.dense(atom.numeric(values))
    except (ValueError, np.linalg.LinAlgError, cp.SolverError):  # outside the atom's domain
        return np.full(atom.shape, np.nan)
    if found.size != atom.size:  # one infinity, for a whole argument outside the domain
        return np.broadcast_to(found, atom.shape)
    return found.reshape(atom.shape)


@lru_cache(maxsize=16)  # a check asks at each of its points
def domain(expression: Expression | Constraint) -> tuple[Constraint, ...]:
    """CVXPY's constraints for the expression to be defined. A whole power needs none."""
    found: list[Constraint] = []
    exempt: set[Expression] = set()
    for node in atoms.nodes(expression):
        if (power := atoms.log_power(node)) and power.is_plain:
            exempt.update(node.args[0].args)
        if (p := atoms.exponent(node)) is not None and (p < 0 or p % 1):
            found += [node.args[0] >= 0] if node.variables() else []
        elif node.args and node not in exempt:
            found += atoms.own_domain(node)
    return tuple(found)
