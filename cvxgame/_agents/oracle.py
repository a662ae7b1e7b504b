"""The interface through which a method reaches all agents.

The method broadcasts the aggregate and the multipliers, and receives sums over the agents.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._agents.linearization import Externality
from cvxgame._agents.literal import LiteralSolver
from cvxgame._agents.residual import Iterate, infeasibility, row_sizes
from cvxgame._agents.solver import BatchSolver, Setup
from cvxgame._agents.sums import Assessment, Reply, SlopeSums
from cvxgame._base.arrays import ROUNDING, Array, Sparse, largest
from cvxgame._base.memory import check_memory
from cvxgame._base.stopping import checkpoint
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.domain import Side
from cvxgame._compile.model import Instance
from cvxgame._diagnose.empty_sets import EmptySets, refuse_groups
from cvxgame._executors import open_executor, thread_count
from cvxgame._executors.base import Executor, combined
from cvxgame._executors.threads import ThreadExecutor
from cvxgame._solvers.convexity import inverse_root
from cvxgame._solvers.kernels import kernel_for
from cvxgame._solvers.problems import SOLVER_BATCH

_KERNEL_BATCH = 300_000  # variables: larger batches leave the cache, smaller ones wait for the GIL
_WORTH_SPLITTING = 0.4  # of a full batch: less is done before a second thread would have begun
_MOST_INVERTED = 3_000  # entries of the aggregate, whose dense inverse takes seconds
# Numbers that a run holds at once: somewhat under the fewest measured, so that no game that fits
# is refused.
_FLOATS_OF_VARIABLE, _FLOATS_OF_AGENT = 5, 2
_IDLE_AGGREGATE = 1e-3  # of its reach: the size of an aggregate that is zero
_SLACK_ROW = 1e-5  # a row with this relative room is not one that a central solver left active

log = logging.getLogger("cvxgame")


class AgentOracle:
    """Sends each call to every batch of agents, and combines their replies.

    The calls are documented on the `BatchSolver` methods of the same names. `passes` counts the
    calls in which every agent solves a problem.
    """

    def __init__(
        self,
        instance: Instance,
        solver: str | None,
        client: Any = None,
        backend: str = "compiled",
    ) -> None:
        self.instance, self.aggregate_size = instance, instance.aggregate_size
        self.passes = self.dual_updates = self._serial = 0
        self.side = Side.ZERO
        self.limited = np.isfinite(instance.bound)  # the coupling rows that can bind
        self._cost_unit: float | None = None
        concept, size = instance.concept, instance.model.size
        self.executor: Executor[BatchSolver]
        _check_fit(instance, client is not None)
        if backend == "cvxpy":  # which is not made for threads
            literal = partial(LiteralSolver, model=instance.model, solver=solver)
            setup = Setup(literal, concept, "CLARABEL", size)
            self.executor = ThreadExecutor(instance.batches, setup, threads=1)
        else:
            threads = thread_count(client)
            parts = [part for batch in instance.batches for part in _parts(batch, solver, threads)]
            self.executor = open_executor(parts, Setup(BatchSolver, concept, solver, size), client)
        for batch in instance.batches if log.isEnabledFor(logging.INFO) else ():
            is_free = solver is None and backend != "cvxpy"
            means = (is_free and kernel_name(batch)) or f"{solver or 'CLARABEL'} ({backend})"
            log.info("%s (size %d) is solved by %s", batch.program.name, len(batch), means)

    def place(
        self, values: Sequence[Array | None] | None, multiple: float, roughly: bool, side: Side
    ) -> Reply:
        """`values` may have the variables of each group."""
        self.side, parts = side, self.executor.parts
        own = [part.rows_in(values) if values else None for part in parts]
        replies = self.executor.each(BatchSolver.place, own, multiple, roughly, side)
        pairs = zip(parts, replies, strict=True)
        errors = [(part.group, r) for part, r in pairs if isinstance(r, EmptySets)]
        refuse_groups(errors, len(self.instance.players))
        return combined([reply for reply in replies if isinstance(reply, Reply)])

    def respond(self, shift: Array, duals: Array, rho: float) -> Reply:
        self.count_pass()
        return self.executor.total(BatchSolver.respond, shift, duals, rho)

    def descend(self, duals: Array, step: float, relative: bool) -> Reply:
        self.count_pass()
        return self.executor.total(BatchSolver.descend, duals, step, relative)

    def optimize(self, signal: Array, duals: Array) -> Reply:
        self.count_pass()
        return self.executor.total(BatchSolver.optimize, signal, duals)

    def adopt(self, points: Sequence[tuple[Array, Any]]) -> Reply:
        return combined(self.executor.each(BatchSolver.adopt, points))

    def retreat(self, fraction: float) -> Reply:
        return self.executor.total(BatchSolver.retreat, fraction)

    def derivative(self) -> Array | Sparse:
        return self.executor.total(BatchSolver.derivative)

    def rate(self, toward: Array, along: Array) -> float:
        return self.executor.total(BatchSolver.rate, toward, along)

    def assess(
        self, reply: Reply, duals: Array, signal: Array | None = None, outside: bool = False
    ) -> Iterate | None:
        """The residual (8) of the trial point, by default at its true aggregate.

        None if the signal is outside a cost's domain, or the true aggregate is and may not be.
        """
        aggregate = reply.total[: self.aggregate_size]
        signal = aggregate if signal is None else signal
        externality = self._externality(signal, aggregate)
        if externality is not None and not np.isfinite(externality.price).all():
            return None
        self._serial += 1
        error = 0 * signal if outside else aggregate - signal
        found = self.executor.total(BatchSolver.assess, self._serial, signal, error, externality)
        if found is None:
            return None
        inconsistency = largest(aggregate - signal) / self.aggregate_scale(found)
        unmet = infeasibility(self.instance, reply.total, duals, found)
        return Iterate(self._serial, signal, reply.total, duals, found, inconsistency, unmet)

    def without_circulation(self, iterate: Iterate, tol: float) -> Iterate:
        """Remove costless circulating flow, if that keeps the prices and the coupling."""
        if all(batch.program.form.cones.zero < 2 for batch in self.instance.players):
            return iterate
        replies = self.executor.call(BatchSolver.uncircle, iterate.serial, iterate.duals)
        if not any(has_moved for _, has_moved in replies):
            return iterate
        reply = combined([reply for reply, _ in replies])
        shift = reply.total[: self.aggregate_size] - iterate.aggregate
        found = self.assess(reply, iterate.duals, iterate.signal + shift)
        if found is None or found.residual > tol:
            self.executor.call(BatchSolver.reject)
            return iterate
        kept = replace(found.assessment, optimality=max(found.parts[0], iterate.parts[0]))
        return replace(found, assessment=kept, weights=iterate.weights, remark=iterate.remark)

    def after_stop(self, iterate: Iterate) -> Iterate:
        """The given iterate if the agents still hold it, and else the point that they are at."""
        if all(self.executor.call(BatchSolver.holds, iterate.serial)):
            return iterate
        return self.assess(self.executor.total(BatchSolver.fall_back), iterate.duals) or iterate

    def accept(self) -> None:
        self.executor.call(BatchSolver.accept)

    def recenter(self) -> SlopeSums:
        slopes = self.executor.total(BatchSolver.recenter, self._cost_unit)
        is_first, self._cost_unit = self._cost_unit is None, slopes.cost_unit
        return self.recenter() if is_first else slopes

    def forget(self) -> None:
        """Clear the cached cost unit, after the batches have been rebuilt."""
        self._cost_unit = None

    def batch_solvers(self) -> list[BatchSolver]:
        """The agents themselves, which only the central methods may see."""
        assert isinstance(self.executor, ThreadExecutor)
        return self.executor.batches

    def count_pass(self) -> None:
        checkpoint()
        self.passes += 1

    def update_duals(self, duals: Array, move: Array) -> Array:
        self.dual_updates += bool(self.limited.any())
        return self.instance.admissible(duals + move)

    def without_slack_tolls(self, duals: Array, total: Array, last: Iterate) -> Array:
        """An interior-point solver leaves a small toll on every row."""
        room = -self.excess(total) / self.row_sizes(last.assessment)
        return self.instance.admissible(duals, has_room=room > _SLACK_ROW)

    def excess(self, total: Array) -> Array:
        """A y - b, and 0 in rows without a limit."""
        return np.where(self.limited, total[self.aggregate_size :] - self.instance.bound, 0.0)

    def aggregate_scale(self, found: Assessment) -> float:
        sizes, reach = (
            found.row_sizes[: self.aggregate_size],
            found.row_reach[: self.aggregate_size],
        )
        return max(largest(sizes), _IDLE_AGGREGATE * largest(reach)) or 1.0

    def row_sizes(self, found: Assessment) -> Array:
        return row_sizes(self.instance, found)

    def price_slope(self, summed: Sparse) -> Sparse:
        """P: the matrix that best explains the agents' Jacobians in the aggregate as D = B'P."""
        return self._inverse_gram @ summed

    @cached_property
    def _inverse_gram(self) -> Sparse:
        gram = sp.csr_array(self.executor.total(BatchSolver.gram))
        diagonal = gram.diagonal()
        if (
            np.count_nonzero(diagonal) < np.count_nonzero(gram.data)
            and len(diagonal) <= _MOST_INVERTED
        ):
            units = np.outer(*[inverse_root(diagonal)] * 2)
            inverse = np.linalg.pinv(gram.toarray() * units, hermitian=True, rtol=ROUNDING)
            return sp.csr_array(inverse * units)
        return sp.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf), format="csr")

    def _externality(self, signal: Array, aggregate: Array) -> Externality | None:
        if self.instance.concept != "social" or not self.aggregate_size:
            return None
        parts = self.executor.call(BatchSolver.externality, signal)
        first, second, slopes = (sum(terms) for terms in zip(*parts, strict=True))
        slope = self.price_slope(slopes).T
        # As it would be if the strategies added up to the signal, like every other price.
        return Externality(first + slope @ (signal - aggregate), slope + second)


def kernel_name(batch: BatchData) -> str | None:
    """The name of the closed-form solver that fits a sample of the agents.

    Each batch still chooses its own.
    """
    if not batch.program.marginal(True).in_own.pattern.is_diagonal:
        return None
    sample = AgentBatch(batch.first_few())
    with np.errstate(all="ignore"):
        kernel = kernel_for(sample.sets, sample.count)
    return None if kernel is None else type(kernel).__name__


def _check_fit(instance: Instance, is_on_cluster: bool) -> None:
    variables = sum(batch.variables for batch in instance.batches)
    agents = sum(len(batch) for batch in instance.players)
    floats = _FLOATS_OF_VARIABLE * variables + _FLOATS_OF_AGENT * agents
    if is_on_cluster:  # which leaves only the result here
        floats = sum(len(batch) * (batch.program.own + 1) for batch in instance.batches)
    check_memory(
        np.dtype(float).itemsize * floats, f"its {agents:,} agents and {variables:,} variables"
    )


def _parts(batch: BatchData, solver: str | None, threads: int) -> list[BatchData]:
    """A like number of like batches for each thread."""
    if batch.variables < _WORTH_SPLITTING * SOLVER_BATCH:
        return [batch]
    most = _KERNEL_BATCH if solver is None and kernel_name(batch) else SOLVER_BATCH
    if batch.variables < _WORTH_SPLITTING * most:
        return [batch]
    count = threads * -(-batch.variables // (most * threads))
    return list(batch.split(-(-len(batch) // count)))
