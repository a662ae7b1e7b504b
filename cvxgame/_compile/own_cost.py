"""Agents' costs as functions of their own variables, with all other agents fixed."""

from functools import cached_property

import numpy as np

from cvxgame._base.arrays import Array, Matrices, row_dot, spread
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.domain import is_defined, sides
from cvxgame._compile.graph import Scope


class OwnCost:
    """The weighted cost, plus `tolls` on each entry of y, of the agents `who`.

    They stand at `origin`, with the aggregate s. If `strategic`, a move shifts the aggregate,
    as far as their conduct counts it.
    """

    def __init__(
        self,
        agents: AgentBatch,
        who: Array | slice,
        origin: Array,
        s: Array,
        strategic: bool,
        tolls: Array | float = 0.0,
    ) -> None:
        program, self._data = agents.program, agents.scope_of(who)
        self._agents, self._who = agents, who
        self.program, self.origin, self._s = program, origin, agents.in_aggregate.pick(s, who)
        self._strategic, self._tolls = strategic and program.adds, np.asarray(tolls)
        self._hessian = program.hessian_terms("nash" if self._strategic else "wardrop")
        self._last: tuple[Array, Scope] | None = None

    @property
    def is_quadratic(self) -> bool:
        moving = {"y", "s"} if self._strategic else {"y"}
        return all(moving.isdisjoint(term.values.inputs) for term in self._hessian)

    def at(self, y: Array) -> Scope:
        if self._last is None or self._last[0] is not y:
            s = self._s
            if self._strategic:
                s = s + self.program.counted_matrix.at(self._data).times(y - self.origin)
            self._last = y, self._data.at(y=y, s=s)
        return self._last[1]

    def value(self, y: Array) -> Array:
        return np.asarray(self.at(y)(self.program.smooth)[:, 0] + row_dot(self._tolls, y))

    def gradient(self, y: Array) -> Array:
        marginal = self.program.marginal(self._strategic).value
        return spread(self._agents.slopes(marginal, self.at(y), self._who) + self._tolls, len(y))

    def hessian(self, y: Array) -> Matrices:
        first, *rest = (term.at(self.at(y)) for term in self._hessian)
        return sum(rest, first)

    def is_defined(self, y: Array) -> Array:
        """Whether each cost is finite, with no pole on the way from the origin."""
        return spread(is_defined(self.program, self.at(y), self._home), len(y))

    @cached_property
    def _home(self) -> Array:
        return sides(self.program, self._data.at(y=self.origin, s=self._s))
