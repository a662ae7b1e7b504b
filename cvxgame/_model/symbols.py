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
    """A quantity that depends on other agents. CVXPY sees a variable, but no agent chooses it."""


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
    r"""The mean of what the agents add, as a CVXPY expression.

    .. math::

        \sigma = \frac{1}{M} \sum_{i=1}^M x_i

    Here :math:`x_i` is the strategy of agent :math:`i`, or the term that its group gives in `adds`.
    The mean is over the :math:`M` agents that add to it.

    Parameters
    ----------
    shape
        The shape of what one agent adds. By default it is a scalar.
    name
        The name in results and messages. By default it is `"average"`, with a number if a game has
        several.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, mean = cp.Variable(), cg.Average()
    >>> crowd = cg.Population(x, x**2 / 2 + (mean - 6) * x, size=100)
    >>> float(cg.Game([crowd]).solve("wardrop")[mean].round(2))
    3.0
    """


class Total(Aggregate):
    r"""The sum of what the agents add, as a CVXPY expression.

    .. math::

        \sigma = \sum_{i=1}^M x_i

    Here :math:`x_i` is the strategy of agent :math:`i`, or the term that its group gives in `adds`.

    Parameters
    ----------
    shape
        The shape of what one agent adds. By default it is a scalar.
    name
        The name in results and messages. By default it is `"total"`, with a number if a game has
        several.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total = cp.Variable(nonneg=True), cg.Total()
    >>> firms = cg.Population(x, (total - 12) * x, size=3)
    >>> float(cg.Game([firms]).solve("nash")[total].round(2))
    9.0
    """


class GroupSum(Shared):
    """The sum of `term` over the agents of `group`."""

    def __init__(self, group: Any, term: Expression, name: str) -> None:
        super().__init__(term.shape, name=name)
        self.group = group
        self.term = term


class Rival(Shared):
    """The symbol that stands for one Agent's `variable` in the other agents' problems."""

    def __init__(self, variable: Expression, name: str) -> None:
        super().__init__(variable.shape, name=name)
        self.variable = variable


class Multiplier(Shared):
    """The Lagrange multiplier of a coupling constraint, as a CVXPY expression.

    It is for *outcomes*, the expressions that are evaluated at an equilibrium by `eq[...]`,
    `Game.value`, `Game.gradient` and `Game.design`. An agent's cost or constraints may not use it.

    Parameters
    ----------
    constraint
        The very constraint object that is in the game's `coupling`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total = cp.Variable(nonneg=True), cg.Total()
    >>> cap = total <= 6
    >>> eq = cg.Game([cg.Population(x, (total - 12) * x, size=2)], [cap]).solve("nash")
    >>> float(eq[cg.Multiplier(cap) * total].round(2))
    18.0
    """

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
    """Raise each entry of an expression to a power.

    Unlike `cp.power`, this takes an exponent for each entry, and does not round an exponent to a
    fraction.

    Parameters
    ----------
    base
        A CVXPY expression.
    exponent
        A number, an array or a parameter. It is a scalar or has the shape of `base`.

    Returns
    -------
    cvxpy.Expression
        The entrywise power.

    Raises
    ------
    ModelError
        If an exponent is not finite, or the shapes differ.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> load = cp.Variable(2, value=[4.0, 2.0])
    >>> cg.power(load, [0.5, 3]).value.round(6).tolist()
    [2.0, 8.0]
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
