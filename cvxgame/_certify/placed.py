"""A batch of agents at the point being checked, with the scales for their errors.

A variable's *length* is the size against which its errors are judged. Its *cost scale* is the
change in cost that a move of one length makes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Sparse, finite, join, row_largest, rows_of, spread
from cvxgame._base.caching import cached_property
from cvxgame._base.places import Places
from cvxgame._base.sets import Sets
from cvxgame._base.sparse_rows import dense_rows
from cvxgame._certify import sizes
from cvxgame._certify.columns import Columns
from cvxgame._certify.conditions import REACH, Stationarity, conditions
from cvxgame._certify.dependent import complementarity
from cvxgame._certify.guesses import potentials
from cvxgame._certify.scaling import Scaling, admitting_zero, beside
from cvxgame._certify.stationarity import (
    CLEARED,
    by_guess,
    by_solver,
    is_guess_exact,
    without_infinite_gradients,
)
from cvxgame._certify.violation import Violation, own_violation, worst
from cvxgame._compile.batch import AgentBatch
from cvxgame._reduce.reduced import Solution, presolve

_STRICT = 0.1  # of the strategy's length: the least by which a private variable's limit is judged
_AT_BOUND = 1e-3  # of `tol`: a flow that is so near a bound fixes no potential
_SECOND_ORDER = 10.0  # times the square of an error, as several entries may have one each


@dataclass(frozen=True, eq=False)
class LinearizedAgents:
    """Some agents' linearized problems, in moves of one length."""

    sets: Sets
    gradients: Array
    cost_scales: Array
    coupling: Matrices
    places: Places  # of its rows
    own: int


class Room(NamedTuple):
    """The slack of the coupling constraints, within which one agent may deviate."""

    rows: Array
    is_equality: Array
    coupling_agent: LinearizedAgents | None  # whose variables follow the agent's move

    def cut(self, sets: Sets, rows: Matrices) -> Sets:
        """The moves in the sets that keep the coupling, to whose rows they add as `rows` says."""
        if self.coupling_agent is not None:
            sets = beside(sets, self.coupling_agent.sets)
            parts = [(rows, 0, 0), (self.coupling_agent.coupling, 0, rows.shape[1])]
            rows = Matrices.assemble(parts, (len(self.rows), sets.matrix.shape[1]))
        kept = np.flatnonzero(np.isfinite(self.rows) & rows.row_norms().any(axis=0))
        return sets.with_rows(rows.of_rows(kept), self.rows[None, kept], self.is_equality[kept])


class SharedValues(NamedTuple):
    """The shared variables at the point, which are the same for all batches."""

    s: Array
    s_size: Array
    externality: Array | None  # for the social optimum, the total cost's gradient in s
    coupling: Sparse  # C: the coupling rows' coefficients on the shared variables


class Placed:
    """A batch of agents with values for all their variables.

    `given` has the variables as claimed, and `y` has them clipped to their bounds. The agents'
    `sizes` are computed unless they are passed. With `is_inside`, the clipping is skipped.
    """

    def __init__(
        self, agents: AgentBatch, values: Any, sizes: Array | None = None, is_inside: bool = False
    ) -> None:
        own = agents.program.own
        values = dense_rows(values)
        self.agents, self.given = agents, agents.lifted(values)
        self.y = self.given
        lower, upper = agents.sets.lower[:, :own], agents.sets.upper[:, :own]
        # A price may be undefined outside.
        if not is_inside and ((values < lower).any() or (values > upper).any()):
            inside = np.clip(values, lower, upper)
            self.y = agents.lifted(np.where(np.isfinite(inside), inside, values))
        self.sizes = agents.sizes(self.y) if sizes is None else sizes


class Judged:
    """Agents at the point, with their lengths, their cost scales and their linearized costs.

    `least` is the smallest length of any agent, or the coupling agent's for each of its sums.
    """

    def __init__(
        self, placed: Placed, least: float | Array, shared: SharedValues, concept: str, tol: float
    ) -> None:
        agents, y, program = placed.agents, placed.y, placed.agents.program
        self.agents, self.y, self._given = agents, y, placed.given
        self.shared, self.concept, self._tol = shared, concept, tol
        if isinstance(least, float):
            length = np.maximum(placed.sizes, least * agents.scales / agents.batch.scale)
            coarse = strict = length
            if agents.may_cancel or not (program.is_its_strategy and program.is_in_strategy.all()):
                coarse = sizes.agent_lengths(agents, y, length)
                strict = sizes.agent_lengths(agents, y, length, private=_STRICT)
        else:
            coarse = strict = sizes.agent_lengths(agents, y, np.ones((1, 1))) * np.ones(y.shape)
            coarse[:, : program.own] = least
        marginal = sizes.MarginalCost(agents, y, shared.s, shared.s_size, concept != "wardrop")
        lengths = marginal.own_lengths(coarse) if isinstance(least, float) else coarse
        self.scaling, self.strict = Scaling(y, lengths), np.minimum(strict, lengths)

        # The cost scales, and all that follows from them, are of these columns.
        self._columns = columns = Columns.of(agents.sets, agents.count, program.own)
        cost_scales, self._gradient_scales = marginal.cost_scales(lengths, columns)
        self._as_written, self.imposed = marginal.here, np.zeros((1, 1))
        gradient_scales = self._gradient_scales
        if shared.externality is not None and program.adds:
            self.imposed = agents.effect_matrix.T.times(
                agents.in_aggregate.pick(shared.externality)
            )
            borne = np.nan_to_num(np.abs(columns.pick(self.imposed * lengths)), posinf=0.0)[
                :, : program.own
            ]
            cost_scales, gradient_scales = cost_scales + borne, gradient_scales + borne
        self._scope, self._gradient = marginal.scope, self._gradient_at(marginal.scope)
        y, lengths, coarse = map(columns.pick, (y, lengths, coarse))
        shares = ((lengths / coarse) ** 2)[:, : program.own]
        shares = shares / row_largest(shares)
        self.typical, self._cost_scales = sizes.judged_cost_scales(
            cost_scales, gradient_scales, y, lengths, shares
        )
        self._tolled: Array | float = 0.0

    def violation(self, strategies: Any | None) -> Violation:
        """The violation of the agents' own constraints, and any mismatch with `strategies`."""
        agents, y = self.agents, self._given
        found = own_violation(agents, y, self.y, self.strict, self.shared.s_size)
        if strategies is None:
            return found
        size = sizes.reach_of(agents.strategy_matrix, self.strict)
        size = np.where(size > 0, size, row_largest(size))
        missed = np.abs(agents.strategies(y) - dense_rows(strategies))
        unmade = Violation.of(
            missed, size, lambda row, _: f"the constraints of {agents.label(row)}"
        )
        return worst([found, unmade])

    def tolls(self, duals: Array) -> Array:
        """What these multipliers of the coupling add to the marginal cost of each entry of y."""
        return self.agents.terms.charged(self.shared.coupling.T @ duals)

    def toll_sums(self) -> Array:
        """Two sums, whose ratio is a typical price for each shared variable."""
        terms, spans = self.agents.terms, self.scaling.lengths * (self.typical > 0)
        pulls = terms.mapped(np.abs).total(spans * self.typical)
        return np.array([pulls, terms.mapped(np.square).total(spans**2)])

    def share_cost_scales(self, units: Array, fallback: float) -> None:
        """Tolls weigh on an agent too, which may have no cost of its own.

        A variable's toll is the mean of those that the `units` of the rows' multipliers put on it.
        """
        if units.any():
            rows, terms = abs(self.shared.coupling).T, self.agents.terms.mapped(np.abs)
            touching = terms.mapped(np.sign).charged(rows.sign() @ (units > 0))
            tolls = terms.charged(rows @ units) / np.maximum(touching, 1.0)
            self._tolled = (self._columns.pick(tolls) * self._columns.pick(self.scaling.lengths))[
                :, : self.agents.program.own
            ]
            self._cost_scales = np.maximum(self._cost_scales, self._tolled)
        if not self._cost_scales.all():
            most = row_largest(self._cost_scales)
            self._cost_scales = np.where(
                self._cost_scales > 0, self._cost_scales, np.where(most, most, fallback)
            )

    def stationarity(
        self, duals: Array, solution: Solution | None, uses_solver: bool, room: Room | None = None
    ) -> Stationarity:
        """Each agent's stationarity under `duals`. Cheap guesses at own multipliers come first.

        If a `room` is given, an agent may have multipliers of its own on the coupling too.
        """
        agents, own, tol = self.agents, self.agents.program.own, self._tol
        tolls = self.tolls(duals) if duals.any() else np.zeros((1, 1))
        is_plain = room is None and is_guess_exact(agents.sets, own)
        found = Stationarity.unknown(agents.count)
        if solution is not None and not is_plain:
            found = self._by_solution(solution, tolls)
        elif not is_plain:
            found = self._by_potentials(tolls)
        for source in [by_guess, by_solver] if uses_solver and not is_plain else [by_guess]:
            if not (rest := np.flatnonzero(~(found.residual <= CLEARED * tol))).size:
                break
            who = slice(None) if len(rest) == agents.count else rest
            is_cut = room is not None and source is by_solver
            columns = Columns() if is_cut else self._columns
            sets, gradients, cost_scales, loosened = self._in_moves(who, tolls, columns)
            judged = min(self._width, gradients.shape[1])
            if room is not None and is_cut:
                sets = room.cut(sets, self._coupling_in_moves(rest))
                more = [(0, 0), (0, sets.matrix.shape[1] - gradients.shape[1])]
                gradients, cost_scales = np.pad(gradients, more), np.pad(cost_scales, more)
            better = source(sets, gradients, cost_scales, judged, tol)
            better.residual = np.maximum(better.residual, loosened)
            found.put(rest, better)
        if self._is_lagrangian:
            least = self._cost_scales.min(axis=1, keepdims=True)
            given = (self.y, self.scaling.lengths, self.shared.s_size, least)
            errors, paid = complementarity(agents, *given)
            found.residual = np.maximum(found.residual, errors)
            found.gap, found.gain = found.gap + paid, found.gain + paid
        if self._given is not self.y:
            clipped = np.abs(self._given - self.y) / self.scaling.lengths
            found.residual = np.maximum(found.residual, clipped[:, :own].max(axis=1))
        undefined = np.flatnonzero(self._is_undefined | np.isinf(found.residual))
        found.put(undefined, Stationarity.unknown(len(undefined)))
        return found

    def piece(self, who: Array) -> LinearizedAgents:
        agents, coupling = self.agents, self._coupling_in_moves(who)
        sets, gradients, cost_scales, _ = self._in_moves(who, np.zeros((1, 1)), Columns())
        places = agents.in_coupling.of_agents(who)
        return LinearizedAgents(sets, gradients, cost_scales, coupling, places, agents.program.own)

    def tolerable_gains(self, y: Array | None = None) -> Array:
        """What errors of the size `tol` can be worth to each agent, by the cost as written at y."""
        agents, tol, lengths, columns = self.agents, self._tol, self.scaling.lengths, self._columns
        cost_scales, gradient_scales, gradients = (
            self._cost_scales,
            self._gradient_scales,
            self._as_written,
        )
        if y is not None:
            there = sizes.MarginalCost(agents, y, *self.shared[:2], self.concept != "wardrop")
            (cost_scales, gradient_scales), gradients = (
                there.cost_scales(lengths, columns),
                there.here,
            )
            cost_scales = np.maximum(cost_scales, self._tolled)
        gradients = finite(np.abs(columns.pick(gradients) * columns.pick(lengths)))[
            :, : agents.program.own
        ]
        first_order = gradient_scales.sum(axis=1) + gradients.sum(axis=1)
        return np.asarray(
            REACH * tol * first_order + _SECOND_ORDER * tol**2 * cost_scales.sum(axis=1)
        )

    @cached_property
    def costs(self) -> Array:
        return spread(self._scope(self.agents.program.cost), self.agents.count)[:, 0]

    @cached_property
    def weights(self) -> Array:
        return spread(self.agents.scope.leaves["weight"], self.agents.count)[:, 0]

    @cached_property
    def _is_undefined(self) -> Array:
        return np.asarray(~np.isfinite(self.costs + self.y.sum(axis=1)))

    @property
    def _all_cost_scales(self) -> Array:
        return self._columns.widened(self._cost_scales, self.agents.program.own)

    @property
    def _is_lagrangian(self) -> bool:
        return self.concept == "social" and bool(self.agents.program.dependent.size)

    @property
    def _width(self) -> int:
        """How many variables have cost scales. In a Lagrangian, no row fixes arguments' copies."""
        return self.agents.program.known if self._is_lagrangian else self.agents.program.own

    def _coupling_in_moves(self, who: Array) -> Matrices:
        return self.scaling.of_agents(who).matrix(self.agents.coupling_matrix.of_agents(who))

    def _gradient_at(self, scope: Any) -> Array:
        marginal = self.agents.program.marginal(self.concept == "nash").value
        gradient = self.agents.slopes(marginal, scope)
        return gradient + self.imposed if self.imposed.any() else gradient

    def _by_solution(self, solution: Solution, tolls: Array) -> Stationarity:
        """The solve's multipliers, and its values for the variables that stand for atoms."""
        agents, own = self.agents, self.agents.program.own
        y, gradient, lengths = self.y, self._gradient, self.scaling.lengths
        passes = presolve(agents, self.concept)
        if not solution.fits(passes):  # as the data have changed since
            return Stationarity.unknown(agents.count)
        if own < y.shape[1]:
            y = join([y[:, :own], passes.invert(solution.x)[:, own:]])
            gradient = self._gradient_at(agents.at(y, self.shared.s))
            least = np.minimum(agents.scales, row_largest(lengths[:, :own]))
            lengths = join([lengths[:, :own], np.maximum(np.abs(y[:, own:]), least)])
        gradient = spread(gradient + tolls, agents.count)
        z = passes.invert_multipliers(finite(gradient), solution.z)
        return conditions(agents.sets, y, gradient, z, self._all_cost_scales, lengths, self._tol)

    def _by_potentials(self, tolls: Array) -> Stationarity:
        """Stationarity with node potentials as multipliers, for agents that conserve a flow."""
        agents, y, lengths = self.agents, self.y, self.scaling.lengths
        gradient, near = self._gradient + tolls, _AT_BOUND * self._tol * row_largest(lengths)
        is_flow = agents.program.own == y.shape[1]
        z = potentials(agents.sets, y, gradient, spread(near, agents.count)) if is_flow else None
        if z is None:
            return Stationarity.unknown(agents.count)
        return conditions(agents.sets, y, gradient, z, self._all_cost_scales, lengths, self._tol)

    def _in_moves(
        self, who: Array | slice, tolls: Array, columns: Columns
    ) -> tuple[Sets, Array, Array, Array]:
        """The sets, gradients and cost scales, and how far each set was relaxed to fit y.

        That is infinite for an agent who has no slopes.
        """
        program, count, pick = self.agents.program, self.agents.count, columns.pick
        scaling = Scaling(pick(self.y)[who], spread(pick(self.scaling.lengths), count)[who])
        if self._is_undefined.any():
            scaling = Scaling(
                *(np.nan_to_num(a, nan=1, posinf=1, neginf=1) for a in vars(scaling).values())
            )
        sets = scaling.sets(columns.sets(self.agents.sets, self.y).of_agents(who))
        sets, loosened = admitting_zero(sets, program.known)
        gradients = (
            rows_of(pick(self._gradient), who) + rows_of(pick(tolls), who)
        ) * scaling.lengths
        sets, gradients, is_steep = without_infinite_gradients(sets, gradients, self._tol)
        cost_scales = (self._cost_scales if columns is self._columns else self._all_cost_scales)[
            who
        ]
        if program.own < program.y.size:
            kept = sizes.kept_curvature(program, self._scope, self.scaling.lengths)
            has_cost_scale = np.arange(program.own, program.y.size) < self._width
            cost_scales = join(
                [cost_scales, spread(kept, count)[who] + has_cost_scale * row_largest(cost_scales)]
            )
        return sets, gradients, cost_scales, np.where(is_steep, np.inf, loosened)
