"""Estimates of an operator's constants, from its Jacobian at random feasible strategies."""

from dataclasses import dataclass

import numpy as np

from cvxgame._analysis.facts import Facts
from cvxgame._analysis.members import GroupFacts
from cvxgame._analysis.spectrum import Jacobian, Kinds
from cvxgame._base.arrays import Array, Matrices
from cvxgame._compile.batch import AgentBatch
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status

_AGENTS = 8  # of each group
_POINTS = 16
_MOST_PROJECTED = 30_000  # numbers, over all points
_OVERHEAD, _FEWEST = 50, 4  # the variables that a solve costs anyway, and the least of points
_ENDS = (0.05, 0.95)  # of the ranges, at whose very ends a slope may be infinite
_ASYMMETRY = 1e-9  # relative: more than rounding in a sampled Jacobian


@dataclass(frozen=True)
class Estimate:
    alpha: float
    lipschitz: float
    is_symmetric: bool
    points: int
    is_whole: bool  # every agent is in the sample, so that the points are the game's own


class SampledJacobians:
    def __init__(self, facts: Facts) -> None:
        self._facts = facts
        self._agents = [AgentBatch(member.batch.sample(_AGENTS)) for member in facts.members]
        cost = sum(agents.count * max(agents.program.y.size, _OVERHEAD) for agents in self._agents)
        points = int(np.clip(_MOST_PROJECTED // cost, _FEWEST, _POINTS))
        random = np.random.default_rng(0)
        pairs = zip(facts.members, self._agents, strict=True)
        self._points = np.linspace(*_ENDS, points)
        self._values = [_feasible(member, agents, self._points, random) for member, agents in pairs]

    def estimate(self, strategic: bool) -> Estimate | None:
        """None if the Jacobian is undefined at every point, or too large."""
        found = []
        for point in range(len(self._points)):
            jacobian = self._jacobian([values[point] for values in self._values], strategic)
            if jacobian is not None:
                norm = jacobian.norm()
                found.append((jacobian.modulus(norm), norm, jacobian.is_symmetric(_ASYMMETRY)))
        if not found:
            return None
        alphas, norms, symmetric = zip(*found, strict=True)
        whole = sum(agents.count for agents in self._agents) == self._facts.size
        return Estimate(min(alphas), max(norms), all(symmetric), len(found), whole)

    def _jacobian(self, values: list[Array], strategic: bool) -> Jacobian | None:
        facts = self._facts
        if not all(np.isfinite(y).all() for y in values):
            return None
        groups = list(zip(facts.members, self._agents, values, strict=True))
        aggregate = np.zeros(facts.instance.aggregate_size)
        for member, agents, y in groups if facts.share else ():
            aggregate += agents.strategies(y).mean(axis=0) * member.count * facts.share
        return Jacobian.of([Kinds.of(m, a.at(y, aggregate), strategic) for m, a, y in groups])


def _feasible(
    member: GroupFacts, agents: AgentBatch, levels: Array, random: np.random.Generator
) -> Array:
    """For each level, the projections of points that lie about that far up the agents' box."""
    scale, width = member.batch.scale, member.program.y.size
    low, high = member.extent.variables
    low = np.where(np.isfinite(low), low, np.minimum(high, scale) - 2 * scale)
    high = np.where(np.isfinite(high), high, low + 2 * scale)
    mean = np.repeat(levels, agents.count)[:, None]
    targets = low + (high - low) * random.beta(mean, 1 - mean, (len(mean), width))
    sets = agents.sets.of_agents(np.tile(np.arange(agents.count), len(levels)))
    identity = Matrices.from_diagonal(np.ones((1, width)))
    answers = solve_exactly(Problems(identity, np.zeros((1, width)), targets, sets, scale))
    y = np.where((answers.status == Status.SOLVED)[:, None], answers.y, np.nan)
    return y.reshape(len(levels), agents.count, width)
