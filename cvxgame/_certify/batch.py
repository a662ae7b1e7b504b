"""Some agents of one group under examination. The calls come in the order of the methods."""

from dataclasses import dataclass, replace

import numpy as np

from cvxgame._base.arrays import Array, Matrices, finite, join, row_largest, rows_of, spread
from cvxgame._base.places import Places
from cvxgame._base.sets import Sets
from cvxgame._certify import completion, sizes
from cvxgame._certify.moves import MoveCost, best_moves, least_moves
from cvxgame._certify.scaling import Scaling, admitting_zero, beside
from cvxgame._certify.stationarity import (
    REACH,
    Stationarity,
    stationarity_of,
    without_infinite_slopes,
)
from cvxgame._certify.violation import Violation, own_violation, worst
from cvxgame._compile.batch import OF_STOCK, AgentBatch, BatchData
from cvxgame._solvers.problems import Status
from cvxgame._solvers.states import with_states

_STRICT = 0.1  # of the strategy's length: the least by which a private variable's limit is judged
_GAIN_ACCURACY = 1e-10  # of the cost's size: about what a conic solver resolves
_SECOND_ORDER = 10.0  # times the square of an error, as several entries may have one each


@dataclass(frozen=True, eq=False)
class LinearizedAgents:
    """Some agents' linearized problems, in moves of one length."""

    sets: Sets
    slopes: Array
    stakes: Array
    coupling: Matrices
    places: Places  # of its rows
    own: int


@dataclass(frozen=True, eq=False)
class Sums:
    """Of the aggregate's entries, then of the coupling rows."""

    given: Array
    inside: Array  # with every variable within its bounds
    gross: Array  # of magnitudes
    reach: Array  # of moves by one length


class BatchVerifier:
    def __init__(self, batch: BatchData, concept: str, tol: float) -> None:
        self.agents, self._concept, self._tol = AgentBatch(batch), concept, tol
        self._program, self._count = batch.program, len(batch)
        self._relative_scales = self.agents.scales / batch.scale

    def receive(self, strategies: Array) -> bool:
        """Whether the strategies leave variables open."""
        self._strategies = strategies
        self._cols, self._read = completion.read_off(self.agents, strategies)
        return len(self._cols) < self._program.own

    def propose(self, hint: Array | None) -> Array:
        """Take some variables that make the strategies. Returns their part of the aggregate."""
        agents, self._values, self._is_open = self.agents, self._read, False
        if len(self._cols) < (own := self._program.own):
            if hint is not None and completion.matches(agents, hint, self._strategies):
                self._values = hint.copy()
            elif (found := with_states(agents.sets, self._cols, self._read, own)) is not None:
                self._values = found
            else:
                self._values, self._is_open = completion.nearest(agents, self._strategies), True
        return agents.total_effect(agents.padded(self._values))

    def place(self, s: Array) -> Array:
        """Settle all variables. Returns each agent's size, as if all had the group's scale."""
        agents, values = self.agents, self._values
        if self._is_open:
            values = completion.cheapest(agents, values, s)
        if values is not self._read:
            values[:, self._cols] = self._read
        self._given = self.y = agents.lifted(values)
        lower, upper = (b[:, : self._program.own] for b in (agents.sets.lower, agents.sets.upper))
        if (values < lower).any() or (values > upper).any():  # a price may be undefined there
            inside = np.clip(values, lower, upper)
            self.y = agents.lifted(np.where(np.isfinite(inside), inside, values))
        return (agents.sizes(self.y) / self._relative_scales)[:, 0]

    def set_lengths(self, least: float | Array) -> tuple[Violation, Sums]:
        """`least` is the smallest length of any agent, or the coupling agent's for each sum."""
        agents, y = self.agents, self.y
        if isinstance(least, float):
            length = np.maximum(agents.sizes(y), least * self._relative_scales)
            lengths = sizes.variable_lengths(agents, y, length)
            strict = sizes.variable_lengths(agents, y, length, private=_STRICT)
        else:
            lengths = strict = sizes.variable_lengths(agents, y, np.ones((1, 1))) * np.ones(y.shape)
            lengths[:, : self._program.own] = least
        self.scaling = Scaling(y, lengths)
        violation = own_violation(agents, self._given, y, strict)
        if self._read is not self._strategies:
            violation = worst([violation, self._mismatch(strict)])
        (matrix, offset), places = agents.contribution, agents.in_sums
        given = inside = places.total_times(matrix, y) + places.total(offset)
        if self._given is not y:
            finite = np.where(np.isfinite(self._given), self._given, y)
            given = places.total_times(matrix, finite) + places.total(offset)
        constant = places.total(np.abs(offset)) * (OF_STOCK if agents.batch.has_origins else 1.0)
        gross = places.total_times(matrix.magnitudes, np.abs(y)) + constant
        reach = places.total_times(matrix.magnitudes, np.broadcast_to(strict, y.shape))
        return violation, Sums(given, inside, gross, reach)

    def externality(self, s: Array) -> Array:
        """How the batch's total cost changes with the aggregate."""
        return self.agents.in_aggregate.total(
            self.agents.at(self.y, s)(self._program.externality[0])
        )

    def weigh(self, s: Array, s_size: Array, externality: Array | None) -> tuple[Array, Array]:
        """Linearize. Returns two sums, whose ratio is a typical multiplier for each row."""
        agents, program, y, lengths = self.agents, self._program, self.y, self.scaling.lengths
        self._s_size = s_size
        self._s, scope = s, agents.at(y, s)
        marginal = agents.slopes(program.marginal(self._concept == "nash").value, scope)
        stakes, forces = sizes.stakes(agents, y, lengths, s, s_size, self._concept != "wardrop")
        self._imposed = np.zeros((1, 1))
        if externality is not None and program.adds:
            self._imposed = imposed = agents.effect_matrix.T.times(
                agents.in_aggregate.pick(externality)
            )
            marginal = marginal + imposed
            borne = np.nan_to_num(np.abs(imposed * lengths), posinf=0.0)[:, : program.own]
            stakes, forces = stakes + borne, forces + borne
        self._slopes = spread(marginal * lengths, self._count)
        self._undefined = spread(~np.isfinite(scope(program.cost)), self._count)[:, 0]
        self._undefined = self._undefined | ~np.isfinite(y).all(axis=1)
        if program.y.size > program.own:
            self._kept = spread(sizes.kept_curvature(program, scope, lengths), self._count)
        self._typical, self._stakes = sizes.judged_stakes(stakes, forces, y, lengths)
        rows, used = agents.coupling_matrix.magnitudes, self._typical > 0
        spans = np.broadcast_to(lengths * used, y.shape)
        squares = Matrices(rows.pattern, rows.values**2)
        summed = agents.in_coupling.total_times
        return summed(rows, spans * self._typical), summed(squares, spans**2)

    def share_stakes(self, units: Array, fallback: float) -> None:
        """Tolls weigh on an agent too, which may have no cost of its own."""
        rows, own = self.agents.coupling_matrix.magnitudes.T, self._program.own
        self._tolled: Array | float = 0.0
        if units.any():
            units = self.agents.in_coupling.pick(units)
            touching = Matrices(rows.pattern, np.sign(rows.values)).times((units > 0) * 1.0)
            tolls = rows.times(units) / np.maximum(touching, 1.0) * self.scaling.lengths
            self._tolled = tolls[:, :own]
            self._stakes = np.maximum(self._stakes, self._tolled)
        if not self._stakes.all():
            most = row_largest(self._stakes)
            self._stakes = np.where(self._stakes > 0, self._stakes, np.where(most, most, fallback))

    def typical_stake(self) -> float:
        return float(self._typical.sum())

    def stationarity_of(self, duals: Array) -> Stationarity:
        """Every agent's stationarity under the tolls of these multipliers."""
        piece, loosened, undefined = self._piece(slice(None))
        slopes = piece.slopes
        if duals.any():
            slopes = slopes + self.agents.tolls(duals) * self.scaling.lengths
        found = stationarity_of(piece.sets, slopes, piece.stakes, piece.own, self._tol)
        if self._given is not self.y:
            clipped = np.abs(self._given - self.y) / self.scaling.lengths
            loosened = np.maximum(loosened, clipped[:, : piece.own].max(axis=1))
        found.residual = np.maximum(found.residual, loosened)
        for values in vars(found).values():
            values[undefined] = np.inf
        return found

    def piece(self, who: Array) -> LinearizedAgents | None:
        if not who.size:
            return None
        coupling = self.scaling.of_agents(who).matrix(self.agents.coupling_matrix.of_agents(who))
        return replace(
            self._piece(who)[0], coupling=coupling, places=self.agents.in_coupling.of_agents(who)
        )

    def deviate(
        self,
        chosen: tuple[Array, Array],
        room: Array,
        equal: Array,
        coupling_agent: LinearizedAgents | None,
    ) -> Array:
        """What each of these agents gains by its best move within the coupling's `room`, or NaN.

        `chosen` has the agents, and how many lengths each may go. A second column has the part of
        the gain that errors of the size `tol` do not explain, and a third what the solve may miss.
        """
        who, reach = chosen
        piece = self.piece(who)
        if piece is None:
            return np.zeros((0, 3))
        limit = np.where(np.arange(self.y.shape[1]) < piece.own, reach[:, None], np.inf)
        sets, rows = piece.sets.within(-limit, limit), piece.coupling
        if coupling_agent is not None:
            sets = beside(sets, coupling_agent.sets)
            parts = [(rows, 0, 0), (coupling_agent.coupling, 0, rows.shape[1])]
            rows = Matrices.assemble(parts, (len(room), sets.matrix.shape[1]))
        room, equal = piece.places.pick(room), piece.places.pick(equal)[0]
        kept = np.flatnonzero(np.isfinite(room).any(axis=0) & rows.row_norms().any(axis=0))
        sets = sets.with_rows(rows.of_rows(kept), room[:, kept], equal[kept])
        scaling = self.scaling.of_agents(who)
        cost = MoveCost(
            self.agents, who, scaling, self._s, self._concept == "nash", rows_of(self._imposed, who)
        )
        moves, status = best_moves(cost, sets, len(who), least_moves, _GAIN_ACCURACY)
        gains = (cost.value(0 * moves) - cost.value(moves)).clip(0.0)
        is_endless = (status == Status.UNBOUNDED) & cost.is_quadratic  # else only its model is
        gains = np.select([status == Status.SOLVED, is_endless], [gains, np.inf], np.nan)
        # A stiff penalty at one end must not excuse a gain, nor the solver's error pass for one.
        ends = self.y.copy()
        ends[who] = cost.point(moves)
        ends = self.agents.tightened(np.clip(ends, self.agents.sets.lower, self.agents.sets.upper))
        allowed = np.fmin(self.tolerable_gains(), self.tolerable_gains(ends))[who]
        true = cost.value(0 * moves) - cost.value((ends[who] - scaling.center) / scaling.lengths)
        unexplained = np.where(gains == np.inf, gains, np.fmin(gains, true)) - allowed
        noise = _GAIN_ACCURACY * np.abs(piece.slopes).sum(axis=1)
        found = np.c_[gains, unexplained, noise * (noise > allowed)]
        return np.asarray(found / self.weights()[who, None])

    def tolerable_gains(self, y: Array | None = None) -> Array:
        """What errors of the size `tol` can be worth to each agent, by the cost as written at y."""
        agents, tol, lengths = self.agents, self._tol, self.scaling.lengths
        y, strategic = self.y if y is None else y, self._concept != "wardrop"
        given = (agents, y, lengths, self._s, self._s_size, strategic)
        slopes = agents.at(y, self._s)(self._program.marginal(strategic, as_written=True).value)
        stakes, forces = sizes.stakes(*given)
        first_order = forces + finite(np.abs(slopes * lengths))[:, : self._program.own]
        stakes = self._stakes if y is self.y else np.maximum(stakes, self._tolled)
        return np.asarray((REACH * tol * first_order + _SECOND_ORDER * tol**2 * stakes).sum(axis=1))

    def weights(self) -> Array:
        return spread(self.agents.scope.leaves["weight"], self._count)[:, 0]

    def values(self) -> Array:
        return self.y[:, : self._program.own]

    def claims(self, who: Array) -> list[tuple[int, Array, float]]:
        """Of these agents: the place in their group, the variables' lengths and the cost."""
        if not who.size:
            return []
        lengths = np.broadcast_to(self.scaling.lengths, self.y.shape)[who, : self._program.own]
        lengths = lengths * self.agents.batch.shared["unit"]
        heard = self.agents.in_aggregate.pick(self._s, who)
        costs = self.agents.scope_of(who).at(y=self.y[who], s=heard)(self._program.cost)
        indices = [self.agents.batch.indices[agent] for agent in who]
        return list(zip(indices, lengths, spread(costs, len(who))[:, 0], strict=True))

    def _piece(self, who: Array | slice) -> tuple[LinearizedAgents, Array, Array]:
        """Also by how much each set was loosened to hold the point, and who has no slopes."""
        scaling = Scaling(self.y[who], spread(self.scaling.lengths, self._count)[who])
        if self._undefined.any():
            scaling = Scaling(
                *(np.nan_to_num(a, nan=1, posinf=1, neginf=1) for a in vars(scaling).values())
            )
        sets = scaling.sets(self.agents.sets.of_agents(who))
        sets, loosened = admitting_zero(sets, self._program.known)
        sets, slopes, steep = without_infinite_slopes(sets, self._slopes[who], self._tol)
        stakes, own = self._stakes[who], self._program.own
        if own < slopes.shape[1]:
            stakes = join([stakes, self._kept[who]])
        piece = LinearizedAgents(
            sets, slopes, stakes, self.agents.coupling_matrix, self.agents.in_coupling, own
        )
        return piece, loosened, steep | self._undefined[who]

    def _mismatch(self, lengths: Array) -> Violation:
        """By how much the strategies differ from any that the variables can make."""
        agents, y = self.agents, self._given
        size = agents.strategy_matrix.magnitudes.times(np.broadcast_to(lengths, y.shape))
        size = np.where(size > 0, size, row_largest(size))
        missed = np.abs(agents.strategies(y) - self._strategies)
        return Violation.of(missed, size, lambda row, _: f"the constraints of {agents.label(row)}")
