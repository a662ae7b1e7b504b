"""What a batch hands over when a run has ended, in the modeler's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import ROUNDING, Array, Matrices, largest, spread
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.packing.rows import charges


@dataclass(frozen=True, eq=False)
class BatchResult:
    values: Array
    strategies: Array | None  # None where they are the values
    tolls: Array
    costs: Array

    @staticmethod
    def joined(parts: Sequence[BatchResult]) -> BatchResult:
        strategies = [part.strategies for part in parts if part.strategies is not None]
        tolls = parts[0].tolls
        if any(len(part.tolls) > 1 or (part.tolls != tolls).any() for part in parts):
            tolls = np.concatenate([spread(part.tolls, len(part.values)) for part in parts])
        return BatchResult(
            _stacked([part.values for part in parts]),
            _stacked(strategies) if strategies else None,
            tolls,
            np.concatenate([part.costs for part in parts]),
        )


def _stacked(parts: Sequence[Array]) -> Array:
    """Row by row, as users expect, and without -0.0."""
    rows = np.empty((sum(map(len, parts)), parts[0].shape[1]))
    return np.asarray(np.add(np.concatenate(parts, out=rows), 0.0, out=rows))


def batch_result(
    agents: AgentBatch, y: Array, aggregate: Array, duals: Array, direct: Array
) -> BatchResult:
    """`direct` is the toll on the aggregates to which the strategy itself is added."""
    program = agents.program
    values, strategies = agents.batch.as_declared(y[:, : program.own]), agents.strategies(y)
    scope = agents.at(y, aggregate)
    shown = None if np.array_equal(values, strategies) else strategies
    costs, rows = spread(scope(program.cost), agents.count)[:, 0], agents.coupling_matrix
    if agents.is_packed:  # whose tolls reach beyond their windows
        return BatchResult(values, shown, np.zeros((1, 0)), costs)
    if program.y.size > program.own and (rows.pattern.cols >= program.own).any():
        as_written = graph.substitute(program.coupling, {"y": program.tightened})
        rows = jacobian(as_written, program.y).at(scope)
    charged, tolls = rows.T.times(duals[None]), direct[None]
    rest = charged - agents.strategy_matrix.T.times(tolls)
    if largest(rest) > ROUNDING * largest(charged):
        tolls = tolls + _per_unit(agents.strategy_matrix, rest)
    return BatchResult(values, shown, tolls / agents.scope.leaves["weight"], costs)


def whole_tolls(batch: BatchData, duals: Array, common: Array) -> Array | SparseRows:
    """Of a group that was packed. `duals` leaves out the rows that make the `common` toll."""
    program, weights = batch.program, np.asarray({**batch.shared, **batch.data}["weight"])
    if not duals.any():
        return np.asarray(common / weights)
    strategy = program.strategy_matrix.at(Scope(batch.shared)).first
    squares = (strategy * strategy).sum(axis=1)
    own = charges(batch, duals).matrix @ (strategy.T / np.where(squares > 0, squares, 1.0))
    if len(weights) > 1:
        return np.asarray(np.asarray(SparseRows(own, common)) / weights)
    return SparseRows(sp.csr_array(own / weights.item()), common / weights.item())


def _per_unit(strategy: Matrices, charged: Array) -> Array:
    """The price of the strategy that comes nearest to a charge on the variables."""
    cols = strategy.pattern.cols
    if len(np.unique(cols)) == len(cols):  # no variable is in two entries of the strategy
        squares = Matrices(strategy.pattern, strategy.values**2).row_norms()
        return np.asarray(strategy.times(charged) / np.where(squares > 0, squares, 1.0))
    return np.asarray((charged[:, None, :] @ np.linalg.pinv(strategy.dense()))[:, 0])
