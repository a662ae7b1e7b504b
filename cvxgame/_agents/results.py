"""The results that a batch of agents returns at the end of a run, in the user's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, largest, spread
from cvxgame._base.sparse_rows import SparseRows, compact, stacked
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.graph import Scope
from cvxgame._reduce.reduced import Solution


@dataclass(frozen=True, eq=False)
class BatchResult:
    """The variables, strategies, tolls and costs of one batch, with a row for each agent.

    Long rows that are mostly zero are stored as `SparseRows`.
    """

    group: int
    span: slice  # of the batch's agents in their group
    values: Any
    strategies: Any  # None where they are the values
    tolls: Any  # one row if all agents pay the same
    costs: Array
    payments: Array
    undefined_cost: str | None  # the words for a cost whose domain the point has left
    solution: Solution | None = None  # if the method worked on the reduced form


@dataclass(frozen=True, eq=False)
class Prices:
    """The prices that the coupling's multipliers put on the shared variables."""

    shared: Array
    direct: Sequence[Array]  # for each group, the part that falls on the strategy itself


def batch_result(agents: AgentBatch, y: Array, aggregate: Array, prices: Prices) -> BatchResult:
    """Evaluate a batch's result at y.

    Raises ModelError if an atom is used against its curvature at this point.
    """
    program, batch, scope = agents.program, agents.batch, agents.at(y, aggregate)
    if program.signs:
        agents.check_signs(agents.at(agents.tightened(y, aggregate), aggregate))
    values, strategies = batch.as_declared(y[:, : program.own]), agents.strategies(y)
    is_same = values.shape == strategies.shape and np.array_equal(values, strategies)
    # A term in the aggregate alone has no marginal cost, so no method has looked at its domain.
    wrong = (
        np.zeros(0, int)
        if program.is_quadratic
        else np.flatnonzero(np.isnan(scope(program.smooth)))
    )
    return BatchResult(
        batch.group,
        batch.span,
        compact(values),
        None if is_same else compact(strategies),
        _tolls(agents, scope, prices),
        spread(scope(program.cost), agents.count)[:, 0],
        _payments(agents, scope, prices),
        f"the cost `{program.cost_text}` of {agents.label(int(wrong[0]))}" if len(wrong) else None,
    )


def joined(parts: Sequence[BatchResult]) -> tuple[Any, Any, Any, Array, Array]:
    """The values, strategies, tolls, costs and payments of a whole group."""
    counts = [len(part.costs) for part in parts]
    values = strategies = stacked([part.values for part in parts], counts)
    if any(part.strategies is not None for part in parts):
        each = [part.values if part.strategies is None else part.strategies for part in parts]
        strategies = stacked(each, counts)
    tolls = parts[0].tolls
    if any(len(p.tolls) > 1 or not np.array_equal(p.tolls, tolls) for p in parts):
        tolls = stacked([part.tolls for part in parts], counts)
    costs, payments = np.concatenate([[part.costs, part.payments] for part in parts], axis=1)
    return values, strategies, tolls, costs, payments


def _payments(agents: AgentBatch, scope: Scope, prices: Prices) -> Array:
    if not prices.shared.any():
        return np.zeros(agents.count)
    charged = scope.at(prices=agents.prices(prices.shared))(agents.program.charge)
    return spread(charged / agents.scope.leaves["weight"] + 0.0, agents.count)[:, 0]


def _tolls(agents: AgentBatch, scope: Scope, prices: Prices) -> Array | SparseRows:
    """What the coupling adds to the price of a unit of each agent's strategy."""
    program, direct = agents.program, prices.direct[agents.batch.group][None]
    weights = agents.scope.leaves["weight"]
    charged = scope.at(prices=agents.prices(prices.shared))(program.marginal_charge)
    rest = charged - agents.strategy_matrix.T.times(direct)
    if not largest(rest) > ROUNDING * largest(charged):
        return np.asarray(direct / weights + 0.0)
    own = compact(_per_unit(agents.strategy_matrix, rest) / weights)
    if isinstance(own, SparseRows) and len(weights) == 1:
        return SparseRows(own.matrix, direct[0] / weights.item())
    return np.asarray(np.asarray(own) + direct / weights)


def _per_unit(strategy: Matrices, charged: Array) -> Array:
    """The price of the strategy that comes nearest to a charge on the variables."""
    cols = strategy.pattern.cols
    if len(np.unique(cols)) == len(cols):  # no variable is in two entries of the strategy
        squares = Matrices(strategy.pattern, strategy.values**2).row_norms()
        return np.asarray(strategy.times(charged) / np.where(squares > 0, squares, 1.0))
    return np.asarray((charged[:, None, :] @ np.linalg.pinv(strategy.dense()))[:, 0])
