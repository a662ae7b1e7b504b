"""How far each agent is from optimal at given marginal costs and tolls.

An agent takes the projected gradient step: it minimizes slopes @ u + stakes @ u**2 / 2 over its
set. The step's length is the residual. It is of first order in any error, also at an interior
optimum and on a curved set, where what the agent could gain is of second order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, row_dot, row_largest
from cvxgame._base.sets import Sets
from cvxgame._certify import guesses
from cvxgame._certify.moves import problems
from cvxgame._interior.uncoupled import solve_together
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Status

REACH = 100.0  # in lengths: how far an agent may follow a slope that is within the tolerance
_CHEAP_RETRY = 1e-3  # of `tol`: with one row, the exact search is cheap enough for all above this


@dataclass(eq=False)
class Stationarity:
    """One number for each agent. `gap` and `gain` are upper bounds, in weighted cost with tolls."""

    residual: Array
    gap: Array  # what linearized costs promise within one length
    gain: Array  # the same within `reach`
    reach: Array  # the longest move that counts as a deviation

    def put(self, agents: Array, other: Stationarity) -> None:
        for name, values in vars(self).items():
            values[agents] = getattr(other, name)


def stationarity_of(sets: Sets, slopes: Array, stakes: Array, own: int, tol: float) -> Stationarity:
    """The sets hold u = 0. After the first `own` variables, `stakes` is true curvature."""
    count, height = len(slopes), sets.matrix.shape[0]
    if own < slopes.shape[1] or not sets.cones.is_polyhedral:
        return _by_solver(sets, slopes, stakes, own, tol)
    if not height:
        return _by_duality(sets, slopes, stakes, np.zeros((count, 0)), tol)
    if height == 1:
        first = guesses.fitted_to_interior(sets, slopes, stakes)
    elif height <= guesses.FEW_ROWS:
        first = guesses.row_by_row(sets, slopes, stakes)
    elif network := guesses.as_network(sets):
        first = guesses.potentials(sets, *network, slopes, stakes.min(axis=1, keepdims=True), tol)
    else:
        return _by_solver(sets, slopes, stakes, own, tol)
    found = _by_duality(sets, slopes, stakes, first, tol)
    rest = np.flatnonzero(~(found.residual <= (_CHEAP_RETRY if height == 1 else 0.5) * tol))
    if rest.size:
        left = sets.of_agents(rest), slopes[rest], stakes[rest]
        if height == 1:
            found.put(rest, _by_duality(*left, guesses.row_by_row(*left), tol))
        else:
            found.put(rest, _by_solver(*left, own, tol))
    return found


def _by_duality(sets: Sets, slopes: Array, stakes: Array, duals: Array, tol: float) -> Stationarity:
    """Valid for any multipliers that are not negative on inequalities."""
    pull = -(slopes + sets.matrix.T.times(duals))
    moves = np.minimum(np.maximum(pull / stakes, sets.lower), sets.upper)
    slack, norms = np.where(duals != 0, sets.rhs, 0.0), sets.matrix.row_norms()
    loose = row_largest(slack / np.where(norms > 0, norms, 1.0))
    residual = np.maximum(row_largest(moves), loose)[:, 0]
    return _bounded(residual, row_dot(duals, slack), pull, sets.lower, sets.upper, tol)


def _by_solver(sets: Sets, slopes: Array, stakes: Array, own: int, tol: float) -> Stationarity:
    posed = problems(Matrices.from_diagonal(stakes), slopes, sets)
    moves, solved, _ = solve_together(posed)
    error, rest = np.zeros(len(moves)), np.flatnonzero(~solved)
    if rest.size:
        left = problems(posed.curvature.of_agents(rest), slopes[rest], sets.of_agents(rest))
        answers = solve_exactly(left)
        solved[rest], error[rest] = answers.status == Status.SOLVED, answers.found.error
        moves[rest] = np.where(solved[rest, None], answers.y, 0.0)
    error = np.maximum(error, ROUNDING * row_largest(moves)[:, 0])
    residual = np.where(solved, np.maximum(row_largest(moves[:, :own])[:, 0], error), np.inf)
    # The step is optimal for a cost with `pull` added to its slopes. That bounds the gap.
    pull = stakes * moves
    base = row_dot(pull[:, own:], moves[:, own:]) / 2 - row_dot(slopes + pull, moves)
    lower, upper = sets.lower[:, :own], sets.upper[:, :own]
    return _bounded(residual, np.where(solved, base, np.inf), pull[:, :own], lower, upper, tol)


def _bounded(
    residual: Array, base: Array, pull: Array, lower: Array, upper: Array, tol: float
) -> Stationarity:
    """No move u in the set gains more than base + pull @ u."""
    residual = np.where(np.isnan(residual), np.inf, residual)
    reach = np.where(residual <= tol, REACH, np.inf)
    room = np.where(pull > 0, upper, -lower)
    force = np.abs(pull)
    gap = base + row_dot(force, np.minimum(room, 1.0))
    gain = base + row_dot(force, np.where(force > 0, np.minimum(room, reach[:, None]), 0.0))
    gap, gain = (np.where(np.isnan(bound), np.inf, bound.clip(0.0)) for bound in (gap, gain))
    return Stationarity(residual, gap, gain, reach)


def without_infinite_slopes(sets: Sets, slopes: Array, tol: float) -> tuple[Sets, Array, Array]:
    """Hold variables that an infinite slope presses on a bound. Also, who has any other such."""
    if np.isfinite(slopes).all():
        return sets, slopes, np.zeros(len(slopes), dtype=bool)
    held = ((slopes == np.inf) & (sets.lower >= -tol)) | ((slopes == -np.inf) & (sets.upper <= tol))
    lower, upper = (np.where(held, 0.0, b) for b in (sets.lower, sets.upper))
    finite = np.isfinite(slopes)
    undefined = (~finite & ~held).any(axis=1)
    return replace(sets, lower=lower, upper=upper), np.where(finite, slopes, 0.0), undefined
