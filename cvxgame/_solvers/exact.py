"""Solve, refine, and try again where the answer is not yet exact."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxgame._arrays import Array, Matrices, spread
from cvxgame._solvers.engines import run_clarabel, run_osqp
from cvxgame._solvers.problems import Problems, Scaled, Solutions, Status
from cvxgame._solvers.refine import refine, sensitivity

Engine = Callable[[Scaled], Solutions]


@dataclass(frozen=True, eq=False)
class Answers:
    y: Array
    duals: Array
    scaled: Scaled
    found: Solutions

    @property
    def status(self) -> Array:
        return self.found.status

    def sensitivity(self, outputs: Matrices, inputs: Matrices) -> Array:
        return sensitivity(self.scaled, self.found, outputs, inputs)

    def doubt(self, stiffness: float) -> float:
        """A bound on the relative error of unrefined answers, for costs of this curvature."""
        rough = np.flatnonzero(self.found.error > 0)
        if not rough.size:
            return 0.0
        scaled, found = self.scaled.of_agents(rough), self.found.of_agents(rough)
        rows = slice(scaled.cones.zero, scaled.cones.linear)
        slack = (scaled.b - scaled.A.times(found.u))[:, rows]
        give = found.z[:, rows] / np.minimum(stiffness * scaled.length**2 / scaled.cost, 1.0)
        return float(max(found.error.max(), np.abs(np.minimum(slack, give)).max(initial=0.0)))


def clarabel_attempts(**options: Any) -> list[Engine]:
    careful: dict[str, Any] = {
        "static_regularization_constant": 1e-11,
        "max_step_fraction": 0.9,
        "max_iter": 500,
    }
    return [
        partial(run_clarabel, tolerance=1e-10, **options),
        partial(run_clarabel, tolerance=1e-14, **options, **careful),
    ]


def solve_exactly(
    problems: Problems,
    solver: str | None = None,
    last: Answers | tuple[Array, Array] | None = None,
    attempts: list[Engine] | None = None,
) -> Answers:
    """With no solver named, the active constraints of `last` are tried before Clarabel.

    A curvature that is not symmetric makes the problem a variational inequality. The solver takes
    its symmetric part, and only the answers that refinement makes exact (error 0) solve all of it.
    """
    scaled = problems.scaled()
    found = Solutions.blank(scaled)
    open_ = np.arange(problems.count)
    guess = None
    if last is not None:
        y, duals = (last.y, last.duals) if isinstance(last, Answers) else last
        u, z = (y - problems.center) / scaled.length, duals / scaled.dual_unit
        guess = Solutions(u, z, found.status, found.error)
        if solver is None:
            better, exact = refine(scaled, guess, rounds=6)
            found.put(open_[exact], better.of_agents(exact))
            open_ = open_[~exact]
    if solver == "OSQP":
        attempts = [partial(run_osqp, tolerance=1e-7, start=guess)]
        attempts.append(partial(run_osqp, tolerance=1e-11))
    elif attempts is None and scaled.cones.is_polyhedral:
        # A rough answer shows the active constraints, which is all that refinement needs.
        quick: dict[str, Any] = {"iterative_refinement_enable": False, "equilibrate_enable": False}
        attempts = [partial(run_clarabel, tolerance=1e-7, **quick), *clarabel_attempts()]
    for engine in attempts or clarabel_attempts():
        if not open_.size:
            break
        subset = scaled.of_agents(open_)
        rough = engine(replace(subset, P=subset.P.symmetric))
        solved = rough.status == Status.SOLVED
        keep = (found.status[open_] != Status.SOLVED) | (
            solved & (rough.error < found.error[open_])
        )
        found.put(open_[keep], rough.of_agents(keep))
        near = np.flatnonzero(solved | (rough.status == Status.FAILED))
        if near.size:
            better, exact = refine(subset.of_agents(near), rough.of_agents(near), rounds=10)
            found.put(open_[near[exact]], better.of_agents(exact))
            open_ = np.delete(open_, near[exact])
    y = problems.center + scaled.length * found.u
    # Rounding must not leave a volume below zero, where a price may be undefined.
    y = np.clip(y, problems.sets.lower, problems.sets.upper)
    return Answers(y, found.z * spread(scaled.dual_unit, problems.count), scaled, found)
