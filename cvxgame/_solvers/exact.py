"""Solve agents' problems, refine the solutions on their active sets, and retry inexact ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Sparse, largest, row_largest, spread
from cvxgame._base.places import Places
from cvxgame._solvers.engines import TIGHT, run_clarabel, run_osqp
from cvxgame._solvers.polish import polish, sensitivity
from cvxgame._solvers.problems import Problems, Scaled, Solutions, Status

Engine = Callable[[Scaled], Solutions]
_ROUGH = 1e-7  # a tolerance that shows a polyhedron's active rows, which is all polishing needs
# Quickly; at about the accuracy that cones allow; and with all the care that Clarabel has.
_CLARABEL: list[Engine] = [
    partial(
        run_clarabel, tolerance=_ROUGH, iterative_refinement_enable=False, equilibrate_enable=False
    ),
    partial(run_clarabel, tolerance=1e-10),
    partial(
        run_clarabel,
        tolerance=1e-14,
        static_regularization_constant=1e-11,
        max_step_fraction=0.9,
        max_iter=500,
    ),
]
_FROM_HINT, _FROM_SOLVER = 6, 10  # rounds of polishing, after which a solver is the cheaper way on


@dataclass(frozen=True, eq=False)
class Answers:
    y: Array
    duals: Array
    scaled: Scaled
    found: Solutions

    @property
    def status(self) -> Array:
        return self.found.status

    def sensitivity(self, outputs: Matrices, inputs: Matrices, places: Places) -> Array | Sparse:
        return sensitivity(self.scaled, self.found, outputs, inputs, places)

    def doubt(self, curvature_scale: float, sizes: Array) -> float:
        """A bound on the error of unpolished answers over `sizes`, for costs of this curvature."""
        rough = np.flatnonzero(self.found.error > 0)
        if not rough.size:
            return 0.0
        scaled, found = self.scaled.of_agents(rough), self.found.of_agents(rough)
        rows = slice(scaled.cones.zero, scaled.cones.linear)
        slack = (scaled.b - scaled.A.times(found.u))[:, rows]
        moves = found.z[:, rows] / np.minimum(curvature_scale * scaled.length**2 / scaled.cost, 1.0)
        errors = np.maximum(found.error[:, None], row_largest(np.minimum(slack, moves)))
        return largest(errors * np.minimum(scaled.length / sizes[rough], 1.0))


def solve_exactly(
    problems: Problems,
    solver: str | None = None,
    last: Answers | tuple[Array, Array] | None = None,
) -> Answers:
    """With no solver named, the active constraints of `last` are tried before Clarabel.

    A curvature that is not symmetric makes the problem a variational inequality. The solver takes
    its symmetric part, and only the answers that polishing makes exact (error 0) solve all of it.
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
            better, exact = polish(scaled, guess, _FROM_HINT)
            found.put(open_[exact], better.of_agents(exact))
            open_ = open_[~exact]
    attempts = _CLARABEL[0 if scaled.cones.is_polyhedral else 1 :]
    if solver == "OSQP":
        attempts = [
            partial(run_osqp, tolerance=_ROUGH, start=guess),
            partial(run_osqp, tolerance=TIGHT),
        ]
    for engine in attempts:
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
            better, exact = polish(subset.of_agents(near), rough.of_agents(near), _FROM_SOLVER)
            found.put(open_[near[exact]], better.of_agents(exact))
            open_ = np.delete(open_, near[exact])
    y = problems.center + scaled.length * found.u
    # Rounding must not leave a volume below zero, where a price may be undefined.
    y = np.clip(y, problems.sets.lower, problems.sets.upper)
    return Answers(y, found.z * spread(scaled.dual_unit, problems.count), scaled, found)
