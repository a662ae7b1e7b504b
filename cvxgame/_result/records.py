"""The parts of a result: one for each group, aggregate and coupling constraint."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._base.sparse_rows import SparseRows
from cvxgame._result.history import Frozen
from cvxgame._result.multipliers import Deferred, OwnMultiplier

_made: WeakKeyDictionary[SparseRows, Array] = WeakKeyDictionary()


@dataclass(frozen=True)
class Place:
    """Where one of the modeler's variables lies in a group's `values`."""

    id: str | None  # the variable's tag
    name: str | None
    shape: tuple[int, ...]
    first: int

    @property
    def entries(self) -> slice:
        return slice(self.first, self.first + int(np.prod(self.shape)))


@dataclass(frozen=True, eq=False)
class GroupResult(Frozen):
    """Arrays have one flat row for each agent; `tolls` has one row if all pay the same."""

    name: str
    token: str | None
    is_population: bool
    shape: tuple[int, ...]
    places: tuple[Place, ...]
    values: Array | SparseRows
    strategies: Array | SparseRows
    tolls: Array | SparseRows
    costs: Array
    labels: tuple[str | int, ...] = ()
    constraint_ids: tuple[str, ...] = ()  # the tags of the group's own constraints
    multipliers: Deferred | tuple[OwnMultiplier, ...] | None = None  # of those, if they are known
    payments: Array | None = None  # None in a file of an earlier format

    @property
    def if_population(self) -> GroupResult | None:
        return self if self.is_population else None

    @property
    def strategy_name(self) -> str:
        """For `dims`: the name of the strategy's variable, which comes first."""
        return next((p.name for p in self.places[:1] if p.shape == self.shape), None) or self.name

    def shaped(self, rows: Array | SparseRows, shape: tuple[int, ...]) -> Array:
        rows = spread(dense(rows), len(self.values))
        return rows.reshape((len(rows), *shape) if self.is_population else shape)


@dataclass(frozen=True, eq=False)
class AggregateResult(Frozen):
    id: str | None  # the symbol's tag
    name: str
    value: Array
    limits: Array | None  # rows: the least and the most that the coupling allows each entry


@dataclass(frozen=True, eq=False)
class ConstraintResult(Frozen):
    """`level` and `limit` are the parts of `lhs - rhs` with and without variables, if affine."""

    id: str | None  # the constraint's tag
    name: str | None
    text: str
    multiplier: Array
    level: Array | None
    limit: Array | None


def dense(rows: Array | SparseRows) -> Array:
    """The rows as a dense array. It is cached, as a loop over agents may ask many times."""
    if isinstance(rows, SparseRows) and rows not in _made:
        _made[rows] = np.asarray(rows)
    return _made[rows] if isinstance(rows, SparseRows) else rows
