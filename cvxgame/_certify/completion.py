"""All of an agent's variables, from its strategy alone."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array, Matrices, join, row_largest, spread
from cvxgame._certify.descent import OwnCost, descend, exact_moves
from cvxgame._certify.frame import Frame, admitting_zero, beside
from cvxgame._certify.sizes import known_entries
from cvxgame._compile.agents import Agents
from cvxgame._sets import Cones, Sets
from cvxgame._solvers.problems import Status


def read_off(agents: Agents, strategies: Array) -> tuple[Array, Array]:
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


def lifted(agents: Agents, values: Array) -> Array:
    """The whole y, from the modeler's variables."""
    missing = agents.program.y.size - agents.program.own
    if not missing:
        return values
    return agents.tightened(join([values[:, : agents.program.own], np.zeros((1, missing))]))


def matches(agents: Agents, values: Array, strategies: Array) -> bool:
    """Whether these values of the variables make these strategies, up to rounding."""
    y = join([values, np.zeros((1, agents.program.y.size - agents.program.own))])
    rounding = 1e-12 * row_largest(agents.strategy_matrix.magnitudes.times(np.abs(y)))
    fits = np.abs(agents.strategies(y) - strategies) <= rounding + 1e-12 * np.abs(strategies)
    return bool(np.isfinite(values).all() and fits.all())


def cheapest(agents: Agents, strategies: Array, s: Array) -> Array:
    """Each agent's cheapest feasible variables for its strategy, or for the nearest it can have."""
    program = agents.program
    y = _nearest(agents, strategies)
    frame = Frame(y, _lengths(agents, y[:, : program.own]))
    sets = holding_strategies(agents, frame)
    cost = OwnCost(agents, np.arange(agents.count), frame, s, strategic=False)
    moves, status = descend(cost, sets, agents.count, exact_moves, 1e-16)
    usable = np.isin(status, (Status.SOLVED, Status.FAILED))[:, None]
    return frame.point(np.where(usable, moves, 0.0))[:, : program.own]


def holding_strategies(agents: Agents, frame: Frame) -> Sets:
    """The moves from a feasible point that leave the strategies as they are."""
    sets = admitting_zero(frame.sets(agents.sets), known_entries(agents.program))[0]
    rows = frame.matrix(agents.strategy_matrix)
    return sets.with_rows(rows, np.zeros((1, rows.shape[0])), np.ones(rows.shape[0], dtype=bool))


def _nearest(agents: Agents, strategies: Array) -> Array:
    """A feasible y whose strategy is as near as can be to the one given."""
    program, count = agents.program, agents.count
    width, size = program.y.size, program.strategy.size
    origin = np.zeros((count, width))
    wanted = strategies - agents.strategies(origin)
    units = row_largest(agents.strategy_matrix.values)
    units = np.where(units > 0, units, 1.0)
    frame = Frame(origin, _lengths(agents, wanted / units))
    unit = units * frame.lengths[:, :1]
    # One more variable for each entry of the strategy: what it misses by.
    free = np.full((1, size), np.inf)
    nothing = Matrices.from_diagonal(free).of_rows(np.arange(0))
    sets = beside(frame.sets(agents.sets), Sets(-free, free, nothing, np.zeros((1, 0)), Cones()))
    parts = [(frame.matrix(agents.strategy_matrix) * (1 / unit), 0, 0)]
    parts.append((Matrices.from_diagonal(np.ones((1, size))), 0, width))
    rows = Matrices.assemble(parts, (size, width + size))
    sets = sets.with_rows(rows, wanted / unit, np.ones(size, dtype=bool))
    weights = (np.arange(width + size) >= width)[None] * 1.0
    moves, status = exact_moves(
        Matrices.from_diagonal(weights), np.zeros((count, width + size)), sets
    )
    return frame.point(np.where((status == Status.SOLVED)[:, None], moves[:, :width], 0.0))


def _lengths(agents: Agents, values: Array) -> Array:
    scale, program = agents.roster.scale, agents.program
    length = row_largest(values)
    lengths = spread(np.where(length > 1e-3 * scale, length, scale), agents.count)
    lengths = lengths * np.ones((1, program.y.size))
    lengths[:, program.own :] = scale
    return lengths
