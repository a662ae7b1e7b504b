"""All agents of a game at one point, in blocks, and the coupling between them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxgame._arrays import Array
from cvxgame._certify.block import Block, Piece, Sums
from cvxgame._certify.sizes import least_lengths
from cvxgame._certify.stationarity import Standing
from cvxgame._certify.violation import Violation, worst
from cvxgame._compile.model import Instance
from cvxgame._responses.fleet import Fleet

_IDLE = 1e-2  # a row that no agent uses has this share of the size that their lengths give it


class Panel:
    """Agents are numbered through all groups. The operator, if there is one, comes last."""

    def __init__(self, instance: Instance, fleet: Fleet, strategies: Sequence[Array], tol: float):
        self.instance, self.fleet, self.tol = instance, fleet, tol
        self.starts = np.cumsum([0, *map(len, fleet.parts)])
        self.count = int(self.starts[-1])
        self.widths = self._by_agent([part.program.y.size for part in fleet.parts])
        answers = fleet.each("receive", [(rows,) for rows in self._by_part(strategies)])
        self._s = np.sum([part for part, _ in answers], axis=0)
        self.has_open_variables = any(is_open for _, is_open in answers)
        self.operator: Block | None = None
        if len(instance.rosters) > len(instance.players):
            self.operator = Block(instance.rosters[-1], instance.concept, tol)

    def place(self, hints: Sequence[Array | None]) -> None:
        """Settle every variable, measure the violation, and linearize the costs."""
        instance, fleet, width = self.instance, self.fleet, self.instance.width
        sizes = self._by_group(fleet.each("place", [(h, self._s) for h in self._by_part(hints)]))
        least = least_lengths(sizes, [roster.scale for roster in instance.players])
        answers = fleet.each("measure", [(least[part.group],) for part in fleet.parts])
        sums = Sums(*np.sum([list(vars(sums).values()) for _, sums in answers], axis=0))
        self.s = sums.inside[:width]
        limit = np.where(np.isfinite(instance.bound), np.abs(instance.bound), 0.0)
        # Only a limit of zero needs a floor, which would hide a row in much smaller units.
        floor = np.where(limit > 1e-12 * sums.reach[width:], 1e-9, _IDLE) * sums.reach[width:]
        self.row_sizes = np.maximum(sums.gross[width:], np.maximum(limit, floor))
        self.row_reach = sums.reach[width:]
        slack = instance.bound - sums.given[width:]
        violations = [violation for violation, _ in answers]
        if self.operator is not None:
            violations.append(self._place_operator(self.operator, slack))
            slack[instance.model.coupling.first_copy_row :] = 0.0
        excess = np.where(instance.is_equality, np.abs(slack), -slack)
        self.violation = worst([*violations, Violation.of(excess[None], self.row_sizes, self._row)])
        self.slack = slack
        self.room = np.where(instance.is_equality, 0.0, np.nan_to_num(slack, posinf=np.inf).clip(0))
        self.binding = self.room <= self.tol * self.row_sizes
        self._weigh(np.maximum(sums.gross[:width], _IDLE * sums.reach[:width]))

    def admissible(self, duals: Array) -> Array:
        """Multipliers are zero on rows that do not bind, and not negative on inequalities."""
        return np.asarray(
            np.where(self.instance.is_equality, duals, duals.clip(0.0)) * self.binding
        )

    def stand(self, duals: Array) -> Standing:
        found = [vars(standing) for standing in self._all("stand", duals)]
        return Standing(**{name: np.concatenate([f[name] for f in found]) for name in found[0]})

    def pieces(self, agents: Array) -> list[Piece]:
        """The problems of some players, and the operator's."""
        found = self.fleet.each("piece", [(who,) for who in self.split(agents)])
        return [piece for piece in [*found, self.operator_piece()] if piece is not None]

    def operator_piece(self) -> Piece | None:
        return None if self.operator is None else self.operator.piece(np.arange(1))

    def split(self, agents: Array) -> list[Array]:
        """Sorted players, as each block numbers them."""
        parts = np.split(agents, np.searchsorted(agents, self.starts[1:-1]))
        return [part - start for part, start in zip(parts, self.starts, strict=False)]

    def values(self) -> list[Array]:
        return self._by_group(self.fleet.call("values"))

    def label(self, agent: int) -> str:
        if agent == self.count:
            return "the nonlinear coupling"
        block = int(np.searchsorted(self.starts, agent, side="right")) - 1
        part = self.fleet.parts[block]
        return part.program.agent(part.indices[agent - int(self.starts[block])])

    def _place_operator(self, operator: Block, slack: Array) -> Violation:
        """Its variables are copies of sums, each of which one row ties to the true sum."""
        rows = operator.agents.coupling_matrix
        own = operator.agents.program.own
        copies = rows.T.times(np.where(np.isfinite(slack), slack, 0.0)[None])[:, :own]
        operator.receive(copies)
        operator.place(None, self._s)
        sizes = rows.magnitudes.T.times(self.row_sizes[None])[:, :own]
        return operator.measure(np.where(sizes > 0, sizes, 1.0))[0]

    def _weigh(self, s_size: Array) -> None:
        self.externality = None
        if self.instance.concept == "social":
            self.externality = np.sum(self.fleet.call("externality", self.s), axis=0)
        pulls, spans = np.sum(self._all("weigh", self.s, s_size, self.externality), axis=0)
        self.stake = sum(self.fleet.call("typical_stake")) / self.count or 1.0
        # A row that only agents without a cost can move takes its unit from the others' costs.
        plain = self.stake * self.count / np.where(self.row_reach > 0, self.row_reach, np.inf)
        self.dual_units = np.where(spans > 0, pulls / np.where(spans > 0, spans, 1.0), plain)
        self._all("share_stakes", self.dual_units * self.binding, self.stake)

    def _all(self, method: str, *args: Any) -> list[Any]:
        extra = [] if self.operator is None else [getattr(self.operator, method)(*args)]
        return self.fleet.call(method, *args) + extra

    def _row(self, _: int, row: int) -> str:
        return f"the coupling {self.instance.model.coupling.text_of(np.array([row]))}"

    def _by_agent(self, values: Sequence[int]) -> Array:
        return np.repeat(np.array(values, dtype=np.int32), np.diff(self.starts))

    def _by_part(self, groups: Sequence[Array | None]) -> list[Array | None]:
        parts = [(groups[part.group], part.indices) for part in self.fleet.parts]
        return [None if rows is None else rows[span.start : span.stop] for rows, span in parts]

    def _by_group(self, answers: Sequence[Array]) -> list[Array]:
        groups: list[list[Array]] = [[] for _ in self.instance.players]
        for part, answer in zip(self.fleet.parts, answers, strict=True):
            groups[part.group].append(answer)
        return [np.concatenate(parts) for parts in groups]
