"""CVXPY for games: Nash and Wardrop equilibria of aggregative games with shared constraints.

The package is imported as `import cvxgame as cg`. Modules and members whose names start with an
underscore are private. `cg.plot` and `cg.models` load on first use, and `cg.__version__` gives the
version.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import Any

from cvxgame._base.errors import (
    ConvergenceWarning,
    GameError,
    InfeasibleError,
    MethodError,
    ModelError,
    UnboundedError,
)
from cvxgame._certify.certificate import Certificate
from cvxgame._coordinator import Coordinator
from cvxgame._design.derivative import Derivative
from cvxgame._design.result import Design
from cvxgame._game import Game
from cvxgame._model.groups import Agent, Population
from cvxgame._model.symbols import Average, Multiplier, Total, power
from cvxgame._problems.potential import Potential
from cvxgame._result.equilibrium import Equilibrium, load
from cvxgame._result.history import Round

# Python started in a checkout must still find the installed `cvxgame.models`.
__path__ = extend_path(__path__, __name__)

__all__ = [
    "Agent",
    "Average",
    "Certificate",
    "ConvergenceWarning",
    "Coordinator",
    "Derivative",
    "Design",
    "Equilibrium",
    "Game",
    "GameError",
    "InfeasibleError",
    "MethodError",
    "ModelError",
    "Multiplier",
    "Population",
    "Potential",
    "Round",
    "Total",
    "UnboundedError",
    "load",
    "power",
]


def __getattr__(name: str) -> Any:
    """Load `plot`, `models` and `__version__` on first use, so that the import stays quick."""
    if name in ("plot", "models"):
        return import_module(f"cvxgame.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("cvxgame")
    raise AttributeError(f"module 'cvxgame' has no attribute {name!r}")
