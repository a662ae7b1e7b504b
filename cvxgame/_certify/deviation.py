"""Agents' best deviations from the point, each with the others held still."""

from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, Matrices, rows_of
from cvxgame._certify.moves import MoveCost, best_moves, least_moves
from cvxgame._certify.placed import Judged, LinearizedAgents
from cvxgame._certify.scaling import beside
from cvxgame._solvers.problems import Status

_GAIN_ACCURACY = 1e-10  # of the cost's size: about what a conic solver resolves


class Room(NamedTuple):
    """What the coupling leaves to one agent."""

    rows: Array
    is_equality: Array
    coupling_agent: LinearizedAgents | None  # whose variables follow the agent's move


def gains(judged: Judged, who: Array, reach: Array, room: Room) -> Array:
    """What each of these agents gains by its best move of at most `reach` lengths, or NaN.

    A second column has the part of the gain that errors of the size `tol` do not explain, and a
    third what the solve may miss.
    """
    agents, piece = judged.agents, judged.piece(who)
    limit = np.where(np.arange(judged.y.shape[1]) < piece.own, reach[:, None], np.inf)
    sets, rows = piece.sets.within(-limit, limit), piece.coupling
    if room.coupling_agent is not None:
        sets = beside(sets, room.coupling_agent.sets)
        parts = [(rows, 0, 0), (room.coupling_agent.coupling, 0, rows.shape[1])]
        rows = Matrices.assemble(parts, (len(room.rows), sets.matrix.shape[1]))
    kept = np.flatnonzero(np.isfinite(room.rows) & rows.row_norms().any(axis=0))
    sets = sets.with_rows(rows.of_rows(kept), room.rows[None, kept], room.is_equality[kept])
    scaling, imposed = judged.scaling.of_agents(who), rows_of(judged.imposed, who)
    cost = MoveCost(agents, who, scaling, judged.shared.s, judged.concept == "nash", imposed)
    moves, status = best_moves(cost, sets, len(who), least_moves, _GAIN_ACCURACY)
    gained = (cost.value(0 * moves) - cost.value(moves)).clip(0.0)
    is_endless = (status == Status.UNBOUNDED) & cost.is_quadratic  # else only its model is
    gained = np.select([status == Status.SOLVED, is_endless], [gained, np.inf], np.nan)

    # A stiff penalty at one end must not excuse a gain, nor the solver's error pass for one.
    ends = judged.y.copy()
    ends[who] = cost.point(moves)
    ends = agents.tightened(np.clip(ends, agents.sets.lower, agents.sets.upper))
    allowed = np.fmin(judged.tolerable_gains(), judged.tolerable_gains(ends))[who]
    true = cost.value(0 * moves) - cost.value((ends[who] - scaling.center) / scaling.lengths)
    unexplained = np.where(gained == np.inf, gained, np.fmin(gained, true)) - allowed
    noise = _GAIN_ACCURACY * np.abs(piece.slopes).sum(axis=1)
    found = np.c_[gained, unexplained, noise * (noise > allowed)]
    return np.asarray(found / judged.weights[who, None])
