"""Quick guesses at the multipliers of agents' own linear rows.

Nothing rests on a guess being right: `stationarity` draws valid bounds from any multipliers, and
sends the agents that they do not clear to a solver.
"""

import numpy as np

from cvxgame._base.arrays import ROUNDING, TINY, Array, row_dot
from cvxgame._base.sets import Sets
from cvxgame._base.settings import RESIDUAL

FEW_ROWS, _ASCENTS = 8, 4  # so many sweeps over so many rows still cost less than a solver
_MOST_SWEEPS = 500  # arcs on a path, in the largest networks
_CALM = 4  # slow sweeps in a row that show a cycle, and not a long path
_AT_BOUND = 0.1  # of `tol`: less room than this is none


def fitted_to_interior(sets: Sets, slopes: Array, stakes: Array) -> Array:
    """For one row: the multiplier that best cancels the slopes of variables off their bounds."""
    row = sets.matrix.dense()[:, 0]
    weights = np.minimum(np.minimum(-sets.lower, sets.upper), 1.0) / stakes * row
    fitted = -row_dot(weights, slopes) / np.maximum(row_dot(weights, row), TINY)
    if not sets.cones.zero:
        fitted = np.where(
            sets.rhs[:, 0] <= RESIDUAL.negligible * np.abs(row).sum(axis=1), fitted.clip(0.0), 0.0
        )
    return np.asarray(fitted[:, None])


def row_by_row(sets: Sets, slopes: Array, stakes: Array) -> Array:
    """Coordinate ascent on the dual of the projection, which is exact for a single row."""
    rows = sets.matrix.dense()
    height = rows.shape[1]
    lower, upper = np.maximum(sets.lower, -2.0), np.minimum(sets.upper, 2.0)
    multipliers = np.zeros((len(slopes), height))
    for k in list(range(height)) * (1 if height == 1 else _ASCENTS):
        row = rows[:, k]
        slopes = slopes - multipliers[:, k, None] * row
        root = _root(row, -slopes / stakes, row / stakes, lower, upper, sets.rhs[:, k])
        multipliers[:, k] = root if k < sets.cones.zero else np.maximum(root, 0.0)
        slopes = slopes + multipliers[:, k, None] * row
    return multipliers


def _root(row: Array, start: Array, rate: Array, lower: Array, upper: Array, slack: Array) -> Array:
    """The m at which row @ clip(start - m * rate) falls to the slack, by a search of its kinks."""
    kinks = np.concatenate([(start - lower) / rate, (start - upper) / rate], axis=1)
    kinks[~np.isfinite(kinks)] = 0.0
    kinks.sort(axis=1)
    agents = np.arange(len(kinks))

    def excess(m: Array) -> Array:
        moves = np.minimum(np.maximum(start - m[:, None] * rate, lower), upper)
        return np.asarray(row_dot(row, moves) - slack)

    low, high = np.zeros(len(kinks), dtype=int), np.full(len(kinks), kinks.shape[1] - 1)
    while (high - low > 1).any():
        middle = (low + high) // 2
        over = excess(kinks[agents, middle]) > 0
        low, high = np.where(over, middle, low), np.where(over | (middle == low), high, middle)
    left, right = kinks[agents, low], kinks[agents, high]
    before, after = excess(left), excess(right)
    share = np.where(before > after, before / (before - after), before > 0).clip(0.0, 1.0)
    found = left + share * (right - left)
    return np.where(np.abs(excess(0 * left)) <= ROUNDING, 0.0, found)


def as_network(sets: Sets) -> tuple[Array, Array] | None:
    """Each variable's tail and head, if the rows conserve a flow. A missing end is a new node."""
    matrix, nodes = sets.matrix, sets.matrix.shape[0]
    if not matrix.is_shared or sets.cones.zero != nodes or matrix.is_empty:
        return None
    values = matrix.values[0]
    if (np.abs(values[values != 0]) != np.abs(values).max()).any():
        return None
    ends = np.full((2, matrix.shape[1]), nodes)
    for end, entries in zip(ends, (values > 0, values < 0), strict=True):
        cols = matrix.pattern.cols[entries]
        if len(np.unique(cols)) < len(cols):
            return None
        end[cols] = matrix.pattern.rows[entries]
    return ends[0], ends[1]


def potentials(
    sets: Sets, tails: Array, heads: Array, slopes: Array, stake: Array, tol: float
) -> Array:
    """Shortest distances in the residual network, by Bellman and Ford, for all agents at once.

    A flow is optimal if no cycle there has negative cost. Cycles that are negative by less than
    the tolerance keep the distances sinking slowly, so the search stops when they are that slow.
    """
    count, nodes = len(slopes), sets.matrix.shape[0] + 1
    forward = np.where(sets.upper > _AT_BOUND * tol, slopes, np.inf)
    backward = np.where(sets.lower < -_AT_BOUND * tol, -slopes, np.inf)
    costs = np.concatenate([forward, backward], axis=1).T
    starts, ends = np.r_[tails, heads], np.r_[heads, tails]
    # Layer k holds the k-th arc into each node, so that a layer updates no node twice.
    order = np.argsort(ends, kind="stable")
    ranks = np.arange(len(ends)) - np.searchsorted(ends[order], ends[order])
    layers = np.split(order[np.argsort(ranks, kind="stable")], np.cumsum(np.bincount(ranks))[:-1])
    arcs = [(starts[layer], ends[layer], np.ascontiguousarray(costs[layer])) for layer in layers]
    distances, calm = np.zeros((nodes, count)), np.zeros(count)
    unit = tol * stake[:, 0]
    for _ in range(min(nodes + _CALM + 1, _MOST_SWEEPS)):
        before = distances.copy()
        for start, end, cost in arcs:
            distances[end] = np.minimum(distances[end], distances[start] + cost)
        change = (before - distances).max(axis=0) / unit
        calm = np.where(change <= 1.0, calm + 1, 0)
        if ((change <= RESIDUAL.negligible) | (calm > _CALM)).all():
            break
    return np.asarray((distances[:-1] - distances[-1]).T / np.abs(sets.matrix.values).max())
