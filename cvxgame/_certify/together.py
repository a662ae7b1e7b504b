"""Private variables chosen for all agents at once, where they share a coupling constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, Matrices
from cvxgame._certify.completion import holding_strategies, lifted, read_off
from cvxgame._certify.descent import OwnCost, descend, exact_moves
from cvxgame._certify.frame import Frame
from cvxgame._certify.panel import Panel
from cvxgame._certify.sizes import strategy_sizes, variable_lengths
from cvxgame._certify.tolls import coupled, in_a_row
from cvxgame._compile.agents import Agents
from cvxgame._solvers.problems import Status

LARGEST = 200_000  # variables


@dataclass(frozen=True, eq=False)
class _Sum:
    """The sum of several groups' costs, over all their moves in a row."""

    costs: Sequence[OwnCost]

    @property
    def is_quadratic(self) -> bool:
        return all(cost.is_quadratic for cost in self.costs)

    def split(self, moves: Array) -> list[tuple[OwnCost, Array]]:
        ends = np.cumsum([cost.frame.center.size for cost in self.costs])
        parts = zip(self.costs, np.split(moves[0], ends), strict=False)
        return [(cost, part.reshape(cost.frame.center.shape)) for cost, part in parts]

    def value(self, moves: Array) -> Array:
        return np.array([sum(cost.value(part).sum() for cost, part in self.split(moves))])

    def model(self, moves: Array) -> tuple[Array, Matrices]:
        models = [cost.model(part) for cost, part in self.split(moves)]
        blocks = [hessian.tiled(len(slopes), down=True, across=True) for slopes, hessian in models]
        return in_a_row([slopes for slopes, _ in models]), Matrices.of(sp.block_diag(blocks))


def couples_private_variables(panel: Panel, strategies: Sequence[Array]) -> bool:
    """Whether the coupling may depend on more than the strategies."""
    for roster, rows in zip(panel.instance.players, strategies, strict=True):
        agents = Agents(roster.part(slice(1)))
        known = read_off(agents, rows[:1])[0]
        if len(known) < roster.program.own:
            coupled_cols = agents.coupling_matrix.pattern.cols
            if not np.isin(coupled_cols, known).all():
                return True
    return False


def cheapest_together(panel: Panel) -> list[Array] | None:
    """With the strategies held, the game in the other variables is one of least total cost."""
    instance, costs, pieces = panel.instance, [], []
    examples = panel.pieces(np.zeros(1, dtype=int))
    for roster, values in zip(instance.players, panel.values(), strict=True):
        agents = Agents(roster)
        y = lifted(agents, values)
        length = np.maximum(strategy_sizes(roster.program, y), 1e-2 * roster.scale)
        frame = Frame(y, variable_lengths(agents, y, length))
        if not np.isfinite(y).all():
            return None
        costs.append(OwnCost(agents, np.arange(len(y)), frame, panel.s, strategic=False))
        sets, rows = holding_strategies(agents, frame), frame.matrix(agents.coupling_matrix)
        pieces.append(replace(examples[0], sets=sets, slopes=y, coupling=rows))
    if panel.operator is not None:
        agents, frame = panel.operator.agents, panel.operator.frame
        costs.append(OwnCost(agents, np.arange(1), frame, panel.s, strategic=False))
        pieces.append(replace(examples[-1], sets=frame.sets(agents.sets)))
    limited = np.flatnonzero(np.isfinite(panel.slack))
    slack = np.where(np.abs(panel.slack) <= panel.tol * panel.row_sizes, panel.room, panel.slack)
    total, sets = _Sum(costs), coupled(panel, pieces, limited, slack[limited])
    moves, status = descend(total, sets, 1, exact_moves, 1e-16, inside=False)
    if status[0] in (Status.INFEASIBLE, Status.UNBOUNDED):
        return None
    found = [c.frame.point(part)[:, : c.agents.program.own] for c, part in total.split(moves)]
    return found[: len(instance.players)]
