"""All that agents tell the coordinator. No size here grows with their number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from cvxgame._arrays import Array, Sparse

_WORST = {"combine": np.maximum}


@dataclass(frozen=True, eq=False)
class Reply:
    """The answer to a signal. Rows are the aggregate's entries, then the coupling's."""

    total: Array
    energy: float = 0.0  # d'(H + rho)d for the step d from the anchor
    value: float = 0.0  # of the agents' problems
    travel: float = 0.0  # |d|^2, in units of the strategies' size


@dataclass(frozen=True, eq=False)
class Assessment:
    row_sizes: Array  # the sum of the magnitudes of each row's terms
    row_reach: Array  # the same if every variable had its typical size
    growth: float = field(metadata=_WORST)  # the largest strategy, over its first guess
    optimality: float = field(default=np.inf, metadata=_WORST)
    mispricing: float = field(default=0.0, metadata=_WORST)
    is_rough: bool = field(default=False, metadata=_WORST)  # a solver's answer stayed unrefined
    change: float = field(default=np.inf, metadata=_WORST)  # in the modeler's units
    slope_before: float = 0.0  # the cost's slope along the step, at its start
    slope_after: float = 0.0  # and at its end
    mismatch: float = 0.0  # the squared error of the model's marginal cost
    forecast: float = 0.0  # the squared change that the model gave it


@dataclass(frozen=True, eq=False)
class Slopes:
    price: Sparse  # the sum of S D
    felt: Array = field(metadata=_WORST)  # the entries of the aggregate that move a cost
    give: Array  # how far each coupling row would move per unit of its multiplier
    cost_unit: float


@dataclass(frozen=True, eq=False)
class Bounds:
    """Norms that bound the step of a first-order method, in each block's own units."""

    own: float = field(metadata=_WORST)  # of H
    feeling: float  # of D, squared
    moving: float  # of the aggregate's derivative in y, squared
    overlap: Sparse  # A A'
    softness: float = field(metadata=_WORST)  # one over the least own curvature; 0 if hidden

    @property
    def interaction(self) -> float:
        return float(np.sqrt(self.feeling * self.moving))

    @property
    def lipschitz(self) -> float:
        return self.own + self.interaction


def combined(parts: Sequence[Any]) -> Any:
    """The sum of arrays or records of one kind, or None if one is missing."""
    if any(part is None for part in parts):
        return None
    if len(parts) == 1 or not is_dataclass(parts[0]):
        return reduce(add, parts)
    totals: dict[str, Any] = {}
    for item in fields(parts[0]):
        values = [getattr(part, item.name) for part in parts]
        combine = item.metadata.get("combine", add)
        totals[item.name] = reduce(combine, values)
    kind: Any = type(parts[0])
    return kind(**totals)
