"""Copies of expressions with some leaves replaced."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._model import atoms
from cvxgame._model.symbols import Constraint, Expression


class Substitution:
    """Replaces leaves, and folds what then is constant, so that CVXPY knows its sign."""

    def __init__(self, swaps: Mapping[Expression, Expression] | None = None) -> None:
        self._done: dict[Any, Any] = dict(swaps or {})

    def __call__(self, part: Expression | Constraint) -> Any:
        if part not in self._done:
            self._done[part] = self._rebuilt(part) if part.args else self._leaf(part)
        return self._done[part]

    def _leaf(self, leaf: Expression) -> Expression:
        return leaf

    def _rebuilt(self, part: Expression | Constraint) -> Any:
        kind, args = type(part), []
        for arg in part.args:  # a comprehension would cost a stack frame at each level
            args.append(self(arg))
        held = [self(setting) for setting in atoms.settings(part)]
        before = [*part.args, *atoms.settings(part)]
        if all(new is old for new, old in zip([*args, *held], before, strict=True)):
            found = part
        elif kind is atoms.PERSPECTIVE:
            recession = None if part.f_recession is None else self(part.f_recession)
            found = cp.perspective(self(part.f), args[0], recession)
        elif kind in atoms.POWERS:
            exponent = float(held[0].value) if isinstance(held[0], cp.Constant) else held[0]
            found = kind(args[0], exponent, part.max_denom)
        elif kind is atoms.HUBER:
            found = cp.huber(*args, *held)
        else:
            found = atoms.with_args(part, args)
        # A broadcast number is left to print as one number.
        if isinstance(found, cp.Constraint) or kind in atoms.BROADCASTS:
            return found
        if all(map(is_fixed, [*args, *held])):
            with np.errstate(all="ignore"):
                value = _value(found)
            return cp.Constant(value)
        return found


def is_fixed(expression: Expression) -> bool:
    """Whether it is a constant, as a substitution leaves those."""
    is_broadcast = type(expression) in atoms.BROADCASTS
    return isinstance(expression.args[0] if is_broadcast else expression, cp.Constant)


def _value(atom: Expression) -> Any:
    value = atom.value
    return value if hasattr(value, "nnz") else np.reshape(value, atom.shape)
