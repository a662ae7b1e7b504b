"""A whole game, compiled once, and its instance at the parameters' present values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._compile.agents import Agents, Roster
from cvxgame._compile.coupling import OPERATOR, Coupling
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program, compile_group
from cvxgame._compile.scale import guess_scale
from cvxgame._compile.translate import dense, key
from cvxgame._errors import InfeasibleError, ModelError
from cvxgame._groups import Group, data_label, declared_sign
from cvxgame._symbols import Aggregate, Average, Constraint, Expression, GroupSum

CONCEPTS = ("nash", "wardrop", "social")


@dataclass(frozen=True, eq=False)
class Instance:
    """The game with every number fixed. The operator, if there is one, is the last roster."""

    model: Model
    concept: str
    rosters: tuple[Roster, ...]
    bound: Array  # b of the coupling rows; infinite where a row can never bind

    @property
    def players(self) -> tuple[Roster, ...]:
        return self.rosters[: len(self.model.groups)]

    @property
    def is_equality(self) -> Array:
        return self.model.coupling.is_equality

    @property
    def width(self) -> int:
        """The size of the aggregate."""
        return self.rosters[0].program.s.size


class Model:
    def __init__(
        self,
        groups: Sequence[Group],
        coupling: Sequence[Constraint],
        coupling_names: Sequence[str | None],
    ) -> None:
        self.groups = groups
        self.names = _names(groups)
        self.size = sum(group.size for group in groups)
        self._check_ownership()
        self.coupling = Coupling(coupling, coupling_names, groups)
        self.aggregate = self._find_aggregate()
        self.share = 0.0
        if self.aggregate is not None:
            self.share = 1 / self.size if isinstance(self.aggregate, Average) else 1.0
        self._members = [(g, name, self.share) for g, name in zip(groups, self.names, strict=True)]
        if self.coupling.operator is not None:
            self._members.append((self.coupling.operator, OPERATOR, 0.0))
        self.programs: list[Program] = [
            compile_group(g, name, self.aggregate, share, partial(self.coupling.terms, g, share))
            for g, name, share in self._members
        ]

    @property
    def is_quadratic(self) -> bool:
        return all(program.is_quadratic for program in self.programs)

    def position(self, group: Group | str) -> int:
        for position, (member, name) in enumerate(zip(self.groups, self.names, strict=True)):
            if group is member or (isinstance(group, str) and group == name):
                return position
        raise ModelError(
            f"{group!r} is not in this game, whose groups are {', '.join(self.names)}."
        )

    def instance(self, concept: str) -> Instance:
        if concept not in CONCEPTS:
            raise ModelError(f"The concept must be 'nash', 'wardrop' or 'social', not {concept!r}.")
        shared: dict[str, Array] = {}
        for constraint, text in zip(self.coupling.constraints, self.coupling.texts, strict=True):
            for parameter in constraint.parameters():
                shared[key(parameter)] = _value(parameter, f"A parameter in the coupling {text}")
        bound = Scope(shared)(self.coupling.bound)[0]
        impossible = np.where(self.coupling.is_equality, ~np.isfinite(bound), ~(bound > -np.inf))
        if impossible.any():
            text = self.coupling.text_of(np.flatnonzero(impossible))
            raise InfeasibleError(f"The coupling {text} cannot be met: its limit is not finite.")
        rosters = [self._roster(k, shared, concept) for k in range(len(self.programs))]
        return Instance(self, concept, tuple(self._scaled(rosters, bound)), bound)

    def _roster(self, position: int, coupling_values: dict[str, Array], concept: str) -> Roster:
        group, name, _ = self._members[position]
        data = {key(parameter): rows for parameter, rows in group._data.items()}
        checks = {key(p): (data_label(group, p), declared_sign(p)) for p in group._data}
        shared = {"scale": np.ones((1, 1)), "weight": np.ones((1, 1))}
        shared.update((leaf, v) for leaf, v in coupling_values.items() if leaf not in data)
        if group._weights is not None and concept != "social":
            (shared if len(group._weights) == 1 else data)["weight"] = group._weights
        sums = [v for link in self.coupling.links for v in link.excess.variables()]
        terms = [v.term for v in sums if isinstance(v, GroupSum) and v.group is group]
        for part in [group.strategy, group.cost, *group.constraints, *terms]:
            for parameter in part.parameters():
                if key(parameter) not in data and key(parameter) not in shared:
                    say = group._describe
                    what = f"{name}: the parameter `{say(parameter)}` in `{say(part)}`"
                    shared[key(parameter)] = _value(parameter, what)
        return Roster(self.programs[position], position, range(group.size), shared, data, checks)

    def _scaled(self, rosters: list[Roster], bound: Array) -> list[Roster]:
        players = rosters[: len(self.groups)]
        # The rows that tie sums to the operator's copies limit nothing.
        bound = np.where(np.arange(len(bound)) < self.coupling.first_copy_row, bound, np.inf)
        guesses = [guess_scale(r.program, r.sample(3).leaves(), self.size, bound) for r in players]
        known = [guess for guess in guesses if guess is not None]
        if not known and len(rosters) > len(players):
            of_sums = guess_scale(rosters[-1].program, rosters[-1].leaves(), 1, bound)
            known = [(of_sums or 1.0) / (self.size * (self.share or 1.0))]
        known = known or [1.0]
        scales = [guess or float(np.median(known)) for guess in guesses]
        if len(rosters) > len(players):  # the operator's variables are sums over the players
            sums = 0.0
            for roster, scale in zip(players, scales, strict=True):
                sizes = Agents(roster.sample(3)).coupling_matrix.row_norms()
                sums += largest(sizes[:, self.coupling.first_copy_row :]) * scale * len(roster)
            scales.append(sums or 1.0)
        return [
            replace(roster, shared={**roster.shared, "scale": np.full((1, 1), scale)})
            for roster, scale in zip(rosters, scales, strict=True)
        ]

    def _check_ownership(self) -> None:
        owners: dict[int, str] = {}
        for group, name in zip(self.groups, self.names, strict=True):
            for variable in group._variables:
                if owners.setdefault(variable.id, name) != name:
                    raise ModelError(
                        f"The variable `{group._describe(variable)}` belongs to both "
                        f"{owners[variable.id]} and {name}. Give each group variables of its own; "
                        "agents meet through an Average or Total, or a coupling constraint."
                    )

    def _find_aggregate(self) -> Expression | None:
        parts = [*(group.cost for group in self.groups), *self.coupling.constraints]
        found = {v.id: v for part in parts for v in part.variables() if isinstance(v, Aggregate)}
        if len(found) > 1:
            raise ModelError(
                f"The game uses {len(found)} Average or Total symbols, but may have one. Create it "
                "once and use it everywhere; a total is M times the average."
            )
        aggregate = next(iter(found.values()), None)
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


def _names(groups: Sequence[Group]) -> list[str]:
    """Groups without a name are told apart by their positions."""
    if len({id(group) for group in groups}) < len(groups):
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


def _value(parameter: Expression, what: str) -> Array:
    if parameter.value is None:
        raise ModelError(
            f"{what} has no value. Set its `.value`, or give it one row for each agent in a "
            "Population's `data`."
        )
    value = dense(parameter.value).reshape(1, -1).copy()
    if np.isnan(value).any():
        raise ModelError(f"{what} holds NaN. Fill in the missing numbers.")
    return value
