"""The agents' part of the residual on the reduced form: `optimality` in (8) of docs/newton.md.

An error in a gradient is divided by the curvature that resists it, so that it measures the move
that it asks for. All numbers are in each agent's own units.
"""

from dataclasses import dataclass, field

import numpy as np

from cvxgame._base.arrays import TINY, WORST, Array, Sparse, largest
from cvxgame._base.entries import Entries
from cvxgame._base.settings import RESIDUAL
from cvxgame._interior.variables import Variables
from cvxgame._reduce.sparse_set import largest_by, with_values


@dataclass(frozen=True, eq=False)
class Optimality:
    error: float = field(metadata=WORST)
    magnitudes: Array  # for each shared variable, the sum of the magnitudes of its terms


def optimality(
    variables: Variables,
    gradient_sizes: Array,
    curvature: Array,
    shares_left: Array,
    in_shared: Entries,
    shared: Array,
    is_strategy: Array,
    is_multiplier: Array,
    least_gradient_scales: Array,
) -> float:
    """The largest error, at a point that has been measured.

    `gradient_sizes` has, for each variable, the larger magnitude of its marginal cost and its toll.
    No agent is judged by a gradient scale below its entry of `least_gradient_scales`.
    """
    owners, count, n = variables.region.owners, variables.region.count, variables.n

    def of_agents(values: Array) -> Array:
        return largest_by(owners, values, count)

    sizes = of_agents(np.abs(variables.x) * is_strategy)
    sizes = np.maximum(sizes, RESIDUAL.idle * max(float(sizes.mean()), RESIDUAL.negligible))
    size = sizes.take(owners)
    magnitudes = in_shared._replace(values=np.abs(in_shared.values))
    congestion = of_agents(magnitudes.times(np.abs(shared), n))
    reach = np.maximum(np.abs(variables.x), RESIDUAL.unused * size)
    # No curvature was above one at the start. One that has grown since may end at an edge nearby.
    gradient_scale = of_agents(np.maximum(gradient_sizes, np.minimum(curvature, 1.0) * reach))
    gradient_scale = np.maximum(gradient_scale, congestion)
    gradient_scale = np.maximum(gradient_scale, least_gradient_scales)
    flat = np.where(
        congestion > 0,
        np.maximum(congestion, RESIDUAL.faint_price * gradient_scale),
        gradient_scale,
    )

    # Near an infinite gradient, the curvature says little about a move of any length.
    gradient_scale = gradient_scale.take(owners)
    resisting = np.minimum(curvature * size, RESIDUAL.leeway * gradient_scale) * shares_left
    is_curved = curvature * size > RESIDUAL.hidden * gradient_scale
    scale = np.where(is_curved, resisting, (RESIDUAL.flat * flat).take(owners))
    errors = (np.abs(variables.stationarity) - RESIDUAL.rounding * gradient_scale) / scale
    # Where other variables can undo a curvature, a far softer direction may lie behind it. The
    # shifts of the KKT matrix hold back a step along that, so the last step has to be short.
    # A dependent row's multiplier is exempt, as it need not be unique.
    held_back = RESIDUAL.held_back * np.abs(variables.dx) / size * ~is_multiplier
    errors = np.maximum(errors, held_back * (shares_left <= RESIDUAL.softest))
    error = max(errors.max(initial=0.0), largest(variables.violations_by_agent() / sizes))
    return float(np.nan_to_num(error, nan=np.inf))


def share_left(hessian: Entries, in_shared: Entries, pays: Sparse, curvature: Array) -> Array:
    """The share of each variable's curvature that is sure to resist a move.

    Other variables of the agent can undo some, as Gershgorin's bound shows. So can the aggregate,
    if agents follow it and all move alike.
    """
    n, diagonal = len(curvature), np.maximum(curvature, TINY)
    dominance = 2 - np.bincount(hessian.rows, np.abs(hessian.values), n) / diagonal
    share = np.fmax(dominance, RESIDUAL.softest)
    if in_shared.values.min(initial=0.0) < 0 or pays.data.min(initial=0.0) < 0:
        signs = with_values(pays, np.sign(pays.data))
        followed = in_shared.by_rows(pays.shape).multiply(signs) @ np.ones(pays.shape[1])
        share *= np.clip(np.abs(1 + followed / diagonal), RESIDUAL.least_left, 1.0)
    return np.asarray(share)
