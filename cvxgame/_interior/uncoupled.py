"""Solve many agents' independent quadratic programs in one run of the interior-point method.

A solution is used only if it is exact. The caller gives the other agents to a conic solver.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, at, entries_in_columns, row_largest, spread
from cvxgame._base.entries import Entries
from cvxgame._executors.threads import ThreadExecutor
from cvxgame._interior.active_set import ActiveSetVariables
from cvxgame._interior.subsystem import Subsystem
from cvxgame._interior.system import Stalled, System
from cvxgame._reduce.flatten import has_known_cones
from cvxgame._reduce.presolve import Presolve
from cvxgame._reduce.sparse_set import largest_by
from cvxgame._solvers.kkt.blocks import are_blocks_faster
from cvxgame._solvers.polish import DUAL_ROUNDING, MOVE_ERROR
from cvxgame._solvers.problems import Problems

_FEWEST = 2_000  # variables and rows: a conic solver is done with fewer before this is set up
_STRAGGLERS = 0.02  # the share of agents that is cheaper to leave to that solver than to wait for


class UncoupledSteps(NamedTuple):
    """The agents' steps and multipliers, and whether they are exact, with a row for each agent."""

    steps: Array  # from the centers
    is_exact: Array
    multipliers: Array | None  # of the sets' rows, if they were asked for


def solve_together(problems: Problems, with_multipliers: bool = False) -> UncoupledSteps:
    """The problems' `curvature` must be symmetric."""
    sets, count, scale = problems.sets, problems.count, np.atleast_2d(problems.scale)
    steps, is_exact = np.zeros(problems.center.shape), np.zeros(count, dtype=bool)
    multipliers = np.zeros((count, sets.matrix.shape[0])) if with_multipliers else None
    if count * sum(sets.matrix.shape) < _FEWEST or not has_known_cones(sets.cones):
        return UncoupledSteps(steps, is_exact, multipliers)

    lower, upper = (bound - problems.center for bound in (sets.lower, sets.upper))
    moves = replace(
        sets, lower=lower, upper=upper, rhs=sets.rhs - sets.matrix.times(problems.center)
    )
    curvature, gradient = problems.curvature, problems.gradient
    presolve = Presolve(moves, count, scale, np.where(curvature.row_norms() > 0, np.nan, gradient))
    at_zero = gradient + curvature.times(presolve.invert_at_zero())
    quadratic = _Quadratic(presolve, problems, at_zero, scale)
    x, z = quadratic.variables.x.copy(), np.zeros(len(presolve.reduced.rhs))
    region, is_exact = presolve.reduced, quadratic.is_trivial()
    with suppress(Stalled):
        for is_on_active_set in () if is_exact.all() else quadratic.system.iterate():
            if is_on_active_set:
                is_new = quadratic.is_exact() & ~is_exact
                np.copyto(x, quadratic.variables.x, where=is_new[region.owners])
                np.copyto(z, quadratic.multipliers(), where=is_new[region.row_owners])
                is_exact |= is_new
                if 1 - is_exact.mean() <= _STRAGGLERS:
                    break
    is_exact[presolve.empty] = False
    steps = presolve.invert(x) * is_exact[:, None]
    if with_multipliers:
        multipliers = presolve.invert_multipliers(gradient + curvature.times(steps), z)
    return UncoupledSteps(steps, is_exact, multipliers)


class _Quadratic(Subsystem):
    """The presolved problems, each divided by its largest gradient or curvature."""

    def __init__(
        self, presolve: Presolve, problems: Problems, gradient: Array, scale: Array
    ) -> None:
        region, agents, cols = presolve.reduced, presolve.agents, presolve.cols
        is_eliminated = are_blocks_faster(region.size)
        super().__init__(ActiveSetVariables(region), is_eliminated)
        curvature, count = problems.curvature, problems.count
        gradient_scales = np.maximum(row_largest(gradient), scale * row_largest(curvature.values))
        self._gradient_scales = spread(np.where(gradient_scales > 0, gradient_scales, 1.0), count)[
            :, 0
        ]
        self._linear = at(gradient, agents, cols) / self._gradient_scales[agents]

        number = np.full(problems.center.shape, -1)
        number[agents, cols] = np.arange(len(cols))
        right, entries = entries_in_columns(curvature.pattern, cols)
        owners = agents[right]
        factors = spread(scale, count)[:, 0] / self._gradient_scales
        values = at(curvature.values, owners, entries) * factors[owners]
        hessian = Entries(number[owners, curvature.pattern.rows[entries]], right, values)
        self.weights = np.ones(len(self.variables.signs))
        self.set_hessian(hessian.where(hessian.rows >= 0))
        self.variables.start(np.zeros(len(cols)))
        self.system = _Uncoupled(self, is_eliminated)
        self.evaluate()

    def evaluate(self) -> None:
        self.gradient = self._linear + self.hessian.times(self.variables.x, self.variables.n)

    def multipliers(self) -> Array:
        return np.asarray(
            self.variables.row_multipliers * self._gradient_scales[self.variables.region.row_owners]
        )

    def is_trivial(self) -> Array:
        """For each agent, whether the presolve has left nothing of its problem."""
        counts = np.bincount(self.variables.owners, minlength=self.variables.region.count)
        return np.asarray(counts == 0)

    def is_exact(self) -> Array:
        """For each agent, whether its conditions hold up to rounding."""
        variables, region = self.variables, self.variables.region
        variables.measure(self.gradient)
        errors = largest_by(region.owners, np.abs(variables.stationarity), region.count)
        softness = 1 / np.where(self.curvatures > 0, self.curvatures, 1.0)
        softest = 1 / np.maximum(largest_by(region.owners, softness, region.count), 1.0)
        duals = variables.multipliers_by_agent()
        is_stationary = errors <= DUAL_ROUNDING * (1 + duals) + MOVE_ERROR * softest
        return np.asarray(is_stationary & (variables.violations_by_agent() <= ROUNDING))


class _Uncoupled(System):
    def __init__(self, quadratic: _Quadratic, is_eliminated: bool) -> None:
        remote = ThreadExecutor([quadratic], lambda same: same, 1) if is_eliminated else None
        super().__init__([] if is_eliminated else [quadratic], remote, np.zeros(0, dtype=int))
        self._evaluate = quadratic.evaluate

    def evaluate(self, is_on_path: bool) -> bool:
        self._evaluate()
        return True
