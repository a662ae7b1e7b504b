"""A whole game, compiled once, and its instance at the parameters' present values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._compile.agents import Agents, Roster
from cvxgame._compile.audit import audit_group, check_limits
from cvxgame._compile.coupling import OPERATOR, Coupling
from cvxgame._compile.graph import Scope
from cvxgame._compile.lowering import lower
from cvxgame._compile.program import Program, compile_group
from cvxgame._compile.scale import guess_scale
from cvxgame._compile.translate import key
from cvxgame._declaration import Declaration, check_concept, present_value
from cvxgame._errors import InfeasibleError
from cvxgame._groups import data_label, declared_sign
from cvxgame._symbols import Expression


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
    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self.groups, self.names, self.size = declaration.groups, declaration.names, declaration.size
        self.aggregate, self.share = declaration.aggregate, declaration.share
        self.coupling = Coupling(declaration)
        self._members = [
            (g, name, self.share) for g, name in zip(self.groups, self.names, strict=True)
        ]
        if self.coupling.operator is not None:
            self._members.append((self.coupling.operator, OPERATOR, 0.0))
        self.lowered = [lower(group, name) for group, name, _ in self._members]
        self.programs: list[Program] = []
        for (group, name, share), lowered in zip(self._members, self.lowered, strict=True):
            terms = [total.term for total in declaration.sums(group)]
            rows = partial(self.coupling.terms, group, share)
            self.programs.append(
                compile_group(group, lowered, name, self.aggregate, share, terms, rows)
            )
        self._is_audited = False

    @property
    def is_quadratic(self) -> bool:
        return all(program.is_quadratic for program in self.programs)

    def instance(self, concept: str) -> Instance:
        check_concept(concept)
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
        instance = Instance(self, concept, tuple(self._scaled(rosters, bound)), bound)
        self._is_audited = self._is_audited or self._audit(instance)
        return instance

    def _audit(self, instance: Instance) -> bool:
        """Whether every group could be held against CVXPY. A disagreement is raised."""
        each = zip(self._members, self.lowered, instance.rosters, strict=True)
        with np.errstate(all="ignore"):
            check_limits(self.coupling, instance.bound)
            return all(
                audit_group(group, lowered, roster, self.coupling, self.aggregate, self.size)
                for (group, *_), lowered, roster in each
            )

    def _roster(self, position: int, coupling_values: dict[str, Array], concept: str) -> Roster:
        group, name, _ = self._members[position]
        data = {key(parameter): rows for parameter, rows in group._data.items()}
        checks = {key(p): (data_label(group, p), declared_sign(p)) for p in group._data}
        shared = {"scale": np.ones((1, 1)), "weight": np.ones((1, 1))}
        shared.update((leaf, v) for leaf, v in coupling_values.items() if leaf not in data)
        if group._weights is not None and concept != "social":
            (shared if len(group._weights) == 1 else data)["weight"] = group._weights
        terms = [total.term for total in self.declaration.sums(group)]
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


def _value(parameter: Expression, what: str) -> Array:
    return present_value(parameter, what).reshape(1, -1)
