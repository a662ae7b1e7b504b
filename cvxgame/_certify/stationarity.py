"""Measure each agent's distance from optimality, when the solve supplied no multipliers.

An agent takes the projected gradient step: it minimizes gradients @ u + cost_scales @ u**2 / 2 over
its set. The step's length is the residual. It is of first order in any error, also at an interior
optimum and on a curved set, where what the agent could gain is of second order.

All sets here are in moves u of one length from the point, and hold u = 0.
"""

from dataclasses import replace

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, row_dot, row_largest
from cvxgame._base.sets import Sets
from cvxgame._certify import guesses
from cvxgame._certify.conditions import Stationarity, bounded, conditions
from cvxgame._certify.moves import problems
from cvxgame._interior.uncoupled import solve_together
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Status

CLEARED = 0.5  # of `tol`: an agent with a smaller residual needs no better multipliers
_CHEAP_RETRY = 1e-3  # of `tol`: with one row, the exact search is cheap enough for all above this


def by_guess(
    sets: Sets, gradients: Array, cost_scales: Array, own: int, tol: float
) -> Stationarity:
    """Stationarity with guessed multipliers, or with zeros where there is no quick guess."""
    height = sets.matrix.shape[0]
    if own < gradients.shape[1] or not (height and sets.cones.is_polyhedral):
        return _without_rows(sets, gradients, cost_scales, own, tol)
    if height == 1:
        z = guesses.fitted_to_interior(sets, gradients, cost_scales)
    elif height <= guesses.FEW_ROWS:
        z = guesses.row_by_row(sets, gradients, cost_scales)
    else:
        return _without_rows(sets, gradients, cost_scales, own, tol)
    found = _at_zero(sets, gradients, cost_scales, z, tol)
    if height == 1 and (rest := np.flatnonzero(~(found.residual <= _CHEAP_RETRY * tol))).size:
        left = sets.of_agents(rest), gradients[rest], cost_scales[rest]
        found.put(rest, _at_zero(*left, guesses.row_by_row(*left), tol))
    return found


def is_guess_exact(sets: Sets, own: int) -> bool:
    """Whether `by_guess` gives the true step, so that no solver could do better."""
    height, width = sets.matrix.shape
    return height <= 1 and width == own and sets.cones.is_polyhedral


def by_solver(
    sets: Sets, gradients: Array, cost_scales: Array, own: int, tol: float
) -> Stationarity:
    """After the first `own` variables, `cost_scales` is true curvature.

    The interior-point iteration presolves as the solve did, so its answers are checked by
    arithmetic. Clarabel gets the sets as they were declared.
    """
    posed = problems(Matrices.from_diagonal(cost_scales), gradients, sets)
    moves, solved, z = solve_together(posed, with_multipliers=True)
    error, missed = np.zeros((2, len(moves)))
    if solved.any():
        assert z is not None
        gradient = gradients + cost_scales * moves
        found = conditions(sets, moves, gradient, z, cost_scales[:, :own], np.ones((1, 1)), tol)
        solved &= found.residual <= CLEARED * tol
        error, missed = found.residual, np.where(solved, found.gap, 0.0)
    if (rest := np.flatnonzero(~solved)).size:
        answers = solve_exactly(posed.of_agents(rest))
        solved[rest], error[rest] = answers.status == Status.SOLVED, answers.found.error
        moves[rest] = np.where(solved[rest, None], answers.y, 0.0)
    error = np.maximum(error, ROUNDING * row_largest(moves)[:, 0])
    residual = np.where(solved, np.maximum(row_largest(moves[:, :own])[:, 0], error), np.inf)
    # The step is optimal for a cost with `pull` added to its gradient. That bounds the gap.
    pull = cost_scales * moves
    base = missed + row_dot(pull[:, own:], moves[:, own:]) / 2 - row_dot(gradients + pull, moves)
    lower, upper = sets.lower[:, :own], sets.upper[:, :own]
    return bounded(residual, np.where(solved, base, np.inf), pull[:, :own], lower, upper, tol)


def without_infinite_gradients(
    sets: Sets, gradients: Array, tol: float
) -> tuple[Sets, Array, Array]:
    """Fix variables that an infinite gradient holds at a bound, and mark agents with others."""
    if np.isfinite(gradients.sum()):
        return sets, gradients, np.zeros(len(gradients), dtype=bool)
    held = ((gradients == np.inf) & (sets.lower >= -tol)) | (
        (gradients == -np.inf) & (sets.upper <= tol)
    )
    lower, upper = (np.where(held, 0.0, b) for b in (sets.lower, sets.upper))
    finite = np.isfinite(gradients)
    undefined = (~finite & ~held).any(axis=1)
    return replace(sets, lower=lower, upper=upper), np.where(finite, gradients, 0.0), undefined


def _without_rows(
    sets: Sets, gradients: Array, cost_scales: Array, own: int, tol: float
) -> Stationarity:
    """Stationarity within the bounds alone, which implies it in the whole set.

    It is unknown if an epigraph variable has a cost, as that needs the rows.
    """
    if gradients[:, own:].any():
        return Stationarity.unknown(len(gradients))
    box = Sets.whole_space(own).within(sets.lower[:, :own], sets.upper[:, :own])
    return _at_zero(
        box, gradients[:, :own], cost_scales[:, :own], np.zeros((len(gradients), 0)), tol
    )


def _at_zero(
    sets: Sets, gradients: Array, cost_scales: Array, z: Array, tol: float
) -> Stationarity:
    return conditions(
        sets, np.zeros((1, gradients.shape[1])), gradients, z, cost_scales, np.ones((1, 1)), tol
    )
