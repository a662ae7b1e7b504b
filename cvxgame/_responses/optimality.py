"""How far agents are from optimal, in units that do not depend on the modeler's.

A response is exactly optimal for a known gradient. The true marginal cost differs from it by an
error e. Where an agent's own cost has curvature c, e moves its strategy by about e / c, so that
is the measure; in a large Nash game it is M times stricter than e itself. Without own curvature
the strategy need not be unique, and e is measured against the effect of the aggregate on prices.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxgame._arrays import Array, largest, row_largest
from cvxgame._responses.local import Local

_ROUNDING = 2e-15
_FLAT = 1e-2  # cones can hide curvature, so a cost that shows none is held to more
TRAVEL = 1e-3  # the weight of the last step: an agent that still moves far has not arrived


@dataclass(frozen=True, eq=False)
class Move:
    """A step from the anchor, and the marginal cost for which its end is exactly optimal."""

    step: Array
    implied: Callable[[], Array]  # on demand, as most responses are never assessed
    proximal: float  # the weight that held the step back
    toll: Array
    travel: float = 0.0  # the weight of the step's length in the residual
    resolution: float = 0.0  # the least relative step that the solver would have taken


def optimality(
    local: Local,
    move: Move,
    error: Array,
    sizes: Array,
    usage: Array,
    softening: Array | None,
    least_force: float,
    aggregate_error: Array,
) -> tuple[float, float]:
    """The agents' own residual, and that of their prices.

    `sizes` has one for each agent, and `usage` one for each variable. `softening` is the
    share of the own curvature that is left when all agents move alike.
    """
    curvature = local.in_own.diagonal()
    stiffest = largest(curvature) * sizes
    effects = local.in_aggregate.magnitudes.times(np.abs(local.s)[None])
    congestion = row_largest(effects)
    force = np.maximum(row_largest(local.marginal), np.maximum(row_largest(move.toll), congestion))
    if (stiffest > force).any():
        reach = np.maximum(np.abs(local.y), 1e-3 * sizes)
        force = np.maximum(force, row_largest(curvature * reach))
    force = np.maximum(force, max(least_force, 1e-300))
    yardstick = _FLAT * np.where(congestion > 0, np.maximum(congestion, 1e-7 * force), force)
    # Variables in large units have small prices, so weigh each by what is spent on it.
    prices = effects if effects.any() else np.abs(local.marginal[:16]) + np.abs(move.toll[:16])
    prices = prices.mean(axis=0)
    spent = largest(prices * usage)
    if spent and (10 * spent < largest(prices) * usage).any():
        yardstick = yardstick * np.clip(10 * spent / (largest(prices) * usage), 1e-9, 1.0)
    if stiffest.any():
        own = curvature * sizes if softening is None else (curvature * softening) * sizes
        if (stiffest > 10 * force).any():  # next to an infinite slope, curvature says little
            own = np.minimum(own, 10 * force)
        # Curvature that rounding would hide is none.
        is_curved = curvature * sizes.min() > 1e-11 * force.max()
        if not is_curved.all():
            is_curved = curvature * sizes > 1e-11 * force
        yardstick = own if is_curved.all() else np.where(is_curved, own, yardstick)
    error = np.abs(error)
    # A heavy weight can shrink a step to nothing, and so hide the error that asked for it.
    error += move.resolution * move.proximal * sizes - _ROUNDING * force
    error /= yardstick
    residual = float(np.nan_to_num(np.maximum(error.max(), np.finfo(float).eps), nan=np.inf))
    if move.travel * largest(move.step) > residual * sizes.min():
        residual = max(residual, move.travel * largest(move.step / sizes))
    mispriced = local.in_aggregate.times(aggregate_error[None])
    mispriced = row_largest(mispriced if softening is None else mispriced / softening)
    return residual, largest(mispriced / force)
