"""The certificate's work on one batch of agents, in this process or on a worker.

The methods of `BatchVerifier` are called in the order in which they are defined. Between calls, a
batch of a large game holds only the claimed point. All else is computed again when it is needed, so
that memory does not grow with the number of fixed variables.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cvxgame._base.arrays import TINY, Array, largest, row_dot, row_largest
from cvxgame._base.sparse_rows import compact, dense_rows
from cvxgame._certify import completion
from cvxgame._certify.conditions import Stationarity
from cvxgame._certify.dependent import with_tangents
from cvxgame._certify.deviation import gains
from cvxgame._certify.placed import Judged, LinearizedAgents, Placed, Room, SharedValues
from cvxgame._certify.stationarity import CLEARED
from cvxgame._certify.violation import Violation
from cvxgame._compile.batch import OF_STOCK, AgentBatch, BatchData
from cvxgame._compile.program import Program
from cvxgame._convexity.landscape import OwnLandscape
from cvxgame._convexity.proof import proved
from cvxgame._convexity.rows import bent_active_row
from cvxgame._convexity.search import search, suspicion
from cvxgame._convexity.surroundings import Surroundings
from cvxgame._reduce.reduced import Solution

T = TypeVar("T")


class Claimed(NamedTuple):
    """The point to be checked, for one batch.

    Only the strategies are taken as given, and the other fields are hints. Rows may be
    `SparseRows`.
    """

    strategies: Any
    values: Any | None  # a hint at all the modeler's variables
    solution: Solution | None  # a hint at the own multipliers


class Asked(NamedTuple):
    """The arguments of `BatchVerifier.examine` that differ between batches."""

    least: float | Array  # see `Judged`
    conic: Program | None = None  # the program whose convexity is to be proved, if any is
    budget: float = 0.0  # for that proof


@dataclass(frozen=True, eq=False)
class Better:
    """A deviation that lowers one agent's cost."""

    group: int
    index: int
    values: Array  # of the modeler's variables, scaled
    gain: float  # in cost and tolls
    toll: float  # the change in tolls alone


@dataclass(frozen=True, eq=False)
class PointSummary:
    """One batch's contribution to the shared variables at the point, and its agents' sizes.

    Each row of `sums` has the aggregate and then the coupling's sums.
    """

    # The sums as claimed, with all variables within their bounds, and of the terms' magnitudes;
    # then their change if the agents move by their sizes, and by their group's scale.
    sums: Array
    sizes: Array  # of each agent, as if all had the group's scale
    is_open: bool  # whether the strategies leave variables open
    is_provisional: bool  # whether those have only been made feasible so far


@dataclass(frozen=True, eq=False)
class Examined:
    violation: Violation
    reach: Array  # the change in each shared variable if all variables move by their lengths
    toll_sums: Array
    cost_scale: float  # the sum of the agents' typical cost scales
    weights: Array
    tolerable_gains: Array
    is_proved: Array  # for each agent, whether its cost is convex


class BatchVerifier:
    """Checks the feasibility and optimality of one batch of agents.

    With `keeps`, it caches its arrays between calls, so that nothing is computed twice.
    """

    def __init__(self, batch: BatchData, concept: str, tol: float, keeps: bool) -> None:
        self._batch, self._concept, self._tol, self._keeps = batch, concept, tol, keeps
        self._kept: dict[type, Any] = {}
        self._values: Any = None  # of the modeler's variables
        self._touching: Any = None  # the variables at which tangents stand for dependent rows
        self._is_last_touch = False

    def load_point(self, claimed: Claimed) -> PointSummary:
        """Take some variables that make the strategies."""
        self._kept, self._claimed = {AgentBatch: self._kept.get(AgentBatch)}, claimed
        agents, own = self._agents(), self._batch.program.own
        strategies = dense_rows(claimed.strategies)
        cols, read = completion.read_off(agents, strategies)
        self._is_strategy, self._is_open = read is strategies and len(cols) == own, len(cols) < own
        self._is_provisional, values = False, read
        if self._is_open:
            hint = None if claimed.values is None else np.array(dense_rows(claimed.values))
            values, self._is_provisional = completion.feasible(agents, strategies, hint)
            if self._is_provisional:
                self._values = values
                return self._summarize(Placed(agents, values[:, :own]))
            values[:, cols] = read
        self._values = claimed.strategies if self._is_strategy else compact(values)
        return self._summarize(self._keep(Placed(agents, values)))

    def complete(self, s: Array) -> PointSummary | None:
        """Make provisional variables the cheapest ones. None if there were no such."""
        if not self._is_provisional:
            return None
        agents = self._agents()
        cols, read = completion.read_off(agents, dense_rows(self._claimed.strategies))
        self._values, self._is_provisional = completion.cheapest(agents, self._values, s), False
        self._values[:, cols] = read
        return self._summarize(self._keep(Placed(agents, self._values)))

    def linearize(self, s: Array, is_last: bool) -> float:
        """Take the dependent rows at s and at the present variables.

        Returns how far those have moved since the last time, relative to their size.
        """
        before, now = (
            self._touching,
            np.array(dense_rows(self._values))[:, : self._batch.program.own],
        )
        self._batch, self._kept = self._batch.observing(s), {}
        self._touching, self._is_last_touch = now, is_last
        return np.inf if before is None else largest((now - before) / (row_largest(now) + TINY))

    def externality(self, s: Array) -> Array:
        """The gradient of the batch's total cost in the aggregate."""
        placed = self._placed()
        borne = placed.agents.at(placed.y, s)(self._batch.program.externality[0])
        return placed.agents.in_aggregate.total(borne)

    def examine(
        self, asked: Asked, shared: SharedValues, around: Surroundings, duals: Array | None
    ) -> Examined:
        """Measure the batch's violations and scales, and try to prove its costs convex.

        While the arrays are in memory, the likely `duals` are tested too, without a solver.

        Tolls have not raised the cost scales yet, so whoever passes now would pass then.
        """
        self._setting, self._tolls = (asked.least, shared), (np.zeros(1), 0.0)
        self._kept.pop(Judged, None)
        judged, self._cleared = self.judged(), None
        if duals is not None and not self._keeps:
            found = judged.stationarity(duals, self._claimed.solution, uses_solver=False)
            self._cleared = (duals, found) if found.residual.max() <= CLEARED * self._tol else None
        agents = judged.agents
        return Examined(
            judged.violation(None if self._is_strategy else self._claimed.strategies),
            agents.terms.mapped(np.abs).total(judged.strict),
            judged.toll_sums(),
            float(judged.typical.sum()),
            judged.weights,
            judged.tolerable_gains(),
            self._proved(judged, asked, around),
        )

    def share_cost_scales(self, units: Array, fallback: float) -> None:
        self._tolls = units, fallback
        if self._keeps:
            self.judged().share_cost_scales(units, fallback)

    def stationarity_of(self, duals: Array) -> Stationarity:
        """Every agent's stationarity under the tolls of these multipliers."""
        if self._cleared is not None and np.array_equal(duals, self._cleared[0]):
            return self._cleared[1]
        return self.judged().stationarity(duals, self._claimed.solution, uses_solver=True)

    def stationarity_within(self, room: Room) -> Stationarity:
        """Every agent's stationarity with multipliers of its own on the coupling."""
        return self.judged().stationarity(np.zeros(1), None, uses_solver=True, room=room)

    def bent_row(self, who: Array) -> str | None:
        """The words for a dependent constraint that is active and not convex, if any is."""
        if not (who.size and self._batch.program.dependent.size):
            return None
        return bent_active_row(AgentBatch(self._batch), self._concept, self.judged().y, self._tol)

    def piece(self, who: Array) -> LinearizedAgents | None:
        return self.judged().piece(who) if who.size else None

    def deviate(self, chosen: tuple[Array, Array], room: Room) -> Array:
        """See `gains`. `chosen` has the agents, and how many lengths each may go."""
        return gains(self.judged(), *chosen, room) if chosen[0].size else np.zeros((0, 3))

    def suspicion(self, who: Array, around: Surroundings, duals: Array) -> Array:
        return suspicion(self._landscape(self.judged(), around, duals))[who] if who.size else who

    def search(self, who: Array, around: Surroundings, duals: Array, share: float) -> list[Better]:
        """Better strategies of these agents. A gain must exceed that share of a tolerable one."""
        if not who.size:
            return []
        judged, batch = self.judged(), self._batch
        points, gained = search(self._landscape(judged, around, duals), who)
        ends = judged.y.copy()
        ends[who] = points
        tolls = row_dot(judged.tolls(duals), judged.agents.tightened(ends) - judged.y)
        gained = gained * (gained > share * judged.tolerable_gains()[who]) / judged.weights[who]
        return [
            Better(batch.group, batch.indices[k], y[: batch.program.own], gain, toll)
            for k, y, gain, toll in zip(
                who, points, gained, (tolls / judged.weights)[who], strict=True
            )
            if gain
        ]

    def values(self) -> Any:
        """The modeler's variables, within their bounds."""
        return self._placed().y[:, : self._batch.program.own] if self._is_clipped else self._values

    def claims(self, who: Array) -> list[tuple[int, Array, float]]:
        """These agents' indices in their group, their variables' lengths, and their costs."""
        if not who.size:
            return []
        judged, batch = self.judged(), self._batch
        lengths = np.broadcast_to(judged.scaling.lengths, judged.y.shape)[who, : batch.program.own]
        indices = [batch.indices[agent] for agent in who]
        return list(zip(indices, lengths * batch.shared["unit"], judged.costs[who], strict=True))

    def judged(self) -> Judged:
        found: Judged | None = self._kept.get(Judged)
        if found is None:
            found = self._keep(Judged(self._placed(), *self._setting, self._concept, self._tol))
            found.share_cost_scales(*self._tolls)
        return found

    def _proved(self, judged: Judged, asked: Asked, around: Surroundings) -> Array:
        agents, y = judged.agents, judged.y
        if asked.conic is None:
            return np.ones(agents.count, dtype=bool)
        if asked.conic.y.size != y.shape[1]:
            agents = AgentBatch(replace(self._batch, program=asked.conic))
            y = agents.lifted(y[:, : asked.conic.own])
            if asked.conic.dependent.size:
                agents.sets = with_tangents(agents, y, self._concept, holds_y=True)
        return proved(agents, self._concept, y, around, asked.budget)

    def _landscape(self, judged: Judged, around: Surroundings, duals: Array) -> OwnLandscape:
        given = (judged.y, judged.scaling.lengths, around, judged.tolls(duals))
        return OwnLandscape(judged.agents, self._concept, *given)

    def _placed(self) -> Placed:
        kept: Placed | None = self._kept.get(Placed)
        known = self._sizes, not self._is_clipped
        return kept or self._keep(Placed(self._agents(), self._values, *known))

    def _agents(self) -> AgentBatch:
        kept: AgentBatch | None = self._kept.get(AgentBatch)
        if kept is not None:
            return kept
        agents, is_last = AgentBatch(self._batch), self._is_last_touch
        has_tangents = self._touching is not None and not (is_last and self._concept == "social")
        if has_tangents and agents.program.dependent.size:
            y = Placed(agents, self._touching).y
            agents.sets = with_tangents(agents, y, self._concept, holds_y=is_last)
        return self._keep(agents)

    def _keep(self, found: T) -> T:
        if self._keeps:
            self._kept[type(found)] = found
        return found

    def _summarize(self, placed: Placed) -> PointSummary:
        agents, y = placed.agents, placed.y
        self._is_clipped, self._sizes = placed.given is not y, placed.sizes
        terms, places, offset = agents.terms, agents.in_shared, agents.offsets
        given = inside = terms.total(y) + places.total(offset)
        if self._is_clipped:
            claimed = np.where(np.isfinite(placed.given), placed.given, y)
            given = terms.total(claimed) + places.total(offset)
        constant = places.total(np.abs(offset)) * (OF_STOCK if agents.batch.has_origins else 1.0)
        relative, magnitudes = agents.scales / agents.batch.scale, terms.mapped(np.abs)
        gross, *reaches = map(magnitudes.total, (np.abs(y), placed.sizes, relative))
        sums = np.array([given, inside, gross + constant, *reaches])
        return PointSummary(
            sums, (placed.sizes / relative)[:, 0], self._is_open, self._is_provisional
        )
