"""The residual, a unit-free measure of the distance from equilibrium: (8) in docs/newton.md.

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
from cvxgame._base.settings import RESIDUAL
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.model import Instance

STEP_WEIGHT = 1e-3  # of the last step: an agent that still moves far has not arrived


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point that the agents hold, with the aggregate and multipliers to which it responds."""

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
class ProximalStep:
    """A step from the proximal center, with the gradient for which its end point is optimal."""

    step: Callable[[], Array]  # on demand, as most responses are never assessed
    implied: Callable[[Array], Array]  # given the step
    proximal: float  # the weight that held the step back
    toll: Array
    resolution: float = 0.0  # the least relative step that the solver would have taken
    violation: Array | float = 0.0  # of the agents' own rows, where the solve left one


def row_sizes(instance: Instance, found: Assessment) -> Array:
    """The size by which each coupling row's violation is measured."""
    rows = slice(instance.aggregate_size, None)
    sizes = instance.row_sizes(found.row_sizes[rows], found.row_reach[rows], RESIDUAL.idle_row)
    return np.where(sizes > 0, sizes, 1.0)


def infeasibility(instance: Instance, total: Array, duals: Array, found: Assessment) -> float:
    """The largest relative violation of the coupling, or room in a row that has a toll."""
    excess = total[instance.aggregate_size :] - instance.bound
    excess = np.where(np.isfinite(instance.bound), excess, 0.0) / row_sizes(instance, found)
    is_tight = instance.is_equality | (duals > 0)
    return largest(np.where(is_tight, excess, np.maximum(excess, 0.0)))


def agent_sizes(agents: AgentBatch, y: Array) -> tuple[Array, float, float]:
    """Each agent's size, the typical one, and the largest over the first guess at it."""
    sizes, scales = agents.largest_variables(y), agents.scales
    multiples = sizes / scales
    mean = max(float(multiples.mean()), RESIDUAL.negligible)
    typical = (
        mean * agents.batch.scale if len(scales) == 1 else max(sizes.mean(), mean * scales.min())
    )
    growth = (
        largest(row_largest(y[:, : agents.program.own]) / scales)
        if agents.program.has_private_freedom
        else float(multiples.max())
    )
    if agents.may_cancel:
        sizes = agents.sizes(y)
        mean = max(float((sizes / scales).mean()), RESIDUAL.negligible)
    return np.maximum(sizes, RESIDUAL.idle * mean * scales), typical, growth


def optimality(
    here: Linearization,
    move: ProximalStep,
    step: Array,
    error: Array,
    sizes: Array,
    curvature: Array,
    softening: Array | None,
    congestion: Array,
    least_gradient_scale: float,
    aggregate_error: Array,
) -> tuple[float, float]:
    """The agents' parts of the residual: their optimality, and their mispricing.

    `softening` is the share of the own curvature that is left when all agents move alike.
    """
    max_curvature = largest(curvature) * sizes
    largest_gradient = np.maximum(
        row_largest(here.marginal), np.maximum(row_largest(move.toll), congestion)
    )
    if (max_curvature > largest_gradient).any():
        reach = np.maximum(np.abs(here.y), RESIDUAL.unused * sizes)
        largest_gradient = np.maximum(largest_gradient, row_largest(curvature * reach))
    largest_gradient = np.maximum(largest_gradient, max(least_gradient_scale, TINY))
    flat = np.where(
        congestion > 0,
        np.maximum(congestion, RESIDUAL.faint_price * largest_gradient),
        largest_gradient,
    )
    gradient_scale = RESIDUAL.flat * flat
    if max_curvature.any():
        own = curvature * sizes if softening is None else (curvature * softening) * sizes
        if (
            max_curvature > RESIDUAL.leeway * largest_gradient
        ).any():  # near an infinite gradient, curvature says little
            own = np.minimum(own, RESIDUAL.leeway * largest_gradient)
        if not here.in_own.pattern.is_diagonal:  # Gershgorin's bound
            own = own * np.fmax(
                2 - here.in_own.row_norms() / here.in_own.diagonal().clip(TINY), RESIDUAL.softest
            )
        is_curved = curvature * sizes.min() > RESIDUAL.hidden * largest_gradient.max()
        if not is_curved.all():
            is_curved = curvature * sizes > RESIDUAL.hidden * largest_gradient
        gradient_scale = own if is_curved.all() else np.where(is_curved, own, gradient_scale)
    error = np.abs(error)
    # A heavy weight can shrink a step to nothing, and so hide the error that asked for it.
    error += move.resolution * move.proximal * sizes - RESIDUAL.rounding * largest_gradient
    error /= gradient_scale
    residual = float(np.nan_to_num(np.maximum(error.max(), np.finfo(float).eps), nan=np.inf))
    if STEP_WEIGHT * largest(step) > residual * sizes.min():
        residual = max(residual, STEP_WEIGHT * largest(step / sizes))
    if np.any(move.violation):
        residual = max(residual, largest(move.violation / sizes))
    mispriced = here.in_aggregate.times(aggregate_error)
    mispriced = row_largest(mispriced if softening is None else mispriced / softening)
    return residual, largest(mispriced / largest_gradient)
