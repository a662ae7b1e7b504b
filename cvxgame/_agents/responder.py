"""Solve a batch's quadratic subproblems, in closed form where possible and else by a solver."""

import numpy as np

from cvxgame._base.arrays import Array, Matrices, Sparse, row_largest, rows_of, spread
from cvxgame._base.places import Places
from cvxgame._compile.batch import AgentBatch
from cvxgame._diagnose.empty_sets import refuse_empty
from cvxgame._solvers.exact import Answers, solve_exactly
from cvxgame._solvers.kernels import Kernel, kernel_for
from cvxgame._solvers.problems import Problems, Status

# A solver takes a set or a minimum that is merely far away for none, so it is asked in these units.
_LARGER_UNITS = (1.0, 1e4, 1e8)
_FAR_IN_UNIT = 1e-3  # an answer that is smaller in its unit is lost in that unit's tolerance
_KERNEL_RESOLUTION, _SOLVER_RESOLUTION = 1e-15, 1e-13  # the least relative step that each takes


class Unsolved(Exception):
    """Raised when a solver returns no solution for an agent."""

    def __init__(self, agent: str, status: Status) -> None:
        super().__init__(agent, status)
        self.agent, self.status = agent, status


class Responder:
    """Minimizes d'(curvature)d / 2 + gradient'd over each agent's set, where d = y - center."""

    def __init__(self, agents: AgentBatch, solver: str | None) -> None:
        self._agents, self._solver, program = agents, solver, agents.program
        kernel = kernel_for(agents.sets, agents.count, program.count * program.y.size)
        if kernel is not None and (is_empty := spread(kernel.is_empty(), agents.count)).any():
            refuse_empty(agents, np.flatnonzero(is_empty))
        self._kernel = kernel if solver is None else None
        self._last: Kernel | Answers | None = None  # what gave the last answer
        self.hint: tuple[Array, Array] | None = None  # a point and duals near the next answer
        # A closed form needs curvature everywhere. A general solver does better without added
        # curvature.
        self.proximal_mask = (program.proximal_mask | (self._kernel is not None))[None] * 1.0

    def solve(self, curvature: Matrices, gradient: Array, center: Array) -> Array:
        y, status, _ = self.attempt(curvature, gradient, center)
        self.require_solved(status)
        return y

    def attempt(
        self, curvature: Matrices, gradient: Array, center: Array
    ) -> tuple[Array, Array, Array]:
        """The answers, with each one's status and relative error."""
        is_diagonal = curvature.pattern.is_full_diagonal and curvature.values.min() > 0
        if self._kernel is not None and is_diagonal:
            self._last, zeros = self._kernel, np.zeros(len(center))
            return self._kernel.solve(curvature.values, gradient, center), zeros, zeros
        problems = Problems(curvature, gradient, center, self._agents.sets, self._agents.scales)
        self._last = answers = solve_exactly(problems, self._solver, self.hint)
        if (answers.status == Status.SOLVED).all():
            self.hint = (answers.y, answers.duals)
        return answers.y, answers.status, answers.found.error

    def insist(
        self, curvature: Matrices, gradient: Array, center: Array
    ) -> tuple[Array, Array, Array]:
        """Like `attempt`, for a center that may be far from the answer. Refuses an empty set."""
        y, status, error = (a.copy() for a in self.attempt(curvature, gradient, center))
        agents, from_zero = self._agents, gradient - curvature.times(center)
        for factor in _LARGER_UNITS:
            if not (who := np.flatnonzero(status != Status.SOLVED)).size:
                return y, status, error
            scale, slope = factor * rows_of(agents.scales, who), spread(from_zero, len(y))[who]
            sets = agents.sets.of_agents(who)
            problems = Problems(curvature.of_agents(who), slope, np.zeros(slope.shape), sets, scale)
            found = solve_exactly(problems, "CLARABEL")
            is_far = (factor == 1) | (row_largest(found.y) > _FAR_IN_UNIT * scale)[:, 0]
            kept = (found.status == Status.SOLVED) & is_far
            y[who[kept]], error[who[kept]] = found.y[kept], found.found.error[kept]
            status[who[kept]] = Status.SOLVED
            if factor == 1:
                status[who[found.status == Status.INFEASIBLE]] = Status.INFEASIBLE
        # Steep costs can pass for an empty set, so only a projection is believed.
        if (status == Status.INFEASIBLE).any() and not gradient.any():
            refuse_empty(agents, np.flatnonzero(status == Status.INFEASIBLE))
        return y, status, error

    def project(self, points: Array) -> Array:
        mask = self.proximal_mask
        y, status, _ = self.insist(Matrices.from_diagonal(mask), 0 * mask, points)
        self.require_solved(status)
        return y

    def require_solved(self, status: Array) -> None:
        if (unsolved := np.flatnonzero(status != Status.SOLVED.value)).size:
            raise Unsolved(self._agents.label(unsolved[0]), Status(status[unsolved[0]]))

    def implied(self, curvature: Matrices, gradient: Array, step: Array) -> Array:
        """The gradient at the end of the step, with the curvature that was truly solved for."""
        product = curvature.times(step)
        if isinstance(self._last, Answers) and curvature.symmetric is not curvature:
            is_exact = self._last.found.error[:, None] == 0
            product = np.where(is_exact, product, curvature.symmetric.times(step))
        product += gradient
        return product

    def sensitivity(
        self, curvature: Matrices, outputs: Matrices, inputs: Matrices, places: Places
    ) -> Array | Sparse:
        """The sum over agents of outputs @ (dy / d gradient) @ inputs, at the last answers."""
        assert self._last is not None
        if isinstance(self._last, Answers):
            return self._last.sensitivity(outputs, inputs, places)
        return self._last.sensitivity(curvature.values, outputs, inputs, places)

    @property
    def resolution(self) -> float:
        return _SOLVER_RESOLUTION if isinstance(self._last, Answers) else _KERNEL_RESOLUTION

    def doubt(self, curvature_scale: float, sizes: Array) -> float:
        return self._last.doubt(curvature_scale, sizes) if isinstance(self._last, Answers) else 0.0
