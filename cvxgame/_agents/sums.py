"""The records that agents send to the coordinator.

Their sizes do not grow with the number of agents.

The symbols are those of docs/newton.md. Rows are the aggregate's entries, then the coupling's.
"""

from dataclasses import dataclass, field

import numpy as np

from cvxgame._base.arrays import WORST, Array, Sparse


@dataclass(frozen=True, eq=False)
class Reply:
    """The agents' reply to a broadcast, summed over the agents."""

    total: Array  # (sigma, A y) at the trial point
    energy: float = 0.0  # d'(H + rho W)d
    value: float = 0.0  # of the agents' problems
    squared_step: float = 0.0  # |d|^2, in units of the strategies' size


@dataclass(frozen=True, eq=False)
class Assessment:
    """Measures of the trial point, computed with the true gradients and not their linear model."""

    row_sizes: Array  # the sum of the magnitudes of each row's terms
    row_reach: Array  # the same if every variable had its typical size
    growth: float = field(metadata=WORST)  # the largest strategy, over its first guess
    optimality: float = field(default=np.inf, metadata=WORST)
    mispricing: float = field(default=0.0, metadata=WORST)
    change: float = field(default=np.inf, metadata=WORST)  # the longest move, in the user's units
    slope_before: float = 0.0  # psi(0): the directional derivative at the step's start
    slope_after: float = 0.0  # psi(t): and at the trial point
    model_error: float = 0.0  # |F(y) - its linear model|^2
    model_change: float = 0.0  # |F(center) - the marginal cost that the response met|^2


@dataclass(frozen=True, eq=False)
class SlopeSums:
    """Sums of the agents' Jacobians at the proximal center, for the coordinator's model."""

    price: Sparse  # the sum of B D
    priced: Array = field(metadata=WORST)  # the entries of the aggregate that move a cost
    dual_curvature: Array  # c: how far each coupling row would move per unit of its multiplier
    cost_unit: float


@dataclass(frozen=True, eq=False)
class Norms:
    """The norms that bound the step size of a first-order method, in each batch's own units."""

    own: float = field(metadata=WORST)  # of H
    in_aggregate: float  # of D, squared
    of_aggregate: float  # of the aggregate's derivative in y, squared
    overlap: Sparse  # A A'
    softness: float = field(metadata=WORST)  # one over the least own curvature; 0 if hidden

    @property
    def interaction(self) -> float:
        return float(np.sqrt(self.in_aggregate * self.of_aggregate))

    @property
    def lipschitz(self) -> float:
        return self.own + self.interaction
