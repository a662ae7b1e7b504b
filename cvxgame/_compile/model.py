"""A whole game, compiled once, and its instance at the parameters' present values."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, largest
from cvxgame._base.errors import InfeasibleError
from cvxgame._compile.audit import audit_group, check_limits
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.coupling import COUPLING_AGENT, Coupling
from cvxgame._compile.graph import Scope
from cvxgame._compile.lowering import lower
from cvxgame._compile.program import Program, compile_group
from cvxgame._compile.scale import guess_scale
from cvxgame._compile.structure import bounded_part, degree, needs_other_cones
from cvxgame._compile.translate import key
from cvxgame._model.atoms import nodes
from cvxgame._model.declaration import Declaration, check_concept, present_value
from cvxgame._model.groups import data_label, declared_sign
from cvxgame._model.symbols import Expression

_LEAST_ROW = 1e-9  # of its reach: a smaller row is lost in the rounding of a solver


@dataclass(frozen=True, eq=False)
class Instance:
    """The game with every number fixed. The coupling agent, if there is one, is the last batch."""

    model: Model
    concept: str
    batches: tuple[BatchData, ...]
    bound: Array  # b of the coupling rows; infinite where a row can never bind

    @property
    def players(self) -> tuple[BatchData, ...]:
        return self.batches[: len(self.model.groups)]

    @property
    def is_equality(self) -> Array:
        return self.model.coupling.is_equality

    @property
    def aggregate_size(self) -> int:
        """The size of the aggregate."""
        return self.batches[0].program.s.size

    @cached_property
    def differentiated(self) -> Instance:
        """The same game, with such terms of a cost as log(x) left smooth and not made cones."""
        model = self.model.differentiated
        if model is self.model:
            return self
        pairs = zip(self.batches, model.programs, strict=True)
        batches = tuple(replace(batch, program=program) for batch, program in pairs)
        return model.audited(replace(self, model=model, batches=batches))

    def admissible(self, duals: Array, has_room: Array | bool = False) -> Array:
        """The nearest multipliers that are not negative on inequalities, and zero on slack ones."""
        is_slack = (has_room & ~self.is_equality) | ~np.isfinite(self.bound)
        return np.where(is_slack, 0.0, np.where(self.is_equality, duals, np.maximum(duals, 0.0)))

    def row_sizes(self, terms: Array, reach: Array, idle: float) -> Array:
        """A coupling row is measured by its terms' magnitudes, and by its limit.

        Only one whose limit is zero needs a floor: the share `idle` of what its agents could add.
        """
        limits = np.where(np.isfinite(self.bound), np.abs(self.bound), 0.0)
        floor = np.where(limits > ROUNDING * reach, _LEAST_ROW, idle) * reach
        return np.asarray(np.maximum(np.maximum(terms, limits), floor))


class Model:
    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self.groups, self.names, self.size = declaration.groups, declaration.names, declaration.size
        self.aggregate, self.share = declaration.aggregate, declaration.share
        self.coupling = Coupling(declaration)
        self._members = [
            (g, name, self.share) for g, name in zip(self.groups, self.names, strict=True)
        ]
        if self.coupling.agent is not None:
            self._members.append((self.coupling.agent, COUPLING_AGENT, 0.0))
        self.lowered = [lower(group, name) for group, name, _ in self._members]
        self.programs = self._compiled(differentiates=False)
        self._is_audited = False

    @property
    def is_quadratic(self) -> bool:
        return all(program.is_quadratic for program in self.programs)

    @cached_property
    def differentiated(self) -> Model:
        terms = (atom for own in self.lowered for atom in nodes(bounded_part(own.cost)))
        if not any(degree(atom) and needs_other_cones(atom) for atom in terms):
            return self
        model = copy(self)
        model.programs, model._is_audited = self._compiled(differentiates=True), False
        for mine, conic in zip(model.programs, self.programs, strict=True):
            mine.signs = conic.signs_in(mine.y)
        return model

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
        batches = [self._batch(k, shared, concept) for k in range(len(self.programs))]
        return self.audited(Instance(self, concept, tuple(self._scaled(batches, bound)), bound))

    def audited(self, instance: Instance) -> Instance:
        self._is_audited = self._is_audited or self._audit(instance)
        return instance

    def _compiled(self, differentiates: bool) -> list[Program]:
        programs = []
        for (group, name, share), lowered in zip(self._members, self.lowered, strict=True):
            terms = [total.term for total in self.declaration.sums(group)]
            given = (name, self.aggregate, share, terms, partial(self.coupling.terms, group, share))
            programs.append(compile_group(group, lowered, *given, differentiates))
        return programs

    def _audit(self, instance: Instance) -> bool:
        """Whether every group could be held against CVXPY. A disagreement is raised."""
        each = zip(self._members, self.lowered, instance.batches, strict=True)
        with np.errstate(all="ignore"):
            check_limits(self.coupling, instance.bound)
            return all(
                audit_group(group, lowered, batch, self.coupling, self.aggregate, self.size)
                for (group, *_), lowered, batch in each
            )

    def _batch(self, position: int, coupling_values: dict[str, Array], concept: str) -> BatchData:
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
        return BatchData(self.programs[position], position, range(group.size), shared, data, checks)

    def _scaled(self, batches: list[BatchData], bound: Array) -> list[BatchData]:
        players = batches[: len(self.groups)]
        # The rows that tie sums to the coupling agent's copies limit nothing.
        bound = np.where(np.arange(len(bound)) < self.coupling.first_copy_row, bound, np.inf)
        guesses = [guess_scale(r.program, r.sample(3).leaves(), self.size, bound) for r in players]
        known = [guess for guess in guesses if guess is not None]
        if not known and len(batches) > len(players):
            of_sums = guess_scale(batches[-1].program, batches[-1].leaves(), 1, bound)
            known = [(of_sums or 1.0) / (self.size * (self.share or 1.0))]
        known = known or [1.0]
        scales = [guess or float(np.median(known)) for guess in guesses]
        if len(batches) > len(players):  # the coupling agent's variables are sums over the players
            sums = 0.0
            for batch, scale in zip(players, scales, strict=True):
                sizes = AgentBatch(batch.sample(3)).coupling_matrix.row_norms()
                sums += largest(sizes[:, self.coupling.first_copy_row :]) * scale * len(batch)
            scales.append(sums or 1.0)
        return [
            replace(batch, shared={**batch.shared, "scale": np.full((1, 1), scale)})
            for batch, scale in zip(batches, scales, strict=True)
        ]


def _value(parameter: Expression, what: str) -> Array:
    return present_value(parameter, what).reshape(1, -1)
