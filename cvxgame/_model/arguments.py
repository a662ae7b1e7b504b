"""An aggregate, tolls or points that a caller gives for one group, checked."""

from typing import Any

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import ModelError
from cvxgame._model.data import as_numbers
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, Population


class Arguments:
    def __init__(self, declaration: Declaration, group: Group | str) -> None:
        position = declaration.position(group)
        self.group, self.name = declaration.groups[position], declaration.names[position]
        self.symbol = declaration.aggregate
        agents = (self.group.size,) if isinstance(self.group, Population) else ()
        self.shape = agents + self.group.strategy.shape  # of all the group's strategies

    def aggregate(self, given: Any) -> Array:
        """Flat, and zero where the cost needs none."""
        if self.symbol is None:
            if given is not None:
                raise ModelError(
                    "This game has no Average or Total, so the aggregate must be None."
                )
            return np.zeros(0)
        shape = self.symbol.shape
        if given is None:
            if self.symbol in set(self.group.cost.variables()):
                raise ModelError(f"{self.name}: the cost needs an aggregate, of shape {shape}.")
            return np.zeros(self.symbol.size)
        values = _finite(given, "The aggregate")
        if values.shape not in (shape, ()) and not values.size == 1 == self.symbol.size:
            raise ModelError(f"The aggregate has shape {values.shape}, but needs shape {shape}.")
        return np.broadcast_to(values.ravel(), self.symbol.size).copy()

    def rows(self, given: Any, what: str) -> Array:
        """One flat row for each agent, or one that all share."""
        values, strategy = _finite(given, what), self.group.strategy
        shapes = dict.fromkeys([self.shape, strategy.shape])
        if values.shape == ():
            return np.full((1, strategy.size), values)
        if values.shape not in shapes:
            raise ModelError(
                f"{what} for {self.name} must have shape {' or '.join(map(str, shapes))}, not "
                f"{values.shape}."
            )
        return values.reshape(-1, strategy.size)


def _finite(given: Any, what: str) -> Array:
    values = as_numbers(given, what)
    if not np.isfinite(largest(values)):
        raise ModelError(f"{what} must be finite, without NaN.")
    return values
