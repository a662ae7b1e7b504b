"""Some agents of one group, with their numbers filled in."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, largest, rows_of, spread
from cvxgame._base.errors import ModelError
from cvxgame._base.sets import Sets
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program
from cvxgame._model.data import check_rows, is_lazy

_FEW = 4  # agents that show what kind a group is of; each batch checks its own again


@dataclass(frozen=True, eq=False)
class BatchData:
    """What it takes to set up some agents, wherever they run."""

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
        return float(self.shared["scale"][0, 0])

    @property
    def variables(self) -> int:
        return len(self) * self.program.y.size

    @property
    def span(self) -> slice:
        """Of these agents in their group."""
        return slice(self.indices.start, self.indices.stop)

    def rows_in(self, groups: Sequence[Array | None]) -> Array | None:
        rows = groups[self.group]
        return None if rows is None else rows[self.span]

    def first_few(self) -> BatchData:
        return self.part(slice(_FEW))

    def split_by_variables(self, most: int) -> Iterator[BatchData]:
        return self.split(max(most // self.program.y.size, 1))

    def part(self, agents: slice) -> BatchData:
        data = {name: rows[agents] for name, rows in self.data.items()}
        return replace(self, indices=self.indices[agents], data=data)

    def split(self, size: int) -> Iterator[BatchData]:
        """Parts of equal length, none longer than `size`."""
        length = -(-len(self) // -(-len(self) // size))
        return (self.part(slice(first, first + length)) for first in range(0, len(self), length))

    def sample(self, count: int) -> BatchData:
        return self.part(slice(None, None, -(-len(self) // count)))

    def leaves(self) -> dict[str, Array]:
        leaves = dict(self.shared)
        for name, rows in self.data.items():
            leaves[name] = np.asarray(rows, dtype=float)
            if is_lazy(rows):
                check_rows(leaves[name], *self.checks[name], self.indices)
        return leaves


class AgentBatch:
    def __init__(self, batch: BatchData) -> None:
        self.batch = batch
        self.program = batch.program
        self.count = len(batch)
        self.scope = Scope(batch.leaves())

    def label(self, agent: int) -> str:
        return self.program.agent(self.batch.indices[agent])

    def at(self, y: Array, s: Array | None = None) -> Scope:
        return self.scope.at(y=y) if s is None else self.scope.at(y=y, s=np.atleast_2d(s))

    def scope_of(self, agents: Array) -> Scope:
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
        return self.program.form.at(scope)

    @cached_property
    def strategy_matrix(self) -> Matrices:
        return self.program.strategy_matrix.at(self.scope)

    @cached_property
    def contribution(self) -> tuple[Matrices, Array]:
        """The matrix and offset of what each agent adds to the aggregate and the coupling."""
        matrix = self.program.contribution_matrix.at(self.scope)
        offset = self.scope(self.program.contribution_offset)
        for values in (matrix.values, offset):
            self._refuse(~np.isfinite(values), "the strategy or a coupling constraint")
        return matrix, offset

    @cached_property
    def coupling_matrix(self) -> Matrices:
        matrix = self.contribution[0]
        return matrix.of_rows(np.arange(self.program.s.size, matrix.shape[0]))

    def tolls(self, duals: Array) -> Array:
        """A'lambda: what the coupling adds to the marginal cost of each entry of y."""
        return self.coupling_matrix.T.times(duals[None])

    def strategies(self, y: Array) -> Array:
        return spread(self.at(y)(self.program.strategy), self.count)

    def tightened(self, y: Array) -> Array:
        return self.at(y)(self.program.tightened)

    def padded(self, values: Array) -> Array:
        """The modeler's variables, with zeros for the rest of y."""
        missing = self.program.y.size - values.shape[1]
        return np.pad(values, [(0, 0), (0, missing)]) if missing else values

    def lifted(self, values: Array) -> Array:
        """The whole y, from the modeler's variables."""
        has_bounds = self.program.y.size > self.program.own
        return self.tightened(self.padded(values)) if has_bounds else values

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
