"""CVXPY for games."""

from pkgutil import extend_path

from cvxgame._errors import (
    ConvergenceWarning,
    GameError,
    InfeasibleError,
    MethodError,
    ModelError,
    UnboundedError,
)

# Python started in a checkout must still find the installed `cvxgame.models`.
__path__ = extend_path(__path__, __name__)

__all__ = [
    "ConvergenceWarning",
    "GameError",
    "InfeasibleError",
    "MethodError",
    "ModelError",
    "UnboundedError",
]
