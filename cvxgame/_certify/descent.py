"""The least value of a smooth convex cost over each agent's set, by Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cvxgame._arrays import Array, Matrices, row_dot, row_largest, spread
from cvxgame._certify.frame import Frame, problems
from cvxgame._compile.agents import Agents
from cvxgame._compile.graph import Scope
from cvxgame._sets import Sets
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Status

Solver = Callable[[Matrices, Array, Sets], tuple[Array, Array]]
_MOST_STEPS = 40
_MOST_HALVINGS = 50


class Objective(Protocol):
    @property
    def is_quadratic(self) -> bool: ...

    def value(self, moves: Array) -> Array: ...

    def model(self, moves: Array) -> tuple[Array, Matrices]:
        """The gradient and the Hessian."""


@dataclass(frozen=True, eq=False)
class OwnCost:
    """Some agents' weighted costs as each moves alone. Further entries of a move cost nothing."""

    agents: Agents
    who: Array
    frame: Frame
    s: Array
    strategic: bool  # whether a move shifts the aggregate

    @property
    def is_quadratic(self) -> bool:
        inputs = self.agents.program.marginal(False).in_own.values.inputs
        return self.agents.program.is_quadratic if self.strategic else "y" not in inputs

    def value(self, moves: Array) -> Array:
        return spread(self._scope(moves)(self.agents.program.smooth), len(moves))[:, 0]

    def model(self, moves: Array) -> tuple[Array, Matrices]:
        program, scope = self.agents.program, self._scope(moves)
        marginal = program.marginal(self.strategic)
        second = marginal.in_own
        if self.strategic and program.share:
            second += (marginal.in_aggregate @ program.strategy_matrix) * program.share
        hessian = self.frame.matrix(self.frame.matrix(second.at(scope)).T)
        gradient = np.zeros(moves.shape)
        gradient[:, : program.y.size] = scope(marginal.value) * self.frame.lengths
        return gradient, Matrices.assemble([(hessian, 0, 0)], (moves.shape[1],) * 2)

    def _scope(self, moves: Array) -> Scope:
        program, s = self.agents.program, self.s[None]
        data, y = self.agents.scope_of(self.who), self.frame.point(moves[:, : program.y.size])
        if self.strategic and program.share:
            after, before = (data.at(y=point)(program.strategy) for point in (y, self.frame.center))
            s = s + program.share * (after - before)
        return data.at(y=y, s=s)


def exact_moves(curvature: Matrices, gradient: Array, sets: Sets) -> tuple[Array, Array]:
    answers = solve_exactly(problems(curvature, gradient, sets))
    return answers.y, answers.status


def descend(
    cost: Objective, sets: Sets, count: int, solve: Solver, accuracy: float, inside: bool = True
) -> tuple[Array, Array]:
    """The best moves from u = 0, and each agent's status. `inside` says that 0 is feasible.

    An agent is done when its model promises less than `accuracy` times the cost's own size.
    """
    moves = np.zeros((count, sets.matrix.shape[1]))
    status = np.full(count, Status.FAILED.value)
    open_, size = np.arange(count), np.zeros(count)
    for _ in range(_MOST_STEPS):
        gradient, hessian = cost.model(moves)
        gradient = np.where(np.isfinite(gradient), gradient, 0.0)
        hessian = Matrices(hessian.pattern, np.nan_to_num(hessian.values, posinf=0.0, neginf=0.0))
        size = np.maximum(size, row_largest(gradient)[:, 0] + row_largest(hessian.values)[:, 0])
        shift = -hessian.least_eigenvalues() + (0.0 if cost.is_quadratic else 1e-9 * size[:, None])
        hessian += Matrices.from_diagonal(shift * np.ones((1, moves.shape[1])))
        linear = gradient - hessian.times(moves)
        target, found = solve(hessian.of_agents(open_), linear[open_], sets.of_agents(open_))
        solved = found == Status.SOLVED
        step = np.zeros(moves.shape)
        step[open_[solved]] = target[solved] - moves[open_[solved]]
        if cost.is_quadratic:
            return step, found
        status[open_[~solved]] = found[~solved]
        promise = -row_dot(gradient, step)
        done = inside & (promise <= accuracy * size)
        moves = moves + step * (_share(cost, moves, step, promise, size) if inside else 1.0)
        status[open_[solved & done[open_]]] = Status.SOLVED
        open_, inside = open_[solved & ~done[open_]], True
        if not open_.size:
            break
    return moves, status


def _share(cost: Objective, moves: Array, step: Array, promise: Array, size: Array) -> Array:
    """Armijo's rule, for each agent."""
    start, share = cost.value(moves), np.ones(len(moves))
    noise = 1e-14 * (np.abs(start) + size)
    for _ in range(_MOST_HALVINGS):
        value = cost.value(moves + share[:, None] * step)
        poor = ~(value <= start - 0.1 * share * promise + noise) & step.any(axis=1)
        if not poor.any():
            break
        share[poor] /= 2
    return np.where(poor, 0.0, share)[:, None]
