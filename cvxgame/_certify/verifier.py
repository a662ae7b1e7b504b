"""Coordinate the certificate's checks over all batches of agents, and check the coupling."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Concatenate

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, finite
from cvxgame._base.sparse_rows import stacked
from cvxgame._certify.batch import Asked, BatchVerifier, Claimed, Examined, PointSummary
from cvxgame._certify.conditions import Stationarity
from cvxgame._certify.placed import LinearizedAgents, Room, SharedValues
from cvxgame._certify.point import Point
from cvxgame._certify.sizes import IDLE, least_lengths
from cvxgame._certify.violation import Violation, worst
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance
from cvxgame._convexity.proof import follows_dcp
from cvxgame._convexity.surroundings import Surroundings
from cvxgame._executors.base import Executor, P, R

_PROOF_BUDGET = 1_000_000  # entries in agents' own boxes, which take some tenths of a second
_MOST_LINEARIZATIONS = 8  # they converge as Newton's method does, and affine rows need one


class Verifier:
    """Holds a whole game at one point, and sends each check to its batches.

    Agents are numbered consecutively across groups. The coupling agent, if there is one, comes
    last.

    `conic` is the same game with all its convex atoms as cones.
    """

    def __init__(
        self,
        instance: Instance,
        conic: Instance,
        executor: Executor[BatchVerifier],
        point: Point,
        tol: float,
    ) -> None:
        self.instance, self.executor, self.point, self.tol = instance, executor, point, tol
        self.conic, self.starts = conic, np.cumsum([0, *map(len, executor.parts)])
        self.count = int(self.starts[-1])
        self.widths = self._by_agent([part.program.y.size for part in executor.parts])
        self.coupling_agent: BatchVerifier | None = None
        if len(instance.batches) > len(instance.players):
            self.coupling_agent = BatchVerifier(instance.batches[-1], instance.concept, tol, True)

    def place(self, hints: Sequence[Any]) -> None:
        """Give every variable a value, measure the violation, and linearize the costs."""
        instance, executor, rows_at = self.instance, self.executor, self.instance.aggregate_size
        summaries, coupling = self._summarize(hints), instance.coupling_matrix
        magnitudes = abs(coupling)
        sizes = self._by_group([each.sizes for each in summaries], np.concatenate)
        least = least_lengths(sizes, [batch.scale for batch in instance.players])
        least = [least[part.group] for part in executor.parts]
        given, inside, gross, reach = np.sum([each.sums[:4] for each in summaries], axis=0)
        reach = np.maximum(
            reach, sum(map(np.multiply, least, (each.sums[4] for each in summaries)))
        )
        self.s, self.externality = inside[:rows_at], None
        if instance.concept == "social":
            self.externality = np.sum(executor.call(BatchVerifier.externality, self.s), axis=0)
        shared = SharedValues(
            self.s, np.maximum(gross, IDLE * reach)[:rows_at], self.externality, coupling
        )

        self.slack = slack = instance.bound - coupling @ given
        unmet = slack.copy()
        slack[instance.model.coupling.first_copy_row :] = 0.0
        self.room = np.where(instance.is_equality, 0.0, np.nan_to_num(slack, posinf=np.inf).clip(0))
        self._size_rows(magnitudes @ gross, magnitudes @ reach)
        self.surroundings = around = self._surroundings(unmet)
        asked = list(map(self._asked, executor.parts, least))
        found = executor.each(BatchVerifier.examine, asked, shared, around, self._likely_duals())
        self.is_proved = np.concatenate([each.is_proved for each in found])
        self._size_rows(
            magnitudes @ gross, magnitudes @ np.sum([each.reach for each in found], axis=0)
        )
        self.weights = np.concatenate([each.weights for each in found])
        self.tolerable_gains = np.concatenate([each.tolerable_gains for each in found])
        self.cost_scale = sum(each.cost_scale for each in found) / self.count or 1.0
        if self.coupling_agent is not None:
            found.append(self._examine_coupling_agent(self.coupling_agent, shared))

        excess = np.where(instance.is_equality, np.abs(slack), -slack)
        of_rows = Violation.of(excess[None], self.row_sizes, self._row)
        self.violation = worst([*(each.violation for each in found), of_rows])
        pulls, spans = np.sum([each.toll_sums for each in found], axis=0)
        self._share_cost_scales(magnitudes @ pulls, magnitudes**2 @ spans)

    def admissible(self, duals: Array) -> Array:
        return self.instance.admissible(duals, has_room=~self.binding)

    def stationarity_of(self, duals: Array) -> Stationarity:
        return Stationarity.joined(self._all(BatchVerifier.stationarity_of, duals))

    def stationarity_within_room(self) -> Stationarity:
        """Each agent keeps the coupling by itself, so the coupling agent has nothing to meet."""
        room = self.left_to_each(np.where(self.binding, 0.0, self.room))
        found = self.executor.call(BatchVerifier.stationarity_within, room)
        content = [Stationarity(*np.zeros((4, 1)))] * (self.coupling_agent is not None)
        return Stationarity.joined(found + content)

    def left_to_each(self, room: Array) -> Room:
        return Room(room, self.instance.is_equality, self.coupling_piece())

    def pieces(self, agents: Array) -> list[LinearizedAgents]:
        """The problems of some players, and the coupling agent's."""
        found = self.executor.each(BatchVerifier.piece, self.split(agents))
        return [piece for piece in [*found, self.coupling_piece()] if piece is not None]

    def coupling_piece(self) -> LinearizedAgents | None:
        return None if self.coupling_agent is None else self.coupling_agent.piece(np.arange(1))

    def split(self, agents: Array) -> list[Array]:
        """Sorted players, as each batch numbers them."""
        parts = np.split(agents, np.searchsorted(agents, self.starts[1:-1]))
        return [part - start for part, start in zip(parts, self.starts, strict=False)]

    def values(self) -> list[Any]:
        """The modeler's variables of each group, as an array or as `SparseRows`."""
        found = self.executor.call(BatchVerifier.values)
        return self._by_group(found, lambda parts: stacked(parts, list(map(len, parts))))

    def label(self, agent: int) -> str:
        if agent == self.count:
            return "the nonlinear coupling"
        block = int(np.searchsorted(self.starts, agent, side="right")) - 1
        part = self.executor.parts[block]
        return part.program.agent(part.indices[agent - int(self.starts[block])])

    def _summarize(self, hints: Sequence[Any]) -> list[PointSummary]:
        """Variables that only dependent rows determine are found on those rows' tangents."""
        found = self._completed(hints)
        if not self.instance.model.is_generalized:
            return found
        is_open = any(each.is_open for each in found) and any(hint is None for hint in hints)
        for _ in range(_MOST_LINEARIZATIONS * is_open):
            moved = self.executor.call(BatchVerifier.linearize, self._aggregate(found), False)
            if max(moved) <= ROUNDING:
                break
            found = self._completed(hints)
        self.executor.call(BatchVerifier.linearize, self._aggregate(found), True)
        return found

    def _aggregate(self, summaries: Sequence[PointSummary], row: int = 1) -> Array:
        sums = [each.sums[row, : self.instance.aggregate_size] for each in summaries]
        return np.asarray(np.sum(sums, axis=0))

    def _completed(self, hints: Sequence[Any]) -> list[PointSummary]:
        point, executor = self.point, self.executor
        claims = [
            Claimed(part.rows_in(point.strategies), part.rows_in(hints), point.solution(part))
            for part in executor.parts
        ]
        found = executor.each(BatchVerifier.load_point, claims)
        self.has_open_variables = any(each.is_open for each in found)
        if not any(each.is_provisional for each in found):
            return found
        completed = executor.call(BatchVerifier.complete, self._aggregate(found, row=0))
        return [new or old for new, old in zip(completed, found, strict=True)]

    def _size_rows(self, terms: Array, reach: Array) -> None:
        self.row_reach, self.row_sizes = reach, self.instance.row_sizes(terms, reach, IDLE)
        self.binding = self.room <= self.tol * self.row_sizes

    def _likely_duals(self) -> Array | None:
        if not self.binding.any():
            return np.zeros(len(self.binding))
        return None if self.point.duals is None else self.admissible(self.point.duals)

    def _asked(self, part: BatchData, least: float) -> Asked:
        if not self._needs_proof[part.group]:
            return Asked(least)
        budget = _PROOF_BUDGET * part.variables / self.widths.sum()
        return Asked(least, self.conic.players[part.group].program, budget)

    @cached_property
    def _needs_proof(self) -> list[bool]:
        """Whether each group's cost needs a convexity proof. The total cost has its own."""
        concept = self.instance.concept
        return [
            not (concept == "social" or follows_dcp(g, concept)) for g in self.conic.model.groups
        ]

    def _surroundings(self, slack: Array) -> Surroundings:
        """The coupling agent's variables are copies of sums, each tied to its sum by one row."""
        affine = slice(self.instance.model.coupling.first_copy_row)
        found = Surroundings(self.s, self.room[affine], self.instance.is_equality[affine])
        if self.coupling_agent is None:
            return found
        batch = self.instance.batches[-1]
        sums = AgentBatch(batch).coupling_matrix.T.times(finite(slack)[None])
        copies = sums[:, : batch.program.own] / batch.shared["unit"] ** 2
        return replace(found, coupling_agent=batch, copies=copies)

    def _examine_coupling_agent(
        self, coupling_agent: BatchVerifier, shared: SharedValues
    ) -> Examined:
        batch, around = self.instance.batches[-1], self.surroundings
        assert around.copies is not None
        sums = around.copies * batch.shared["unit"]
        coupling_agent.load_point(Claimed(sums, None, self.point.solution(batch)))
        coupling_agent.complete(self.s)
        sizes = AgentBatch(batch).coupling_matrix.magnitudes.T.times(self.row_sizes[None])
        sizes = sizes[:, : batch.program.own] / batch.shared["unit"] ** 2
        return coupling_agent.examine(Asked(np.where(sizes > 0, sizes, 1.0)), shared, around, None)

    def _share_cost_scales(self, pulls: Array, spans: Array) -> None:
        # A row that only agents without a cost can move takes its unit from the others' costs.
        plain = self.cost_scale * self.count / np.where(self.row_reach > 0, self.row_reach, np.inf)
        units = np.where(spans > 0, pulls / np.where(spans > 0, spans, 1.0), plain)
        self._all(BatchVerifier.share_cost_scales, units * self.binding, self.cost_scale)

    def _all(
        self, method: Callable[Concatenate[BatchVerifier, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> list[R]:
        extra = (
            [] if self.coupling_agent is None else [method(self.coupling_agent, *args, **kwargs)]
        )
        return self.executor.call(method, *args, **kwargs) + extra

    def _row(self, _: int, row: int) -> str:
        return f"the coupling {self.instance.model.coupling.text_of(np.array([row]))}"

    def _by_agent(self, values: Sequence[int]) -> Array:
        return np.repeat(np.array(values, dtype=np.int32), np.diff(self.starts))

    def _by_group(self, answers: Sequence[Any], join: Callable[[list[Any]], Any]) -> list[Any]:
        groups: list[list[Any]] = [[] for _ in self.instance.players]
        for part, answer in zip(self.executor.parts, answers, strict=True):
            groups[part.group].append(answer)
        return list(map(join, groups))
