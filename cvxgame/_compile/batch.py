"""A batch: some agents of one group, with their data filled into the group's compiled program."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvxgame._base.arrays import (
    LAST_DIGITS,
    ROUNDING,
    Array,
    Matrices,
    finite,
    join,
    largest,
    row_largest,
    rows_of,
    spread,
)
from cvxgame._base.caching import cached_property
from cvxgame._base.errors import ModelError
from cvxgame._base.places import Places
from cvxgame._base.sets import Sets
from cvxgame._base.sparse_rows import dense_rows
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.presolve import with_forced_bounds
from cvxgame._compile.program import Program
from cvxgame._compile.terms import Terms, terms_at
from cvxgame._model.data import check_rows, is_lazy

OF_STOCK = 1e-10  # of an origin: at the default `tol`, a shorter length asks for its last digit
# A part may be so many times larger than was asked, until it has so many agents.
_LARGER, _ENOUGH = 4, 128
_FEW = 4  # agents that show what kind a group is of; each batch checks its own again


@dataclass(frozen=True, eq=False)
class BatchData:
    """The program and the data from which a batch of agents is built, here or on a worker."""

    program: Program
    group: int
    indices: range
    shared: Mapping[str, Array]
    data: Mapping[str, Any]  # one row for each agent; Dask arrays stay lazy
    checks: Mapping[str, tuple[str, int]]  # each data leaf's label and declared sign

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def scale(self) -> float:
        """A first guess at the size of a typical agent's y."""
        return float(self.shared["scale"][0, 0])

    @property
    def has_units(self) -> bool:
        return any((self.shared[name] != 1).any() for name in ("unit", "stack_unit"))

    @property
    def is_rescaled(self) -> bool:
        return self.has_units or self.has_origins

    @property
    def has_origins(self) -> bool:
        return bool("origin" in self.data or self.shared["origin"].any())

    @property
    def is_at_hand(self) -> bool:
        return not any(map(is_lazy, self.data.values()))

    @property
    def has_windows(self) -> bool:
        """Whether each agent meets only its own places among the prices."""
        return "places" in self.data

    def as_declared(self, y: Array) -> Array:
        """The modeler's variables of all these agents, from those entries of y."""
        origin, unit = self._origin_and_unit()
        return np.asarray(origin + unit * y) if self._is_converted else y

    def as_scaled(self, values: Any) -> Any:
        """The inverse of `as_declared`. Sparse rows stay sparse if there is nothing to do."""
        if not self._is_converted:
            return values
        origin, unit = self._origin_and_unit()
        return (np.asarray(values) - origin) / np.where(unit > 0, unit, np.inf)

    @property
    def _is_converted(self) -> bool:
        return self.is_rescaled or self.program.duals.start < self.program.own

    def _origin_and_unit(self) -> tuple[Array, Array]:
        origin, unit = self.leaf("origin"), self.shared["unit"]
        if not (duals := self.program.own - unit.shape[1]):
            return origin, unit
        return join([origin, np.zeros((1, duals))]), join([unit, self.leaf("multiplier_unit")])

    def leaf(self, name: str) -> Array:
        return np.asarray(self.data[name] if name in self.data else self.shared[name])

    def with_leaves(self, **leaves: Array) -> BatchData:
        """Each has one row for all agents, or one for each."""
        shared = {name: rows for name, rows in leaves.items() if len(rows) == 1}
        data = {name: rows for name, rows in leaves.items() if len(rows) > 1}
        kept = {name: rows for name, rows in self.data.items() if name not in shared}
        return replace(self, shared={**self.shared, **shared}, data={**kept, **data})

    def with_stack_unit(self, unit: Array) -> BatchData:
        """The unit of each entry of the stack, and what each agent's s has of them."""
        return self.with_leaves(stack_unit=unit[None], aggregate_unit=self._in_windows(unit))

    def observing(self, s: Array) -> BatchData:
        """A copy in which s is the default aggregate for evaluating the dependent rows."""
        return self.with_leaves(observed=self._in_windows(s)) if "observed" in self.shared else self

    def _in_windows(self, stacked: Array) -> Array:
        if not self.has_windows:
            return stacked[None]
        own = stacked[self.data["places"][:, : self.program.s.size]]
        return np.asarray(own[:1] if (own == own[0]).all() else own)

    @property
    def variables(self) -> int:
        return len(self) * self.program.y.size

    @property
    def span(self) -> slice:
        """The slice of their group that these agents occupy."""
        return slice(self.indices.start, self.indices.stop)

    def rows_in(self, groups: Sequence[Array | None]) -> Array | None:
        rows = groups[self.group]
        return None if rows is None else rows[self.span]

    def first_few(self) -> BatchData:
        return self.part(slice(_FEW))

    def split_by_variables(self, most: int) -> Iterator[BatchData]:
        """Parts of about `most` variables. Long agents get more, as each part has a fixed cost."""
        width = self.program.y.size
        return self.split(max(most // width, min(_LARGER * most // width, _ENOUGH), 1))

    def part(self, agents: slice) -> BatchData:
        data = {name: rows[agents] for name, rows in self.data.items()}
        return replace(self, indices=self.indices[agents], data=data)

    def split(self, size: int) -> Iterator[BatchData]:
        """Parts of equal length, none longer than `size`."""
        length = -(-len(self) // -(-len(self) // size))
        return (self.part(slice(first, first + length)) for first in range(0, len(self), length))

    def sample(self, count: int) -> BatchData:
        return self.part(slice(None, None, -(-len(self) // count)))

    def reading(self, nodes: Iterable[Node]) -> BatchData:
        """A copy with only the data that the nodes read, so that no other data is computed."""
        read = frozenset[str]().union(*(node.inputs for node in nodes))
        read |= {"places", "observed"} if "s" in read else set()
        return replace(self, data={name: rows for name, rows in self.data.items() if name in read})

    def leaves(self) -> dict[str, Array]:
        leaves = dict(self.shared)
        for name, rows in self.data.items():
            if name == "places":  # which no graph reads
                continue
            leaves[name] = dense_rows(rows)
            if is_lazy(rows):
                labels = self.program.labels
                who = [labels[k] for k in self.indices] if labels else self.indices
                check_rows(leaves[name], *self.checks[name], who)
        return leaves


class AgentBatch:
    def __init__(self, batch: BatchData) -> None:
        self.batch = batch
        self.program = batch.program
        self.count = len(batch)
        self.scope = Scope(batch.leaves())
        self.scales = self.scope.leaves["scale"]  # as a column: each agent's first guess
        self.has_windows = batch.has_windows
        index, entries = batch.data.get("places"), self.program.s.size
        stack, rows = self.program.wiring.stack_size, self.program.coupling.size
        # Among the aggregate's entries and the coupling rows together, and among each alone.
        self.in_sums = Places(index, stack + rows, self.count)
        self.in_aggregate = Places(None if index is None else index[:, :entries], stack, self.count)
        self.in_coupling = Places(None, rows, self.count)

    @cached_property
    def in_shared(self) -> Places:
        """Among the shared variables: the aggregate's entries, and then the coupling's sums."""
        own, sums = self.in_aggregate, np.arange(self.program.sums.size)
        index = None if own.index is None else join([own.index, own.size + sums[None]])
        return Places(index, own.size + len(sums), self.count)

    def prices(self, of_shared: Array) -> Array:
        """What each agent pays for a unit of each of its shared variables."""
        found = self.in_shared.pick(of_shared)
        if (shares := self.scope.leaves.get("toll_shares")) is None:
            return found
        return np.asarray(found * join([np.ones((1, self.program.s.size)), shares]))

    def label(self, agent: int) -> str:
        return self.program.agent(self.batch.indices[agent])

    def at(self, y: Array, s: Array | None = None) -> Scope:
        """s is the game's aggregate, or a row for each agent of the entries that it depends on."""
        if s is None and (s := self.scope.leaves.get("observed")) is None:
            return self.scope.at(y=y)
        return self.scope.at(y=y, s=self.in_aggregate.pick(s) if s.ndim == 1 else s)

    def scope_of(self, agents: Array | slice) -> Scope:
        """The data of chosen agents, which may repeat."""
        return Scope({name: rows_of(value, agents) for name, value in self.scope.leaves.items()})

    @cached_property
    def sets(self) -> Sets:
        self.check_signs(self.scope)
        # In a scope of its own, so that what the sets are made from is not kept.
        scope = Scope(self.scope.leaves)
        for rows in self.program.form.rows:
            rhs = scope(rows.rhs)
            undefined = np.isnan(rhs) if rows.kind == "nonneg" else ~np.isfinite(rhs)
            self._refuse(undefined, rows.text)
            self._refuse(~np.isfinite(scope(rows.matrix.values)), rows.text)
        sets = self.program.form.at(scope)
        is_plain = sets.cones.is_polyhedral and not self.program.is_steep
        return sets if is_plain else with_forced_bounds(sets)

    def slopes(self, marginal: Node, scope: Scope, who: Array | slice = slice(None)) -> Array:
        """The gradient. Where a product of roots gives 0 * inf, it is the limit from inside.

        That limit is a subgradient. Zero is none, and would make doing nothing look optimal.
        """
        found, y = scope(marginal), scope.leaves["y"]
        if self._floor is None or not (y < (floor := rows_of(self._floor, who))).any():
            return found
        inside = scope.at(y=np.maximum(y, floor))(marginal)
        return np.where(np.isfinite(found + inside), inside, found)

    @cached_property
    def _floor(self) -> Array | None:
        if not self.program.has_product_of_roots:
            return None
        lower, upper = self.sets.lower, self.sets.upper
        floor = finite(lower) + LAST_DIGITS * np.maximum(self.scales, np.abs(finite(lower)))
        return np.where(np.isfinite(lower) & (lower < upper), floor, -np.inf)

    @cached_property
    def strategy_matrix(self) -> Matrices:
        return self.program.strategy_matrix.at(self.scope)

    @cached_property
    def effect_matrix(self) -> Matrices:
        return self.program.effect_matrix.at(self.scope)

    @cached_property
    def contribution(self) -> tuple[Matrices, Array]:
        """The matrix and offset of what each agent adds to the aggregate and the coupling."""
        matrix = self.program.contribution_matrix.at(self.scope)
        offset = self.scope(self.program.contribution_offset)
        self.refuse_undefined_terms(matrix.values, offset)
        return matrix, offset

    @cached_property
    def terms(self) -> Terms:
        """The matrices by which the agents add to the shared variables."""
        first = self.scope_of(slice(1))
        found = terms_at(self.program.shared_matrix, self.scope, first, self.in_shared)
        self.refuse_undefined_terms(found.values)
        return found

    @cached_property
    def offsets(self) -> Array:
        """What the agents add to the shared variables at y = 0."""
        self.refuse_undefined_terms(found := self.scope(self.program.shared_offset))
        return found

    def refuse_undefined_terms(self, *coefficients: Array) -> None:
        text = "the strategy, a term that it adds or a coupling constraint"
        for values in coefficients:
            self._refuse(~np.isfinite(np.atleast_2d(values)), text)

    @cached_property
    def coupling_matrix(self) -> Matrices:
        matrix = self.program.coupling_matrix.at(self.scope)
        self.refuse_undefined_terms(matrix.values)
        return matrix

    def tolls(self, duals: Array) -> Array:
        """A'lambda: what the coupling adds to the marginal cost of each entry of y."""
        return self.coupling_matrix.T.times(self.in_coupling.pick(duals))

    def total_effect(self, y: Array) -> Array:
        """What all these agents add to the aggregate."""
        places, offset = self.in_aggregate, self.contribution[1][:, : self.program.s.size]
        return np.asarray(places.total_times(self.effect_matrix, y) + places.total(offset))

    def strategies(self, y: Array) -> Array:
        return spread(self.at(y)(self.program.strategy), self.count)

    def largest_variables(self, y: Array) -> Array:
        """The largest magnitude among the variables in each agent's strategy, as a column."""
        is_used = self.program.is_in_strategy
        return row_largest(y if is_used.all() else y[:, is_used])

    @cached_property
    def may_cancel(self) -> bool:
        """Whether an entry of the strategy has several terms, as a difference of levels has."""
        return bool(np.bincount(self.program.strategy_matrix.pattern.rows).max(initial=0) > 1)

    def sizes(self, y: Array) -> Array:
        """The largest entry of each agent's strategy, in scaled units.

        Residuals are measured relative to it.
        """
        if not self.may_cancel:
            return self.largest_variables(y)
        matrix = self.strategy_matrix
        terms = np.bincount(matrix.pattern.rows, minlength=matrix.shape[0]).clip(1)
        reach = matrix.row_norms() / terms
        return row_largest(matrix.times(y) / np.where(reach > 0, reach, np.inf))

    def tightened(self, y: Array, s: Array | None = None) -> Array:
        return self.at(y, s)(self.program.tightened)

    def padded(self, values: Array) -> Array:
        """The modeler's variables, with zeros for the rest of y."""
        missing = self.program.y.size - values.shape[1]
        return np.pad(values, [(0, 0), (0, missing)]) if missing else values

    def lifted(self, values: Array, s: Array | None = None) -> Array:
        """The whole y, from the modeler's variables."""
        has_bounds = self.program.y.size > self.program.own
        return self.tightened(self.padded(values), s) if has_bounds else values

    def check_signs(self, scope: Scope) -> None:
        """Refuse atoms used against their curvature, as far as the scope has the values."""
        known = {*scope.leaves, *self.scope.leaves}
        for sign in self.program.signs:
            if sign.values.inputs <= known:
                values = scope(sign.values)
                wrong = np.argwhere(values < -ROUNDING * largest(np.nan_to_num(values)))
                if wrong.size:
                    agent, entry = wrong[0]
                    who = self.label(agent) if len(values) > 1 else self.program.name
                    raise ModelError(
                        f"{who}: {sign.text} is not convex, because of `{sign.atoms[entry]}`. A "
                        "convex term may only be added to a cost or bounded above, and a concave "
                        "one subtracted or bounded below. Check the signs."
                    )

    def refuse_infinite_data(self) -> None:
        """A limit may be infinite, so call this only where a cost has proved undefined."""
        for leaf, (label, _) in self.batch.checks.items():
            infinite = np.flatnonzero(np.isinf(self.scope.leaves[leaf]).any(axis=1))
            if infinite.size and leaf in self.program.cost.inputs:
                raise ModelError(
                    f"{label} is infinite for {self.label(infinite[0])}, which leaves its cost "
                    "undefined. To forbid a choice, use a constraint."
                )

    def _refuse(self, wrong: Array, text: str) -> None:
        if wrong.any():
            who = (
                self.label(int(wrong.any(axis=1).argmax())) if len(wrong) > 1 else self.program.name
            )
            raise ModelError(
                f"{who}: {text} has a coefficient that is infinite or undefined. Look for a "
                "division by zero, or a matrix that is not positive semidefinite, in the data."
            )
