"""Minimize agents' costs over moves from a point.

A move is measured in units of each variable's *length*, which is the size against which its errors
are judged.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from cvxgame._base.arrays import Array, Matrices
from cvxgame._base.sets import Sets
from cvxgame._certify.scaling import Scaling
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.own_cost import OwnCost
from cvxgame._solvers.descent import Cost, minimize
from cvxgame._solvers.engines import TIGHT, run_clarabel
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status

_ROUGH = 1e-7  # a solver's error up to which a value is still of use
_LEEWAY = 1e-8  # the interior that a set is given if it has none: less than that error
_MOST_STEPS = 40  # from a near point, more would not come to an end either

# Minimizes u'Pu / 2 + gradient'u over the sets, and gives each agent's status too.
Solver: TypeAlias = Callable[[Matrices, Array, Sets], tuple[Array, Array]]


class MoveCost:
    """Some agents' costs as a function of their moves.

    Entries of a move beyond the agent's variables cost nothing.

    `prices` are charged on y besides.
    """

    def __init__(
        self,
        agents: AgentBatch,
        who: Array,
        scaling: Scaling,
        s: Array,
        strategic: bool,
        prices: Array | float = 0.0,
    ) -> None:
        self.program, self.scaling, self._prices = agents.program, scaling, prices
        self._cost = OwnCost(agents, who, scaling.center, s, strategic)
        self.is_quadratic = self._cost.is_quadratic

    def point(self, moves: Array) -> Array:
        return self.scaling.point(moves[:, : self.program.y.size])

    def value(self, moves: Array) -> Array:
        y = self.point(moves)
        return np.asarray(
            self._cost.value(y) + (self._prices * (y - self.scaling.center)).sum(axis=1)
        )

    def gradient(self, moves: Array) -> Array:
        slopes = (self._cost.gradient(self.point(moves)) + self._prices) * self.scaling.lengths
        return np.pad(slopes, [(0, 0), (0, moves.shape[1] - slopes.shape[1])])

    def hessian(self, moves: Array) -> Matrices:
        scaled = self.scaling.matrix(self.scaling.matrix(self._cost.hessian(self.point(moves))).T)
        return Matrices.assemble([(scaled, 0, 0)], (moves.shape[1],) * 2)

    def is_defined(self, moves: Array) -> Array:
        return self._cost.is_defined(self.point(moves))


def best_moves(
    cost: Cost, sets: Sets, count: int, solver: Solver, accuracy: float, is_feasible: bool = True
) -> tuple[Array, Array]:
    """Minimize each agent's cost over its moves, from u = 0. Also returns the statuses."""

    def solve(curvature: Matrices, gradient: Array, center: Array) -> tuple[Array, Array, Array]:
        return *solver(curvature, gradient - curvature.times(center), sets), np.zeros(count)

    start = np.zeros((count, sets.matrix.shape[1]))
    return minimize(
        cost,
        start,
        solve,
        1.0,
        is_near=True,
        is_feasible=is_feasible,
        accuracy=accuracy,
        most_steps=_MOST_STEPS,
    )


def problems(curvature: Matrices, gradient: Array, sets: Sets) -> Problems:
    return Problems(curvature, gradient, np.zeros(gradient.shape), sets, 1.0)


def exact_moves(curvature: Matrices, gradient: Array, sets: Sets) -> tuple[Array, Array]:
    answers = solve_exactly(problems(curvature, gradient, sets))
    return answers.y, answers.status


def least_moves(curvature: Matrices, gradient: Array, sets: Sets) -> tuple[Array, Array]:
    """Minimizers that are accurate in their value only."""
    scaled = problems(curvature, gradient, sets).scaled()
    found = run_clarabel(scaled, TIGHT)
    rough = np.flatnonzero((found.status != Status.UNBOUNDED) & ~(found.error <= _ROUGH))
    if rough.size:  # at an equilibrium the moves often have no interior, which a solver needs
        again = scaled.of_agents(rough)
        again.b[:, again.cones.zero : again.cones.linear] += _LEEWAY
        found.put(rough, run_clarabel(again, TIGHT))
    failed = (found.status != Status.UNBOUNDED) & ~(found.error <= _ROUGH)
    moves = np.clip(found.u * scaled.length, sets.lower, sets.upper)
    return moves, np.where(failed, Status.FAILED, found.status)
