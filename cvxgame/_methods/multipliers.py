"""Recover the multipliers of all the agents' own constraints, as the user declared them.

A solution keeps the multipliers of the rows that the presolve left. All others follow from the
gradient, so they are restored only when someone asks for them. A method that works with responses
keeps none, and then one proximal step from the solution gives them.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvxgame._agents.oracle import kernel_name
from cvxgame._agents.results import BatchResult
from cvxgame._base.arrays import TINY, Array, Matrices, finite, row_dot, row_largest, spread
from cvxgame._base.sets import Sets
from cvxgame._base.settings import SETTINGS
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance
from cvxgame._compile.program import Program
from cvxgame._interior.uncoupled import solve_together
from cvxgame._reduce.reduced import CHUNK, Solution, presolve
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.kernels import kernel_for
from cvxgame._solvers.problems import Problems, Status

# A saved result holds a group's multipliers up to this many variables, which take seconds and some
# hundred megabytes; or up to the second number, if they need a solve.
_MOST_SAVED, _MOST_SOLVED = 10_000_000, 50_000


class OwnMultipliers:
    """Recovers the multipliers of every group's own constraints at one point.

    `values` are each batch's variables, in scaled units.
    """

    def __init__(
        self,
        instance: Instance,
        values: Sequence[Any],
        aggregate: Array,
        prices: Array,
        parts: Sequence[BatchResult],
    ) -> None:
        self._instance, self._values = instance, values
        self._aggregate, self._prices = aggregate, prices
        self.solutions: dict[Program, list[Solution]] = {}
        for part in parts:
            if part.solution is not None:
                program = instance.batches[part.group].program
                self.solutions.setdefault(program, []).append(part.solution)
        self._found: dict[int, list[list[Array]]] = {}

    def is_quick(self, group: int) -> bool:
        """Whether the group's multipliers are at hand, or can be restored within seconds."""
        batch = self._instance.batches[group]
        is_solved = self.solutions or (batch.is_at_hand and kernel_name(batch))
        most = _MOST_SAVED if is_solved else _MOST_SOLVED
        return group in self._found or (batch.is_at_hand and batch.variables <= most)

    def of(self, group: int) -> list[list[Array]]:
        """The group's multipliers: a row for each agent, for each dual variable of a constraint."""
        if group not in self._found:
            batch = self._instance.batches[group]
            chunks: list[tuple[BatchData, Array | None]]
            chunks = [(batch.part(s.span), s.z) for s in self.solutions.get(batch.program, ())]
            chunks = chunks or [(chunk, None) for chunk in batch.split_by_variables(CHUNK)]
            with np.errstate(all="ignore"):
                parts = [self._of_chunk(chunk, z) for chunk, z in chunks]
            self._found[group] = [
                [np.concatenate(rows) for rows in zip(*each, strict=True)]
                for each in zip(*parts, strict=True)
            ]
        return self._found[group]

    def _of_chunk(self, chunk: BatchData, kept: Array | None) -> list[list[Array]]:
        (agents, y), concept = self._placed(chunk), self._instance.concept
        program, prices = chunk.program, self._prices + self._externality
        marginal = program.marginal(concept == "nash").value
        gradient = agents.slopes(marginal, agents.at(y, self._aggregate))
        gradient = gradient + program.shared_matrix.at(agents.scope).T.times(agents.prices(prices))
        z = row_multipliers(agents, concept, y, spread(gradient, agents.count), kept)
        z = z / agents.scope.leaves["weight"] + 0.0
        found = list(map(partial(program.form.dual_values, z), program.constraint_keys))
        if program.dependent.size:
            duals = chunk.as_declared(y[:, : program.own])[:, program.duals]
            for parts, (name, shape) in zip(found, program.constraint_keys, strict=True):
                if shape is not None:
                    parts[0] += program.dependent.dual_value(duals, name, shape)
        return found

    def _placed(self, chunk: BatchData) -> tuple[AgentBatch, Array]:
        agents = AgentBatch(chunk)
        values = np.asarray(self._values[chunk.group][chunk.span])
        return agents, agents.lifted(values, self._aggregate)

    @cached_property
    def _externality(self) -> Array:
        """What the social optimum adds to the prices of the shared variables."""
        found, instance = np.zeros(len(self._prices)), self._instance
        for batch in instance.players if instance.concept == "social" else ():
            for agents, y in map(self._placed, batch.split_by_variables(CHUNK)):
                borne = agents.at(y, self._aggregate)(batch.program.externality[0])
                found[: instance.aggregate_size] += agents.in_aggregate.total(borne)
        return found


def row_multipliers(
    agents: AgentBatch, concept: str, y: Array, gradient: Array, kept: Array | None
) -> Array:
    """The multipliers of all the agents' own rows, bounds included, given the gradient with tolls.

    `kept` has those of the rows that the presolve leaves, if a solve has found them.
    """
    if kept is None:
        z = _by_proximal_step(agents, finite(y), finite(gradient))
    else:
        z = presolve(agents, concept).invert_multipliers(finite(gradient), kept)
    costs = gradient + agents.sets.matrix.T.times(z)
    near = SETTINGS.active * (np.abs(y) + agents.scales)
    return agents.program.form.with_bound_multipliers(agents.scope, z, y, costs, near)


def _by_proximal_step(agents: AgentBatch, y: Array, gradient: Array) -> Array:
    """The multipliers of the sets' rows, or NaN. From a solution, such a step stays where it is."""
    sets, gradient_scales = agents.sets, row_largest(gradient)
    lengths = np.maximum(row_largest(y[:, : agents.program.own]), agents.scales)
    weights = np.where(gradient_scales > 0, gradient_scales, 1.0) / lengths
    if not sets.matrix.shape[0]:
        return np.zeros((agents.count, 0))
    if (kernel := kernel_for(sets, agents.count)) is not None:
        end = kernel.solve(weights * np.ones(y.shape), gradient, y)
        return _shared_out(sets, end, kernel.row_force(), lengths)
    curvature = Matrices.from_diagonal(weights * agents.program.proximal_mask)
    problems = Problems(curvature, gradient, y, sets, agents.scales)
    _, is_exact, z = solve_together(problems, with_multipliers=True)
    assert z is not None
    if (rest := np.flatnonzero(~is_exact)).size:
        found = solve_exactly(problems.of_agents(rest))
        is_solved = (found.status == Status.SOLVED)[:, None]
        z[rest] = np.where(is_solved, sets.of_agents(rest).row_duals(found.duals), np.nan)
    return z


def _shared_out(sets: Sets, y: Array, remainder: Array, lengths: Array) -> Array:
    """Assign the gradient's remainder along parallel rows to the first active one of them."""
    slack = sets.rhs - sets.matrix.times(y)
    found, rows = np.zeros(slack.shape), sets.matrix.dense()
    is_active = slack <= SETTINGS.active * sets.matrix.row_norms() * lengths
    for k in range(slack.shape[1]):
        z = row_dot(remainder, rows[:, k]) / np.maximum(row_dot(rows[:, k], rows[:, k]), TINY)
        found[:, k] = z * ((k < sets.cones.zero) | (is_active[:, k] & (z > 0)))
        remainder = remainder * (found[:, k, None] == 0)
    return found
