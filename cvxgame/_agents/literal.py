"""The "cvxpy" back end, in which every response and projection is a call of `Problem.solve`.

A first-order step is a projection of the variables that carry a cost or a price. Terms of the cost
that the compiler does not differentiate, such as a norm, stay in that problem as a proximal term.
The compiler still supplies the marginal costs, the step sizes and the residual.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._agents.residual import ProximalStep
from cvxgame._agents.solver import BatchSolver, Setup
from cvxgame._agents.sums import Reply
from cvxgame._base.arrays import Array, join, spread
from cvxgame._base.errors import InfeasibleError, MethodError
from cvxgame._compile.batch import BatchData
from cvxgame._compile.derivatives import gradient
from cvxgame._compile.model import Model
from cvxgame._compile.structure import bounded_part
from cvxgame._compile.wiring import whole_stack
from cvxgame._diagnose.empty_sets import refuse_empty
from cvxgame._model.symbols import Expression
from cvxgame._problems.agent import AgentProblems
from cvxgame._problems.expansion import Layout
from cvxgame._problems.member import Member, members
from cvxgame._problems.solving import flat_values, solve_or_raise


class _AgentProblems:
    """One agent's CVXPY problems. Each is compiled only once if it follows the DPP rules."""

    def __init__(self, member: Member, moved: Array, solver: str | None):
        self._problems, self._solver = AgentProblems(member, live=False), solver
        self._y, self._moved = Layout(member.variables).vector, moved
        say, symbols = member.group._describe, member.group._view.symbols
        self._aggregate = {symbol: cp.Parameter(symbol.shape, say(symbol)) for symbol in symbols}
        self._point, self._toll = cp.Parameter(int(moved.sum())), cp.Parameter(len(moved))
        self._step = cp.Parameter(nonneg=True)

    def project(self, point: Array) -> Array:
        self._point.value = point[self._moved]
        return self._solved(self._projection)

    def step(self, point: Array, step: float, s: Array, bounded: Expression) -> Array:
        self._point.value, self._step.value = point[self._moved], step * self._weight
        if "_proximal" not in vars(self):
            kept = self._step * self._problems.cost(bounded, self._aggregate)
            self._proximal = self._problems.problem([self._distance / 2, kept])
        return self._solved(self._proximal, s)

    def respond(self, s: Array, toll: Array) -> Array:
        self._toll.value = toll / self._weight
        return self._solved(self._response, s)

    @property
    def _weight(self) -> float:
        return float(self._problems.member.weight)

    @cached_property
    def _distance(self) -> Expression:
        y = self._y if self._moved.all() else self._y[np.flatnonzero(self._moved)]
        return cp.sum_squares(y - self._point)

    @cached_property
    def _projection(self) -> Any:
        return self._problems.nearest(self._distance)

    @cached_property
    def _response(self) -> Any:
        cost = self._problems.cost(self._problems.member.group.cost, self._aggregate)
        return self._problems.problem([cost, self._toll @ self._y])

    def _solved(self, problem: Any, s: Array | None = None) -> Array:
        member = self._problems.member
        if s is not None:
            for symbol, value in member.group._view.observed(s, member.index).items():
                self._aggregate[symbol].value = value
        solve_or_raise(problem, self._solver, member.label)
        return flat_values(member.variables)


class LiteralSolver(BatchSolver):
    def __init__(self, batch: BatchData, setup: Setup, model: Model, solver: str | None) -> None:
        super().__init__(batch, setup)
        program = batch.program
        group = model.groups[batch.group]
        if model.lowered[batch.group].has_new_variables:
            raise MethodError(
                f"{program.name}: backend='cvxpy' does not support a perspective, a support "
                "function, an indicator or a `dotsort` with a parameter. Use `response_problem`."
            )
        self._bounded = bounded_part(group.cost)
        self._bounded_slope = gradient(program.bounded, program.y)
        moved, everyone = (
            program.proximal_mask[: program.own],
            members(group, program.name, batch.indices),
        )
        for member in everyone if setup.concept == "social" else ():
            member.weight = 1.0
        self._each = [_AgentProblems(m, moved, solver) for m in everyone]
        self._factors = whole_stack(model.stack).factors

    def descend(self, duals: Array, step: float, relative: bool) -> Reply:
        proximal, here = (self.curvature_scale if relative else 1.0) / step, self.candidate
        toll, program, own = self.agents.tolls(duals), self.agents.program, self.agents.program.own
        # A bounded atom can leave a linear term behind, which its CVXPY problem has already.
        slope = here.marginal - self.agents.at(here.y, here.s)(self._bounded_slope)
        points = (self.prox_center.y - (slope + toll) / proximal)[:, :own]
        if self._bounded.variables():
            pairs, s = zip(self._each, points, strict=True), here.s * self._factors
            y = self._lifted([a.step(p, 1 / proximal, s, self._bounded) for a, p in pairs])
        else:
            y = self._project(points)
        # The epigraph variables follow the others, and so need no step of their own.
        following = self.agents.at(y, here.s)(program.marginal(self._setup.concept == "nash").value)
        move = self._step_to(y)
        implied = join([(here.marginal + proximal * move)[:, :own], following[:, own:]])
        return self.adopt((y, ProximalStep(lambda: move, lambda _: implied, proximal, toll)))

    def _optimal(self, s: Array, toll: Array) -> Array:
        tolls, s = spread(toll[:, : self.agents.program.own], len(self._each)), s * self._factors
        return self._lifted([a.respond(s, mine) for a, mine in zip(self._each, tolls, strict=True)])

    def _project(self, points: Array) -> Array:
        found, empty = [], []
        for position, (agent, point) in enumerate(zip(self._each, points, strict=True)):
            try:
                found.append(agent.project(point[: self.agents.program.own]))
            except InfeasibleError:
                empty.append(position)
        if empty:
            refuse_empty(self.agents, np.array(empty))
        return self._lifted(found)

    def _lifted(self, values: list[Array]) -> Array:
        """Rounding must not leave a variable outside its bounds, where a price may be undefined."""
        y, sets = self.agents.padded(np.array(values)), self.agents.sets
        return self.agents.tightened(np.clip(y, sets.lower, sets.upper))

    def _step_to(self, y: Array) -> Array:
        program = self.agents.program
        counts = program.proximal_mask & (np.arange(program.y.size) < program.own)
        return np.where(counts, y - self.prox_center.y, 0.0)
