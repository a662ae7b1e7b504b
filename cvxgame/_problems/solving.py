"""`Problem.solve`, with settings that are tight enough for a reference."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import GameError, InfeasibleError, MethodError, UnboundedError, is_panic
from cvxgame._base.silence import silenced
from cvxgame._base.stopping import checkpoint, osqp_turn, solver_seconds
from cvxgame._model import internals
from cvxgame._model.atoms import dense
from cvxgame._model.symbols import Expression

DEFAULT_SOLVER = "CLARABEL"


def _clarabel(goal: float, enough: float) -> dict[str, float]:
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    return {**dict.fromkeys(names, goal), **{f"reduced_{name}": enough for name in names}}


# An error e in the objective leaves strategies off by its root, so each solver is first asked for
# all the digits that it has.
_ATTEMPTS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        _clarabel(1e-13, 1e-10),
        _clarabel(1e-10, 1e-8) | {"max_step_fraction": 0.9, "max_iter": 500},
    ],
    "OSQP": [
        {"eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 200_000, "polishing": False},
        {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 200_000},
    ],
    "PIQP": [{"eps_abs": 1e-11, "eps_rel": 1e-11}],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9}],
}


@cache
def installed_solvers() -> tuple[str, ...]:
    return tuple(cp.installed_solvers())


def solve_tightly(problem: Any, solver: str | None = None) -> str:
    """CVXPY's status. "optimal" means at least the solver's default accuracy."""
    solver, status = solver or DEFAULT_SOLVER, str(cp.SOLVER_ERROR)
    for settings in [*_ATTEMPTS.get(solver, []), {}]:
        status = solve_once(problem, solver, **settings)
        is_near = status == cp.OPTIMAL_INACCURATE and "reduced_tol_feas" in settings
        if status == cp.OPTIMAL or is_near:
            return str(cp.OPTIMAL)
    return status


def solve_or_raise(problem: Any, solver: str | None, who: str) -> None:
    status = solve_tightly(problem, solver)
    if status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return
    # A solver can call a problem infeasible for the numbers in its cost.
    if solve_tightly(cp.Problem(cp.Minimize(0), problem.constraints), solver) == cp.INFEASIBLE:
        raise InfeasibleError(f"{who} has no feasible strategy: its constraints conflict.")
    if status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE):
        raise UnboundedError(
            f"{who} can lower its cost without limit at this aggregate and toll. Bound its "
            "strategy, or add a cost that rises."
        )
    raise GameError(
        f"{who}: {solver or DEFAULT_SOLVER} could not solve this agent's problem ({status}). Check "
        "the data for extreme numbers, or use another solver."
    )


def flat_values(expressions: Iterable[Expression]) -> Array:
    """After a solve, in one row."""
    with silenced():  # CVXPY would rather give a sparse variable's entries
        return np.concatenate([dense(expression.value).ravel() for expression in expressions])


def solve_once(problem: Any, solver: str = DEFAULT_SOLVER, **settings: Any) -> str:
    with silenced():  # the status tells of an inaccurate answer
        try:
            _solve(problem, solver, settings)
        except cp.SolverError as error:
            if "cannot solve" in str(error):
                raise MethodError(
                    f"{solver} does not take this problem's kind of cost or constraints (a square, "
                    'norm, power, logarithm or the like). Use solver="CLARABEL".'
                ) from error
            return str(cp.SOLVER_ERROR)
        except BaseException as error:
            if not is_panic(error):
                raise
            return str(cp.SOLVER_ERROR)
    return str(problem.status)


def _solve(problem: Any, solver: str, settings: dict[str, Any]) -> None:
    checkpoint()
    if solver in ("CLARABEL", "OSQP"):
        settings = settings | {"time_limit": solver_seconds()}
    with osqp_turn() if solver == "OSQP" else nullcontext() as heed:
        try:
            problem.solve(solver=solver, warm_start=False, **settings)
        finally:
            # CVXPY reports an interrupted solve as a failed one.
            if heed and (result := internals.take_osqp_result(problem)) is not None:
                heed(result)
    checkpoint()
