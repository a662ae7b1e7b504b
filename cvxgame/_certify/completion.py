"""Recover all of an agent's variables, including its private ones, from its strategy."""

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, row_largest, spread
from cvxgame._base.sets import Sets
from cvxgame._certify.moves import MoveCost, best_moves, exact_moves
from cvxgame._certify.scaling import Scaling, admitting_zero, beside
from cvxgame._compile.batch import AgentBatch
from cvxgame._solvers.problems import Status
from cvxgame._solvers.states import with_states

EXACT = 1e-16  # of a cost's size: the accuracy of its value that fixes the variables to 1e-8
_UNTELLING = 1e-3  # of the typical size: values this small say nothing of the private ones


def read_off(agents: AgentBatch, strategies: Array) -> tuple[Array, Array]:
    """The variables that an entry of the strategy gives away: their places, and their values."""
    program, matrix = agents.program, agents.strategy_matrix
    pattern = matrix.pattern
    offset = agents.at(np.zeros((1, program.y.size)))(program.strategy)
    if pattern.is_full_diagonal and (matrix.values == 1).all() and not offset.any():
        return pattern.cols, strategies
    alone = np.bincount(pattern.rows, minlength=pattern.shape[0])[pattern.rows] == 1
    entries = np.flatnonzero(alone & matrix.values.all(axis=0))
    cols, firsts = np.unique(pattern.cols[entries], return_index=True)
    entries = entries[firsts]
    return cols, (strategies - offset)[:, pattern.rows[entries]] / matrix.values[:, entries]


def feasible(agents: AgentBatch, strategies: Array, hint: Array | None) -> tuple[Array, bool]:
    """Variables that make the strategies, and whether cheaper ones may exist."""
    if hint is not None and _matches(agents, hint, strategies):
        return hint, False
    found = with_states(agents.sets, *read_off(agents, strategies), agents.program.own)
    return (_nearest(agents, strategies), True) if found is None else (found, False)


def _matches(agents: AgentBatch, values: Array, strategies: Array) -> bool:
    """Whether these values of the variables make these strategies, up to rounding."""
    y = agents.padded(values)
    rounding = ROUNDING * row_largest(agents.strategy_matrix.magnitudes.times(np.abs(y)))
    fits = np.abs(agents.strategies(y) - strategies) <= rounding + ROUNDING * np.abs(strategies)
    return bool(np.isfinite(values).all() and fits.all())


def cheapest(agents: AgentBatch, y: Array, s: Array) -> Array:
    """Each agent's cheapest feasible variables that have the strategy of the feasible y."""
    program = agents.program
    scaling = Scaling(y, _lengths(agents, y[:, : program.own]))
    sets = holding_strategies(agents, scaling)
    cost = MoveCost(agents, np.arange(agents.count), scaling, s, strategic=False)
    moves, status = best_moves(cost, sets, agents.count, exact_moves, EXACT)
    usable = np.isin(status, (Status.SOLVED, Status.FAILED))[:, None]
    return scaling.point(np.where(usable, moves, 0.0))[:, : program.own]


def holding_strategies(agents: AgentBatch, scaling: Scaling) -> Sets:
    """The moves from a feasible point that leave the strategies as they are."""
    sets = admitting_zero(scaling.sets(agents.sets), agents.program.known)[0]
    rows = scaling.matrix(agents.strategy_matrix)
    return sets.with_rows(rows, np.zeros((1, rows.shape[0])), np.ones(rows.shape[0], dtype=bool))


def _nearest(agents: AgentBatch, strategies: Array) -> Array:
    """A feasible y whose strategy is as near as can be to the one given."""
    program, count = agents.program, agents.count
    width, size = program.y.size, program.strategy.size
    origin = np.zeros((count, width))
    wanted = strategies - agents.strategies(origin)
    matrix = agents.strategy_matrix
    units = matrix.row_norms() if agents.batch.has_units else row_largest(matrix.values)
    units = np.where(units > 0, units, 1.0)
    scaling = Scaling(origin, _lengths(agents, wanted / units))
    unit = units * scaling.lengths[:, :1]
    # One more variable for each entry of the strategy: what it misses by.
    sets = beside(scaling.sets(agents.sets), Sets.whole_space(size))
    parts = [(scaling.matrix(matrix).rows_scaled(np.ones(size) / unit), 0, 0)]
    parts.append((Matrices.from_diagonal(np.ones((1, size))), 0, width))
    rows = Matrices.assemble(parts, (size, width + size))
    sets = sets.with_rows(rows, wanted / unit, np.ones(size, dtype=bool))
    weights = (np.arange(width + size) >= width)[None] * 1.0
    moves, status = exact_moves(
        Matrices.from_diagonal(weights), np.zeros((count, width + size)), sets
    )
    return scaling.point(np.where((status == Status.SOLVED)[:, None], moves[:, :width], 0.0))


def _lengths(agents: AgentBatch, values: Array) -> Array:
    scale, program = agents.scales, agents.program
    length = row_largest(values)
    lengths = spread(np.where(length > _UNTELLING * scale, length, scale), agents.count)
    lengths = lengths * np.ones((1, program.y.size))
    lengths[:, program.own :] = scale
    return lengths
