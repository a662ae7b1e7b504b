"""A scalar expression in the things that an equilibrium decides: its value, and its own slopes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, agent_sum, spread
from cvxgame._base.errors import ModelError
from cvxgame._compile import graph
from cvxgame._compile.derivatives import Matrix, jacobian
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.translate import Translator, key
from cvxgame._model.declaration import Declaration, present_value
from cvxgame._model.describe import refuse_unreadable
from cvxgame._model.groups import Group, Population, check_leaves
from cvxgame._model.symbols import Aggregate, Expression, GroupSum, Multiplier
from cvxgame._result.equilibrium import Equilibrium

# By leaf, and by the group whose agents each have their own; else by None.
Slopes = dict[tuple[Expression, Group | None], Array]


class Outcome:
    """An expression for the whole game, or inside a sum, for each agent of `group`."""

    def __init__(self, game: Declaration, expression: Expression, group: Group | None = None):
        self._game, self._group, self._count = game, group, 1 if group is None else group.size
        self._leaves = [*expression.variables(), *expression.parameters()]
        self._sums: dict[Expression, Outcome] = {}
        for leaf in self._leaves:
            self._check(leaf)
            if isinstance(leaf, GroupSum):
                self._sums[leaf] = Outcome(game, leaf.term, game.groups[game.position(leaf.group)])
        self._node: Node = Translator(guards=False)(expression)
        self._slopes: dict[Expression, Matrix] = {}

    @staticmethod
    def of(game: Declaration, outcome: Any) -> "Outcome":
        if isinstance(outcome, cp.Minimize | cp.Maximize):
            outcome = outcome.args[0]
        if not isinstance(outcome, cp.Expression):
            raise ModelError(
                f"An outcome must be a CVXPY expression, not {type(outcome).__name__}. Write it "
                "with aggregates, parameters and `group.sum(...)`."
            )
        refuse_unreadable([outcome])
        check_leaves(outcome, lambda: f"The outcome `{game.describe(outcome)}`")
        if outcome.size != 1:
            raise ModelError(
                f"The outcome `{game.describe(outcome)}` has shape {outcome.shape}, but must be a "
                "scalar. Sum it, or take one entry."
            )
        return Outcome(game, outcome)

    def parameters(self) -> Iterator[Expression]:
        """Those with one value for the whole game."""
        yield from (p for p in self._leaves if isinstance(p, cp.Parameter) and not self._owner(p))
        for inner in self._sums.values():
            yield from inner.parameters()

    def value(self, eq: Equilibrium) -> Array:
        return agent_sum(self._scope(eq)(self._node), self._count)

    def slopes(self, eq: Equilibrium) -> Slopes:
        found: Slopes = defaultdict(lambda: np.zeros((1, 1)))
        self._add_slopes(eq, np.ones((1, 1)), found)
        return dict(found)

    def _add_slopes(self, eq: Equilibrium, weights: Array, found: Slopes) -> None:
        scope = self._scope(eq)
        for leaf in self._leaves:
            if leaf not in self._slopes:
                self._slopes[leaf] = jacobian(self._node, graph.leaf(key(leaf), leaf.size))
            rows = spread(self._slopes[leaf].at(scope).T.times(weights), self._count)
            owner = self._owner(leaf)
            if owner is None or owner is not self._group:
                rows = rows.sum(axis=0, keepdims=True)
            if leaf in self._sums:
                self._sums[leaf]._add_slopes(eq, rows, found)
            else:
                found[leaf, owner] = found[leaf, owner] + rows

    def _owner(self, leaf: Expression) -> Group | None:
        is_data = self._group is not None and leaf in self._group._data
        return self._group if is_data else self._game.owners.get(leaf)

    def _scope(self, eq: Equilibrium) -> Scope:
        return Scope({key(v): self._rows(v, eq).reshape(-1, v.size) for v in self._leaves})

    def _rows(self, leaf: Expression, eq: Equilibrium) -> Array:
        game, owner = self._game, self._owner(leaf)
        if isinstance(leaf, cp.Parameter):
            if owner is not None:
                return np.asarray(owner._data[leaf], dtype=float)
            return present_value(leaf, f"The parameter `{game.describe(leaf)}` in the outcome")
        if isinstance(leaf, GroupSum):
            return self._sums[leaf].value(eq)
        if isinstance(leaf, Multiplier):
            return eq.multipliers[game.coupling_position(leaf.constraint)]
        if isinstance(leaf, Aggregate):
            return eq._aggregates[[s is leaf for s in game.stack.aggregates].index(True)].value
        assert owner is not None
        found = eq._groups[game.position(owner)]
        first = found.places[[v is leaf for v in owner._variables].index(True)].first
        return np.asarray(found.values)[:, first : first + leaf.size]

    def _check(self, leaf: Expression) -> None:
        game, owner = self._game, self._owner(leaf)
        what = f"The outcome uses `{game.describe(leaf)}`"
        if isinstance(leaf, Multiplier):
            game.coupling_position(leaf.constraint)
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
        elif owner is None and not (isinstance(leaf, GroupSum) or leaf in game.stack.counts):
            raise ModelError(
                f"{what}, which is not in this game. Use its variables and aggregates."
            )
