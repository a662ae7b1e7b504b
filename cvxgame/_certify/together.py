"""Choose all agents' private variables jointly, when a coupling constraint contains them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices
from cvxgame._base.sparse_rows import dense_rows
from cvxgame._certify.completion import EXACT, holding_strategies, read_off
from cvxgame._certify.moves import MoveCost, best_moves, exact_moves
from cvxgame._certify.scaling import Scaling
from cvxgame._certify.sizes import IDLE, agent_lengths
from cvxgame._certify.tolls import coupled
from cvxgame._certify.verifier import Verifier
from cvxgame._compile.batch import AgentBatch
from cvxgame._solvers.joint import in_a_row
from cvxgame._solvers.problems import Status

LARGEST = 200_000  # variables in one problem, which take a solver some seconds


@dataclass(frozen=True, eq=False)
class _Sum:
    """The sum of several groups' costs, as a function of their concatenated moves."""

    costs: Sequence[MoveCost]

    @property
    def is_quadratic(self) -> bool:
        return all(cost.is_quadratic for cost in self.costs)

    def split(self, moves: Array) -> list[tuple[MoveCost, Array]]:
        ends = np.cumsum([cost.scaling.center.size for cost in self.costs])
        parts = zip(self.costs, np.split(moves[0], ends), strict=False)
        return [(cost, part.reshape(cost.scaling.center.shape)) for cost, part in parts]

    def value(self, moves: Array) -> Array:
        return np.array([sum(cost.value(part).sum() for cost, part in self.split(moves))])

    def gradient(self, moves: Array) -> Array:
        return in_a_row([cost.gradient(part) for cost, part in self.split(moves)])

    def hessian(self, moves: Array) -> Matrices:
        blocks = [c.hessian(u).tiled(len(u), down=True, across=True) for c, u in self.split(moves)]
        return Matrices.of(sp.block_diag(blocks))

    def is_defined(self, moves: Array) -> Array:
        return np.array([all(cost.is_defined(part).all() for cost, part in self.split(moves))])


def couples_private_variables(verifier: Verifier, strategies: Sequence[Array]) -> bool:
    """Whether the coupling may depend on more than the strategies."""
    for batch, rows in zip(verifier.instance.players, strategies, strict=True):
        agents = AgentBatch(batch.part(slice(1)))
        known = read_off(agents, dense_rows(rows[:1]))[0]
        if len(known) < batch.program.own:
            coupled_cols = agents.coupling_matrix.pattern.cols
            if not np.isin(coupled_cols, known).all():
                return True
    return False


def cheapest_together(verifier: Verifier) -> list[Array] | None:
    """Choose the private variables that minimize the total cost, with the strategies fixed."""
    instance, costs, pieces = verifier.instance, [], []
    examples = verifier.pieces(np.zeros(1, dtype=int))
    for batch, values in zip(instance.players, verifier.values(), strict=True):
        agents = AgentBatch(batch)
        y = agents.lifted(dense_rows(values))
        length = np.maximum(agents.sizes(y), IDLE * agents.scales)
        scaling = Scaling(y, agent_lengths(agents, y, length))
        if not np.isfinite(y).all():
            return None
        costs.append(MoveCost(agents, np.arange(len(y)), scaling, verifier.s, strategic=False))
        sets, rows = holding_strategies(agents, scaling), scaling.matrix(agents.coupling_matrix)
        pieces.append(
            replace(examples[0], sets=sets, gradients=y, coupling=rows, places=agents.in_coupling)
        )
    if verifier.coupling_agent is not None:
        judged = verifier.coupling_agent.judged()
        agents, scaling = judged.agents, judged.scaling
        costs.append(MoveCost(agents, np.arange(1), scaling, verifier.s, strategic=False))
        pieces.append(replace(examples[-1], sets=scaling.sets(agents.sets)))
    limited = np.flatnonzero(np.isfinite(verifier.slack))
    slack = np.where(
        np.abs(verifier.slack) <= verifier.tol * verifier.row_sizes, verifier.room, verifier.slack
    )
    total, sets = _Sum(costs), coupled(verifier, pieces, limited, slack[limited]).sets
    moves, status = best_moves(total, sets, 1, exact_moves, EXACT, is_feasible=False)
    if status[0] in (Status.INFEASIBLE, Status.UNBOUNDED):
        return None
    found = [c.point(part)[:, : c.program.own] for c, part in total.split(moves)]
    return found[: len(instance.players)]
