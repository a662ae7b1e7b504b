"""Evaluate and differentiate an *outcome*: an expression in the quantities of an equilibrium.

An outcome that holds a population's variables or data has a row for each agent.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, Matrices, agent_sum, rows_of, spread
from cvxgame._base.errors import ModelError, NotInResult
from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.graph import Scope
from cvxgame._compile.translate import Translator, key
from cvxgame._model import atoms
from cvxgame._model.declaration import Declaration, present_value
from cvxgame._model.describe import refuse_unreadable
from cvxgame._model.groups import Group, Population, check_leaves
from cvxgame._model.symbols import Aggregate, Expression, GroupSum, Multiplier
from cvxgame._result.equilibrium import Equilibrium

_AT_ONCE = 1_000_000  # entries, so that sparse or lazy rows are never all dense
# Of an agent's largest number: the certificate allows an atom's argument so far outside its domain.
_MARGIN = 1e-5
_STEEP = 1e300  # stands for an infinite derivative, so that it gives zero where nothing moves

# By leaf, and by the group whose agents each have their own; else by None.
Slopes = dict[tuple[Expression, Group | None], Array]
# The change in a leaf with that owner, or None if it stays.
Changes = Callable[[Expression, Group | None], Array | None]


class Outcome:
    """An expression for the whole game, or for each agent of `group`."""

    def __init__(self, game: Declaration, expression: Expression, group: Group | None = None):
        self._game, self._group, self._count = game, group, 1 if group is None else group.size
        self.shape: tuple[int, ...] = (self._count,) * isinstance(group, Population)
        self.shape += expression.shape
        self._leaves = [*expression.variables(), *atoms.parameters(expression)]
        self._sums: dict[Expression, Outcome] = {}
        for leaf in self._leaves:
            self._check(leaf)
            if isinstance(leaf, GroupSum):
                self._sums[leaf] = Outcome(game, leaf.term, game.groups[game.position(leaf.group)])
        self._node = Translator(guards=False, margin=graph.leaf("margin", 1))(expression)
        self._slopes: dict[Expression, Matrix] = {}

    @staticmethod
    def of(game: Declaration, outcome: Any) -> Outcome:
        """An outcome of any shape.

        It has a row for each agent if it contains a population's variables or data.
        """
        expression = _checked(game, outcome)
        return Outcome(game, expression, _population(game, expression))

    @staticmethod
    def scalar(game: Declaration, outcome: Any) -> Outcome:
        """An outcome that is one number for the whole game. Raises ModelError for other shapes."""
        if (expression := _checked(game, outcome)).size != 1:
            raise ModelError(
                f"The outcome `{game.describe(expression)}` has shape {expression.shape}, but must "
                "be a scalar. Sum it, or take one entry."
            )
        return Outcome(game, expression)

    @property
    def population(self) -> int | None:
        """The position of the population whose agents each have a row."""
        return self._game.position(self._group) if isinstance(self._group, Population) else None

    @property
    def size(self) -> int:
        return self._count * self._node.size

    def parameters(self) -> Iterator[Expression]:
        """The outcome's parameters that have one value for the whole game."""
        yield from (p for p in self._leaves if isinstance(p, cp.Parameter) and not self._owner(p))
        for inner in self._sums.values():
            yield from inner.parameters()

    def value(self, eq: Equilibrium) -> Array:
        found = np.empty((self._count, self._node.size))
        for agents, scope in self._in_parts(eq):
            found[agents] = scope(self._node) + 0.0
        return found.reshape(self.shape)

    def slopes(self, eq: Equilibrium, weights: Array) -> Slopes:
        """The gradient of the weighted sum of its entries."""
        found: Slopes = defaultdict(lambda: np.zeros((1, 1)))
        self._add_slopes(eq, weights.reshape(self._count, -1), found)
        return dict(found)

    def linearized(self, eq: Equilibrium, gross: bool = False) -> Callable[[Changes], Array]:
        """The change in each agent's row. If `gross`, no term cancels another."""
        sums = {leaf: inner.linearized(eq, gross) for leaf, inner in self._sums.items()}
        jacobians = {}
        for leaf, matrix in self._jacobians(eq):
            values = np.nan_to_num(matrix.values, nan=_STEEP, posinf=_STEEP, neginf=-_STEEP)
            jacobians[leaf] = Matrices(matrix.pattern, np.abs(values) if gross else values)

        def change(changes: Changes) -> Array:
            found = np.zeros((self._count, self._node.size))
            for leaf, matrix in jacobians.items():
                if leaf in sums:
                    found += matrix.times(sums[leaf](changes).sum(axis=0, keepdims=True))
                elif (rows := changes(leaf, self._owner(leaf))) is not None:
                    found += matrix.times(rows)
            return np.where(np.abs(found) > np.sqrt(_STEEP), np.copysign(np.inf, found), found)

        return change

    def _total(self, eq: Equilibrium) -> Array:
        parts = (agent_sum(at(self._node), who.stop - who.start) for who, at in self._in_parts(eq))
        return np.asarray(sum(parts)).reshape(1, -1)

    def _add_slopes(self, eq: Equilibrium, weights: Array, found: Slopes) -> None:
        for leaf, matrix in self._jacobians(eq):
            rows, owner = spread(matrix.T.times(weights), self._count), self._owner(leaf)
            if owner is None or owner is not self._group:
                rows = rows.sum(axis=0, keepdims=True)
            if leaf in self._sums:
                self._sums[leaf]._add_slopes(eq, rows, found)
            else:
                found[leaf, owner] = found[leaf, owner] + rows

    def _jacobians(self, eq: Equilibrium) -> Iterator[tuple[Expression, Matrices]]:
        ((_, scope),) = self._in_parts(eq, self._count)
        for leaf in self._leaves:
            if leaf not in self._slopes:
                self._slopes[leaf] = jacobian(self._node, graph.leaf(key(leaf), leaf.size))
            yield leaf, self._slopes[leaf].at(scope)

    def _owner(self, leaf: Expression) -> Group | None:
        is_data = self._group is not None and leaf in self._group._data
        return self._group if is_data else self._game.owners.get(leaf)

    def _in_parts(self, eq: Equilibrium, most: int | None = None) -> Iterator[tuple[slice, Scope]]:
        sources = {key(leaf): self._source(leaf, eq) for leaf in self._leaves}
        width = sum(rows.shape[1] for rows, _ in sources.values() if len(rows) > 1)
        most = most or max(_AT_ONCE // (width + self._node.size + 1), 1)
        for first in range(0, self._count, most):
            agents = slice(first, min(first + most, self._count))
            leaves = {
                name: np.asarray(rows_of(rows, agents), float)[:, entries]
                for name, (rows, entries) in sources.items()
            }
            margin = np.zeros((1, 1))
            for rows in leaves.values() if "margin" in self._node.inputs else ():
                margin = np.fmax(margin, _MARGIN * np.abs(rows).max(1, keepdims=True, initial=0.0))
            yield agents, Scope(leaves | {"margin": margin})

    def _source(self, leaf: Expression, eq: Equilibrium) -> tuple[Any, slice]:
        """Rows that may be sparse or lazy, and the leaf's entries in them."""
        if (owner := self._owner(leaf)) is None:
            return np.reshape(self._shared_value(leaf, eq), (1, leaf.size)), slice(None)
        if isinstance(leaf, cp.Parameter):
            return (eq._source.data(owner) if eq._source else owner._data)[leaf], slice(None)
        found = eq._groups[self._game.position(owner)]
        first = found.places[[v is leaf for v in owner._variables].index(True)].first
        return found.values, slice(first, first + leaf.size)

    def _shared_value(self, leaf: Expression, eq: Equilibrium) -> Array:
        game = self._game
        if isinstance(leaf, GroupSum):
            return self._sums[leaf]._total(eq)
        if isinstance(leaf, Multiplier):
            return eq.multipliers[game.coupling_position(leaf.constraint)]
        if isinstance(leaf, Aggregate):
            return eq._aggregates[[s is leaf for s in game.stack.aggregates].index(True)].value
        if (value := eq._setting(leaf)) is not None:
            return np.asarray(value)
        return present_value(leaf, f"The parameter `{game.describe(leaf)}` in the outcome")

    def _check(self, leaf: Expression) -> None:
        game, owner = self._game, self._owner(leaf)
        what = f"The outcome uses `{game.describe(leaf)}`"
        if isinstance(leaf, Multiplier):
            if not any(leaf.constraint is known for known in game.coupling):
                raise NotInResult(
                    f"`{game.describe(leaf.constraint)}` is not a coupling constraint of this "
                    "game. Pass the very object that the Game was given. For an agent's own "
                    "constraint, use `eq.multiplier(constraint)`."
                )
        elif isinstance(leaf, cp.Parameter):
            owners = [g for g in game.groups if leaf in g._data] if leaf.value is None else []
            if owners and owner is None:
                raise ModelError(
                    f"{what}, which is data. Put it inside `{owners[0].name}.sum(...)`."
                )
        elif isinstance(owner, Population) and owner is not self._group:
            raise ModelError(
                f"{what}, of which each agent of {owner.name} has its own. Put it inside "
                f"`{owner.name}.sum(...)`."
            )
        elif isinstance(leaf, Aggregate) and leaf not in game.stack.counts:
            raise NotInResult(
                f"{what}, which is not in this game: nobody adds to it. Give a group "
                f"`adds={{{game.describe(leaf)}: ...}}`, or write the sum as `group.sum(...)`."
            )
        elif isinstance(leaf, GroupSum):
            if all(leaf.group is not group._declared for group in game.groups):
                raise NotInResult(
                    f"{what}, which is not in this game. Sum over one of its groups, or ask a "
                    "result of the game that has that group."
                )
        elif owner is None and not isinstance(leaf, Aggregate):
            raise NotInResult(
                f"{what}, which is not in this game. Use its variables and aggregates, or ask a "
                "result of the game that has that variable."
            )


def _checked(game: Declaration, outcome: Any) -> Expression:
    if isinstance(outcome, cp.Minimize | cp.Maximize):
        outcome = outcome.args[0]
    if not isinstance(outcome, cp.Expression):
        raise ModelError(
            f"An outcome must be a CVXPY expression, not {type(outcome).__name__}. Write it "
            "with aggregates, parameters and `group.sum(...)`."
        )
    refuse_unreadable([outcome])
    check_leaves(outcome, lambda: f"The outcome `{game.describe(outcome)}`")
    return outcome


def _population(game: Declaration, expression: Expression) -> Group | None:
    """The one whose variables the expression holds, or else its data."""
    owners = (game.owners.get(variable) for variable in expression.variables())
    found: list[Group] = [owner for owner in dict.fromkeys(owners) if isinstance(owner, Population)]
    if not found:
        shared = set(game.parameters)
        data = [p for p in atoms.parameters(expression) if p not in shared]
        found = [g for g in game.groups if any(p in g._data for p in data)] if data else []
        whole = [g for g in found if all(p in g._data or p.value is not None for p in data)]
        found = whole or found
    if len(found) > 1:
        first, second = (game.names[game.position(group)] for group in found[:2])
        raise ModelError(
            f"`{game.describe(expression)}` has variables or data of both {first} and {second}, "
            f"whose agents do not pair up. Read each population's part by itself, or put one "
            f"inside `{second}.sum(...)`."
        )
    return found[0] if found else None


class Source:
    """A result's link to its game, with the data of that solve. It is not saved or pickled."""

    def __init__(self, game: Declaration) -> None:
        self.game = game
        self._data = {group._declared: dict(group._data) for group in game.groups if group._data}

    def data(self, group: Group) -> Any:
        return self._data.get(group._declared, group._data)

    def read(self, eq: Equilibrium, expression: Expression) -> tuple[Array, int | None]:
        outcome = Outcome.of(self.game, expression)
        return outcome.value(eq), outcome.population

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, memo: object) -> Source:
        return self
