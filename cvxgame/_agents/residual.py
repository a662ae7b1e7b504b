"""The residual: how far a point is from an equilibrium, in no units. It is (8) in docs/newton.md.

A response is exactly optimal for a known gradient. The true marginal cost differs from it by an
error e. Where an agent's own cost has curvature h, e moves its strategy by about e / h, so that
is the measure; in a large Nash game it is M times stricter than e itself. Without own curvature
the strategy need not be unique, and e is measured against the effect of the aggregate on prices.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxgame._agents.linearization import Linearization
from cvxgame._agents.sums import Assessment
from cvxgame._base.arrays import TINY, Array, largest, row_largest
from cvxgame._compile.batch import AgentBatch
from cvxgame._solvers.problems import NEGLIGIBLE

STEP_WEIGHT = 1e-3  # of the last step: an agent that still moves far has not arrived
_IDLE = 1e-2  # of the typical agent's size: the least that an agent is judged by
_UNUSED = 1e-3  # of an agent's size: the least that one of its variables is judged by
_ROUNDING = 2e-15  # of the force: the error that a marginal cost has anyway
_FLAT = 1e-2  # cones can hide curvature, so a cost that shows none is held to more
_FAINT_PRICE = 1e-7  # of the force: a weaker effect of the aggregate is not resolved
_HIDDEN = 1e-11  # of the force: curvature that rounding would hide is none
_LEEWAY = 10.0  # by which a scale may exceed the force or the spending that it stands for
_LEAST_SPENDING = 1e-9  # relative: below it the scale would be rounding
_SAMPLED = 16  # agents, whose prices tell the variables' units


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point that the agents hold, with the aggregate and multipliers that they answered."""

    serial: int  # by which the agents know it
    signal: Array  # s: the aggregate that they were told
    total: Array  # (sigma, A y)
    duals: Array
    assessment: Assessment
    inconsistency: float  # between the signal and the true aggregate
    infeasibility: float  # violated coupling, or a toll on a row with room
    # For the round's record:
    step_length: float = 1.0
    weights: dict[str, float] = field(default_factory=dict)
    remark: str = ""  # for the status, should the run end here

    @property
    def aggregate(self) -> Array:
        return self.total[: len(self.signal)]

    @property
    def parts(self) -> tuple[float, float, float, float]:
        agents = float(self.assessment.optimality), float(self.assessment.mispricing)
        return *agents, self.inconsistency, self.infeasibility

    @property
    def residual(self) -> float:
        return float(np.nan_to_num(np.max(self.parts), nan=np.inf, posinf=np.inf))


@dataclass(frozen=True, eq=False)
class Move:
    """A step from the proximal center, and the marginal cost for which its end is optimal."""

    step: Callable[[], Array]  # on demand, as most responses are never assessed
    implied: Callable[[Array], Array]  # given the step
    proximal: float  # the weight that held the step back
    toll: Array
    step_weight: float = 0.0  # of the step's length in the residual
    resolution: float = 0.0  # the least relative step that the solver would have taken


def agent_sizes(agents: AgentBatch, y: Array) -> tuple[Array, float, float]:
    """Each agent's size, the typical one, and the largest over the first guess at it."""
    sizes, scale = row_largest(y[:, : agents.program.own]), agents.batch.scale
    typical = max(float(sizes.mean()), NEGLIGIBLE * scale)
    return np.maximum(sizes, _IDLE * typical), typical, float(sizes.max()) / scale


def optimality(
    here: Linearization,
    move: Move,
    step: Array,
    error: Array,
    sizes: Array,
    curvature: Array,
    usage: Array,
    softening: Array | None,
    least_force: float,
    aggregate_error: Array,
) -> tuple[float, float]:
    """The agents' parts of the residual: their optimality, and their mispricing.

    `sizes` has one for each agent, and `usage` one for each variable. `softening` is the
    share of the own curvature that is left when all agents move alike.
    """
    stiffest = largest(curvature) * sizes
    effects = here.in_aggregate.magnitudes.times(np.abs(here.s)[None])
    congestion = row_largest(effects)
    force = np.maximum(row_largest(here.marginal), np.maximum(row_largest(move.toll), congestion))
    if (stiffest > force).any():
        reach = np.maximum(np.abs(here.y), _UNUSED * sizes)
        force = np.maximum(force, row_largest(curvature * reach))
    force = np.maximum(force, max(least_force, TINY))
    flat = np.where(congestion > 0, np.maximum(congestion, _FAINT_PRICE * force), force)
    gradient_scale = _FLAT * flat * _spending_shares(here, move.toll, effects, usage)
    if stiffest.any():
        own = curvature * sizes if softening is None else (curvature * softening) * sizes
        if (stiffest > _LEEWAY * force).any():  # next to an infinite slope, curvature says little
            own = np.minimum(own, _LEEWAY * force)
        is_curved = curvature * sizes.min() > _HIDDEN * force.max()
        if not is_curved.all():
            is_curved = curvature * sizes > _HIDDEN * force
        gradient_scale = own if is_curved.all() else np.where(is_curved, own, gradient_scale)
    error = np.abs(error)
    # A heavy weight can shrink a step to nothing, and so hide the error that asked for it.
    error += move.resolution * move.proximal * sizes - _ROUNDING * force
    error /= gradient_scale
    residual = float(np.nan_to_num(np.maximum(error.max(), np.finfo(float).eps), nan=np.inf))
    if move.step_weight * largest(step) > residual * sizes.min():
        residual = max(residual, move.step_weight * largest(step / sizes))
    mispriced = here.in_aggregate.times(aggregate_error[None])
    mispriced = row_largest(mispriced if softening is None else mispriced / softening)
    return residual, largest(mispriced / force)


def _spending_shares(
    here: Linearization, toll: Array, effects: Array, usage: Array
) -> Array | float:
    """Variables in large units have small prices, so each is weighed by what is spent on it."""
    prices = effects if effects.any() else abs(here.marginal[:_SAMPLED]) + abs(toll[:_SAMPLED])
    prices = prices.mean(axis=0)
    spent, at_top_price = _LEEWAY * largest(prices * usage), largest(prices) * usage
    if not spent or (spent >= at_top_price).all():
        return 1.0
    return np.asarray(np.clip(spent / at_top_price, _LEAST_SPENDING, 1.0))
