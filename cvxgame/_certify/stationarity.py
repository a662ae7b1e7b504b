"""How far each agent is from optimal, where no solution has brought its multipliers.

An agent takes the projected gradient step: it minimizes slopes @ u + stakes @ u**2 / 2 over its
set. The step's length is the residual. It is of first order in any error, also at an interior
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


def by_guess(sets: Sets, slopes: Array, stakes: Array, own: int, tol: float) -> Stationarity:
    """For the sets whose multipliers are quick to find. For others, zero is tried."""
    height = sets.matrix.shape[0]
    if own < slopes.shape[1] or not (height and sets.cones.is_polyhedral):
        return _without_rows(sets, slopes, stakes, own, tol)
    if height == 1:
        z = guesses.fitted_to_interior(sets, slopes, stakes)
    elif height <= guesses.FEW_ROWS:
        z = guesses.row_by_row(sets, slopes, stakes)
    else:
        return _without_rows(sets, slopes, stakes, own, tol)
    found = _at_zero(sets, slopes, stakes, z, tol)
    if height == 1 and (rest := np.flatnonzero(~(found.residual <= _CHEAP_RETRY * tol))).size:
        left = sets.of_agents(rest), slopes[rest], stakes[rest]
        found.put(rest, _at_zero(*left, guesses.row_by_row(*left), tol))
    return found


def is_guess_exact(sets: Sets, own: int) -> bool:
    """Whether `by_guess` gives the true step, so that no solver could do better."""
    height, width = sets.matrix.shape
    return height <= 1 and width == own and sets.cones.is_polyhedral


def by_solver(sets: Sets, slopes: Array, stakes: Array, own: int, tol: float) -> Stationarity:
    """After the first `own` variables, `stakes` is true curvature.

    The interior-point iteration presolves as the solve did, so its answers are checked by
    arithmetic. Clarabel gets the sets as they were declared.
    """
    posed = problems(Matrices.from_diagonal(stakes), slopes, sets)
    moves, solved, z = solve_together(posed, with_multipliers=True)
    error, missed = np.zeros((2, len(moves)))
    if solved.any():
        assert z is not None
        gradient = slopes + stakes * moves
        found = conditions(sets, moves, gradient, z, stakes[:, :own], np.ones((1, 1)), tol)
        solved &= found.residual <= CLEARED * tol
        error, missed = found.residual, np.where(solved, found.gap, 0.0)
    if (rest := np.flatnonzero(~solved)).size:
        answers = solve_exactly(posed.of_agents(rest))
        solved[rest], error[rest] = answers.status == Status.SOLVED, answers.found.error
        moves[rest] = np.where(solved[rest, None], answers.y, 0.0)
    error = np.maximum(error, ROUNDING * row_largest(moves)[:, 0])
    residual = np.where(solved, np.maximum(row_largest(moves[:, :own])[:, 0], error), np.inf)
    # The step is optimal for a cost with `pull` added to its slopes. That bounds the gap.
    pull = stakes * moves
    base = missed + row_dot(pull[:, own:], moves[:, own:]) / 2 - row_dot(slopes + pull, moves)
    lower, upper = sets.lower[:, :own], sets.upper[:, :own]
    return bounded(residual, np.where(solved, base, np.inf), pull[:, :own], lower, upper, tol)


def without_infinite_slopes(sets: Sets, slopes: Array, tol: float) -> tuple[Sets, Array, Array]:
    """Hold variables that an infinite slope presses on a bound. Also, who has any other such."""
    if np.isfinite(slopes.sum()):
        return sets, slopes, np.zeros(len(slopes), dtype=bool)
    held = ((slopes == np.inf) & (sets.lower >= -tol)) | ((slopes == -np.inf) & (sets.upper <= tol))
    lower, upper = (np.where(held, 0.0, b) for b in (sets.lower, sets.upper))
    finite = np.isfinite(slopes)
    undefined = (~finite & ~held).any(axis=1)
    return replace(sets, lower=lower, upper=upper), np.where(finite, slopes, 0.0), undefined


def _without_rows(sets: Sets, slopes: Array, stakes: Array, own: int, tol: float) -> Stationarity:
    """Who is optimal within its bounds alone is optimal in any set. Atoms' costs need the rows."""
    if slopes[:, own:].any():
        return Stationarity.unknown(len(slopes))
    box = Sets.whole_space(own).within(sets.lower[:, :own], sets.upper[:, :own])
    return _at_zero(box, slopes[:, :own], stakes[:, :own], np.zeros((len(slopes), 0)), tol)


def _at_zero(sets: Sets, slopes: Array, stakes: Array, z: Array, tol: float) -> Stationarity:
    return conditions(sets, np.zeros((1, slopes.shape[1])), slopes, z, stakes, np.ones((1, 1)), tol)
