"""One agent's expressions: the modeler's own, with that agent's data in them."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, rows_of
from cvxgame._base.errors import MethodError
from cvxgame._model.conduct import present_shares
from cvxgame._model.groups import Group, agent_name
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.parameters import Freezer
from cvxgame._problems.spellings import NoConvexForm


class Member:
    """Called on an expression of its group, it gives that expression for this agent."""

    def __init__(self, group: Group, name: str, index: int, data: Mapping[Expression, Array]):
        self.group, self.index = group, index
        self.label = agent_name(group, name, index)
        weights = np.ones(1) if group._weights is None else group._weights
        self.weight, self._rows = rows_of(weights, slice(index, index + 1)).item(), data
        self.variables = list(group._variables)
        self._data = {p: cp.Constant(row.reshape(p.shape)) for p, row in data.items()}
        self._substitution = Substitution(self._data)

    def __call__(self, part: Expression | Constraint) -> Any:
        return self._substitution(part)

    def conduct(self, symbol: Expression) -> float:
        """The share of its effect on that sum which the agent counts under Nash."""
        shares = present_shares(self.group._conduct, symbol, self._rows)
        return float(rows_of(shares, slice(self.index, self.index + 1)).item())

    def copy_variables(self, freeze: Freezer | None, suffix: str = "") -> None:
        """From now on use variables of its own, so that the modeler's keep their values."""
        say, each = self.group._describe, self.variables
        self._use(
            [cp.Variable(v.shape, say(v) + suffix, **self._attributes(v, freeze)) for v in each]
        )

    def keep_variables(self) -> None:
        """Use the modeler's variables, but for those whose bounds hold this agent's data."""
        self._use(
            [
                _Twin(v, **self._attributes(v, None))
                if set(v.parameters()) & set(self._data)
                else v
                for v in self.variables
            ]
        )

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except NoConvexForm as error:
            raise MethodError(f"{self.label}: {error}") from None

    def _use(self, variables: list[Expression]) -> None:
        swaps = dict(zip(self.group._variables, variables, strict=True))
        self.variables, self._substitution = variables, Substitution({**self._data, **swaps})

    def _attributes(self, variable: Expression, freeze: Freezer | None) -> dict[str, Any]:
        def bound(side: Any) -> Any:
            if not isinstance(side, cp.Expression):
                return side
            side = self(side) if freeze is None else freeze(self(side))
            return side if side.parameters() else side.value

        bounds = variable.attributes["bounds"]
        return {**variable.attributes, "bounds": bounds and [bound(side) for side in bounds]}


def members(group: Group, name: str, indices: Sequence[int]) -> list[Member]:
    """A `Member` for each of the `indices`. Only these agents' rows of lazy data are computed."""
    rows = {p: np.asarray(data[list(indices)], dtype=float) for p, data in group._data.items()}
    return [
        Member(group, name, int(index), {p: values[k] for p, values in rows.items()})
        for k, index in enumerate(indices)
    ]


class _Twin(cp.Variable):  # type: ignore[misc]
    """Stands for a variable under other attributes, and hands a solver's answer on to it."""

    def __init__(self, original: Expression, **attributes: Any) -> None:
        super().__init__(original.shape, original.name(), **attributes)
        self._original = original

    def save_value(self, value: Any, *args: Any) -> None:
        super().save_value(value, *args)
        self._original.save_value(value, *args)
