"""Compute each agent's best unilateral deviation from the point."""

import numpy as np

from cvxgame._base.arrays import Array, rows_of
from cvxgame._certify.moves import MoveCost, best_moves, least_moves
from cvxgame._certify.placed import Judged, Room
from cvxgame._solvers.problems import Status

_GAIN_ACCURACY = 1e-10  # of the cost's size: about what a conic solver resolves


def gains(judged: Judged, who: Array, reach: Array, room: Room) -> Array:
    """What each of these agents gains by its best move of at most `reach` lengths, or NaN.

    A second column has the part of the gain that errors of the size `tol` do not explain, and a
    third what the solve may miss.
    """
    agents, piece = judged.agents, judged.piece(who)
    limit = np.where(np.arange(judged.y.shape[1]) < piece.own, reach[:, None], np.inf)
    sets = room.cut(piece.sets.within(-limit, limit), piece.coupling)
    scaling, imposed = judged.scaling.of_agents(who), rows_of(judged.imposed, who)
    cost = MoveCost(agents, who, scaling, judged.shared.s, judged.concept == "nash", imposed)
    moves, status = best_moves(cost, sets, len(who), least_moves, _GAIN_ACCURACY)
    gained = (cost.value(0 * moves) - cost.value(moves)).clip(0.0)
    is_endless = (status == Status.UNBOUNDED) & cost.is_quadratic  # else only its model is
    gained = np.select([status == Status.SOLVED, is_endless], [gained, np.inf], np.nan)

    # A stiff penalty at one end must not excuse a gain, nor the solver's error pass for one.
    ends = judged.y.copy()
    ends[who] = cost.point(moves)
    ends, s = np.clip(ends, agents.sets.lower, agents.sets.upper), None
    if agents.program.dependent.size and judged.concept == "nash":
        counted = agents.program.counted_matrix.at(agents.scope)
        s = agents.in_aggregate.pick(judged.shared.s) + counted.times(ends - judged.y)
    ends = agents.tightened(ends, s)
    allowed = np.fmin(judged.tolerable_gains(), judged.tolerable_gains(ends))[who]
    true = cost.value(0 * moves) - cost.value((ends[who] - scaling.center) / scaling.lengths)
    unexplained = np.where(gained == np.inf, gained, np.fmin(gained, true)) - allowed
    noise = _GAIN_ACCURACY * np.abs(piece.gradients).sum(axis=1)
    found = np.c_[gained, unexplained, noise * (noise > allowed)]
    return np.asarray(found / judged.weights[who, None])
