"""A game as the modeler wrote it, checked. The compiler and the CVXPY problems both start here."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._model.atoms import dense
from cvxgame._model.describe import Describer
from cvxgame._model.groups import Group, Population, check_leaves
from cvxgame._model.identity import tell_apart
from cvxgame._model.symbols import Aggregate, Average, Constraint, Expression, GroupSum

CONCEPTS = ("nash", "wardrop", "social")


class Declaration:
    def __init__(
        self,
        groups: Sequence[Group],
        coupling: Sequence[Constraint] = (),
        coupling_names: Sequence[str | None] | None = None,
    ) -> None:
        self.groups, self.coupling = groups, coupling
        self.coupling_names = coupling_names or [None] * len(coupling)
        self.names = _names(groups)
        self.size = sum(group.size for group in groups)
        self.owners = self._find_owners()
        self.describe = say = Describer(coupling)
        self.coupling_texts = [
            f"`{say(c)}`" if name is None else f"{name} (`{say(c)}`)"
            for c, name in zip(coupling, self.coupling_names, strict=True)
        ]
        for constraint, text in zip(coupling, self.coupling_texts, strict=True):
            self._check_coupling(constraint, f"The coupling constraint {text}")
        self.aggregate = self._find_aggregate()
        self.share = 0.0  # the aggregate's derivative in one strategy
        if self.aggregate is not None:
            self.share = 1 / self.size if isinstance(self.aggregate, Average) else 1.0
        tell_apart([*groups, *self.owners, *coupling])

    def position(self, group: Group | str) -> int:
        if isinstance(group, Group | str) and group in self._positions:
            return self._positions[group]
        raise ModelError(
            f"{group!r} is not in this game, whose groups are {', '.join(self.names)}."
        )

    @cached_property
    def _positions(self) -> dict[Group | str, int]:
        keys: list[Group | str] = [*self.groups, *self.names]
        return {key: k % len(self.groups) for k, key in enumerate(keys)}

    def sums(self, group: Group) -> list[Expression]:
        """The sums over this group that the coupling uses."""
        used = dict.fromkeys(v for constraint in self.coupling for v in constraint.variables())
        return [v for v in used if isinstance(v, GroupSum) and v.group is group]

    def _find_owners(self) -> dict[Expression, Group]:
        owners: dict[Expression, Group] = {}
        for group, name in zip(self.groups, self.names, strict=True):
            for variable in group._variables:
                if (owner := owners.setdefault(variable, group)) is not group:
                    raise ModelError(
                        f"The variable `{group._describe(variable)}` belongs to both "
                        f"{self.names[self.position(owner)]} and {name}. Give each group variables "
                        "of its own; agents meet through an Average or Total, or a coupling "
                        "constraint."
                    )
        return owners

    def _find_aggregate(self) -> Expression | None:
        parts = [*(group.cost for group in self.groups), *self.coupling]
        found = dict.fromkeys(v for p in parts for v in p.variables() if isinstance(v, Aggregate))
        if len(found) > 1:
            raise ModelError(
                f"The game uses {len(found)} Average or Total symbols, but may have one. Create it "
                "once and use it everywhere; a total is M times the average."
            )
        aggregate = next(iter(found), None)
        for group, name in zip(self.groups, self.names, strict=True):
            strategy = group.strategy
            if aggregate is None or strategy.size == 1 == aggregate.size:
                continue
            if strategy.shape != aggregate.shape:
                raise ModelError(
                    f"{name}: the strategy `{group._describe(strategy)}` has shape "
                    f"{strategy.shape}, but `{aggregate.name()}` has shape {aggregate.shape}. "
                    "Give the aggregate the shape of one strategy."
                )
        return aggregate

    def _check_coupling(self, constraint: Constraint, what: str) -> None:
        check_leaves(constraint, what)
        if not constraint.variables():
            raise ModelError(f"{what} involves no agent. Use the aggregate, or `group.sum(...)`.")
        for variable in constraint.variables():
            owner = self.owners.get(variable)
            if isinstance(variable, GroupSum):
                if not any(variable.group is group for group in self.groups):
                    raise ModelError(
                        f"{what} sums over {variable.group.name}, which is not in the game. "
                        "Add it to the groups."
                    )
            elif isinstance(owner, Population):
                raise ModelError(
                    f"{what} uses `{self.describe(variable)}`, of which each agent of {owner.name} "
                    f"has its own. Write `{owner.name}.sum(...)` for their sum, or move the "
                    "constraint into the population."
                )
            elif owner is None and not isinstance(variable, Aggregate):
                raise ModelError(
                    f"{what} uses `{self.describe(variable)}`, which belongs to no agent of the "
                    "game. Declare an Agent that chooses it."
                )
        for parameter in constraint.parameters():
            for group in self.groups:
                if parameter.value is None and parameter in group._data:
                    raise ModelError(
                        f"{what} uses `{group._describe(parameter)}`, which differs by agent. "
                        f"Put it inside `{group.name}.sum(...)`."
                    )


def check_concept(concept: Any) -> None:
    if concept not in CONCEPTS:
        raise ModelError(f"The concept must be 'nash', 'wardrop' or 'social', not {concept!r}.")


def present_value(parameter: Expression, what: str) -> Array:
    """A copy of the value of a parameter that all agents share."""
    if parameter.value is None:
        raise ModelError(
            f"{what} has no value. Set its `.value`, or give it one row for each agent in a "
            "Population's `data`."
        )
    value = dense(parameter.value).copy()
    if np.isnan(value).any():
        raise ModelError(f"{what} holds NaN. Fill in the missing numbers.")
    return value


def _names(groups: Sequence[Group]) -> list[str]:
    """Groups without a name are told apart by their positions."""
    if len(set(groups)) < len(groups):
        raise ModelError(
            "A group is listed twice. For identical agents, use a Population's `size`."
        )
    counts = Counter(group.name for group in groups)
    names = [
        group.name if group._is_named or counts[group.name] == 1 else f"{group.name}_{position}"
        for position, group in enumerate(groups)
    ]
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ModelError(f"{count} groups are named {name!r}. Give each a name of its own.")
    return names
