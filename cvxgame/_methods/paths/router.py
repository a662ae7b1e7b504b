"""A batch of routing agents: their initial flows, their search for cycles, and their result."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._agents.results import BatchResult, Prices, batch_result
from cvxgame._base.arrays import (
    ROUNDING,
    TINY,
    Array,
    Matrices,
    Sparse,
    largest,
    row_largest,
    spread,
)
from cvxgame._base.settings import PATHS
from cvxgame._base.sparse_rows import dense_rows
from cvxgame._base.stopping import checkpoint
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._methods.options import Stop
from cvxgame._methods.paths.arcs import ArcCosts
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.flows import trees
from cvxgame._solvers.flows.tree_loops import Agents
from cvxgame._solvers.network import Network
from cvxgame._solvers.problems import Problems, Status

_CHUNK = 500_000  # variables that are dense at once


class Signal(NamedTuple):
    """The aggregate, and the price of a unit of each of its entries and of each coupling row."""

    s: Array
    prices: Array


@dataclass(frozen=True, eq=False)
class Candidates:
    """The improving cycles that a search has found, and the arcs that lie on them."""

    error: float  # the agents' part of the residual
    arcs: ArcCosts
    flows: Array
    widths: Array
    cycles: Sparse
    scales: Array  # of each agent's marginal costs


class Router:
    """Holds the flows of some agents of one group, and searches for cheaper paths.

    `flows` has a sparse row for each agent, measured from its lower bounds.
    """

    def __init__(self, batch: BatchData, concept: str) -> None:
        self._batch, self._is_strategic, program = batch, concept == "nash", batch.program
        marginal = program.marginal(self._is_strategic)
        read = [
            marginal.value,
            program.contribution,
            *program.externality[:1] * (concept == "social"),
        ]
        self._agents = AgentBatch(batch.reading(read))
        self._read_sets()
        self.flows: Sparse = sp.csr_array((len(batch), program.y.size))
        self._used = self._on(self.flows)

    def load(self, given: Any, signal: Signal) -> None:
        """Begin with the `given` flows where those are feasible, and else on shortest paths."""
        flows = self.flows * 0.0 if given is None else self._as_flows(given)
        if (is_open := self._is_infeasible(flows)).any():
            costs = np.nan_to_num(self._idle_costs(signal)).clip(0.0)
            flows = _rows_replaced(flows, is_open, self._shortest(costs, self._widths))
            if (is_open := self._is_infeasible(flows)).any():
                flows = _rows_replaced(flows, is_open, self._by_solver(is_open, costs))
        self._take(flows)

    def totals(self) -> Array:
        """What the agents add to the aggregate and the rows, and the magnitudes of those terms."""
        adds, size = self._used.adds, len(self._base)
        found = adds.totals(self.flows.data, size)
        gross = adds._replace(values=np.abs(adds.values)).totals(self.flows.data, size)
        return np.array([self._base + found, np.abs(self._base) + gross, self._reach])

    def externality(self, s: Array) -> Array:
        """The gradient of the agents' total cost in s, which is affine in their flows."""
        observes = self._used.observes(self._used.point(self.flows.data, s))
        return np.asarray(self.idle_externality(s) + observes.totals(self.flows.data, len(s)))

    def search(self, signal: Signal, moves_all: bool) -> Candidates:
        """Search for improving cycles. With `moves_all`, every arc with flow is a candidate too."""
        used, flows, count = self._used, self.flows.data, len(self._batch)
        point = used.point(flows, signal.s)
        costs = used.costs(point) + used.adds.charges(signal.prices, len(flows))
        if np.isnan(idle := self._idle_costs(signal)).any() or not np.isfinite(costs).all():
            raise Stop("a flow is outside the domain of a cost")
        observes, sizes = used.observes(point), self._sizes()
        congestion = np.abs(observes.charges(np.abs(signal.s), len(flows)))
        terms = (
            PATHS.level * np.abs(costs) + congestion + used.curvatures(point) * sizes[used.owners]
        )
        scales = np.bincount(used.owners, terms * flows, count) / self.flows.sum(axis=1).clip(TINY)
        scales = np.where(scales > 0, scales, scales.max() or largest(np.nan_to_num(idle)) or 1.0)
        agents = self._as_agents(idle, self.flows, costs, self._widths, PATHS.noise * scales)
        found = trees.search(self._graph, agents)

        owners = np.repeat(np.arange(count), np.diff(found.flows.indptr))
        flows, wanted = found.flows.data, found.reduced_costs / scales[owners]
        room = np.where(wanted > 0, flows, found.widths - flows) / sizes[owners]
        error = largest(np.minimum(np.abs(wanted), room))
        self._listed = found.flows
        is_moving = np.full(len(flows), moves_all)
        is_moving[found.cycles.indices] = True
        self._moving = moving = np.flatnonzero(is_moving)
        parts = (found.cycles.data, (np.cumsum(is_moving) - 1)[found.cycles.indices])
        cycles = sp.csr_array((*parts, found.cycles.indptr), (found.cycles.shape[0], len(moving)))
        given = (self._agents, self._lower, self._is_strategic)
        arcs = ArcCosts(*given, owners[moving], found.flows.indices[moving])
        return Candidates(error, arcs, flows[moving], found.widths[moving], cycles, scales)

    def moved(self, flows: Array) -> tuple[Sparse, ArcCosts]:
        """All flows, with these on the last candidates' arcs. `take` makes them the agents'."""
        found = self._listed.copy()
        found.data[self._moving] = flows.clip(0.0)
        found.eliminate_zeros()
        return found, self._on(found)

    def take(self, moved: tuple[Sparse, ArcCosts]) -> None:
        self.flows, self._used = moved

    def idle_externality(self, s: Array) -> Array:
        """The gradient of the agents' total cost in s, if they had no flow."""
        agents = self._agents
        return agents.in_aggregate.total(agents.at(self._lower, s)(agents.program.externality[0]))

    def least_payment(self, prices: Array) -> float:
        """A lower bound on what the agents pay at these prices, whichever flows they choose."""
        tolls, largest_sources = self._tolls(prices), -self._demands.min(axis=1).toarray().ravel()
        # Demands that fail to add up to zero by rounding make no second source.
        if tolls.min() < 0 or (largest_sources < (1 - ROUNDING) * self._supplies).any():
            return -np.inf
        flows = self._shortest(tolls, self._widths)
        paid = self._on(flows).adds.charges(prices, flows.nnz) @ flows.data
        return float(paid + prices @ self._base)

    def results(self, s: Array, prices: Prices) -> list[BatchResult]:
        found, first = [], 0
        for chunk in self._batch.split_by_variables(_CHUNK):
            who = slice(first, first := first + len(chunk))
            lower = self._lower if len(self._lower) == 1 else self._lower[who]
            y = self.flows[who].toarray(order="F") + lower
            found.append(batch_result(AgentBatch(chunk), y, s, prices))
        return found

    def _read_sets(self) -> None:
        """A chunk at a time, keeping only where an agent differs from the first."""
        lowers, widths, demands = [], [], []
        program = self._batch.program
        self._base = np.zeros(program.contribution.size)
        self._reach = np.zeros(program.contribution.size)
        for k, chunk in enumerate(self._batch.split_by_variables(_CHUNK)):
            checkpoint()
            agents = AgentBatch(chunk)
            sets, count = agents.sets, agents.count
            if (network := Network.of(sets)) is None or (sets.upper < sets.lower).any():
                raise Stop("an agent's constraints are not those of a network flow")
            if k == 0:
                self._network = network
                self._graph = trees.graph_of(network.tails, network.heads, network.nodes)
                self._common_widths = (sets.upper - sets.lower).max(axis=0)
            turn = 1.0 if np.array_equal(network.tails, self._network.tails) else -1.0
            needed = network.imbalance(sets.lower) if sets.lower.any() else network.demand
            demands.append(sp.csr_array(spread(turn * needed, count)))
            own = spread(sets.upper - sets.lower, count)
            places = np.nonzero(own != self._common_widths)
            widths.append(sp.csr_array((own[places], places), own.shape))
            lowers.append(
                (sets.lower[:1] if (sets.lower == sets.lower[0]).all() else sets.lower, count)
            )
            (matrix, offset), sums = agents.contribution, agents.in_sums
            self._base += sums.total_times(matrix, sets.lower) + sums.total(offset)
            self._reach += sums.total(matrix.row_norms() * agents.scales)
        is_shared = all(np.array_equal(rows, lowers[0][0][:1]) for rows, _ in lowers)
        self._lower = lowers[0][0] if is_shared else np.vstack([spread(*each) for each in lowers])
        self._widths, self._demands = (sp.vstack(rows, format="csr") for rows in (widths, demands))
        self._supplies = abs(self._demands).sum(axis=1) / 2

    def _on(self, flows: Sparse) -> ArcCosts:
        owners = np.repeat(np.arange(flows.shape[0]), np.diff(flows.indptr))
        return ArcCosts(self._agents, self._lower, self._is_strategic, owners, flows.indices)

    def _take(self, flows: Sparse) -> None:
        flows.eliminate_zeros()
        flows.sort_indices()
        self.take((flows, self._on(flows)))

    def _sizes(self) -> Array:
        sizes = self.flows.max(axis=1).toarray().ravel()
        return np.asarray(np.where(sizes > 0, sizes, sizes.max() or self._batch.scale))

    def _tolls(self, prices: Array) -> Array:
        if not prices.any():
            return np.zeros((1, self._batch.program.y.size))
        return self._agents.contribution[0].T.times(prices[None])

    def _idle_costs(self, signal: Signal) -> Array:
        """The arcs' marginal costs at zero flow, in one row unless the agents' data differ."""
        marginal = self._batch.program.marginal(self._is_strategic).value
        return self._agents.at(self._lower, signal.s)(marginal) + self._tolls(signal.prices)

    def _as_agents(
        self, idle: Array, flows: Sparse, costs: Array, widths: Sparse, noise: Array
    ) -> Agents:
        sizes = np.maximum(self._supplies, flows.max(axis=1).toarray().ravel())
        return Agents(
            np.ascontiguousarray(idle).ravel(),
            self._common_widths,
            trees.as_rows(flows),
            np.ascontiguousarray(costs, float),
            trees.as_rows(widths),
            trees.as_rows(self._demands),
            self._supplies * (1 - ROUNDING),
            PATHS.dust * sizes,
            noise,
        )

    def _shortest(self, costs: Array, widths: Sparse) -> Sparse:
        """Load all demand on shortest paths from each agent's largest source, ignoring capacity."""
        nothing, zeros = sp.csr_array(self.flows.shape), np.zeros(len(self._batch))
        agents = self._as_agents(costs, nothing, np.zeros(0), widths, zeros)
        return trees.search(self._graph, agents, loads=True).flows

    def _as_flows(self, given: Any) -> Sparse:
        step, parts = max(_CHUNK // self.flows.shape[1], 1), []
        for first in range(0, len(self._batch), step):
            lower = self._lower if len(self._lower) == 1 else self._lower[first : first + step]
            parts.append(sp.csr_array((dense_rows(given[first : first + step]) - lower).clip(0.0)))
        return sp.vstack(parts, format="csr")

    def _is_infeasible(self, flows: Sparse) -> Array:
        count, entries = flows.shape[0], flows.tocoo()
        leaks = abs(flows @ self._network.incidence.T - self._demands).max(axis=1).toarray().ravel()
        widths = self._common_widths[entries.col]
        if self._widths.nnz and flows.nnz:
            own = self._widths
            numbered = sp.csr_array((np.arange(1, own.nnz + 1), own.indices, own.indptr), own.shape)
            places = numbered[entries.row, entries.col]
            widths = np.where(places > 0, own.data[places - 1], widths)
        outside = np.maximum(-entries.data, entries.data - widths).clip(0.0)
        errors = leaks + np.bincount(entries.row, outside, count)
        return np.asarray(~(errors <= PATHS.leak * self._supplies))

    def _by_solver(self, is_open: Array, costs: Array) -> Sparse:
        """Initial flows from a solver, for agents with several sources or binding capacities."""
        found, first = [], 0
        for chunk in self._batch.split_by_variables(_CHUNK):
            span = slice(first, first := first + len(chunk))
            flows = np.zeros((len(chunk), costs.shape[1]))
            if (who := np.flatnonzero(is_open[span])).size:
                sets, size = AgentBatch(chunk).sets.of_agents(who), chunk.scale
                slopes = spread(costs, len(is_open))[span][who]
                slopes = np.maximum(slopes / row_largest(slopes).clip(TINY), PATHS.least_cost)
                curvature = Matrices.from_diagonal(
                    np.full(costs[:1].shape, PATHS.least_cost / size)
                )
                answers = solve_exactly(Problems(curvature, slopes, 0 * slopes, sets, size))
                if (answers.status != Status.SOLVED).any():
                    raise Stop("an agent has no feasible flow")
                flows[who] = np.clip(answers.y, sets.lower, sets.upper) - sets.lower
            found.append(sp.csr_array(flows))
        return sp.vstack(found, format="csr")


def _rows_replaced(flows: Sparse, is_replaced: Array, others: Sparse) -> Sparse:
    kept, taken = (sp.diags_array(mask * 1.0) for mask in (~is_replaced, is_replaced))
    return sp.csr_array(kept @ flows + taken @ others)
