"""Validate the aggregate, tolls or points that a caller gives for one group."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import SHOWN, ModelError
from cvxgame._model.data import as_numbers
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, Population
from cvxgame._model.symbols import Expression, GroupSum, Rival, shared_variables


class Arguments:
    """Reads a caller's arguments for one group's problem.

    Without `has_prices`, the problem depends only on the shared variables in its constraints.
    """

    def __init__(
        self, declaration: Declaration, group: Group | str, has_prices: bool = True
    ) -> None:
        self.position = position = declaration.position(group)
        self.group, self.name = declaration.groups[position], declaration.names[position]
        self._stack, self._say = declaration.stack, declaration.describe
        self._heard = self.group._heard if has_prices else shared_variables(self.group.constraints)
        agents = (self.group.size,) if isinstance(self.group, Population) else ()
        self.shape = agents + self.group.strategy.shape  # of all the group's strategies

    def aggregates(self, given: Any) -> dict[Expression, Any]:
        """For each symbol that the problem uses, an array of its shape or the given expression."""
        if isinstance(given, Mapping):
            found = {self._symbol(key): value for key, value in given.items()}
        elif given is None:
            found = {}
        elif len(symbols := self._heard or list(self._stack.counts)) == 1:
            found = {symbols[0]: given}
        elif symbols:
            keys = ", ".join(f"{self._say(symbol)}: ..." for symbol in symbols[:SHOWN])
            raise ModelError(f"{self.name}: give the aggregate as a dict, `{{{keys}}}`.")
        else:
            raise ModelError("This game has no Average or Total, so the aggregate must be None.")
        for symbol in self._heard:
            if found.get(symbol) is None:
                user = "the cost" if symbol in set(self.group.cost.variables()) else "a constraint"
                raise ModelError(
                    f"{self.name}: {user} needs an aggregate, of shape {symbol.shape}, for "
                    f"`{self._say(symbol)}`."
                )
        checked = {symbol: self._checked(symbol, value) for symbol, value in found.items()}
        return {symbol: checked[symbol] for symbol in self._heard}

    def numbers(self, given: Any) -> dict[Expression, Array]:
        """The value of each symbol that the problem uses."""
        return {s: _finite(v, "The aggregate") for s, v in self.aggregates(given).items()}

    def stacked(self, given: Any) -> Array:
        """The stacked aggregate, with zero for what the problem does not use."""
        found = np.zeros(self._stack.size)
        for symbol, value in self.numbers(given).items():
            found[self._stack.entries[symbol]] = value.ravel()
        return found

    def _symbol(self, key: Any) -> Expression:
        """From an aggregate, a rival's variable, a group's sum, or the name of one."""
        if isinstance(key, cp.Expression) and key.args and len(key.variables()) == 1:
            key = key.variables()[0] if isinstance(key.variables()[0], GroupSum) else key
        for symbol in [*self._heard, *self._stack.counts]:
            if isinstance(key, GroupSum) and isinstance(symbol, GroupSum):
                matches = key.group is symbol.group and key.term is symbol.term
            elif isinstance(key, str):
                matches = key == self._say(symbol)
            else:
                matches = key is (symbol.variable if isinstance(symbol, Rival) else symbol)
            if matches:
                return symbol
        shown = self._say(key) if isinstance(key, cp.Expression) else key
        raise ModelError(
            f"`{shown}` is no aggregate, rival's variable or group's sum that this game "
            "uses. Leave it out."
        )

    def _checked(self, symbol: Expression, given: Any) -> Any:
        is_expression = isinstance(given, cp.Expression)
        values = given if is_expression else _finite(given, "The aggregate")
        if values.shape not in (symbol.shape, ()) and not values.size == 1 == symbol.size:
            raise ModelError(
                f"The aggregate has shape {values.shape}, but needs shape {symbol.shape}, that of "
                f"`{self._say(symbol)}`."
            )
        if is_expression:
            return given
        return np.broadcast_to(values.ravel(), symbol.size).reshape(symbol.shape)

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
