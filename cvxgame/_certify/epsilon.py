"""The most that one agent gains by a deviation that keeps the coupling (Definitions 1 and 2)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxgame._arrays import Array
from cvxgame._certify.panel import Panel
from cvxgame._certify.tolls import Tolled, unused_room

# Budgets, in variables of the agents whose deviations are solved for.
_BUDGET = 100_000
_BUDGET_IF_STATIONARY = 5_000
_LEADERS = 8


@dataclass(frozen=True)
class Epsilon:
    value: float
    is_exact: bool
    agent: str | None
    is_too_large: bool  # for a point whose conditions hold within the tolerance


def epsilon(panel: Panel, tolled: Tolled) -> Epsilon:
    """Bound every agent's gain, then solve for those whose bounds leave the maximum open."""
    gains = _bounds(panel, tolled)
    solved = np.zeros(panel.count, dtype=bool)
    stationary = tolled.residual <= panel.tol
    budget = _BUDGET_IF_STATIONARY if stationary else _BUDGET

    def solve(agents: Array) -> None:
        found = _deviations(panel, agents, tolled.standing.reach)
        known = ~np.isnan(found)
        gains[agents[known]], solved[agents[known]] = found[known], True

    defined = np.isfinite(tolled.standing.residual[: panel.count])
    if panel.instance.concept != "social":
        if not stationary and panel.count > _LEADERS:
            leaders = np.sort(np.argpartition(-gains, _LEADERS)[:_LEADERS])
            solve(leaders[defined[leaders]])
        rest = np.flatnonzero(defined & ~solved & (gains > gains[solved].max(initial=0.0)))
        if rest.size and panel.widths[rest].sum() <= budget:
            solve(rest)
    first = int(np.where(solved, gains, np.nextafter(gains, -1.0)).argmax())
    value = float(gains[first])
    is_too_large = False
    if stationary and solved.any():  # a stiff penalty can make every gradient step look small
        allowed = np.concatenate(panel.fleet.call("tolerable_gains"))
        allowed += unused_room(panel, tolled.duals)
        allowed /= np.concatenate(panel.fleet.call("weights"))
        is_too_large = bool((gains > allowed)[solved].any())
    agent = panel.label(first) if value else None
    return Epsilon(value, bool(solved[first] or value == 0), agent, is_too_large)


def _bounds(panel: Panel, tolled: Tolled) -> Array:
    """A convex cost falls by no more than its linearization, and tolls stand for the coupling."""
    standing, players = tolled.standing, slice(panel.count)
    gains = standing.gain[players] + unused_room(panel, tolled.duals)
    if panel.operator is not None:
        gains += standing.gain[-1]
    return np.asarray(gains / np.concatenate(panel.fleet.call("weights")))


def _deviations(panel: Panel, agents: Array, reach: Array) -> Array:
    shared = (panel.room, panel.instance.is_equality, panel.operator_piece())
    parts = zip(panel.split(agents), panel.starts, strict=False)
    calls = [(who, reach[start + who], *shared) for who, start in parts]
    return np.concatenate(panel.fleet.each("deviate", calls))
