"""A design's step by a linear program, under its linearized constraints."""

from collections.abc import Sequence

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, largest
from cvxgame._design.region import Region
from cvxgame._design.trials import StepConstraints

_MOST_ROWS = 2_000  # inequalities in the program: those that the shortest steps reach
_PER_UNIT = 1e-6  # of the largest gradient: the price of a move, so that what gains nothing stays


def linear_step(
    region: Region,
    point: Array,
    units: Array,
    rows: Sequence[StepConstraints],
    gradient: Array | None = None,
    radius: float = np.inf,
) -> Array | None:
    """The step with the least `gradient @ step`, of at most `radius` units in each number.

    Without a gradient it is the shortest step, by the sum of its entries. None if there is none.
    """
    from scipy.optimize import linprog

    u, count = region.lifted(point) / units, region.size
    extra = [(0, 0), (0, len(u) - count)]
    parts = [
        StepConstraints(r.excess, np.pad(r.jacobian * units[:count], extra), r.is_equality)
        for r in rows
    ]
    for each in region.constraints(units):
        room = each["fun"](u)
        parts.append(
            StepConstraints(-room, -each["jac"](u), np.full(len(room), each["type"] == "eq"))
        )
    excess, matrix, is_equality = map(np.concatenate, zip(*parts, strict=True))
    if gradient is not None:  # the point is allowed, so what it misses is no cause for a step
        excess = np.where(is_equality, 0.0, np.minimum(excess, 0.0))
    # The program's numbers are near one, as its solver's tolerances are absolute.
    norms = np.abs(matrix).sum(axis=1)
    moves = np.flatnonzero(norms > ROUNDING * np.abs(excess))
    room, matrix = -excess[moves] / norms[moves], matrix[moves] / norms[moves, None]
    is_equality = is_equality[moves]
    length = radius if radius < np.inf else largest(np.where(is_equality, room, room.clip(None, 0)))
    if not length:
        return None
    near = np.flatnonzero(~is_equality)[np.argsort(room[~is_equality])[:_MOST_ROWS]]
    reach = np.where(np.arange(len(u)) < count, radius, np.inf)
    ends = np.r_[region.upper / units - u, u - region.lower / units].clip(0.0, np.tile(reach, 2))

    # The step is a rise less a fall, neither of them negative.
    cost = np.ones(2 * len(u))
    if gradient is not None:
        slopes = np.pad(gradient * units[:count], extra[1])
        cost = np.r_[slopes, -slopes] / (largest(slopes) or 1.0) + _PER_UNIT
    sides = [
        side
        for which in (near, is_equality)
        for side in (np.c_[matrix[which], -matrix[which]], room[which] / length)
    ]
    found = linprog(cost, *sides, bounds=np.c_[np.zeros(len(ends)), ends / length])
    if not found.success:
        return None
    step = np.subtract(*np.split(found.x, 2)) * length
    rates = matrix @ step
    is_left_out = ~is_equality & (rates > room) & (room > 0)
    is_left_out[near] = False
    share = np.min(room[is_left_out] / rates[is_left_out], initial=1.0)
    return np.asarray(share * step * units)[:count]
