"""The agents' initial points, from which a method takes its first step."""

import numpy as np

from cvxgame._agents.responder import Responder
from cvxgame._base.arrays import Array, spread
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.domain import sides

# Of the variables' typical size, in the order in which they are tried until the costs are defined.
START_MULTIPLES = (1.0, 1e-2, -1.0, 1e-4, 1e2, 1e4, 0.0)
_TILT = 0.1  # between the entries, as a price's kinks tend to lie where those are equal


def first_guess(agents: AgentBatch, multiple: float, values: Array | None = None) -> Array:
    """The modeler's variables at `values`, or else at a multiple of their typical size."""
    program = agents.program
    point = np.full((agents.count, program.y.size), multiple * agents.scales, order="F")
    if program.has_kinked_price:
        point *= np.linspace(1 - _TILT, 1 + _TILT, program.y.size)
    if values is not None:
        point[:, : program.own] = values
    if program.y.size > program.own:
        tight = agents.tightened(point)
        point = np.where(np.isfinite(tight), tight, point)
    return point


def start_at(agents: AgentBatch, responder: Responder, s: Array) -> tuple[Array, Array]:
    """Feasible points for a fixed aggregate, and who has a finite gradient at its point.

    Each agent takes the first that is defined, if possible with all denominators positive.
    """
    program, count = agents.program, agents.count
    (y, total), rank = np.zeros((2, count, program.y.size)), np.zeros(count)
    for tried, multiple in enumerate(START_MULTIPLES, start=1):
        nearest = responder.project(first_guess(agents, multiple))
        total = total + nearest
        for point in (nearest, total / tried):  # the mean lies off the boundary
            scope = agents.at(point, s)
            is_finite = np.isfinite(scope(program.marginal(False).value)).all(axis=1)
            is_finite = is_finite & np.isfinite(scope(program.smooth)[:, 0])
            found = spread(is_finite * (1.0 + (sides(program, scope) >= 0).all(axis=1)), count)
            y, rank = np.where((found > rank)[:, None], point, y), np.maximum(rank, found)
            if rank.min() == 2:
                return y, rank > 0
    return y, rank > 0
