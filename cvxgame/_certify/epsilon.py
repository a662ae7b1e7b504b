"""Compute epsilon, the most that one agent gains by a deviation that satisfies the coupling.

See Definitions 1 and 2 of the paper.
"""

from dataclasses import dataclass

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._certify.batch import BatchVerifier
from cvxgame._certify.tolls import Tolled, unused_room
from cvxgame._certify.verifier import Verifier
from cvxgame._convexity.rows import row_hessians

# Budgets, in variables of the agents whose deviations are solved for.
_BUDGET = 100_000
_BUDGET_IF_STATIONARY = 5_000
# With quadratic costs, whose bounds already show who needs a look; and with dependent rows, which
# take a solver's call for each agent.
_BUDGET_FOR_VERDICT = 500
_LEADERS = 8  # agents with the largest bounds, whose true gains usually rule out the others


@dataclass(frozen=True)
class Epsilon:
    value: float
    is_exact: bool
    agent: str | None
    is_too_large: bool  # for a point whose conditions hold within the tolerance


def epsilon(verifier: Verifier, tolled: Tolled, for_verdict: bool) -> Epsilon:
    """Bound every agent's gain, then solve for those whose bounds leave the maximum open.

    If it is only `for_verdict`, the value may stay a bound.
    """
    solved = np.zeros(verifier.count, dtype=bool)
    stationary = tolled.residual <= verifier.tol
    budget = _BUDGET_IF_STATIONARY if stationary else _BUDGET
    is_generalized = verifier.instance.model.is_generalized
    if for_verdict and (is_generalized or verifier.instance.model.is_quadratic):
        budget = _BUDGET_FOR_VERDICT

    weights = verifier.weights
    gains, unexplained, noise = _bounds(verifier, tolled) / weights, *np.zeros((2, verifier.count))

    def solve(agents: Array) -> None:
        if not agents.size:
            return
        found = _deviations(verifier, agents, tolled.stationarity.reach)
        known = agents[~np.isnan(found[:, 0])]
        gains[known], unexplained[known], noise[known] = found[~np.isnan(found[:, 0])].T
        gains[known], solved[known] = gains[known] + noise[known], True

    def solve_leaders(ranks: Array) -> None:
        leaders = np.sort(np.argpartition(-ranks, min(_LEADERS, len(ranks) - 1))[:_LEADERS])
        solve(leaders[defined[leaders] & (ranks[leaders] > 0)])

    defined = np.isfinite(tolled.stationarity.residual[: verifier.count])
    room = unused_room(verifier, tolled.duals) / weights
    is_steep = any(batch.program.is_steep for batch in verifier.instance.players)
    is_social, bounds = verifier.instance.concept == "social", gains.copy()
    if not is_social or (is_steep and stationary and not is_generalized):
        if not stationary and verifier.count > _LEADERS:
            solve_leaders(gains)
        rest = np.flatnonzero(defined & ~solved & (gains > gains[solved].max(initial=0.0)))
        if rest.size and verifier.widths[rest].sum() <= budget:
            solve(rest)
        elif rest.size and stationary:
            solve_leaders(gains - room - verifier.tolerable_gains / weights)
            # Near an infinite gradient, any gain looks tolerable until the move has been made.
            if is_steep:
                solve_leaders(np.where(solved, 0.0, gains - room))
    if is_social:  # whose deviations pay the externality as a price, and so can only refute
        gains, solved = bounds, np.zeros(verifier.count, dtype=bool)
    first = int(np.where(solved, gains, np.nextafter(gains, -1.0)).argmax())
    value, is_exact = float(gains[first]), solved[first] and not noise[first]
    is_exact = is_exact and not (is_generalized and _has_curved_rows(verifier))
    agent = verifier.label(first) if value else None
    # A stiff penalty can make every gradient step look small.
    is_too_large = bool(stationary and (unexplained > room).any())
    return Epsilon(value, bool(is_exact or value == 0), agent, is_too_large)


def _has_curved_rows(verifier: Verifier) -> bool:
    """Then deviations keep to those rows' tangents only, and their gains are upper bounds."""
    is_nash, programs = verifier.instance.concept == "nash", verifier.instance.model.programs
    return any(term.values.size for p in programs for term in row_hessians(p, is_nash))


def _bounds(verifier: Verifier, tolled: Tolled) -> Array:
    """A convex cost lies above its linearization, and tolls stand for the coupling."""
    stationarity, players = tolled.stationarity, slice(verifier.count)
    gains = stationarity.gain[players] + unused_room(verifier, tolled.duals)
    if verifier.coupling_agent is not None:
        gains += stationarity.gain[-1]
    return np.asarray(gains)


def _deviations(verifier: Verifier, agents: Array, reach: Array) -> Array:
    room = verifier.left_to_each(verifier.room)
    parts = zip(verifier.split(agents), verifier.starts, strict=False)
    calls = [(who, reach[start + who]) for who, start in parts]
    return np.concatenate(verifier.executor.each(BatchVerifier.deviate, calls, room))
