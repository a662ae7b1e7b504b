"""A whole game, compiled once, and its instance at the parameters' present values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Sparse, finite, join
from cvxgame._base.errors import GameError, InfeasibleError, ModelError
from cvxgame._compile.audit import audit_group, check_limits
from cvxgame._compile.batch import OF_STOCK, AgentBatch, BatchData
from cvxgame._compile.coupling import COUPLING_AGENT, Coupling
from cvxgame._compile.graph import Scope
from cvxgame._compile.lowering import lower
from cvxgame._compile.merging import Merging
from cvxgame._compile.merging.data import MergedData
from cvxgame._compile.program import Form, Program, compile_group, conduct_leaf
from cvxgame._compile.scaling import scaled
from cvxgame._compile.scaling.dependent import multiplier_units, with_typical_aggregate
from cvxgame._compile.shared_states import SharedStates
from cvxgame._compile.structure import bounded_part, has_other_cones
from cvxgame._compile.translate import key
from cvxgame._compile.validity import Validity
from cvxgame._compile.wiring import whole_stack, wirings
from cvxgame._model.atoms import parameters
from cvxgame._model.conduct import check_shares, conduct_parameters
from cvxgame._model.data import is_lazy
from cvxgame._model.declaration import Declaration, check_concept, present_value
from cvxgame._model.groups import data_label, declared_sign
from cvxgame._model.symbols import Expression

_SMALL = 500  # variables, for which a round or a certificate takes about a hundredth of a second
_LEAST_ROW = 1e-9  # of its reach: a smaller row is lost in the rounding of a solver


@dataclass(frozen=True, eq=False)
class Instance:
    """The game with every number fixed. The coupling agent, if there is one, is the last batch."""

    model: Model
    concept: str
    batches: tuple[BatchData, ...]
    bound: Array  # b of the coupling rows; infinite where a row can never bind
    held: Array | bool = False  # inequalities that a search for equilibria takes as equalities

    @property
    def players(self) -> tuple[BatchData, ...]:
        return self.batches[: len(self.model.groups)]

    @property
    def is_small(self) -> bool:
        return sum(batch.variables for batch in self.batches) <= _SMALL

    @property
    def is_equality(self) -> Array:
        return np.asarray(self.model.coupling.is_equality | self.held)

    @property
    def aggregate_size(self) -> int:
        """The size of the stacked aggregate."""
        return self.model.stack.size

    @cached_property
    def differentiated(self) -> Instance:
        """This game with smooth cost terms, such as log(x), differentiated and not made cones."""
        model = self.model.differentiated
        return self if model is self.model else model.audited(self.compiled_by(model))

    @cached_property
    def primal_dual(self) -> Instance:
        """The form that the interior-point method solves: with dependent rows, their Lagrangian."""
        if not self.model.is_generalized or self.model.is_primal_dual:
            return self.differentiated
        found = self.compiled_by(self.model.lagrangian("variables"))
        with np.errstate(all="ignore"):
            units = [multiplier_units(batch, self.concept) for batch in found.batches]
        return found.with_leaf("multiplier_unit", units)

    def at_multipliers(self, multipliers: Sequence[Array]) -> Instance:
        """The game whose costs are the Lagrangians at each batch's multipliers."""
        return self.compiled_by(self.model.lagrangian("data")).with_leaf("multipliers", multipliers)

    def with_leaf(self, name: str, each: Sequence[Array]) -> Instance:
        pairs = zip(self.batches, each, strict=True)
        return replace(self, batches=tuple(b.with_leaves(**{name: rows}) for b, rows in pairs))

    def observing(self, s: Array) -> Instance:
        """See `BatchData.observing`."""
        if not self.model.is_generalized:
            return self
        return replace(self, batches=tuple(batch.observing(s) for batch in self.batches))

    @cached_property
    def coupling_matrix(self) -> Sparse:
        """C: the coupling rows' coefficients on the shared variables."""
        return self.model.coupling.matrix(Scope(self.batches[-1].shared), self.aggregate_unit)

    @cached_property
    def aggregate_unit(self) -> Array:
        """The stacked aggregate as declared, over s."""
        factors = whole_stack(self.model.stack).factors
        return np.asarray(factors * self.batches[0].shared["stack_unit"][0])

    @property
    def has_windows(self) -> bool:
        """Whether each agent joins only the prices in its window, so that J is sparse."""
        return all(batch.has_windows for batch in self.batches)

    def compiled_by(self, model: Model) -> Instance:
        pairs = zip(self.batches, model.programs, strict=True)
        batches = tuple(replace(batch, program=program) for batch, program in pairs)
        return replace(self, model=model, batches=batches)

    def admissible(self, duals: Array, has_room: Array | bool = False) -> Array:
        """The nearest multipliers that are not negative on inequalities, and zero on slack ones."""
        is_slack = (has_room & ~self.is_equality) | ~np.isfinite(self.bound)
        return np.where(is_slack, 0.0, np.where(self.is_equality, duals, np.maximum(duals, 0.0)))

    @cached_property
    def _limits(self) -> Array:
        """The magnitudes of the coupling's limits, net of the stocks at the agents' origins."""
        bound, stocks = finite(self.bound), np.zeros(len(self.bound))
        for agents in (AgentBatch(batch) for batch in self.players if batch.has_origins):
            stocks += agents.in_coupling.total(agents.contribution[1][:, agents.program.s.size :])
        return np.asarray(np.clip(np.abs(bound - stocks), OF_STOCK * np.abs(bound), np.abs(bound)))

    def row_sizes(self, terms: Array, reach: Array, idle: float) -> Array:
        """A coupling row is measured by its terms' magnitudes, and by its limit.

        Only one whose limit is zero needs a floor: the share `idle` of what its agents could add.
        """
        limits = self._limits
        floor = np.where(limits > ROUNDING * reach, _LEAST_ROW, idle) * reach
        return np.asarray(np.maximum(np.maximum(terms, limits), floor))


class ParameterUse(NamedTuple):
    """Records that some agents of a group read a declared parameter through the graph's `leaf`."""

    leaf: Expression
    agents: slice
    owner: int | None  # the declared group whose data it is, or None if it has one value for all


class Model:
    """The groups' programs in one `Form`. The game's other forms are compiled when first needed.

    If looped groups were merged, `declaration` holds the merged groups, and `declared` the user's.
    """

    def __init__(
        self,
        declaration: Declaration,
        rewrites_to_dcp: bool = True,
        merging: Merging | None = None,
        rows_apart: bool = False,
    ) -> None:
        self.declaration, self.merging = declaration, merging
        self.declared = declaration if merging is None else merging.declared
        self.groups, self.names, self.size = declaration.groups, declaration.names, declaration.size
        self.stack, self._states = declaration.stack, SharedStates(declaration)
        self.coupling = Coupling(declaration, self._states, rows_apart)
        self._members = list(zip(self.groups, self.names, strict=True))
        if self.coupling.agent is not None:
            self._members.append((self.coupling.agent, COUPLING_AGENT))
        self.lowered = [
            lower(group, name, rewrites_to_dcp, group is not self.coupling.agent)
            for group, name in self._members
        ]
        self._form = Form()
        self._forms = {self._form: self}  # which all forms of this game share
        try:
            self.programs = self._compiled()
        except ModelError:
            if not any(own.is_rewritten_to_dcp for own in self.lowered):
                raise
            self.lowered, self.programs = self.as_typed.lowered, self.as_typed.programs
            self.coupling, self._members = self.as_typed.coupling, self.as_typed._members
        self._is_audited = False

    @property
    def is_quadratic(self) -> bool:
        return all(program.is_quadratic for program in self.programs)

    @cached_property
    def is_generalized(self) -> bool:
        """Whether some agent has dependent rows."""
        return any(program.dependent.size for program in self.programs)

    @property
    def is_primal_dual(self) -> bool:
        return self._form.multipliers == "variables"

    def lagrangian(self, multipliers: Literal["variables", "data"]) -> Model:
        return self._in_form(differentiates=True, multipliers=multipliers)

    @property
    def differentiated(self) -> Model:
        """The form in which such terms of a cost as log(x) are functions, and not cones."""
        return self._in_form(differentiates=True) if self._has_smooth_cones else self

    def instance(self, concept: str, rescales: bool = True) -> Instance:
        """The game at the current parameter values. Without `rescales`, in the user's units."""
        check_concept(concept)
        has_windows = any(wiring.window is not None for wiring in self._wirings)
        if concept == "social" and has_windows and not self._form.is_social:
            return self._in_form(is_social=True).instance(concept, rescales)
        self._states.check()
        shared: dict[str, Array] = {}
        for constraint, text in zip(self.coupling.constraints, self.coupling.texts, strict=True):
            for parameter in self.coupling.written[constraint].parameters():
                shared[key(parameter)] = _value(parameter, f"A parameter in the coupling {text}")
        bound = Scope(shared)(self.coupling.bound)[0]
        impossible = np.where(self.coupling.is_equality, ~np.isfinite(bound), ~(bound > -np.inf))
        if impossible.any():
            text = self.coupling.text_of(np.flatnonzero(impossible))
            raise InfeasibleError(f"The coupling {text} cannot be met: its limit is not finite.")
        batches = [self._batch(k, shared, concept) for k in range(len(self.programs))]
        with np.errstate(all="ignore"):
            is_valid = all(each.holds(batches[k]) for k, each in self._validities.items())
        if not is_valid:
            return self.as_typed.instance(concept, rescales)
        rows = self.coupling.matrix(Scope(shared), whole_stack(self.stack).factors)
        given = (len(self.groups), rows, bound, self.coupling.first_copy_row)
        with np.errstate(all="ignore"):
            batches = scaled(batches, *given, moves=rescales)
        is_rescaled = any(batch.is_rescaled for batch in batches)
        model = self._in_form(rescales=True) if is_rescaled else self
        found = Instance(self, concept, tuple(batches), bound).compiled_by(model)
        if self.is_generalized:
            with np.errstate(all="ignore"):
                found = replace(found, batches=tuple(with_typical_aggregate(found.batches)))
        return model.audited(found)

    def stacked(self, rows: Sequence[Any]) -> list[Any]:
        """Regroup rows that are given by declared group into this model's groups."""
        return list(rows) if self.merging is None else self.merging.stacked(rows)

    def place_of(self, position: int) -> tuple[int, slice]:
        """The group here that holds that declared one, and its agents there."""
        return (position, slice(None)) if self.merging is None else self.merging.places[position]

    def uses_of(self, k: int, parameter: Expression) -> list[ParameterUse]:
        """Where the program of the group at position k reads a declared parameter."""
        group = self._members[k][0]
        members = self.merging.members[k : k + 1] if self.merging else [[k]]
        if not isinstance(group._data, MergedData):
            owner = members[0][0] if parameter in group._data else None
            return [ParameterUse(parameter, slice(None), owner)]
        found = [ParameterUse(parameter, slice(None), None)]
        for stand_in, sources in group._data.sources.items():
            for position, source in zip(members[0], sources, strict=True):
                if source is parameter:
                    owner = position if parameter in self.declared.groups[position]._data else None
                    found.append(ParameterUse(stand_in, self.place_of(position)[1], owner))
        return found

    def in_own_words(self, text: str) -> str:
        return text if self.merging is None else self.merging.in_own_words(text)

    @contextmanager
    def errors_in_own_words(self) -> Iterator[None]:
        try:
            yield
        except GameError as error:
            error.args = tuple(
                self.in_own_words(a) if isinstance(a, str) else a for a in error.args
            )
            raise

    def audited(self, instance: Instance) -> Instance:
        self._is_audited = self._is_audited or self._audit(instance)
        return instance

    @cached_property
    def as_typed(self) -> Model:
        """The model without rewriting to DCP form, for OSQP and for the paper's own steps.

        Also for data that turn such a term the wrong way, which other terms may make up for.
        """
        is_rewritten_to_dcp = any(own.is_rewritten_to_dcp for own in self.lowered)
        given = (self.declaration, False, self.merging, self.coupling.rows_apart)
        return Model(*given) if is_rewritten_to_dcp else self

    @cached_property
    def _has_smooth_cones(self) -> bool:
        return any(has_other_cones(bounded_part(own.cost)) for own in self.lowered)

    @cached_property
    def _validities(self) -> dict[int, Validity]:
        """The validity check of each group that has rewritten terms, by the group's position."""
        each = enumerate(zip(self._members, self.lowered, strict=True))
        return {k: Validity(m[0], own.assumed) for k, (m, own) in each if own.assumed is not None}

    def _in_form(self, **changes: Any) -> Model:
        if (form := replace(self._form, **changes)) not in self._forms:
            model = copy(self)
            model._form, model._is_audited = form, False
            model.programs = model._compiled()
            if form.differentiates:
                for mine, conic in zip(model.programs, self.programs, strict=True):
                    mine.signs = conic.signs_in(mine.y)
            self._forms[form] = model
        return self._forms[form]

    def _compiled(self) -> list[Program]:
        programs, groups = [], [group for group, _ in self._members]
        self._wirings = wirings(groups, self.stack, self._form.is_social)
        each = zip(self._members, self.lowered, self._wirings, strict=True)
        for (group, name), lowered, wiring in each:
            terms = [total.term for total in self.declaration.sums(group)]
            given = (name, wiring, terms, partial(self.coupling.terms, group), self._form)
            programs.append(compile_group(group, lowered, *given))
        return programs

    def _audit(self, instance: Instance) -> bool:
        """Whether every group could be held against CVXPY. A disagreement is raised."""
        each = zip(self._members, self.lowered, instance.batches, strict=True)
        with np.errstate(all="ignore"):
            check_limits(self.coupling, instance.bound)
            return all(
                audit_group(group, lowered, batch, self.coupling, instance.coupling_matrix)
                for (group, _), lowered, batch in each
            )

    def _batch(self, position: int, coupling_values: dict[str, Array], concept: str) -> BatchData:
        group, name = self._members[position]
        data = {key(parameter): rows for parameter, rows in group._data.items()}
        checks = {key(p): (data_label(group, p), declared_sign(p)) for p in group._data}
        program = self.programs[position]
        sizes = {"scale": 1, "weight": 1, "unit": program.own}
        sizes |= {"aggregate_unit": program.s.size, "stack_unit": self.stack.size}
        if self.is_generalized:
            sizes |= dict.fromkeys(("typical", "observed"), program.s.size)
        shared = {leaf: np.ones((1, size)) for leaf, size in sizes.items()}
        shared["origin"] = np.zeros((1, program.own))
        shared.update((leaf, v) for leaf, v in coupling_values.items() if leaf not in data)
        behaviour = {conduct_leaf(group, s): share for s, share in group._conduct.items()}
        for leaf, rows in {**behaviour, "weight": concept != "social" and group._weights}.items():
            if isinstance(rows, np.ndarray):
                (shared if len(rows) == 1 else data)[leaf] = rows
        if (window := self._wirings[position].window) is not None:
            rows = self.stack.size + np.arange(self.coupling.size)
            data["places"] = np.asfortranarray(join([window, rows[None]]))
        terms = [total.term for total in self.declaration.sums(group)]
        for part in [*group._parts, *terms]:
            for parameter in parameters(part):
                if key(parameter) not in data and key(parameter) not in shared:
                    say = group._describe
                    what = f"{name}: the parameter `{say(parameter)}` in `{say(part)}`"
                    shared[key(parameter)] = _value(parameter, what)
        for parameter in conduct_parameters(group._conduct):
            if not is_lazy(rows := {**shared, **data}[key(parameter)]):
                check_shares(rows, f"{name}: the parameter `{group._describe(parameter)}`")
        return BatchData(program, position, range(group.size), shared, data, checks)


def merged_model(declaration: Declaration, rows_apart: bool = False) -> Model | None:
    """The model with groups of one form merged, or None if there are none or merging fails."""
    try:
        merging = Merging.of(declaration)
        return None if merging is None else Model(merging.declaration, True, merging, rows_apart)
    except ModelError:  # which the agents as declared report in their own words
        return None


def _value(parameter: Expression, what: str) -> Array:
    return present_value(parameter, what).reshape(1, -1)
