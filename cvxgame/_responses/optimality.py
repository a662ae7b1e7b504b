"""How far agents are from optimal, in units that do not depend on the modeler's.

A response is exactly optimal for a known gradient. The true marginal cost differs from it by an
error e. Where an agent's own cost has curvature c, e moves its strategy by about e / c, so that
is the measure; in a large Nash game it is M times stricter than e itself. Without own curvature
the strategy need not be unique, and e is measured against the effect of the aggregate on prices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxgame._arrays import Array, largest, row_largest
from cvxgame._responses.local import Local

_ROUNDING = 2e-15
_FLAT = 1e-2  # cones can hide curvature, so a cost that shows none is held to more
_TRAVEL = 1e-3  # the weight of the last step: an agent that still moves far has not arrived


@dataclass(frozen=True, eq=False)
class Move:
    """A step from the anchor, and the marginal cost for which its end is exactly optimal."""

    step: Array
    implied: Array
    proximal: float  # the weight that held the step back
    toll: Array


def optimality(
    local: Local, move: Move, sizes: Array, least_force: float, aggregate_error: Array
) -> tuple[float, float]:
    """The agents' own residual, and that of their prices. `sizes` has one for each agent."""
    curvature = local.in_own.diagonal()
    congestion = row_largest(local.in_aggregate.magnitudes.times(np.abs(local.s)[None]))
    force = np.maximum(row_largest(local.marginal), np.maximum(row_largest(move.toll), congestion))
    if curvature.any():
        reach = np.maximum(np.abs(local.y), 1e-3 * sizes)
        force = np.maximum(force, row_largest(curvature * reach))
    force = np.maximum(force, least_force)
    yardstick = _FLAT * np.where(congestion > 0, congestion, force)
    if curvature.any():
        own = np.minimum(curvature * sizes, 10 * force)
        yardstick = own if curvature.min() > 0 else np.where(curvature > 0, own, yardstick)
    error = np.abs(local.marginal - move.implied)
    error -= _ROUNDING * force
    error /= np.maximum(yardstick, 1e-300)
    residual = max(float(error.max()), 0.0) if not np.isnan(error.sum()) else np.inf
    if move.proximal:
        residual = max(residual, _TRAVEL * largest(move.step / sizes))
    mispriced = row_largest(local.in_aggregate.times(aggregate_error[None]))
    return residual, largest(mispriced / np.maximum(force, 1e-300))
