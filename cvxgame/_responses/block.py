"""Some agents of one group. They keep their data and strategies, and report sums.

A block holds an anchor, at which its marginal costs are linearized, and a trial point. A response
sets the trial point, `assess` examines it, and `accept` makes it the next anchor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxgame._arrays import Array, Matrices, Sparse, agent_sum, largest, row_largest
from cvxgame._compile.agents import Agents, Roster
from cvxgame._responses.infeasible import EmptySets
from cvxgame._responses.local import Externality, Linearizer, Local
from cvxgame._responses.norms import bounds, softening, typical_stiffness
from cvxgame._responses.optimality import TRAVEL, Move, optimality
from cvxgame._responses.report import Report, report
from cvxgame._responses.responder import Responder
from cvxgame._responses.runaway import runaway
from cvxgame._responses.sums import Assessment, Bounds, Reply, Slopes


@dataclass(frozen=True)
class Setup:
    """Makes blocks, wherever they are to run."""

    concept: str
    solver: str | None
    agents: int  # in the whole game

    def __call__(self, roster: Roster) -> Block:
        return Block(roster, self)


class Block:
    def __init__(self, roster: Roster, setup: Setup) -> None:
        self.agents = Agents(roster)
        self._setup = setup
        self._linearizer = Linearizer(self.agents, setup.concept)
        self.size = roster.scale  # of a typical agent's largest variable
        self.stiffness = 0.0  # a typical curvature, in which proximal weights are given
        self._is_costless = False
        self._move: Move | None = None
        self._inputs: Matrices | None = None

    def begin(
        self, multiple: float, values: Array | None, roughly: bool, near_zero: bool
    ) -> Reply | EmptySets:
        """Start from the feasible point nearest to `values`, or to a multiple of the scale.

        A rough start keeps to the bounds only. With `near_zero`, no pole may lie between zero and
        the start.
        """
        agents, program = self.agents, self.agents.program
        point = np.full((agents.count, program.y.size), multiple * agents.roster.scale)
        if program.has_kinked_price:  # kinks tend to lie where entries are equal
            point *= np.linspace(0.9, 1.1, program.y.size)
        self._linearizer.keep_sides(self._setup.agents, near_zero)
        if values is not None:
            point[:, : program.own] = values
        if program.y.size > program.own:
            tight = agents.tightened(point)
            point = np.where(np.isfinite(tight), tight, point)
        try:
            self.responder = Responder(agents, self._setup.solver)
            self.trial, self._move = np.clip(point, agents.sets.lower, agents.sets.upper), None
            if not roughly:
                self.trial = self._project(point)
        except EmptySets as error:
            return error
        return Reply(self._total())

    def gram(self) -> Sparse:
        return self._linearizer.gram()

    def externality(self, s: Array) -> tuple[Array, Sparse, Sparse]:
        return self._linearizer.externality(self.trial, s)

    def assess(
        self, serial: int, s: Array, aggregate_error: Array, externality: Externality | None
    ) -> Assessment | None:
        """Examine the trial point at the broadcast aggregate. None if it is outside the domain."""
        if aggregate_error.any() and not self._linearizer.is_defined(
            self.trial, s + aggregate_error
        ):
            return None
        local = self._linearizer.at(serial, self.trial, s, externality)
        if local is None:
            return None
        self.candidate, agents, move = local, self.agents, self._move
        magnitudes = np.abs(local.y)
        sizes = row_largest(local.y[:, : agents.program.own])
        typical = max(float(sizes.mean()), 1e-6 * agents.roster.scale)
        self._seen_size = typical
        rows, summed = agents.contribution[0].magnitudes, agent_sum(magnitudes, agents.count)
        found = Assessment(
            row_sizes=rows.summed_times(magnitudes, summed),
            row_reach=self._coefficients[0].row_norms()[0] * typical,
            growth=float(sizes.max()) / agents.roster.scale,
        )
        if move is None:
            return found
        # Where the answer is zero, every force vanishes with the error.
        least = typical if self._is_costless else max(1e-6 * typical, 1e-7 * agents.roster.scale)
        least_force = self.stiffness * least
        sizes = np.maximum(sizes, 1e-2 * typical)
        implied = move.implied()
        before, after = self.anchor.marginal - implied, local.marginal - implied
        own, prices = optimality(
            local,
            move,
            after,
            sizes,
            summed,
            softening(agents, local, self._setup.agents),
            least_force,
            aggregate_error,
        )
        mismatch = (move.proximal * self._metric + self.anchor.lift) * move.step
        mismatch += after
        doubt = self.responder.doubt(self.stiffness)
        return replace(
            found,
            optimality=max(own, doubt),
            mispricing=prices,
            slope_before=float(np.vdot(before, move.step)),
            slope_after=float(np.vdot(after, move.step)),
            mismatch=float(np.vdot(mismatch, mismatch)) / self.stiffness,
            forecast=float(np.vdot(before, before)) / self.stiffness,
            is_rough=doubt > 0,
            change=largest(move.step[:, : agents.program.own]),
        )

    def accept(self) -> None:
        self.anchor, self._move, self._inputs = self.candidate, None, None

    def reject(self) -> None:
        self.candidate = self.anchor

    def measure(self, cost_unit: float | None) -> Slopes:
        """Accept the trial point, renew the units, and sum up the slopes there.

        `cost_unit` is the size of the whole game's cost, for agents that have none of their own.
        """
        self.accept()
        agents, anchor = self.agents, self.anchor
        self.size = max(self._seen_size, 0.1 * self.size)
        stiffness, factors = typical_stiffness(agents, anchor, self.size, self._setup.agents)
        self._metric = factors * self.responder.damped
        if stiffness:
            self.stiffness, self._is_costless = stiffness, False
        elif not self.stiffness or self._is_costless:
            self._is_costless = True
            sharers = self._setup.agents if agents.program.share or agents.count > 1 else 1
            self.stiffness = (cost_unit or 1.0) / sharers / self.size**2
        felt = np.zeros(len(anchor.s), dtype=bool)
        felt[anchor.in_aggregate.pattern.cols[anchor.in_aggregate.values.any(axis=0)]] = True
        return Slopes(
            price=self._linearizer.price_slopes(anchor.in_aggregate),
            felt=felt,
            give=self._coefficients[1].times(1 / factors)[0, len(anchor.s) :] / self.stiffness,
            cost_unit=0.0 if self._is_costless else self.stiffness * self.size**2 * agents.count,
        )

    def curvature(self, rho: float) -> Matrices:
        """Of the anchor's model with its proximal term."""
        curvature = Matrices.from_diagonal(rho * self.stiffness * self._metric)
        return curvature if self.anchor.in_own.is_empty else curvature + self.anchor.convex

    def itself(self) -> Block:
        """For the central methods, which run where the blocks are."""
        return self

    def bounds(self) -> Bounds:
        return bounds(self.agents, self.anchor, self.stiffness)

    def respond(self, shift: Array, duals: Array, rho: float, travel: float) -> Reply:
        """The proximal response to the anchor's model, with the aggregate moved by `shift`."""
        marginal = self.anchor.marginal + self.anchor.in_aggregate.times(shift[None])
        return self._solve(self.curvature(rho), marginal, duals, rho * self.stiffness, travel)

    def derivative(self) -> Array:
        if self._inputs is None:  # how the broadcast signal enters the gradient
            tolls, width = self.agents.coupling_matrix.T, len(self.anchor.s)
            parts = [(self.anchor.in_aggregate, 0, 0), (tolls, 0, width)]
            self._inputs = Matrices.assemble(parts, (tolls.shape[0], width + tolls.shape[1]))
        return self.responder.sensitivity(self.agents.contribution[0], self._inputs)

    def descend(self, duals: Array, step: float, relative: bool) -> Reply:
        """Project a step from the anchor, along the marginal cost that was assessed last."""
        proximal = (self.stiffness if relative else 1.0) / step
        curvature = Matrices.from_diagonal(proximal * self.responder.damped)
        return self._solve(curvature, self.candidate.marginal, duals, proximal, TRAVEL)

    def optimize(self, s: Array, duals: Array) -> Reply:
        """The optimal response to a frozen aggregate, by as many quadratic models as it takes."""
        is_exact = "y" not in self.agents.program.marginal(False).in_own.values.inputs
        start = self.anchor
        for _ in range(50):
            local = self._linearizer.at(start.serial, self.trial, s, None)
            if local is None:
                self.trial = (self.trial + self.anchor.y) / 2
                continue
            self.anchor = local
            reply = self._solve(self.curvature(0.0), local.marginal, duals, 0.0, 0.0)
            if is_exact or largest(self.trial - local.y) <= 1e-9 * self.size:
                break
        self.anchor = start
        return reply if self._move is not None else Reply(self._total())

    def adopt(self, y: Array, move: Move | None) -> Reply:
        """Take a trial point that a central solve found."""
        self.trial, self._move = y, move
        return Reply(self._total())

    def retreat(self, share: float) -> Reply:
        """Keep only this share of the way from the anchor to the trial point."""
        self.trial = self.anchor.y + share * (self.trial - self.anchor.y)
        return Reply(self._total())

    def push(self, duals: Array) -> Reply:
        """The sums if the agents cared for these tolls alone, and for distance in their units."""
        toll = self.agents.coupling_matrix.T.times(duals[None])
        curvature = Matrices.from_diagonal(self.responder.damped / self.size**2)
        hint = self.responder.hint
        pushed = self.responder.solve(curvature, toll, self.anchor.y)
        self.responder.hint = hint
        return Reply(self._total(pushed))

    def runaway(self, s: Array, duals: Array) -> str | None:
        return runaway(self.agents, self.candidate, s, duals, self._setup.concept)

    def refuse_infinite_data(self) -> None:
        self.agents.refuse_infinite_data()

    def check_signs(self) -> None:
        if self.agents.program.signs:
            tight = self.agents.tightened(self.candidate.y)
            self.agents.check_signs(self.agents.at(tight, self.candidate.s))

    def report(self, serial: int, aggregate: Array, duals: Array, on_aggregate: Array) -> Report:
        return report(self.agents, self._held(serial).y, aggregate, duals, on_aggregate)

    def undefined_cost(self, serial: int) -> str | None:
        agents, local = self.agents, self._held(serial)
        if agents.program.is_quadratic:
            return None
        wrong = np.flatnonzero(np.isnan(agents.at(local.y, local.s)(agents.program.smooth)))
        return (
            f"the cost `{agents.program.cost_text}` of {agents.label(wrong[0])}"
            if wrong.size
            else None
        )

    def _held(self, serial: int) -> Local:
        return self.candidate if self.candidate.serial == serial else self.anchor

    @cached_property
    def _coefficients(self) -> tuple[Matrices, Matrices]:
        """The sums over all agents of their coefficients' magnitudes, and of their squares."""
        matrix, count = self.agents.contribution[0], self.agents.count
        first, second = (
            Matrices(matrix.pattern, agent_sum(values, count)[None])
            for values in (np.abs(matrix.values), matrix.values**2)
        )
        return first, second

    def _project(self, points: Array) -> Array:
        return self.responder.project(points)

    def _solve(
        self, curvature: Matrices, marginal: Array, duals: Array, proximal: float, travel: float
    ) -> Reply:
        toll = self.agents.coupling_matrix.T.times(duals[None])
        gradient = marginal + toll
        self.trial = self.responder.solve(curvature, gradient, self.anchor.y)
        step = self.trial - self.anchor.y
        # Variables that merely follow need not be unique, so their moves mean nothing.
        if not self.responder.damped.all():
            step *= self.responder.damped
        implied = partial(self.responder.implied, curvature, marginal, step)
        self._move = Move(step, implied, proximal, toll, travel, self.responder.resolution)
        squares = np.einsum("ij,ij->j", step, step)
        if curvature.is_shared and curvature.pattern.is_full_diagonal:
            energy = curvature.values[0] @ squares
        else:
            energy = np.vdot(curvature.times(step), step)
        if len(gradient) == 1:
            linear = gradient[0] @ agent_sum(step, len(step))
        else:
            linear = np.vdot(gradient, step)
        length = float(squares.sum()) / self.size**2
        return Reply(self._total(), float(energy), float(linear + energy / 2), length)

    def _total(self, y: Array | None = None) -> Array:
        y = self.trial if y is None else y
        (matrix, offset), count = self.agents.contribution, self.agents.count
        return matrix.summed_times(y, agent_sum(y, count)) + agent_sum(offset, count)
