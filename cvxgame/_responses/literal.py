"""Agents whose every response and projection is a `Problem.solve`: the back end "cvxpy".

A first-order step is a projection of the variables that carry a cost or a price. Terms of the cost
that the compiler does not differentiate, such as a norm, stay in that problem as a proximal term.
The compiler still supplies the marginal costs, the step sizes and the residual.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._arrays import Array, join, spread
from cvxgame._compile.agents import Roster
from cvxgame._compile.model import Model
from cvxgame._compile.structure import bounded_part
from cvxgame._errors import InfeasibleError, MethodError
from cvxgame._problems.agent import AgentProblems
from cvxgame._problems.expansion import Layout
from cvxgame._problems.member import Member, members
from cvxgame._problems.solving import flat_values, solve_or_raise
from cvxgame._responses.block import Block, Setup
from cvxgame._responses.infeasible import refuse_empty
from cvxgame._responses.optimality import TRAVEL, Move
from cvxgame._responses.sums import Assessment, Reply
from cvxgame._symbols import Expression


@dataclass(frozen=True)
class LiteralSetup(Setup):
    model: Model
    named_solver: str | None

    def __call__(self, roster: Roster) -> Block:
        return LiteralBlock(roster, self)


class _Agent:
    """One agent's problems, each compiled once by CVXPY where its DPP rules allow."""

    def __init__(
        self, member: Member, symbol: Expression | None, priced: Array, solver: str | None
    ):
        self._problems, self._solver = AgentProblems(member, live=False), solver
        self._y, self._priced = Layout(member.variables).vector, priced
        self._aggregate = None if symbol is None else cp.Parameter(symbol.shape, symbol.name())
        self._point, self._toll = cp.Parameter(int(priced.sum())), cp.Parameter(len(priced))
        self._step = cp.Parameter(nonneg=True)

    def project(self, point: Array) -> Array:
        self._point.value = point[self._priced]
        return self._solved(self._projection)

    def step(self, point: Array, step: float, s: Array, bounded: Expression) -> Array:
        self._point.value, self._step.value = point[self._priced], step * self._weight
        if "_proximal" not in vars(self):
            kept = self._step * self._problems.cost(bounded, self._aggregate)
            self._proximal = self._problems.problem([self._distance / 2, kept])
        return self._solved(self._proximal, s)

    def respond(self, s: Array, toll: Array) -> Array:
        self._toll.value = toll / self._weight
        return self._solved(self._response, s)

    @property
    def _weight(self) -> float:
        return self._problems.member.weight

    @cached_property
    def _distance(self) -> Expression:
        moved = self._y if self._priced.all() else self._y[np.flatnonzero(self._priced)]
        return cp.sum_squares(moved - self._point)

    @cached_property
    def _projection(self) -> Any:
        return self._problems.problem([self._distance])

    @cached_property
    def _response(self) -> Any:
        cost = self._problems.cost(self._problems.member.group.cost, self._aggregate)
        return self._problems.problem([cost, self._toll @ self._y])

    def _solved(self, problem: Any, s: Array | None = None) -> Array:
        member = self._problems.member
        if s is not None and self._aggregate is not None:
            self._aggregate.value = s.reshape(self._aggregate.shape)
        solve_or_raise(problem, self._solver, member.label)
        return flat_values(member.variables)


class LiteralBlock(Block):
    def __init__(self, roster: Roster, setup: LiteralSetup) -> None:
        super().__init__(roster, setup)
        model, program = setup.model, roster.program
        group = model.groups[roster.group]
        if len(model.lowered[roster.group].variables) > len(group._variables):
            raise MethodError(
                f"{program.name}: backend='cvxpy' cannot step through a perspective, a support "
                "function, an indicator or a `dotsort` with a parameter. Use `response_problem`."
            )
        self._bounded = bounded_part(group.cost)
        priced, everyone = (
            program.damped[: program.own],
            members(group, program.name, roster.indices),
        )
        for member in everyone if setup.concept == "social" else ():
            member.weight = 1.0
        self._each = [_Agent(m, model.aggregate, priced, setup.named_solver) for m in everyone]

    def assess(self, *args: Any) -> Assessment | None:
        """Only a solver's word vouches for these answers."""
        found = super().assess(*args)
        return found and replace(found, is_rough=True)

    def descend(self, duals: Array, step: float, relative: bool) -> Reply:
        proximal, local = (self.stiffness if relative else 1.0) / step, self.candidate
        toll, own = self.agents.coupling_matrix.T.times(duals[None]), self.agents.program.own
        points = (self.anchor.y - (local.marginal + toll) / proximal)[:, :own]
        if self._bounded.variables():
            pairs = zip(self._each, points, strict=True)
            self.trial = self._lifted(
                [a.step(p, 1 / proximal, local.s, self._bounded) for a, p in pairs]
            )
        else:
            self.trial = self._project(points)
        move = self._move_of_own()
        # The bounds on atoms follow the variables, and so are at rest by themselves.
        following = self._marginal(local.s)[:, own:]
        implied = join([(local.marginal + proximal * move)[:, :own], following])
        self._move = Move(move, lambda: implied, proximal, toll, TRAVEL)
        return Reply(self._total())

    def optimize(self, s: Array, duals: Array) -> Reply:
        toll = self.agents.coupling_matrix.T.times(duals[None])
        pairs = zip(
            self._each, spread(toll[:, : self.agents.program.own], len(self._each)), strict=True
        )
        self.trial = self._lifted([agent.respond(s, mine) for agent, mine in pairs])
        implied = self._marginal(s)
        self._move = Move(self._move_of_own(), lambda: implied, 0.0, toll)
        return Reply(self._total())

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
        program, sets = self.agents.program, self.agents.sets
        y = join([np.array(values), np.zeros((1, program.y.size - program.own))])
        return self.agents.tightened(np.clip(y, sets.lower, sets.upper))

    def _move_of_own(self) -> Array:
        program = self.agents.program
        counts = program.damped & (np.arange(program.y.size) < program.own)
        return np.where(counts, self.trial - self.anchor.y, 0.0)

    def _marginal(self, s: Array) -> Array:
        marginal = self.agents.program.marginal(self._setup.concept == "nash")
        return self.agents.at(self.trial, s)(marginal.value)
