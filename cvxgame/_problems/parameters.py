"""The game's parameters stay parameters, except where a term's form needs their values."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._model import atoms
from cvxgame._model.declaration import present_value
from cvxgame._model.describe import Describer
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression


class Freezer(Substitution):
    """Puts each parameter's present value in its place, and remembers which it has read."""

    def __init__(self) -> None:
        super().__init__()
        self._read: dict[Expression, Array] = {}

    def watch(self) -> list[Expression]:
        """A term of zero for the objective, which refuses to be solved once a value is stale."""
        if not self._read:
            return []
        return [cp.CallbackParam(partial(_zero_if_unchanged, self._read), name="0")]

    def _leaf(self, leaf: Expression) -> Expression:
        if not isinstance(leaf, cp.Parameter):
            return leaf
        self._read[leaf] = present_value(leaf, _label(leaf))
        return cp.Constant(self._read[leaf])


class Lifter(Substitution):
    """Makes one parameter of each nonlinear function of parameters, such as a price.

    The problem then follows CVXPY's DPP rules, and is compiled once for all their values.
    """

    def _rebuilt(self, part: Expression | Constraint) -> Any:
        if isinstance(part, cp.Expression) and part.parameters() and not part.variables():
            is_linear = all(type(n) in atoms.LINEAR for n in atoms.nodes(part) if n.args)
            return part if is_linear else computed(part)
        if (
            type(part) is atoms.DIVIDE
            and part.args[1].parameters()
            and not part.args[1].variables()
        ):
            return cp.multiply(self(part.args[0]), computed(1 / part.args[1]))
        return super()._rebuilt(part)


def computed(expression: Expression, sign: int = 0) -> Expression:
    """A parameter that follows an expression in others. A value against `sign` is refused."""
    nonneg = sign > 0 or (not sign and expression.is_nonneg())
    nonpos = sign < 0 or (not nonneg and expression.is_nonpos())
    text = Describer([expression])(expression)
    value = partial(_checked_value, expression, text, sign)
    return cp.CallbackParam(value, expression.shape, name=f"({text})", nonneg=nonneg, nonpos=nonpos)


def _checked_value(expression: Expression, text: str, sign: int) -> Array | None:
    with np.errstate(all="ignore"):
        value = expression.value
    if value is None:
        return None
    value = atoms.dense(value).reshape(expression.shape)
    if np.isnan(value).any():
        raise ModelError(f"`{text}` is undefined at these values of its parameters.")
    if (sign * value < 0).any():
        raise ModelError(f"The weight `{text}` has the wrong sign here, so the cost is not convex.")
    return value


def _zero_if_unchanged(read: dict[Expression, Array]) -> float:
    for parameter, value in read.items():
        if parameter.value is None or not np.array_equal(atoms.dense(parameter.value), value):
            raise ModelError(
                f"{_label(parameter)} has changed, and this problem was rewritten for its earlier "
                "value. Ask the game for the problem again."
            )
    return 0.0


def _label(parameter: Expression) -> str:
    return f"The parameter `{Describer([parameter])(parameter)}`"
