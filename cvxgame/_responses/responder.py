"""Solves a block's problems again and again: by a kernel where one fits, else by a solver."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array, Matrices, row_largest, spread
from cvxgame._compile.agents import Agents
from cvxgame._responses.box import Box, BoxKernel
from cvxgame._responses.infeasible import refuse_empty
from cvxgame._solvers.exact import Answers, solve_exactly
from cvxgame._solvers.problems import Problems, Status


class Unsolved(Exception):
    """A solver gave no answer for an agent. The arguments are its name and the status."""


class Responder:
    def __init__(self, agents: Agents, solver: str | None) -> None:
        self._agents, self._solver = agents, solver
        self._kernel: BoxKernel | None = None
        self.last: Answers | None = None
        self.hint: tuple[Array, Array] | None = None  # a point and duals near the next answer
        self._used_kernel = False
        program, sets = agents.program, agents.sets
        box = Box.of(sets)
        if box is not None:
            empty = spread(box.is_empty(), agents.count)
            if empty.any():
                refuse_empty(agents, np.flatnonzero(empty))
            if solver is None:
                self._kernel = BoxKernel(box, agents.count, program.count * program.y.size)
        # A kernel needs curvature everywhere. A solver is better off without it where it can be.
        self.damped = np.where(program.damped | (self._kernel is not None), 1.0, 0.0)[None]

    def solve(self, curvature: Matrices, gradient: Array, center: Array) -> Array:
        """Minimize d'(curvature)d/2 + gradient'd over each agent's set, where d = y - center."""
        diagonal = curvature.pattern.is_full_diagonal and curvature.values.min() > 0
        self._used_kernel = self._kernel is not None and bool(diagonal)
        if self._kernel is not None and self._used_kernel:
            return self._kernel.solve(curvature.values, gradient, center)
        agents = self._agents
        problems = Problems(curvature, gradient, center, agents.sets, agents.roster.scale)
        answers = solve_exactly(problems, self._solver, self.hint)
        unsolved = np.flatnonzero(answers.status != Status.SOLVED)
        if unsolved.size:
            status = Status(answers.status[unsolved[0]])
            raise Unsolved(agents.label(unsolved[0]), status)
        self.last, self.hint = answers, (answers.y, answers.duals)
        return answers.y

    def project(self, points: Array) -> Array:
        """The first problem, which depends on the constraints alone and so exposes empty sets."""
        curvature, flat = Matrices.from_diagonal(self.damped), np.zeros(self.damped.shape)
        try:
            return self.solve(curvature, flat, points)
        except Unsolved:
            agents = self._agents
            found, is_open = points.copy(), np.ones(len(points), bool)
            is_empty = ~is_open
            # A solver can call a set empty that is merely far away, so ask in larger units too.
            for factor in (1.0, 1e4, 1e8):
                who, scale = np.flatnonzero(is_open), factor * agents.roster.scale
                origin = points[who] if factor == 1 else 0 * points[who]
                problems = Problems(curvature, flat, origin, agents.sets.of_agents(who), scale)
                answers = solve_exactly(problems, "CLARABEL")
                is_empty = answers.status == Status.INFEASIBLE if factor == 1 else is_empty
                # In large units a tolerance is large too, so only a point that far away counts.
                is_far = (factor == 1) | (row_largest(answers.y)[:, 0] > 1e-3 * scale)
                is_found = (answers.status == Status.SOLVED) & is_far
                found[who[is_found]], is_open[who[is_found]] = answers.y[is_found], False
                if not is_open.any():
                    return found
            if (is_open & is_empty).any():
                refuse_empty(agents, np.flatnonzero(is_open & is_empty))
            raise

    def implied(self, curvature: Matrices, gradient: Array, step: Array) -> Array:
        """The gradient at the end of the step, with the curvature that was truly solved for."""
        product = curvature.times(step)
        if not (self._used_kernel or self.last is None or curvature.symmetric is curvature):
            exact = self.last.found.error[:, None] == 0
            product = np.where(exact, product, curvature.symmetric.times(step))
        product += gradient
        return product

    def sensitivity(self, outputs: Matrices, inputs: Matrices) -> Array:
        """The sum over agents of outputs @ (dy / d gradient) @ inputs, at the last answers."""
        if self._kernel is not None and self._used_kernel:
            return self._kernel.sensitivity(outputs, inputs)
        assert self.last is not None
        return self.last.sensitivity(outputs, inputs)

    @property
    def resolution(self) -> float:
        return 1e-15 if self._used_kernel else 1e-13

    def doubt(self, stiffness: float) -> float:
        return 0.0 if self._used_kernel or self.last is None else self.last.doubt(stiffness)
