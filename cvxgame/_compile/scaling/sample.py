"""A sample of a group's agents, in the user's units, from which the scaling is estimated."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxgame._base.arrays import Array, row_largest, rows_of
from cvxgame._base.sets import Sets
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.program import Program

_TYPICAL = 3  # agents, whose median outvotes an odd one
_OUTLYING = 100.0  # data this far from the group's median may make an agent of another size
_MEDIAN_OF = 1_000  # agents


@dataclass(frozen=True, eq=False)
class Sample:
    batch: BatchData  # the whole group
    leaves: dict[str, Array]
    agents: int  # in the whole game
    limits: Array  # of the coupling rows
    origin: Array
    unit: Array
    curved_limit: float = np.nan  # an agent's share of what nonlinear coupling allows
    zeroed: Node | None = None  # what is zero at the origin, if it is not at y = 0
    used: Array | None = None  # of the coupling rows, with all at their origins, if that is known

    @staticmethod
    def typical(batch: BatchData, agents: int, limits: Array) -> Sample:
        leaves = batch.sample(_TYPICAL).leaves()
        return Sample(batch, leaves, agents, limits, leaves["origin"], leaves["unit"])

    def __len__(self) -> int:
        return max(len(rows) for rows in self.leaves.values())

    @property
    def program(self) -> Program:
        return self.batch.program

    @cached_property
    def sets(self) -> Sets:
        return self.program.form.at(Scope(self.leaves))

    @property
    def is_added(self) -> Array:
        """The entries of s to which these agents add."""
        return np.isin(np.arange(self.program.s.size), self.program.terms_matrix.pattern.rows)

    def of(self, who: Array) -> Sample:
        """A sample that holds the agents `who` of the group."""
        return replace(self, leaves={k: rows_of(v, who) for k, v in self.batch.leaves().items()})

    def part(self, agents: slice) -> Sample:
        leaves = {name: rows_of(rows, agents) for name, rows in self.leaves.items()}
        return replace(self, leaves=leaves, origin=rows_of(self.origin, agents))

    def moved(self, origin: Array, who: Array | slice = slice(None)) -> Sample:
        return self if origin is self.origin else replace(self, origin=rows_of(origin, who))

    def observing(self, sums: Array) -> Sample:
        """A copy that takes `sums` as the aggregate and coupling rows at the agents' origins."""
        stack, used = np.split(sums, [self.program.wiring.stack_size])
        batch = self.batch.with_leaves(at_rest=AgentBatch(self.batch).in_aggregate.pick(stack))
        return replace(self, batch=batch, leaves=batch.sample(_TYPICAL).leaves(), used=used)

    def at(self, moves: Array) -> Scope:
        """Each agent after each move from its origin, and the aggregate if all did the same."""
        program, each = self.program, np.repeat(np.arange(len(self)), len(moves))
        y = np.zeros((len(each), program.y.size))
        y[:, : program.own] = rows_of(self.origin, each) + np.tile(moves, (len(self), 1))
        here = Scope({name: rows_of(rows, each) for name, rows in self.leaves.items()}).at(y=y)
        terms = here(program.terms)
        if (rest := self.leaves.get("at_rest")) is not None:
            still = np.zeros(y.shape)
            still[:, : program.own] = rows_of(self.origin, each)
            change = terms - here.at(y=still)(program.terms)
            return here.at(s=rows_of(rest, each) + change * program.wiring.together)
        if not (program.is_quadratic or self.is_added.all()):  # prices may have no value at zero
            mean = here(program.strategy).mean(axis=1, keepdims=True)
            terms = np.where(self.is_added, terms, mean)
        return here.at(s=terms * program.wiring.together)


def outliers(batch: BatchData) -> Array:
    """The agents with some data of an unusual size."""
    found = np.zeros(len(batch), dtype=bool)
    for leaf in batch.checks:
        sizes = row_largest(batch.data[leaf])[:, 0]
        is_known = (sizes > 0) & (sizes < np.inf)
        if is_known.any():
            known = sizes[is_known]
            middle = np.median(known[:: -(-len(known) // _MEDIAN_OF)])
            if known.max() > _OUTLYING * known.min():
                found |= is_known & ((sizes > _OUTLYING * middle) | (_OUTLYING * sizes < middle))
    return np.flatnonzero(found)
