"""Put a point from the central potential minimization to the agents, who measure its residual."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxgame._methods.options import Options, Stop
from cvxgame._responses.crowd import Crowd, State


def potential(crowd: Crowd, state: State, options: Options) -> Iterator[State]:
    from cvxgame._methods.potential import potential_steps

    crowd.measure()
    for points, duals in potential_steps(crowd.instance, options.solver, options.tol):
        crowd.count_pass()
        duals = crowd.admissible(duals)
        rows = [
            points[part.group][part.indices.start : part.indices.stop] for part in crowd.fleet.parts
        ]
        placed = crowd.assess(crowd.adopt([(y, None) for y in rows]), duals)
        if placed is None:
            continue
        yield placed
        crowd.measure()
        # A response that stays put is what shows the point to be optimal.
        has_room = crowd.excess(placed.total) < -options.tol * crowd.row_sizes(placed.seen)
        duals = np.where(has_room & ~crowd.instance.is_equality, 0.0, duals)
        reply = crowd.respond(np.zeros(crowd.width), duals, 1.0)
        yield crowd.assess(reply, duals, placed.signal) or placed
        crowd.accept()
    raise Stop("the central solver could not reach `tol`")
