"""A batch of agents during a solve. It keeps their data and strategies, and reports only sums.

The symbols are those of docs/newton.md. A batch holds three points, and each call changes one:

    trial        y, not yet examined    set by place, respond, descend, optimize, adopt, retreat
    candidate    the last trial point that was examined, with its derivatives    set by assess
    prox_center  where the next step starts    set to the candidate by accept and recenter
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxgame._agents.best_response import optimal_responses
from cvxgame._agents.linearization import Externality, Linearization, Linearizer
from cvxgame._agents.norms import softening, step_norms, typical_curvature
from cvxgame._agents.residual import ProximalStep, agent_sizes, optimality
from cvxgame._agents.responder import Responder
from cvxgame._agents.results import BatchResult, Prices, batch_result
from cvxgame._agents.start import first_guess
from cvxgame._agents.sums import Assessment, Norms, Reply, SlopeSums
from cvxgame._base.arrays import Array, Matrices, Sparse, inner, largest, spread
from cvxgame._base.places import Places
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.domain import Side
from cvxgame._diagnose.empty_sets import EmptySets
from cvxgame._diagnose.unbounded import runaway
from cvxgame._solvers.circulation import without_free_cycles

# Where the answer is zero, the gradient scale vanishes with the error. So it is at least the
# gradient's change over these shares of the strategies' size and of its first guess.
_LEAST_MOVE, _LEAST_MOVE_OF_GUESS = 1e-6, 1e-7


@dataclass(frozen=True)
class Setup:
    """A factory for batch solvers of the class `kind`, called wherever the batches are to run."""

    kind: Callable[[BatchData, Setup], BatchSolver]
    concept: str
    solver: str | None
    agents: int  # in the whole game

    def __call__(self, batch: BatchData) -> BatchSolver:
        return self.kind(batch, self)


class BatchSolver:
    trial: Array
    candidate: Linearization
    prox_center: Linearization
    responder: Responder

    def __init__(self, batch: BatchData, setup: Setup) -> None:
        self.agents, self._setup = AgentBatch(batch), setup
        self._linearizer = Linearizer(self.agents, setup.concept)
        # the response that led to the trial point, if one did
        self._move: ProximalStep | None = None
        self._inputs: Matrices | None = None  # of `_signals`, once it is asked for
        # The units, which `recenter` renews: W is `curvature_scale` on the responder's proximal
        # mask.
        self.size = self._candidate_size = batch.scale  # of a typical agent's largest variable
        self.curvature_scale, self._is_costless = 0.0, False

    # Calls that set the trial point

    def place(
        self, values: Array | None, multiple: float, roughly: bool, side: Side
    ) -> Reply | EmptySets:
        """The feasible point nearest to `values`, or to a multiple of the variables' size.

        A rough start keeps to the bounds only. Later points keep to that `side` of each pole.
        """
        point, sets = first_guess(self.agents, multiple, values), self.agents.sets
        try:
            self.responder = Responder(self.agents, self._setup.solver)
            point = np.clip(point, sets.lower, sets.upper) if roughly else self._project(point)
        except EmptySets as error:
            return error
        self._linearizer.keep_sides(point, side)
        return self.adopt((point, None))

    def respond(self, shift: Array, duals: Array, rho: float) -> Reply:
        """(1): d = argmin d'(H + rho W)d / 2 + (F + D u + A'lambda)'d, for the shift u."""
        center, proximal = self.prox_center, rho * self.curvature_scale
        self._rho, push = rho, center.in_aggregate.times(self.agents.in_aggregate.pick(shift))
        curvature = partial(self.curvature, rho)
        return self._solve(curvature, center.marginal, push, duals, proximal)

    def descend(self, duals: Array, step: float, relative: bool) -> Reply:
        """Project a step from the center, along the candidate's marginal cost."""
        proximal = (self.curvature_scale if relative else 1.0) / step
        curvature = Matrices.from_diagonal(proximal * self.responder.proximal_mask)
        return self._solve(lambda: curvature, self.candidate.marginal, 0.0, duals, proximal)

    def optimize(self, s: Array, duals: Array) -> Reply:
        """The optimal response to a fixed aggregate."""
        toll = self.agents.tolls(duals)
        y = self._optimal(s, toll)
        marginal = spread(self.agents.at(y, s)(self.agents.program.marginal(False).value), len(y))
        return self.adopt(
            (y, ProximalStep(partial(self._step_to, y), lambda _: marginal, 0.0, toll))
        )

    def adopt(self, point: tuple[Array, ProximalStep | None]) -> Reply:
        """A point from elsewhere, and the response that it is, if any."""
        self.trial, self._move = point
        return Reply(self._total(self.trial))

    def retreat(self, fraction: float) -> Reply:
        """Keep only this fraction of the way from the center to the trial point."""
        center = self.prox_center.y
        return self.adopt((center + fraction * (self.trial - center), self._move))

    def fall_back(self) -> Reply:
        return self.adopt((self.prox_center.y, None))

    def uncircle(self, serial: int, duals: Array) -> tuple[Reply, bool]:
        """The point with its costless circulating flow removed, and whether there was any."""
        here, toll = self._held(serial), self.agents.tolls(duals)
        y = without_free_cycles(self.agents.sets, here.y, here.marginal + toll)
        self.prox_center = here  # so that it is still held if the new point is rejected
        still = ProximalStep(
            lambda: np.zeros(y.shape), lambda _: spread(here.marginal, len(y)), 0.0, toll
        )
        return self.adopt((y, still)), y is not here.y

    # Calls that set the candidate

    def assess(
        self, serial: int, s: Array, aggregate_error: Array, externality: Externality | None
    ) -> Assessment | None:
        """Examine the trial point at the broadcast aggregate s. None if it is outside a domain."""
        linearizer, agents, move = self._linearizer, self.agents, self._move
        if aggregate_error.any() and not linearizer.is_defined(self.trial, s + aggregate_error):
            return None
        if (here := linearizer.at(serial, self.trial, s, externality)) is None:
            return None
        sizes, typical, growth = agent_sizes(agents, here.y)
        self.candidate, self._candidate_size = here, typical
        row_sizes = agents.in_sums.total_times(agents.contribution[0].magnitudes, np.abs(here.y))
        found = Assessment(row_sizes, self._coefficients[0] * typical, growth)
        if move is None:
            return found
        least = max(_LEAST_MOVE * typical, _LEAST_MOVE_OF_GUESS * agents.batch.scale)
        least_gradient_scale = self.curvature_scale * (typical if self._is_costless else least)
        step = move.step()
        implied = move.implied(step)
        before, after = self.prox_center.marginal - implied, here.marginal - implied
        curvatures, error = linearizer.steepness(here, sizes, after)
        left = softening(agents, here)
        misheard = agents.in_aggregate.pick(aggregate_error)
        own, prices = optimality(
            here,
            move,
            step,
            error,
            sizes,
            curvatures,
            left,
            linearizer.congestion(here),
            least_gradient_scale,
            misheard,
        )
        model_error = after
        if move.proximal:
            model_error = (
                after
                + (move.proximal * self.responder.proximal_mask + self.prox_center.lift) * step
            )
        doubt = self.responder.doubt(self.curvature_scale, sizes)
        return replace(
            found,
            optimality=max(own, doubt),
            mispricing=prices,
            slope_before=inner(before, step),
            slope_after=inner(after, step),
            model_error=inner(model_error, model_error) / self.curvature_scale,
            model_change=inner(before, before) / self.curvature_scale,
            change=largest(step[:, : agents.program.own]),
        )

    def reject(self) -> None:
        self.candidate = self.prox_center

    # Calls that set the center

    def accept(self) -> None:
        self.prox_center, self._move, self._inputs = self.candidate, None, None

    def recenter(self, cost_unit: float | None) -> SlopeSums:
        """Accept the candidate, and renew the units W there.

        `cost_unit` is the size of the whole game's cost, for agents that have none of their own.
        """
        self.accept()
        agents, center = self.agents, self.prox_center
        self.size = self._candidate_size
        curvature_scale = typical_curvature(agents, center, self.size)
        if curvature_scale:
            self.curvature_scale, self._is_costless = curvature_scale, False
        elif not self.curvature_scale or self._is_costless:
            sharers = self._setup.agents if agents.program.adds or agents.count > 1 else 1
            self.curvature_scale, self._is_costless = (
                (cost_unit or 1.0) / sharers / self.size**2,
                True,
            )
        priced = np.zeros((1, agents.program.s.size))
        priced[0, center.in_aggregate.pattern.cols[center.in_aggregate.values.any(axis=0)]] = 1.0
        return SlopeSums(
            self._linearizer.price_slopes(center.in_aggregate),
            agents.in_aggregate.total(priced) > 0,
            self._coefficients[1][len(center.s) :] / self.curvature_scale,
            0.0 if self._is_costless else self.curvature_scale * self.size**2 * agents.count,
        )

    # Calls that change nothing

    def holds(self, serial: int) -> bool:
        return self._held(serial).serial == serial

    def curvature(self, rho: float) -> Matrices:
        """H + rho W."""
        proximal = Matrices.from_diagonal(rho * self.curvature_scale * self.responder.proximal_mask)
        return proximal if self.prox_center.in_own.is_empty else proximal + self.prox_center.convex

    def derivative(self) -> Array | Sparse:
        """J in (3): of the last response's (sigma, A y), in (u, lambda)."""
        sides = (self.agents.contribution[0], self._signals(), self.agents.in_sums)
        return self.responder.sensitivity(self.curvature(self._rho), *sides)

    def rate(self, toward: Array, along: Array) -> float:
        """toward @ J @ along, without J."""
        agents = self.agents
        sides = (agents.contribution[0].T, toward), (self._signals(), along)
        pull, push = (Matrices.from_row(m.times(agents.in_sums.pick(v))) for m, v in sides)
        one = Places(None, 1, agents.count)
        return float(self.responder.sensitivity(self.curvature(self._rho), pull, push.T, one)[0, 0])

    def norms(self) -> Norms:
        return step_norms(self.agents, self.prox_center, self.curvature_scale)

    def gram(self) -> Sparse:
        """The sum of B B'."""
        return self._linearizer.price_slopes(self.agents.effect_matrix.T)

    def externality(self, s: Array) -> tuple[Array, Sparse, Sparse]:
        return self._linearizer.externality(self.trial, s)

    def escape(self, duals: Array) -> Reply:
        """The sums if the agents cared for these tolls alone, and for distance in their units."""
        size = max(self.size, self.agents.batch.scale)  # agents that are idle now need not stay so
        curvature = Matrices.from_diagonal(self.responder.proximal_mask / size**2)
        hint = self.responder.hint
        y = self.responder.solve(curvature, self.agents.tolls(duals), self.prox_center.y)
        self.responder.hint = hint
        return Reply(self._total(y))

    def runaway(self, s: Array, duals: Array) -> str | None:
        y, latest = self.candidate.y, self.candidate.s
        return runaway(self.agents, y, s, latest, duals, self._setup.concept)

    def refuse_infinite_data(self) -> None:
        self.agents.refuse_infinite_data()

    def check_signs(self) -> None:
        if self.agents.program.signs:
            tight = self.agents.tightened(self.candidate.y)
            self.agents.check_signs(self.agents.at(tight, self.candidate.s))

    def result(self, serial: int, s: Array, prices: Prices) -> BatchResult:
        return batch_result(self.agents, self._held(serial).y, s, prices)

    def _signals(self) -> Matrices:
        """[D A']: how (u, lambda) enter the marginal cost at the center."""
        if self._inputs is None:
            tolls, shifts = self.agents.coupling_matrix.T, self.agents.program.s.size
            parts = [(self.prox_center.in_aggregate, 0, 0), (tolls, 0, shifts)]
            self._inputs = Matrices.assemble(parts, (tolls.shape[0], shifts + tolls.shape[1]))
        return self._inputs

    def _held(self, serial: int) -> Linearization:
        return self.candidate if self.candidate.serial == serial else self.prox_center

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        """For each row, the sum over all agents of its coefficients' magnitudes, and squares."""
        matrix, places = self.agents.contribution[0], self.agents.in_sums
        ones = spread(np.ones((1, matrix.shape[1])), self.agents.count)
        squares = Matrices(matrix.pattern, matrix.values**2)
        return places.total_times(matrix.magnitudes, ones), places.total_times(squares, ones)

    def _project(self, points: Array) -> Array:
        return self.responder.project(points)

    def _optimal(self, s: Array, toll: Array) -> Array:
        return optimal_responses(self.agents, self.responder, s, toll, self.trial)

    def _step_to(self, y: Array) -> Array:
        step: Array = y - self.prox_center.y
        # Variables that merely follow need not be unique, so their moves mean nothing.
        if not self.responder.proximal_mask.all():
            step *= self.responder.proximal_mask
        return step

    def _solve(
        self,
        curvature_of: Callable[[], Matrices],
        marginal: Array,
        push: Array | float,
        duals: Array,
        proximal: float,
    ) -> Reply:
        """The move keeps no array of its own, as memory limits the size of a game."""
        toll, responder, curvature = self.agents.tolls(duals), self.responder, curvature_of()
        gradient = marginal + (push + toll)
        self.trial = responder.solve(curvature, gradient, self.prox_center.y)

        def implied(step: Array) -> Array:
            return responder.implied(curvature_of(), marginal + push, step)

        step_of = partial(self._step_to, self.trial)
        self._move = ProximalStep(step_of, implied, proximal, toll, responder.resolution)
        step = step_of()
        energy = inner(curvature.times(step), step)
        value, squared_step = inner(gradient, step) + energy / 2, inner(step, step) / self.size**2
        return Reply(self._total(self.trial), energy, value, squared_step)

    def _total(self, y: Array) -> Array:
        (matrix, offset), places = self.agents.contribution, self.agents.in_sums
        total = places.total_times(matrix, y)
        return total + places.total(offset) if offset.any() else total
