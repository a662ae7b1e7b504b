"""All agents of a game at one point, in batches, and the coupling between them."""

from collections.abc import Callable, Sequence
from typing import Concatenate

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._certify.batch import BatchVerifier, LinearizedAgents, Sums
from cvxgame._certify.sizes import IDLE, least_lengths
from cvxgame._certify.stationarity import Stationarity
from cvxgame._certify.violation import Violation, worst
from cvxgame._compile.model import Instance
from cvxgame._executors.base import Executor, P, R


class Verifier:
    """Agents are numbered through all groups. The coupling agent, if there is one, comes last."""

    def __init__(
        self,
        instance: Instance,
        executor: Executor[BatchVerifier],
        strategies: Sequence[Array],
        tol: float,
    ):
        self.instance, self.executor, self.tol = instance, executor, tol
        self.starts = np.cumsum([0, *map(len, executor.parts)])
        self.count = int(self.starts[-1])
        self.widths = self._by_agent([part.program.y.size for part in executor.parts])
        answers = executor.each(
            BatchVerifier.receive, [strategies[p.group][p.span] for p in executor.parts]
        )
        self.has_open_variables = any(answers)
        self.coupling_agent: BatchVerifier | None = None
        if len(instance.batches) > len(instance.players):
            self.coupling_agent = BatchVerifier(instance.batches[-1], instance.concept, tol)

    def place(self, hints: Sequence[Array | None]) -> None:
        """Settle every variable, measure the violation, and linearize the costs."""
        instance, executor, rows_at = self.instance, self.executor, self.instance.aggregate_size
        own = [part.rows_in(hints) for part in executor.parts]
        self.s = np.sum(executor.each(BatchVerifier.propose, own), axis=0)
        sizes = self._by_group(executor.call(BatchVerifier.place, self.s))
        least = least_lengths(sizes, [batch.scale for batch in instance.players])
        answers = executor.each(
            BatchVerifier.set_lengths, [least[part.group] for part in executor.parts]
        )
        sums = Sums(*np.sum([list(vars(sums).values()) for _, sums in answers], axis=0))
        self.s = sums.inside[:rows_at]
        self.row_sizes = instance.row_sizes(sums.gross[rows_at:], sums.reach[rows_at:], IDLE)
        self.row_reach = sums.reach[rows_at:]
        slack = instance.bound - sums.given[rows_at:]
        violations = [violation for violation, _ in answers]
        if self.coupling_agent is not None:
            violations.append(self._place_coupling_agent(self.coupling_agent, slack))
            slack[instance.model.coupling.first_copy_row :] = 0.0
        excess = np.where(instance.is_equality, np.abs(slack), -slack)
        self.violation = worst([*violations, Violation.of(excess[None], self.row_sizes, self._row)])
        self.slack = slack
        self.room = np.where(instance.is_equality, 0.0, np.nan_to_num(slack, posinf=np.inf).clip(0))
        self.binding = self.room <= self.tol * self.row_sizes
        self._weigh(np.maximum(sums.gross[:rows_at], IDLE * sums.reach[:rows_at]))

    def stationarity_of(self, duals: Array) -> Stationarity:
        found = [
            vars(stationarity) for stationarity in self._all(BatchVerifier.stationarity_of, duals)
        ]
        return Stationarity(**{name: np.concatenate([f[name] for f in found]) for name in found[0]})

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

    def values(self) -> list[Array]:
        return self._by_group(self.executor.call(BatchVerifier.values))

    def label(self, agent: int) -> str:
        if agent == self.count:
            return "the nonlinear coupling"
        block = int(np.searchsorted(self.starts, agent, side="right")) - 1
        part = self.executor.parts[block]
        return part.program.agent(part.indices[agent - int(self.starts[block])])

    def _place_coupling_agent(self, coupling_agent: BatchVerifier, slack: Array) -> Violation:
        """Its variables are copies of sums, each of which one row ties to the true sum."""
        rows = coupling_agent.agents.coupling_matrix
        own = coupling_agent.agents.program.own
        units = coupling_agent.agents.batch.shared["unit"]
        sums = rows.T.times(np.where(np.isfinite(slack), slack, 0.0)[None])[:, :own] / units
        coupling_agent.receive(sums)
        coupling_agent.propose(None)
        coupling_agent.place(self.s)
        sizes = rows.magnitudes.T.times(self.row_sizes[None])[:, :own] / units**2
        return coupling_agent.set_lengths(np.where(sizes > 0, sizes, 1.0))[0]

    def _weigh(self, s_size: Array) -> None:
        self.externality = None
        if self.instance.concept == "social":
            self.externality = np.sum(self.executor.call(BatchVerifier.externality, self.s), axis=0)
        pulls, spans = np.sum(
            self._all(BatchVerifier.weigh, self.s, s_size, self.externality), axis=0
        )
        self.stake = self.executor.total(BatchVerifier.typical_stake) / self.count or 1.0
        # A row that only agents without a cost can move takes its unit from the others' costs.
        plain = self.stake * self.count / np.where(self.row_reach > 0, self.row_reach, np.inf)
        self.dual_units = np.where(spans > 0, pulls / np.where(spans > 0, spans, 1.0), plain)
        self._all(BatchVerifier.share_stakes, self.dual_units * self.binding, self.stake)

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

    def _by_group(self, answers: Sequence[Array]) -> list[Array]:
        groups: list[list[Array]] = [[] for _ in self.instance.players]
        for part, answer in zip(self.executor.parts, answers, strict=True):
            groups[part.group].append(answer)
        return [np.concatenate(parts) for parts in groups]
