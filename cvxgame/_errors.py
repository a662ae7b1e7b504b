"""What cvxgame raises and warns."""


class GameError(Exception):
    """The base of every error that cvxgame raises."""


class ModelError(GameError, ValueError):
    """The declaration, its data or an argument is not valid."""


class InfeasibleError(GameError):
    """An agent has no feasible strategy, or the coupling constraints cannot be met."""


class UnboundedError(GameError):
    """An agent can lower its cost without limit."""


class MethodError(GameError):
    """The chosen method does not apply to this game."""


class ConvergenceWarning(UserWarning):
    """A run stopped short of an equilibrium, and returned its last point."""


def is_panic(error: BaseException) -> bool:
    """Whether Clarabel failed an assertion of its own. That is no Exception, and has no import."""
    return type(error).__name__ == "PanicException"
