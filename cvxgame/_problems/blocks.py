"""Agents as they stand in the problem of a whole game: one by one, or a population in matrices."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._base.errors import MethodError
from cvxgame._model import atoms
from cvxgame._model.conduct import present_shares
from cvxgame._model.groups import Group, Population, dependent_constraints
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import Constraint, Expression, shared_variables
from cvxgame._problems.batching import Batching
from cvxgame._problems.convex import convex_constraint, summands
from cvxgame._problems.evaluation import Evaluation
from cvxgame._problems.expansion import flat
from cvxgame._problems.member import Member, members
from cvxgame._problems.parameters import Freezer
from cvxgame._problems.spellings import NoConvexForm, not_disciplined

# Those entries of the stacked aggregate, in the shape of the places.
Observer = Callable[[Array], Expression]

_SIGNS = ("nonneg", "nonpos", "pos", "neg")


class Block(Protocol):
    """Some agents of one group. Each variable has their entries, one agent after the other."""

    group: Group
    label: str
    variables: list[Expression]
    weights: Array
    conducts: dict[Expression, Array]  # on each sum that the agents add to
    places: Array  # of the group's view in the stack: a row for each agent, or one for all

    def rows(self, part: Expression) -> Expression:
        """An expression of the group, with the entries of one agent after the other."""

    def summed(self, part: Expression) -> Expression:
        """The sum of an expression over the agents."""

    def cost_terms(
        self, weights: Array, observe: Observer, apart: bool = False
    ) -> list[Expression]:
        """Scalars that add up to the weighted costs.

        With `apart`, the places index a vector that holds each agent's shared variables in turn.
        """

    def constraints(self, freeze: Freezer) -> list[Constraint]:
        """The constraints that do not depend on other agents."""

    def dependent(self, observe: Observer) -> list[Constraint]:
        """The constraints that do."""

    def blamed(self) -> AbstractContextManager[None]: ...


class Alone:
    """One agent, with expressions of the modeler's own shapes."""

    def __init__(self, member: Member) -> None:
        self.group, self.label, self._member = member.group, member.label, member
        member.copy_variables(None, f"_{member.index}" * isinstance(member.group, Population))
        self.variables, self.places = (
            member.variables,
            self.group._view.places_of(member.index)[None],
        )
        self.weights = np.array([member.weight])
        self.conducts = {s: np.array([member.conduct(s)]) for s in self.group._view.terms}

    def rows(self, part: Expression) -> Expression:
        return self._member(part)

    def summed(self, part: Expression) -> Expression:
        return self._member(part)

    def cost_terms(
        self, weights: Array, observe: Observer, apart: bool = False
    ) -> list[Expression]:
        places = np.arange(self.places.size) if apart else self.places[0]
        observed = Substitution(
            {s: observe(at) for s, at in self.group._view.split(places).items()}
        )
        terms = summands(observed(self._member(self.group.cost)))
        return terms if weights.item() == 1 else [weights.item() * term for term in terms]

    def constraints(self, freeze: Freezer) -> list[Constraint]:
        return [convex_constraint(self._member(c), freeze) for c in _not_empty(self.group)]

    def dependent(self, observe: Observer) -> list[Constraint]:
        places = self.group._view.split(self.places[0])
        observed = Substitution({symbol: observe(at) for symbol, at in places.items()})
        return [observed(self._member(c)) for c in dependent_constraints(self.group)]

    def blamed(self) -> AbstractContextManager[None]:
        return self._member.blamed()


class Crowd:
    """A population whose variables are matrices, with a row for each agent.

    `before_loop` is told the number of agents before any atom is written out for each of them.
    """

    def __init__(self, group: Group, name: str, before_loop: Callable[[int], None]) -> None:
        self.group, self.label, self.places = group, name, group._view.places
        self._before_loop = before_loop
        weights = np.ones((1, 1)) if group._weights is None else group._weights
        self.weights = spread(weights, group.size)[:, 0]
        self.conducts = {
            symbol: spread(present_shares(group._conduct, symbol, group._data), group.size)[:, 0]
            for symbol in group._view.terms
        }
        self._data = {p: cp.Constant(np.asarray(rows, float)) for p, rows in group._data.items()}
        self._rules = _not_empty(group)
        self._rules += [
            rule for v in group._variables if v.attributes["bounds"] for rule in v.domain
        ]
        self.variables = [self._matrix(variable) for variable in group._variables]
        self._batching = self._observing({}, {})

    @staticmethod
    def suits(group: Group) -> bool:
        """A perspective and a structured matrix need variables of the modeler's own shapes."""
        kinds = {name for v in group._variables for name, on in v.attributes.items() if on}
        is_plain = all(
            type(n) not in atoms.HOLDERS and n.size for p in group._parts for n in atoms.nodes(p)
        )
        return isinstance(group, Population) and is_plain and kinds <= {*_SIGNS, "bounds"}

    def rows(self, part: Expression) -> Expression:
        return self._batching(part)

    def summed(self, part: Expression) -> Expression:
        return self._batching.summed(part)

    def cost_terms(
        self, weights: Array, observe: Observer, apart: bool = False
    ) -> list[Expression]:
        count = self.group.size
        places = (
            np.arange(count * self.places.shape[1]).reshape(count, -1) if apart else self.places
        )
        batching = self._at_places(places, observe)
        given = None if (weights == 1).all() else weights
        return [batching.summed(term, given) for term in summands(self.group.cost)]

    def dependent(self, observe: Observer) -> list[Constraint]:
        batching, rules = self._at_places(self.places, observe), dependent_constraints(self.group)
        found = list(map(batching.constraint, rules))
        for rule in (rule for rule, lifted in zip(rules, found, strict=True) if lifted is None):
            raise not_disciplined(rule)
        return found

    def _at_places(self, places: Array, observe: Observer) -> Batching:
        view = self.group._view
        if len(places) < self.group.size:
            return self._observing({}, {s: observe(at) for s, at in view.split(places[0]).items()})
        return self._observing({s: observe(places[:, at]) for s, at in view.entries.items()}, {})

    def constraints(self, freeze: Freezer) -> list[Constraint]:
        found = []
        for rule in self._rules:
            lifted = self._batching.constraint(rule)
            if lifted is not None and (lifted.is_dcp() or freeze(lifted).is_dcp()):
                found.append(convex_constraint(lifted, freeze))
            else:
                own = self._in_rows(
                    dict(zip(self.group._variables, self.variables, strict=True)), {}
                )
                found += [swap(convex_constraint(member(rule), freeze)) for member, swap in own]
        return found

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except NoConvexForm as error:
            raise MethodError(f"{self.label}: {error}") from None

    def _matrix(self, variable: Expression) -> Expression:
        """Rules that only bound the variable by numbers become its bounds, which solvers prefer."""
        shape, numbers = (self.group.size, variable.size), self._numbers
        lower, upper, taken = np.full(shape, -np.inf), np.full(shape, np.inf), set()
        for rule in filter(lambda rule: type(rule) is atoms.INEQUALITY, self._rules):
            for side, bound, tighter in ((0, upper, np.minimum), (1, lower, np.maximum)):
                limit = rule.args[1 - side]
                is_known = not limit.variables() and set(limit.parameters()) <= set(self._data)
                if rule.args[side] is variable and is_known and limit.size in (1, variable.size):
                    tighter(bound, Evaluation({})(numbers(limit)), out=bound)
                    taken.add(rule)
        attributes: dict[str, Any] = {sign: variable.attributes[sign] for sign in _SIGNS}
        lower = lower.clip(0.0) if variable.is_nonneg() else lower
        upper = upper.clip(None, 0.0) if variable.is_nonpos() else upper
        if taken and ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
            self._rules = [rule for rule in self._rules if rule not in taken]
            attributes["bounds"] = [lower, upper]
        return cp.Variable(shape, self.group._describe(variable), **attributes)

    @cached_property
    def _numbers(self) -> Batching:
        return Batching(self.group.size, self._data, {}, lambda atom: self._looped(atom, {}, {}))

    def _observing(
        self, rows: Mapping[Expression, Expression], shared: Mapping[Expression, Expression]
    ) -> Batching:
        own = dict(zip(self.group._variables, self.variables, strict=True)) | dict(rows)
        return Batching(
            self.group.size, self._data | own, shared, lambda atom: self._looped(atom, own, shared)
        )

    def _looped(
        self,
        atom: Expression,
        rows: Mapping[Expression, Expression],
        shared: Mapping[Expression, Expression],
    ) -> Expression:
        each = [flat(swap(member(atom))) for member, swap in self._in_rows(rows, shared)]
        return cp.reshape(cp.hstack(each), (len(each), atom.size), order="C")

    def _in_rows(
        self, rows: Mapping[Expression, Expression], shared: Mapping[Expression, Expression]
    ) -> Iterator[tuple[Member, Substitution]]:
        """Each agent, and what puts its rows of these matrices in place of the modeler's leaves."""
        for member in self._members:
            own = {v: cp.reshape(m[member.index], v.shape, order="C") for v, m in rows.items()}
            yield member, Substitution({**shared, **own})

    @cached_property
    def _members(self) -> list[Member]:
        self._before_loop(self.group.size)
        return members(self.group, self.label, range(self.group.size))


def _not_empty(group: Group) -> list[Constraint]:
    """The group's constraints that have entries, and do not depend on other agents."""
    fixed = (c for c in group.constraints if not shared_variables([c]))
    return [c for c in fixed if all(arg.size for arg in c.args)]
