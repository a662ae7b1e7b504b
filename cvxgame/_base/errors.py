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
    """The base of every error that cvxgame raises."""

    def __str__(self) -> str:
        return with_naming_hint(super().__str__())


class ModelError(GameError, ValueError):
    """The declaration, its data or an argument is not valid."""


class InfeasibleError(GameError):
    """An agent has no feasible strategy, or the coupling constraints cannot be met."""


class UnboundedError(GameError):
    """An agent can lower its cost without limit."""


class MethodError(GameError):
    """The chosen method does not apply to this game."""


class HandoverWarning(UserWarning):
    """The method that the user chose gave up, and another gave the result."""


class ConvergenceWarning(UserWarning):
    """A run stopped short of an equilibrium, and returned its last point."""


class NotInResult(ModelError, KeyError):
    def __str__(self) -> str:
        return with_naming_hint(str(self.args[0]))


def is_panic(error: BaseException) -> bool:
    """Whether Clarabel failed an assertion of its own. That is no Exception, and has no import."""
    return type(error).__name__ == "PanicException"
