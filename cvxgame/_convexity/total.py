"""Whether the total cost is convex, so that a stationary point is the social optimum."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.domain import is_defined, sides
from cvxgame._compile.intervals import has_kinks
from cvxgame._compile.model import Instance
from cvxgame._convexity.curvature import CurvatureSample, total_curves_down
from cvxgame._convexity.hessians import constant_samples
from cvxgame._convexity.landscape import TotalLandscape
from cvxgame._convexity.proof import follows_dcp, is_constant
from cvxgame._convexity.sampling import feasible, nearby, sampled
from cvxgame._convexity.search import search
from cvxgame._convexity.surroundings import Surroundings

# The variables that are searched, or a sample of so many, and its entries: a tenth of a second.
_SEARCHED, _BUDGET = 200, 800_000


def is_total_proved(instance: Instance) -> bool:
    """By CVXPY's rules, or as a quadratic whose Hessian has been read for every agent."""
    if all(follows_dcp(group, "social") for group in instance.model.groups):
        return True
    for program in (batch.program for batch in instance.players):
        is_smooth = not has_kinks(program.smooth, {"y", "s"})
        if not (is_smooth and is_constant(program.hessian_terms("social"))):
            return False
    samples, is_whole = constant_samples(instance)
    return is_whole and not total_curves_down([samples])


def lower_total(
    instance: Instance, values: Sequence[Any], around: Surroundings
) -> tuple[float, list[Array]]:
    """By how much other variables lower the total cost, as far as a search finds any, and which.

    A large game is searched on a sample, in which each agent stands for those after it.
    """
    share = min(_SEARCHED / sum(batch.variables for batch in instance.players), 1.0)
    members = [
        sampled(batch, own, (), int(np.ceil(share * len(batch))))
        for batch, own in zip(instance.players, values, strict=False)
    ]
    counts = [len(batch) / a.count for batch, (a, _) in zip(instance.players, members, strict=True)]
    found = search(TotalLandscape(members, counts, around), np.arange(1), _BUDGET)
    parts = np.split(found.points[0], np.cumsum([y.size for _, y in members]))
    better = [
        np.repeat(part.reshape(y.shape)[:, : a.program.own], a.batch.indices.step, 0)[: len(batch)]
        for part, (a, y), batch in zip(parts, members, instance.players, strict=False)
    ]
    return float(found.gains[0]), better


def curves_down_nearby(instance: Instance, values: Sequence[Any]) -> bool:
    """Whether the total cost's Hessian curves down at a feasible point among some sampled ones."""
    samples, points = _samples(instance, values)
    if not total_curves_down(_defined(instance, samples, points)):
        return False
    # Those points only kept to the bounds, and what is not feasible does not count.
    allowed = _defined(instance, samples, feasible(instance, samples, points))
    return total_curves_down(allowed, as_written=True)


def seems_monotone(instance: Instance, values: Sequence[Any]) -> bool:
    """Whether F's Jacobian has no negative curvature at these variables, or at points nearby."""
    with np.errstate(all="ignore"):
        defined = _defined(instance, *_samples(instance, values))
        return bool(defined) and not total_curves_down(defined, concept=instance.concept)


def _samples(
    instance: Instance, values: Sequence[Any]
) -> tuple[list[tuple[AgentBatch, Array]], list[Array]]:
    each = zip(instance.players, values, strict=False)
    samples = [sampled(b, own, b.program.hessian_terms("social")) for b, own in each]
    return samples, [nearby(y, agents.sets, agents.scales) for agents, y in samples]


def _defined(
    instance: Instance, samples: Sequence[tuple[AgentBatch, Array]], points: Sequence[Array]
) -> list[list[CurvatureSample]]:
    """The points at which all costs are defined. The first is the solution."""
    found, homes = [], None
    for point in zip(*points, strict=True):
        members = list(zip(instance.players, (a for a, _ in samples), point, strict=True))
        s = np.zeros(instance.aggregate_size)
        for batch, agents, y in members if instance.aggregate_size else ():
            s += agents.total_effect(y) * (len(batch) / agents.count)
        groups = [
            CurvatureSample(agents.at(agents.tightened(y), s), agents.batch, len(batch))
            for batch, agents, y in members
        ]
        homes = homes or [sides(sample.program, sample.scope) for sample in groups]
        if all(is_defined(c.program, c.scope, h).all() for c, h in zip(groups, homes, strict=True)):
            found.append(groups)
    return found
