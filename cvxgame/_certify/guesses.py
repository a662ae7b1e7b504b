"""Quick guesses at the multipliers of agents' own linear rows.

Nothing rests on a guess being right: `stationarity` draws valid bounds from any multipliers, and
sends the agents that they do not clear to a solver.
"""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import (
    LAST_DIGITS,
    ROUNDING,
    TINY,
    Array,
    places_of,
    row_dot,
    row_largest,
    spread,
)
from cvxgame._base.sets import Sets
from cvxgame._base.settings import RESIDUAL
from cvxgame._solvers.flows import trees
from cvxgame._solvers.flows.tree_loops import Agents

FEW_ROWS, _ASCENTS = 8, 4  # so many sweeps over so many rows still cost less than a solver


def fitted_to_interior(sets: Sets, gradients: Array, cost_scales: Array) -> Array:
    """For one row: the multiplier that best cancels the gradients of variables off their bounds."""
    row = sets.matrix.dense()[:, 0]
    weights = np.minimum(np.minimum(-sets.lower, sets.upper), 1.0) / cost_scales * row
    fitted = -row_dot(weights, gradients) / np.maximum(row_dot(weights, row), TINY)
    if not sets.cones.zero:
        fitted = np.where(
            sets.rhs[:, 0] <= RESIDUAL.negligible * np.abs(row).sum(axis=1), fitted.clip(0.0), 0.0
        )
    return np.asarray(fitted[:, None])


def row_by_row(sets: Sets, gradients: Array, cost_scales: Array) -> Array:
    """Coordinate ascent on the dual of the projection, which is exact for a single row."""
    rows = sets.matrix.dense()
    height = rows.shape[1]
    lower, upper = np.maximum(sets.lower, -2.0), np.minimum(sets.upper, 2.0)
    multipliers = np.zeros((len(gradients), height))
    for k in list(range(height)) * (1 if height == 1 else _ASCENTS):
        row = rows[:, k]
        gradients = gradients - multipliers[:, k, None] * row
        root = _root(row, -gradients / cost_scales, row / cost_scales, lower, upper, sets.rhs[:, k])
        multipliers[:, k] = root if k < sets.cones.zero else np.maximum(root, 0.0)
        gradients = gradients + multipliers[:, k, None] * row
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


def _as_network(sets: Sets) -> tuple[Array, Array] | None:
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


def potentials(sets: Sets, y: Array, gradient: Array, near: Array) -> Array | None:
    """Node potentials for flow conservation rows, from a spanning tree of the largest flows.

    A flow is optimal if no other arc then has a reduced cost that it can follow. An arc that is
    `near` a bound counts as on it.
    """
    is_bounded = np.isfinite(sets.lower).all() and np.isfinite(y.sum() + gradient.sum())
    if sets.matrix.shape[0] <= FEW_ROWS or not is_bounded or (ends := _as_network(sets)) is None:
        return None
    above, widths = y - sets.lower, spread(sets.upper - sets.lower, len(y))
    used, common = places_of(above > near), widths.max(axis=0)
    unusual = places_of(widths != common)
    flows = sp.csr_array((above[used], used), y.shape)
    agents = Agents(
        np.ascontiguousarray(gradient).ravel(),
        common,
        trees.as_rows(flows),
        np.ascontiguousarray(spread(gradient, len(y))[used]),
        trees.as_rows(sp.csr_array((widths[unusual], unusual), y.shape)),
        trees.as_rows(sp.csr_array(flows @ -sets.matrix.first.T)),
        np.full(len(y), np.inf),
        np.ascontiguousarray(near[:, 0]),
        np.ascontiguousarray(LAST_DIGITS * spread(row_largest(gradient), len(y))[:, 0]),
    )
    labels = trees.potentials(trees.graph_of(*ends, sets.matrix.shape[0] + 1), agents)
    return np.asarray((labels[:, :-1] - labels[:, -1:]) / np.abs(sets.matrix.values).max())
