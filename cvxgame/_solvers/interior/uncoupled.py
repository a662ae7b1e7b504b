"""Agents' problems that do not meet, all by one interior-point iteration.

Each agent has a step length and a target of its own. An answer counts only if it is exact.
"""

from dataclasses import replace

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, row_largest, spread
from cvxgame._solvers.interior import conditions_for
from cvxgame._solvers.interior.rows import has_known_cones, times
from cvxgame._solvers.interior.steps import (
    MOST_SETTLING,
    centering_target,
    step_length,
)
from cvxgame._solvers.interior.symbolic import TooDense
from cvxgame._solvers.polish import DUAL_ROUNDING, MOVE_ERROR
from cvxgame._solvers.problems import Problems

_FEWEST = 50  # agents: for fewer, a solver is done before this has been set up
_MOST_STEPS = 30  # which all agents take, though few need half of them
_SETTLING_GAP = 1e-10  # small enough for one try at the active set
_STRAGGLERS = 0.02  # the share of agents that is cheaper to leave to a solver than to wait for


def solve_together(problems: Problems, count_in_group: int) -> tuple[Array, Array]:
    """The steps from the centers, and which agents' are exact. `curvature` must be symmetric."""
    sets, count, scale = problems.sets, problems.count, problems.scale
    steps, is_exact = np.zeros(problems.center.shape), np.zeros(count, dtype=bool)
    if count < _FEWEST or not has_known_cones(sets.cones):
        return steps, is_exact
    lower, upper = ((bound - problems.center) / scale for bound in (sets.lower, sets.upper))
    slack = (sets.rhs - sets.matrix.times(problems.center)) / scale
    force = np.maximum(
        row_largest(problems.gradient), scale * row_largest(problems.curvature.values)
    )
    force = np.where(force > 0, force, 1.0)
    hessian, gradient = (
        problems.curvature * (scale / force),
        spread(problems.gradient / force, count).T.copy(),
    )
    try:
        moved = replace(sets, lower=lower, upper=upper, rhs=slack)
        conditions = conditions_for(moved, 1.0, steps, hessian.pattern, True, count_in_group)
    except TooDense:
        return steps, is_exact
    conditions.set_hessian(hessian)

    def slopes() -> Array:
        return np.asarray(gradient + times(hessian, conditions.y))

    for _ in range(_MOST_STEPS):
        residuals = conditions.linearize(slopes())
        gaps = conditions.gaps() / max(conditions.degree, 1)
        is_open = np.maximum(gaps, residuals**2) > _SETTLING_GAP
        if is_open.mean() <= _STRAGGLERS:
            break
        fall, bend = conditions.direct(0.0)
        bends = bend / max(conditions.degree, 1)
        conditions.correct(centering_target(gaps, bends, step_length(fall, 0.0)))
        conditions.advance(step_length(conditions.direct(0.0)[0], gaps) * is_open)
    softest = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0).min(axis=1)
    for _ in range(MOST_SETTLING):
        conditions.split(1.0, exactly=False)
        conditions.linearize(slopes())
        conditions.direct(0.0)
        violations = conditions.settle(1.0)
        errors = np.abs(conditions.imbalance(slopes())).max(axis=0)
        noise = DUAL_ROUNDING * (1 + np.abs(conditions.duals).max(axis=0, initial=0.0))
        is_new = (violations <= ROUNDING) & (errors <= noise + MOVE_ERROR * softest) & ~is_exact
        steps[is_new], is_exact = scale * conditions.y.T[is_new], is_exact | is_new
        if 1 - is_exact.mean() <= _STRAGGLERS:
            break
    return steps, is_exact
