"""Merge groups of the same form into one population.

The numbers in which they differ become the population's data. Each agent reads its rivals'
variables through a *window*, which is its own selection of the shared variables.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial, reduce
from operator import add, matmul
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse, spread
from cvxgame._compile.merging.data import MergedData, TooMuchData
from cvxgame._compile.merging.forms import Kind, selection, settings_of
from cvxgame._compile.merging.rivals import (
    AgentEntries,
    RivalExpression,
    common_form,
    observed_places,
)
from cvxgame._compile.merging.sums import Summed
from cvxgame._model import atoms
from cvxgame._model.conduct import Conduct
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group, Population, agent_name
from cvxgame._model.stack import Window
from cvxgame._model.symbols import Expression, Rival
from cvxgame._problems.expansion import Layout, flat
from cvxgame._problems.linear import linear_map

# Coefficients in the selections of one member, nearly all zero. More would take as long as it does
# to compile that member alone.
_MOST_SELECTED = 50_000

# Gives the name of a stand-in, from the expression of each member for which it stands.
Naming = Callable[[Sequence[Expression]], str]


class Merger:
    """Builds the `population` that replaces the groups of one `Kind`.

    In the coupling, `totals` replace the `sums` over all members, and `own_totals` each one's own.
    `selected_from` has the parameters within selections, each with a group that reads it.
    """

    def __init__(
        self, declared: Declaration, kind: Kind, sums: Sequence[Summed], name: Naming
    ) -> None:
        self._declared, self._name = declared, name
        self._members = members = [declared.groups[k] for k in kind.positions]
        names = [declared.names[k] for k in kind.positions]
        self._data, self._selected = MergedData(members, names), 0
        self.selected_from: dict[Hashable, tuple[Group, Expression]] = {}
        self._read = {parameter for member in members for parameter in member._data}
        self._done: dict[Hashable, Any] = {
            tuple(map(id, each)): cp.Variable(
                each[0].shape, name(each), **{**each[0].attributes, "bounds": None}
            )
            for each in zip(*(member._variables for member in members), strict=True)
        }
        self._own = Layout(list(self._done.values()))
        self._window = _window([observed_places(parts) for parts in kind.parts])

        strategy, cost, *rest = map(self._common, zip(*kind.parts, strict=True))
        own_sums = list(zip(*map(declared.sums, members), strict=True))
        added = len(members[0]._view.terms)
        summed = added + len(own_sums)
        terms = [self._term(total) for total in sums]
        apart = list(map(self._kept_apart, rest[added:summed], own_sums))
        each = zip(members, names, strict=True)
        self.population = population = Population(
            strategy, cost, rest[summed:], name=f"{names[0]} and the agents of the same form",
            weight=self._numbers([member._weights for member in members]),
            labels=[agent_name(m, called, i) for m, called in each for i in range(m.size)],
        )  # fmt: skip
        population._data, population._adds = self._data, self._added(rest[:added])
        population._view = declared.stack.view(population._heard, population._adds)
        population._conduct = self._conduct()
        population._variables, population._describe = self._own.variables, declared.describe
        population._is_merged = True

        pairs = zip(sums, terms, strict=True)
        self.totals = {s.whole: sum(s.rest, population.sum(term)) for s, term in pairs}
        self.own_totals = {
            total: cp.reshape(rows[k], total.shape, order="C")
            for rows, totals in zip(map(population.sum, apart), own_sums, strict=True)
            for k, total in enumerate(totals)
        }

    def _common(self, parts: tuple[Any, ...]) -> Any:
        """One expression or constraint for those of all members."""
        if (known := tuple(map(id, parts))) not in self._done:
            self._done[known] = self._general(parts)
        return self._done[known]

    def _general(self, parts: tuple[Any, ...]) -> Any:
        first, data = parts[0], self._data
        if all(part is first for part in parts) and self._read.isdisjoint(first.parameters()):
            return first
        if isinstance(first, RivalExpression):
            called = self._name([part.expression for part in parts])
            stand_in = partial(data.for_rows, name=called)
            found = common_form(parts, self._own.vector, self._window, stand_in)
        elif isinstance(first, cp.Constant):
            found = data.for_constants(parts, called := self._name(parts))
        elif isinstance(first, cp.Parameter):
            found = data.for_parameters(parts, called := self._name(parts))
        elif selection(first) and len(set(map(_steps, parts))) > 1:
            found = self._selection(parts, called := self._name(parts))
        else:
            args = zip(*(part.args for part in parts), strict=True)
            return atoms.with_args(first, list(map(self._common, args)))
        if found is not first:
            self._declared.describe.call(found, called)
        return found

    def _selection(self, parts: Sequence[Expression], name: str) -> Expression:
        """A matrix with data in the places that any member selects, times what they select from."""
        keys = list(map(_steps, parts))
        matrices = {key: _matrix(part) for key, part in dict(zip(keys, parts, strict=True)).items()}
        self._selected += reduce(add, matrices.values()).nnz
        if self._selected * max(member.size for member in self._members) > _MOST_SELECTED:
            raise TooMuchData
        wholes = tuple(selection(part)[-1].args[0] for part in parts)
        for member, whole in zip(self._members, wholes, strict=True):
            for p in whole.parameters():
                self.selected_from[p, p in member._data and member] = member, p
        entries, shape = (
            AgentEntries.of([matrices[key] for key in keys]),
            (len(parts), parts[0].size),
        )
        stand_in = partial(self._data.for_rows, name=name)
        found = entries.times(flat(self._common(wholes)), shape, stand_in)
        return cp.reshape(found[0] if found else np.zeros(shape[1]), parts[0].shape, order="C")

    def _term(self, total: Summed) -> Expression:
        """What each agent adds to a sum in the coupling over all members."""
        if total.entries is None:
            return self._common(tuple(total.terms))
        count, size, own = len(self._members), total.whole.size, self._own.vector
        stand_in = partial(self._data.for_rows, name=self._name([total.whole] * count))
        found = total.entries.times(own, (count, size), stand_in)
        term = found[0] if found else np.zeros(size) * own[0]
        return cp.reshape(term, total.whole.shape, order="C")

    def _kept_apart(self, term: Expression, totals: Sequence[Expression]) -> Expression:
        """A matrix with a row for each member, of which an agent fills only that of its own."""
        name = self._name([total.term for total in totals])
        found = cp.outer(self._data.for_rows(np.eye(len(totals)), name), flat(term))
        self._declared.describe.call(found, name)
        return found

    def _added(self, terms: Sequence[Expression]) -> dict[Expression, Expression]:
        found, stack = {}, self._declared.stack
        symbols = zip(*(member._view.terms for member in self._members), strict=True)
        for each, term in zip(symbols, terms, strict=True):
            places = np.array([range(stack.size)[stack.entries[symbol]] for symbol in each])
            found[Window(places, term.shape) if isinstance(each[0], Rival) else each[0]] = term
        return found

    def _conduct(self) -> Conduct:
        """The members have the same parameters in theirs."""
        found = {}
        for symbol in dict.fromkeys(s for member in self._members for s in member._conduct):
            each = [member._conduct.get(symbol) for member in self._members]
            found[symbol] = each[0] if isinstance(each[0], cp.Parameter) else self._numbers(each)
        return found

    def _numbers(self, each: Sequence[Array | None]) -> Array | None:
        """The members' weights or conducts as a row for each agent, or None if all are one."""
        pairs = zip(each, self._members, strict=True)
        found = np.vstack([spread(np.ones((1, 1)) if n is None else n, m.size) for n, m in pairs])
        return found if (found != 1).any() else None


def _steps(part: Expression) -> Hashable:
    return tuple(map(settings_of, selection(part)))


def _matrix(part: Expression) -> Sparse:
    """The matrix of a selection, which acts on the flat expression that it selects from."""
    factors = (linear_map(step, 0, [np.zeros(step.args[0].shape)]) for step in selection(part))
    return sp.coo_array(reduce(matmul, factors))


def _window(places: Sequence[list[int]]) -> Window:
    """Shorter rows repeat an entry, which then has no weight."""
    width = max(1, *map(len, places))
    return Window(np.array([(row + (row[:1] or [0]) * width)[:width] for row in places]), (width,))
