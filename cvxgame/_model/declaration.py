"""A game as the modeler wrote it, checked. The compiler and the CVXPY problems both start here."""

from __future__ import annotations

import numbers
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._model.atoms import dense, parameters
from cvxgame._model.data import listed
from cvxgame._model.describe import Describer, refuse_unreadable
from cvxgame._model.groups import Group, Population, check_leaves
from cvxgame._model.identity import tag, tell_apart
from cvxgame._model.roles import Roles
from cvxgame._model.stack import Stack
from cvxgame._model.symbols import Aggregate, Constraint, Expression, GroupSum

CONCEPTS = ("nash", "wardrop", "social")


class Declaration:
    """A validated game: its groups, its coupling and its shared variables.

    `groups` are the copies that `Roles` makes. `position` accepts both a copy and the user's group.
    """

    def __init__(
        self,
        groups: Sequence[Group],
        coupling: Sequence[Constraint] = (),
        coupling_names: Sequence[str | None] | None = None,
        externality: Expression | None = None,
    ) -> None:
        self.coupling, self.coupling_names = coupling, coupling_names or [None] * len(coupling)
        self.names = _names(groups)
        self.size = sum(group.size for group in groups)
        self.externality, shared = (
            externality,
            [*coupling, *[externality] * (externality is not None)],
        )
        self.describe = say = _describer(groups, shared)
        if externality is not None:
            _check_externality(externality, f"The externality `{say(externality)}`", say)
        own = [part for group in groups for part in (*group._variables, *group.constraints)]
        tell_apart([*groups, *own, *coupling])
        roles = Roles(dict(zip(groups, self.names, strict=True)), shared, say)
        self.groups, self.stack = roles.groups, roles.stack
        tell_apart([*self.stack.aggregates, *self.parameters])
        self.coupling_texts = [
            f"`{say(c)}`" if name is None else f"{name} (`{say(c)}`)"
            for c, name in zip(coupling, self.coupling_names, strict=True)
        ]
        for constraint, text in zip(coupling, self.coupling_texts, strict=True):
            self._check_coupling(constraint, f"The coupling constraint {text}", roles)

    def regrouped(
        self, groups: list[Group], names: list[str], coupling: Sequence[Constraint]
    ) -> Declaration:
        """A copy with other groups and coupling, but the same shared variables."""
        found = copy(self)
        found.groups, found.names, found.coupling = groups, names, coupling
        for cached in ("owners", "shared_states", "_positions", "_sums", "parameters"):
            vars(found).pop(cached, None)
        return found

    def extended(
        self,
        problems: Mapping[Group, Sequence[Any]],
        agent: Group,
        terms: Mapping[Expression, Expression],
    ) -> Declaration:
        """With an auxiliary agent, and with another cost and constraints for some groups.

        That agent adds its `terms` to new parts of the stack. A result does not show it.
        """
        stack = Stack({**self.stack.counts, **dict.fromkeys(terms, 1)})
        agent._is_auxiliary, agent._describe, agent._adds = True, self.describe, terms
        groups, names = [*(g._replaced() for g in self.groups), agent], [*self.names, agent.name]
        for group, original in zip(groups, [*self.groups, agent], strict=True):
            if original in problems:
                group.cost, group.constraints = problems[original][0], tuple(problems[original][1:])
            group._view = stack.view(group._heard, group._adds or {})
        found = self.regrouped(groups, names, self.coupling)
        found.stack = stack
        return found

    @cached_property
    def owners(self) -> dict[Expression, Group]:
        """A shared state counts as that of the first Agent who has it."""
        return {variable: group for group in self.groups[::-1] for variable in group._variables}

    @cached_property
    def shared_states(self) -> dict[Expression, list[Group]]:
        """Each with the Agents who have a copy of it."""
        found: dict[Expression, list[Group]] = {}
        for group in self.groups:
            for variable in group._variables:
                found.setdefault(variable, []).append(group)
        return {variable: groups for variable, groups in found.items() if len(groups) > 1}

    @property
    def aggregate(self) -> Expression | None:
        """The game's Average or Total, if it has just one."""
        return self.stack.aggregates[0] if len(self.stack.aggregates) == 1 else None

    @property
    def is_aggregative(self) -> bool:
        """Whether agents interact only through one aggregate of all strategies, as in the paper."""
        symbol = self.aggregate
        if len(self.stack.counts) != (symbol is not None):
            return False
        return symbol is None or all(g._view.terms.get(symbol) is g.strategy for g in self.groups)

    def warn_if_nash(self, concept: str, stacklevel: int) -> None:
        """Wardrop agents take only aggregates as given. With rivals alone, they are Nash agents."""
        is_sum = (isinstance(v, Aggregate | GroupSum) for g in self.groups for v in g._heard)
        if concept == "wardrop" and self.stack.has_rivals and not any(is_sum):
            warnings.warn(
                'No cost uses a Total or an Average, so "wardrop" gives the Nash equilibrium: each '
                "agent counts all of its own effect. To let agents take a sum as given, write it "
                "as a `cg.Total` or a `cg.Average`.",
                stacklevel=stacklevel + 1,
            )

    def position(self, group: Group | str) -> int:
        if isinstance(group, Group | str) and group in self._positions:
            return self._positions[group]
        if isinstance(group, cp.Variable) and group in self.owners:
            name = self.names[self.position(self.owners[group])]
            raise ModelError(
                f"`{self.describe(group)}` is a variable, where a group is needed. Give its Agent "
                f"or Population, or that group's name, {name!r}."
            )
        raise ModelError(
            f"{group!r} is not in this game, whose groups are {listed(np.array(self.names))}."
        )

    @cached_property
    def _positions(self) -> dict[Group | str, int]:
        keys: list[Group | str] = [*self.groups, *(g._declared for g in self.groups), *self.names]
        return {key: k % len(self.groups) for k, key in enumerate(keys)}

    @cached_property
    def parameters(self) -> list[Expression]:
        """The parameters that have one value for the whole game."""
        found = [p for constraint in self.coupling for p in constraint.parameters()]
        found += [] if self.externality is None else self.externality.parameters()
        for group in self.groups:
            parts = [*group._parts, *(total.term for total in self.sums(group))]
            found += [p for part in parts for p in parameters(part) if p not in group._data]
        return list(dict.fromkeys(found))

    def settings(self) -> dict[str, Any]:
        """By their tags: the parameters' values, and how often each group was changed."""
        values = {tag(p): dense(p.value).copy() for p in self.parameters if p.value is not None}
        return values | {tag(g): g._declared._updates for g in self.groups if not g._is_auxiliary}

    def coupling_position(self, constraint: Constraint) -> int:
        for position, known in enumerate(self.coupling):
            if known is constraint:
                return position
        raise ModelError(
            f"`{self.describe(constraint)}` is not a coupling constraint of this game. Pass the "
            "very object that the Game was given."
        )

    def sums(self, group: Group) -> list[Expression]:
        """The sums over this group that the coupling uses."""
        return self._sums.get(group._declared, [])

    @cached_property
    def _sums(self) -> dict[Group, list[Expression]]:
        found: dict[Group, list[Expression]] = {}
        for variable in dict.fromkeys(v for each in self.coupling for v in each.variables()):
            if isinstance(variable, GroupSum):
                found.setdefault(variable.group, []).append(variable)
        return found

    def _check_coupling(self, constraint: Constraint, what: str, roles: Roles) -> None:
        check_leaves(constraint, lambda: what)
        if not constraint.variables():
            raise ModelError(f"{what} involves no agent. Use the aggregate, or `group.sum(...)`.")
        for variable in constraint.variables():
            owner = self.owners.get(variable)
            if isinstance(variable, GroupSum):
                roles.check_sum(variable, what)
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


def as_externality(given: Any) -> Expression | None:
    if isinstance(given, numbers.Real):
        return cp.Constant(float(given))
    if not isinstance(given, cp.Expression | None):
        raise ModelError(
            "`externality` must be a CVXPY expression in the aggregates, not "
            f"{type(given).__name__}. For a benefit, give its negative."
        )
    return given


def _check_externality(externality: Expression, what: str, say: Describer) -> None:
    check_leaves(externality, lambda: what)
    if externality.size != 1:
        raise ModelError(f"{what} has shape {externality.shape}, but must be a scalar. Sum it.")
    for variable in externality.variables():
        if not isinstance(variable, Aggregate):
            raise ModelError(
                f"{what} uses `{say(variable)}`, which is no aggregate. Let its owners add it to a "
                "`cg.Total` with `adds=`, and use that total."
            )


def _describer(groups: Sequence[Group], shared: Sequence[Any]) -> Describer:
    """One for the whole game, so that no two leaves read alike. The strategies count first."""
    refuse_unreadable(shared)
    say = Describer([group.strategy for group in groups])
    for group in groups:
        say.number(group._adds or ())
    for part in [*(part for group in groups for part in group._parts), *shared]:
        say.number([*part.variables(), *part.parameters()])
    return say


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
