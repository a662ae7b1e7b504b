"""The symbols that stand for sums over agents in a CVXPY expression."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvxgame._base.errors import ModelError
from cvxgame._model.internals import wraps

Expression: TypeAlias = Any
Constraint: TypeAlias = Any


class Shared(cp.Variable):  # type: ignore[misc]
    """What agents add up to. It is a variable to CVXPY, but not the choice of who uses it."""


class Aggregate(Shared):
    def __init__(self, shape: int | tuple[int, ...] = (), name: str | None = None) -> None:
        self._is_named = bool(name)
        try:
            super().__init__(shape, name=name or type(self).__name__.lower())
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{shape!r} is not a shape for {type(self).__name__}: give the shape of what "
                "one agent adds, such as 24 or (3, 8), or nothing for a scalar."
            ) from error


class Average(Aggregate):
    """The mean of what agents add, by default their strategies: the paper's sigma."""


class Total(Aggregate):
    """The sum of what agents add, by default their strategies."""


class GroupSum(Shared):
    """The sum of `term` over the agents of `group`."""

    def __init__(self, group: Any, term: Expression, name: str) -> None:
        super().__init__(term.shape, name=name)
        self.group = group
        self.term = term


class Rival(Shared):
    """An Agent's `variable`, in the problems of others: a sum of one term."""

    def __init__(self, variable: Expression, name: str) -> None:
        super().__init__(variable.shape, name=name)
        self.variable = variable


class Multiplier(Shared):
    """The multiplier of a coupling constraint, for use in an outcome."""

    def __init__(self, constraint: Constraint) -> None:
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"`Multiplier` takes a coupling constraint itself, not {constraint!r}. A game has "
                "them in `game.coupling`."
            )
        is_cone = type(constraint) is cp.SOC
        super().__init__((constraint.args[0] if is_cone else constraint).shape, name="multiplier")
        self.constraint = constraint


def own_variables(expression: Expression) -> list[Expression]:
    return [variable for variable in expression.variables() if not isinstance(variable, Shared)]


def shared_variables(parts: Iterable[Expression | Constraint]) -> list[Expression]:
    found = (v for part in parts for v in part.variables() if isinstance(v, Shared))
    return list(dict.fromkeys(found))


def power(base: Expression, exponent: Any) -> Expression:
    """`base ** exponent` entry by entry, where the exponent may be an array or a parameter.

    `cp.power` takes one number. In a price, the exponents are used exactly as given.
    """
    if not isinstance(exponent, cp.Expression):
        values = np.asarray(exponent, dtype=float)
        if not np.isfinite(values).all():
            raise ModelError("The exponents of `power` must be finite numbers.")
        if values.ndim == 0:
            return cp.power(base, float(values), approx=False)
        exponent = cp.Constant(values)
    if exponent.shape not in ((), np.shape(base)):
        raise ModelError(
            f"`power` got a base of shape {np.shape(base)} and exponents of shape "
            f"{exponent.shape}: give one exponent, or one for each entry."
        )
    if isinstance(exponent, cp.Parameter) and not exponent.shape:
        return cp.power(base, exponent, approx=False)
    # The wrap marks this as a power, which is not held to the domain of the logarithm.
    return cp.exp(cp.multiply(exponent, cp.log(wraps.nonneg_wrap(base))))
