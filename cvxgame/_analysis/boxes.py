"""A box around each agent's feasible set, by propagating bounds through its rows."""

import numpy as np

from cvxgame._base.arrays import Array, Pattern, spread
from cvxgame._base.sets import Sets
from cvxgame._compile.intervals import Interval


def bounding_box(sets: Sets, wanted: Array) -> Interval:
    """The declared bounds, narrowed for as long as that makes more `wanted` entries finite."""
    box, finite = Interval(*np.broadcast_arrays(sets.lower, sets.upper)), -1
    while not sets.matrix.is_empty and not all(np.isfinite(end[:, wanted]).all() for end in box):
        with np.errstate(all="ignore"):
            box = _narrowed(sets, box)
        before, finite = finite, sum(int(np.isfinite(end).sum()) for end in box)
        if finite == before:
            break
    return box


def _narrowed(sets: Sets, box: Interval) -> Interval:
    pattern, factors = sets.matrix.pattern, sets.matrix.values
    terms = Interval(factors, factors).times(Interval(*(end[:, pattern.cols] for end in box)))
    least, others_least = _sums(pattern, terms.low, -np.inf)
    _, others_most = _sums(pattern, terms.high, np.inf)
    slack = _allowed_slack(sets, sets.rhs - least)
    low = (sets.rhs - slack.high)[:, pattern.rows] - others_most
    high = (sets.rhs - slack.low)[:, pattern.rows] - others_least
    factors = np.where(factors == 0, np.nan, factors)
    low, high = (np.where(factors > 0, a, b) / factors for a, b in ((low, high), (high, low)))
    lower, upper = (spread(end, max(len(low), len(end))).T.copy() for end in box)
    np.fmax.at(lower, pattern.cols, low.T)
    np.fmin.at(upper, pattern.cols, high.T)
    return Interval(lower.T, upper.T)


def _sums(pattern: Pattern, terms: Array, infinity: float) -> tuple[Array, Array]:
    """Each row's sum, and for each entry the sum of the others in its row."""
    endless = ~np.isfinite(terms)
    finite = np.where(endless, 0.0, terms)
    sums, counts = ((pattern.row_adder @ values.T).T for values in (finite, endless * 1.0))
    others = np.where(counts[:, pattern.rows] > endless, infinity, sums[:, pattern.rows] - finite)
    return np.where(counts > 0, infinity, sums), others


def _allowed_slack(sets: Sets, most: Array) -> Interval:
    """What the cones allow of `rhs - matrix @ y`, which is known to be at most `most`."""
    cones = sets.cones
    low, high = np.full(most.shape, -np.inf), np.full(most.shape, np.inf)
    low[:, : cones.linear] = high[:, : cones.zero] = 0.0
    head = cones.linear
    for size in cones.second_order:
        high[:, head + 1 : head + size] = most[:, [head]]
        low[:, head + 1 : head + size] = -most[:, [head]]
        low[:, head] = 0.0
        head += size
    return Interval(low, high)
