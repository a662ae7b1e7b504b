"""One problem for all agents finds the prices and the active constraints; Newton's method ends.

Where agents need a solver, this replaces some twenty passes through it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import largest, spread
from cvxgame._methods.newton import newton
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.stacked import Piece, solve_stacked, symmetric_price
from cvxgame._responses.block import Block
from cvxgame._responses.crowd import Crowd, State
from cvxgame._sets import Cones

WIDE = 1_000  # prices and tolls, from which Newton's dense step costs more than a central solve


def central(crowd: Crowd, state: State, options: Options) -> Iterator[State]:
    slopes = crowd.measure()
    is_wide = len(state.total) > WIDE
    for _ in range(12 if is_wide else 4):
        price, missed = symmetric_price(crowd, slopes)
        if missed > 0.2 and options.method == "auto":
            raise Stop("the price slopes are not symmetric")
        crowd.count_pass()
        pieces = [_whole(block) for block in crowd.blocks()]
        solution = solve_stacked(crowd, state, pieces, price, 0.0, None, exactly=is_wide)
        points = []
        for piece, step, duals in zip(pieces, solution.steps, solution.row_duals, strict=True):
            block, sets = piece.block, piece.block.agents.sets
            y = np.clip(block.anchor.y + step, sets.lower, sets.upper)
            block.responder.hint = (y, duals.reshape(len(y), -1) / block.size)
            points.append((y, None))
        reply = crowd.adopt(points)
        # An interior-point solver leaves a small toll on every row.
        has_room = crowd.excess(reply.total) < -1e-5 * crowd.row_sizes(state.seen)
        duals = np.where(has_room & ~crowd.instance.is_equality, 0.0, solution.duals)
        following = crowd.assess(reply, duals)
        if following is None:
            raise Stop("the central step left the domain of a cost")
        shift, state = following.signal - state.signal, following
        yield state
        slopes = crowd.measure()
        bend = largest((symmetric_price(crowd, slopes)[0] - price) @ shift)
        if bend <= (1e-8 if is_wide else 3e-3) * largest(price @ state.signal):
            break
    if is_wide:  # a response that stays put shows the point to be optimal
        reply = crowd.respond(np.zeros(crowd.width), state.duals, 1e-2)
        state = crowd.assess(reply, state.duals, state.signal) or state
        yield state
    yield from newton(crowd, state, options, rho=1e-3 if bend or missed > 1e-6 else 1e-6)


def _whole(block: Block) -> Piece:
    """Every variable of every agent, in units of the block's size."""
    count, y = block.agents.count, block.anchor.y
    matrix, rhs, cones = block.agents.sets.as_rows
    # Cones are not indifferent to scaling row by row, but all of a cone's rows share this factor.
    slack = spread(rhs - matrix.times(y), count) / block.size
    return Piece(
        block,
        sp.eye_array(y.size, format="csr") * block.size,
        matrix.tiled(count, down=True, across=True),
        slack.ravel(),
        Cones.joined([(cones, count)]),
        np.tile(np.repeat(np.arange(len(cones.sections)), cones.sections), count),
    )
