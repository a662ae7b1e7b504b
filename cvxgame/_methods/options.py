"""The options of a solve, and their validation."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cvxgame._base.errors import MethodError, ModelError
from cvxgame._problems.solving import installed_solvers
from cvxgame._solvers.engines import SOLVERS

DEFAULT_TOL = 1e-6
# By default, of any but a first-order method: far more than a run that ends takes.
MOST_ROUNDS = 500
FIRST_ORDER = ("optimal_response", "asymmetric_projection", "extragradient")
METHODS = ("auto", "newton", "interior", "central", "paths", *FIRST_ORDER, "potential")


class Stop(Exception):
    """Raised when a method cannot continue. The argument becomes the result's status."""


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    solver: str | None = None
    tol: float = DEFAULT_TOL
    max_iters: int | None = None
    time_limit: float | None = None
    step: float | str | None = None
    dual_step: float | None = None
    inner_weight: float | str | None = None
    stop: str = "residual"
    backend: str = "compiled"
    is_warm: bool = False
    is_guess: bool = False  # whether the start is the caller's own strategies
    stays_near: bool = False  # whether an equilibrium that repels is wanted, if one is near those
    # What the start's solve kept of each program.
    solutions: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def is_literal(self) -> bool:
        """Whether the run is to take the paper's own steps, in the modeler's own units."""
        has_steps = self.step is not None or self.dual_step is not None
        return has_steps or self.stop == "change" or self.backend == "cvxpy"

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise UnknownOption(
                f"The method must be one of {', '.join(METHODS)}, not {self.method!r}."
            )
        if self.backend == "cvxpy" and self.method not in ("auto", *FIRST_ORDER):
            raise MethodError(
                f"method={self.method!r} has no responses or projections for backend='cvxpy'. "
                f"Choose {' or '.join(map(repr, FIRST_ORDER))}."
            )
        if self.stop not in ("residual", "change"):
            raise ModelError(f"`stop` must be 'residual' or 'change', not {self.stop!r}.")
        _check_positive("tol", self.tol, below=1.0)
        for name in ("max_iters", "time_limit", "step", "dual_step", "inner_weight"):
            word = {"step": "theory", "inner_weight": "harmonic"}.get(name)
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value == word):
                _check_positive(name, value, word=word)
        if isinstance(self.inner_weight, numbers.Real) and float(self.inner_weight) > 1:
            raise ModelError(f"`inner_weight` must be at most 1, not {self.inner_weight!r}.")
        takers = {"step": FIRST_ORDER, "dual_step": FIRST_ORDER, "inner_weight": FIRST_ORDER[:1]}
        for name, methods in takers.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise MethodError(
                    f"`{name}` does not apply to method={self.method!r}. Leave it out, or choose "
                    f"{' or '.join(map(repr, methods))}."
                )


class UnknownOption(ModelError, MethodError):
    pass


def solver_name(solver: object, backend: object) -> str | None:
    """The solver's name in capitals. Raises UnknownOption if the back end lacks it."""
    if backend not in ("compiled", "cvxpy"):
        raise UnknownOption(f"The backend must be 'compiled' or 'cvxpy', not {backend!r}.")
    if solver is None:
        return None
    known = installed_solvers() if backend == "cvxpy" else SOLVERS
    if not (isinstance(solver, str) and solver.upper() in known):
        more = "" if backend == "cvxpy" else " With backend='cvxpy', any of CVXPY's will do."
        choices = ", ".join(map(repr, known))
        raise UnknownOption(f"The solver must be {choices} or None, not {solver!r}.{more}")
    return solver.upper()


def _check_positive(
    name: str, value: object, below: float = math.inf, word: str | None = None
) -> None:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        unlimited = name == "time_limit" and value == math.inf
        if 0 < float(value) < below or unlimited:
            return
    wanted = "a positive number" + (f" below {below:g}" if below < math.inf else "")
    raise ModelError(f"`{name}` must be {wanted}{f' or {word!r}' if word else ''}, not {value!r}.")
