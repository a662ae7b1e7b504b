"""The costs that the search explores: each agent's as it moves alone, and the total of all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from cvxgame._base.arrays import Array, finite, join, row_dot, row_largest, rows_of, spread
from cvxgame._base.sets import Sets
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.domain import denominators
from cvxgame._compile.graph import Node
from cvxgame._compile.program import Program
from cvxgame._convexity.surroundings import Surroundings, excesses, two_sided
from cvxgame._solvers.joint import JointSet, in_a_row, side_by_side

_SLOPE_ERROR, _COST_ERROR = 1e-7, 1e-11  # relative: what a solve, and rounding, leave in each
_LEEWAY = 1e-11  # of its terms: by so much a move along a constraint may break it

# The search's own work on one variable at one point is the unit. It equals that on so many entries
# of a graph, and a call of an atom that only CVXPY can evaluate takes so many units.
_ENTRIES_IN_UNIT, _UNITS_IN_CALL = 20, 1_500


class Survey(NamedTuple):
    """The costs found at some trial points, with a row for each point."""

    changes: Array  # in cost; infinite where the point is not feasible, or outside a domain
    gains: Array  # the decrease in cost, where neither rounding nor a convex cost could explain it
    noise: Array  # what rounding could explain
    signs: Array  # of what changes sign at a kink, a jump or the centre of a feature


class Landscape(Protocol):
    """A cost for the search to explore.

    The deviating agents start at `y`, and choose the entries that `is_own` marks.
    """

    y: Array
    lengths: Array
    is_own: Array
    sets: Sets
    work: float  # at one point

    def survey(self, who: Array, points: Array) -> Survey: ...


def work_at_point(program: Program) -> float:
    """What it takes to evaluate one agent's cost and constraints."""
    nodes = list(graph.dependents(graph.concatenate([program.cost, program.excess]), {"y", "s"}))
    entries, calls = sum(node.size for node in nodes), sum(node.op == "opaque" for node in nodes)
    return program.y.size + entries / _ENTRIES_IN_UNIT + calls * _UNITS_IN_CALL


class _Group:
    """Agents at y, and their costs and constraints at other points."""

    def __init__(self, agents: AgentBatch, y: Array, s: Array, lengths: Array) -> None:
        program = agents.program
        self.agents, self.y, self.s = agents, y, agents.in_aggregate.pick(s)
        self.here = agents.at(y, s)
        parts = [program.cost, program.excess, denominators(program), _switches(program.cost)]
        self._node, self._ends = graph.concatenate(parts), np.cumsum([p.size for p in parts[:-1]])
        self.costs = spread(self.here(program.cost), agents.count)[:, 0]
        self._sides = np.sign(self.here(denominators(program)))
        self._excess = excesses(agents, y).clip(0.0)
        slopes = program.excess_matrix.at(self.here).magnitudes
        self._leeway = _LEEWAY * finite(slopes.times(lengths))
        self.row_leeway = _LEEWAY * agents.coupling_matrix.magnitudes.times(lengths)

    def tightened(self, who: Array, y: Array) -> Array:
        program = self.agents.program
        if program.y.size == program.own:
            return y
        return self.agents.scope_of(who).at(y=y, s=rows_of(self.s, who))(program.tightened)

    def at(self, who: Array, y: Array, s: Array, stretch: Array) -> tuple[Array, Array, Array]:
        """The costs, whether the points are allowed, and the signs of the switches.

        The leeway in the constraints is that of a move of `stretch` lengths.
        """
        found = spread(self.agents.scope_of(who).at(y=y, s=s)(self._node), len(who))
        costs, excess, poles, switches = np.split(found, self._ends, axis=1)
        limits = self._excess[who] + rows_of(self._leeway, who) * stretch
        is_allowed = (two_sided(self.agents, excess) <= limits).all(axis=1)
        is_allowed &= ~(poles * rows_of(self._sides, who) < 0).any(axis=1)
        return costs[:, 0], is_allowed & np.isfinite(costs[:, 0]), np.sign(switches)


class OwnLandscape:
    """Each agent's weighted cost, plus `tolls` on each entry of y, with the others held still."""

    def __init__(
        self,
        agents: AgentBatch,
        concept: str,
        y: Array,
        lengths: Array,
        around: Surroundings,
        tolls: Array,
    ) -> None:
        program = agents.program
        self.y, self.lengths = y, np.broadcast_to(lengths, y.shape)
        self.is_own, self.sets = np.arange(y.shape[1]) < program.own, around.with_room(agents, y)
        self._group = group = _Group(agents, y, around.s, self.lengths)
        self._around, self._tolls, self.work = around, tolls, work_at_point(program)
        self._is_strategic = concept == "nash" and program.adds
        self._weights = spread(agents.scope.leaves["weight"], agents.count)[:, 0]
        marginal = program.marginal(self._is_strategic, as_written=True).value
        self._slopes = spread(finite(group.here(marginal)), agents.count)

    def survey(self, who: Array, points: Array) -> Survey:
        group, agents = self._group, self._group.agents
        moves = (points := group.tightened(who, points)) - self.y[who]
        s, stretch = rows_of(group.s, who), _stretch(moves, self.lengths[who], self.is_own)
        if self._is_strategic:
            s = s + agents.program.counted_matrix.at(agents.scope).of_agents(who).times(moves)
        costs, is_allowed, signs = group.at(who, points, s, stretch)
        if self._around.room.size or self._around.coupling_agent is not None:
            used = agents.coupling_matrix.of_agents(who).times(moves)
            is_allowed &= self._around.allows(used, rows_of(group.row_leeway, who) * stretch)
        before, after = (each * self._weights[who] for each in (group.costs[who], costs))
        sides = (self._slopes[who], rows_of(self._tolls, who))
        return _judged(before, after, *sides, self.y[who], moves, is_allowed, signs)


class TotalLandscape:
    """The total cost, as of one agent who chooses all variables.

    Each agent of a group counts as many times as its entry of `counts` says.
    """

    def __init__(
        self,
        members: Sequence[tuple[AgentBatch, Array]],
        counts: Sequence[float],
        around: Surroundings,
    ) -> None:
        lengths = [np.maximum(row_largest(y), a.scales) * np.ones(y.shape) for a, y in members]
        self._groups = [
            _Group(*each, around.s, n) for each, n in zip(members, lengths, strict=True)
        ]
        self._counts, self._around = counts, around
        self.y, self.lengths = in_a_row([y for _, y in members]), in_a_row(lengths)
        own = [np.arange(y.shape[1]) + np.zeros(y.shape) < a.program.own for a, y in members]
        self.is_own = in_a_row(own)[0]
        self.work = sum(agents.count * work_at_point(agents.program) for agents, _ in members)

        pairs = [(agents, count) for (agents, _), count in zip(members, counts, strict=True)]
        self._rows = side_by_side([(a.coupling_matrix * count, a.count) for a, count in pairs])
        self._effects = [a.in_aggregate.side_by_side(a.effect_matrix * count) for a, count in pairs]
        affine = self._rows[: len(around.room)]
        limits = (affine, affine @ self.y[0] + around.room, around.is_equality)
        self.sets = JointSet([(a.sets, a.count) for a, _ in pairs], *limits).sets

        in_s, in_y = np.zeros(len(around.s)), []
        for group, (agents, count) in zip(self._groups, pairs, strict=True):
            program = agents.program
            in_s += count * agents.in_aggregate.total(group.here(program.externality[0]))
            marginal = group.here(program.marginal(False, as_written=True).value)
            in_y.append(count * spread(marginal, agents.count))
        imposed = np.concatenate([effect.T @ finite(in_s) for effect in self._effects])
        self._slopes = finite(in_a_row(in_y)) + imposed

    def survey(self, who: Array, points: Array) -> Survey:
        count, groups = len(points), self._groups
        parts = np.split(points, np.cumsum([group.y.size for group in groups])[:-1], axis=1)
        everyone = [np.tile(np.arange(len(group.y)), count) for group in groups]
        parts = [
            group.tightened(agents, part.reshape(len(agents), -1))
            for group, agents, part in zip(groups, everyone, parts, strict=True)
        ]
        each = [p.reshape(count, -1) - g.y.ravel() for p, g in zip(parts, groups, strict=True)]
        s = self._around.s + sum((b @ m.T).T for b, m in zip(self._effects, each, strict=True))
        stretch = _stretch(moves := np.hstack(each), self.lengths, self.is_own)
        leeway = _LEEWAY * (abs(self._rows) @ self.lengths[0]) * stretch
        is_allowed = self._around.allows((self._rows @ moves.T).T, leeway)

        before, after, signs = np.zeros(1), np.zeros(count), []
        for group, agents, y, times in zip(groups, everyone, parts, self._counts, strict=True):
            index, size = group.agents.in_aggregate.index, len(group.y)
            observed = np.repeat(s, size, 0) if index is None else s[:, index].reshape(len(y), -1)
            costs, is_inside, switches = group.at(agents, y, observed, np.repeat(stretch, size, 0))
            before += times * group.costs.sum()
            after += times * costs.reshape(count, -1).sum(axis=1)
            is_allowed &= is_inside.reshape(count, -1).all(axis=1)
            signs.append(switches.reshape(count, -1))
        sides = (self._slopes, np.zeros((1, 1)))
        return _judged(before, after, *sides, self.y, moves, is_allowed, np.hstack(signs))


def _stretch(moves: Array, lengths: Array, is_own: Array) -> Array:
    return np.asarray(1 + row_largest((moves / lengths)[:, is_own]))


def _judged(
    before: Array,
    after: Array,
    slopes: Array,
    tolls: Array,
    y: Array,
    moves: Array,
    is_allowed: Array,
    signs: Array,
) -> Survey:
    changes = np.where(is_allowed, after - before + row_dot(tolls, moves), np.inf)
    # A convex cost stays above its tangent, however loosely the point was solved.
    tangent = np.minimum(row_dot(slopes + tolls, moves), 0.0)
    noise = _SLOPE_ERROR * row_dot(np.abs(slopes) + np.abs(tolls), np.abs(moves))
    noise += _COST_ERROR * (np.abs(before) + np.abs(after) + row_dot(np.abs(slopes), np.abs(y)))
    gains = np.where(changes < tangent - noise, -changes, 0.0)
    return Survey(changes, gains, noise, join([is_allowed[:, None] - 0.5, signs]))


def _switches(cost: Node) -> Node:
    """The arguments of the nonlinear functions, and which argument of each maximum is the largest.

    Where one changes sign, the cost may have a kink, a jump, a pole or a narrow well.
    """
    found = []
    for node in graph.dependents(cost, {"y", "s"}):
        if node.op in ("function", "power"):
            found.append(node.args[0])
        elif node.op == "greatest":
            found.append(graph.winners(node.args[0], node.detail) - node.detail.weights[-1] / 2)
    return graph.concatenate(list(dict.fromkeys(found)))
