"""What cvxgame raises and warns."""

import re

SHOWN = 8  # items of a list in a message: what fits on a line
CALLER = 4  # stack levels from `Coordinator.result` to the line that called `solve`
_UNNAMED = re.compile(r"<(var|param) \d+>")
_HINT = "has no name. For your own words here, give it one"


def with_naming_hint(text: str) -> str:
    if _HINT in text or not (found := list(_UNNAMED.finditer(text))):
        return text
    first = next((match for match in found if match[1] == "var"), found[0])
    example = 'Variable(name="output")' if first[1] == "var" else 'Parameter(name="price")'
    return f"{text} ({first[0]} {_HINT}: `cp.{example}`.)"


class GameError(Exception):
    """The base class of the errors that cvxgame raises.

    It is also raised itself, as when a solve cannot start, a game does not fit in memory, or a
    cluster is lost.

    Examples
    --------
    >>> import cvxgame as cg
    >>> try:
    ...     cg.Game([])
    ... except cg.GameError as error:
    ...     print(error)
    A Game needs a list of one or more Agents and Populations.
    """

    def __str__(self) -> str:
        return with_naming_hint(super().__str__())


class ModelError(GameError, ValueError):
    """A declaration, its data or an argument is not valid. This is also a `ValueError`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x = cp.Variable(2)
    >>> cg.Agent(x, cost=x)  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    ModelError: agent: the cost ... has shape (2,), but must be a scalar. ...
    """


class InfeasibleError(GameError):
    """An agent has no feasible strategy, or the coupling constraints cannot be met.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x = cp.Variable()
    >>> try:
    ...     cg.Game([cg.Agent(x, x**2, [x >= 2, x <= 1])]).solve("nash")
    ... except cg.InfeasibleError:
    ...     print("infeasible")
    infeasible
    """


class UnboundedError(GameError):
    """An agent can lower its cost without limit.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x = cp.Variable(nonneg=True)
    >>> try:
    ...     cg.Game([cg.Agent(x, -x)]).solve("nash")
    ... except cg.UnboundedError:
    ...     print("unbounded")
    unbounded
    """


class MethodError(GameError):
    """The chosen method does not apply to this game.

    Examples
    --------
    >>> import cvxgame as cg
    >>> from cvxgame.models import markets
    >>> try:
    ...     markets.river_basin().solve("nash", method="optimal_response")
    ... except cg.MethodError:
    ...     print("for Wardrop equilibria only")
    for Wardrop equilibria only
    """


class HandoverWarning(UserWarning):
    """The method that the user chose gave up, and another gave the result."""


class ConvergenceWarning(UserWarning):
    """A run stopped short of an equilibrium, and returned its last point.

    Examples
    --------
    >>> import warnings
    >>> from cvxgame.models import markets
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     eq = markets.river_basin().solve("nash", method="extragradient", max_iters=1)
    >>> eq.status, caught[-1].category.__name__
    ('max_iters reached', 'ConvergenceWarning')
    """


class NotInResult(ModelError, KeyError):
    """A result was indexed by a key that it does not have."""

    def __str__(self) -> str:
        return with_naming_hint(str(self.args[0]))


def is_panic(error: BaseException) -> bool:
    """Whether the error is a Rust panic in Clarabel, whose class cannot be imported."""
    return type(error).__name__ == "PanicException"
