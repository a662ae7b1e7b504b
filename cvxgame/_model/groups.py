"""Declaring agents."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import MappingProxyType
from typing import Any, cast

import cvxpy as cp
import numpy as np

from cvxgame._base.errors import ModelError
from cvxgame._model.conduct import Conduct, conduct_parameters, read_conduct
from cvxgame._model.data import agent_rows, as_labels, as_numbers, check_rows, is_lazy
from cvxgame._model.describe import Describer, refuse_unreadable
from cvxgame._model.identity import renumber, tell_apart, this_process
from cvxgame._model.stack import View
from cvxgame._model.symbols import (
    Aggregate,
    Constraint,
    Expression,
    GroupSum,
    Multiplier,
    Shared,
    own_variables,
    shared_variables,
)

MOST_AGENTS = 10**9


class Group:
    """What an `Agent` and a `Population` have in common.

    A game works on copies, in which rivals' variables are symbols: see `Declaration`.
    """

    size: int = 1
    _labels: tuple[str | int, ...] = ()
    _is_merged = False  # whether the labels are the names of agents that were declared one by one
    _adds: Mapping[Expression, Expression] | None = None
    _conduct: Conduct = MappingProxyType({})
    _is_auxiliary = False  # whether the game has added this agent, which results do not show
    _original: Group | None = None  # of a game's copy
    _view = View()
    _updates = 0

    def __init__(
        self,
        strategy: Expression,
        cost: Any,
        constraints: Iterable[Constraint],
        name: str | None,
        adds: Mapping[Expression, Any] | None,
    ) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError(f"A group's name must be text that is not empty, not {name!r}.")
        self.name = name or type(self).__name__.lower()
        self._is_named = name is not None
        self._data: Mapping[Expression, Any] = {}
        self._weights: Any = None
        if not isinstance(strategy, cp.Expression) or not own_variables(strategy):
            raise ModelError(
                f"{self.name}: the strategy must be a `cp.Variable` or an affine expression of "
                f"variables, not {strategy!r}."
            )
        if not strategy.size:
            raise ModelError(
                f"{self.name}: the strategy has the shape {strategy.shape}, and so no entries. "
                "Give it at least one, or leave the group out."
            )
        self.strategy = strategy
        self.cost = self._as_cost(cost)
        self.constraints = as_constraints(constraints, f"{self.name}: constraints")
        self._adds = None if adds is None else self._as_terms(adds)
        self._describe = Describer([*self._parts, *(self._adds or ())])
        self._variables = list(dict.fromkeys(v for p in self._parts for v in own_variables(p)))
        self._check_declaration()
        tell_apart([self, *self._variables])

    def sum(self, expression: Expression) -> Expression:
        """The sum over this group's agents of an expression in their variables and data.

        In an outcome it may hold aggregates too, as the cost does.
        """
        term = cp.Expression.cast_to_const(expression)
        refuse_unreadable([term])
        text, mine = self._describe(term), set(self._variables)
        for variable in term.variables():
            if variable not in mine and not isinstance(variable, Shared):
                raise ModelError(
                    f"{self.name}.sum({text}) uses `{self._describe(variable)}`, which is not a "
                    f"variable of {self.name}. Write that term outside the sum."
                )
        total = GroupSum(self, term, f"{self.name}.sum({text})")
        # Python would turn `x == total` round, and so the multiplier's sign, for a bare subclass.
        return total + 0

    def update(self, data: Mapping[Expression, Any]) -> None:
        """New rows for some parameters of `data`. Every game with this group then uses them."""
        found = self._rows(data, "`update`")
        for parameter, rows in found.items():
            if parameter not in self._data:
                raise ModelError(
                    f"{self.name}: `{self._describe(parameter)}` is not in its `data`. For a value "
                    "that all agents share, set the parameter's `.value` instead."
                )
            if len(rows) != self.size:
                raise ModelError(
                    f"{data_label(self, parameter)} has {len(rows):,} rows, but the group has "
                    f"{self.size:,} agents. For other agents, make a new Population."
                )
        self._check_rows(found)
        cast(dict[Expression, Any], self._data).update(found)  # in place, as games share it
        self._updates += 1

    @property
    def _declared(self) -> Group:
        return self._original or self

    @property
    def _parts(self) -> list[Any]:
        terms, conduct = (self._adds or {}).values(), conduct_parameters(self._conduct)
        return [self.strategy, self.cost, *self.constraints, *terms, *conduct]

    @property
    def _heard(self) -> list[Expression]:
        """The aggregates, sums and rivals that the cost or the constraints use."""
        return shared_variables([self.cost, *self.constraints])

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, size={self.size}, shape={self.strategy.shape})"
        )

    def __getstate__(self) -> tuple[dict[str, Any], str]:
        return vars(self), this_process()

    def __setstate__(self, state: tuple[dict[str, Any], str]) -> None:
        vars(self).update(state[0])
        if state[1] != this_process():
            renumber([*self._parts, *self._data, *(self._adds or ())])

    def _as_cost(self, cost: Any) -> Expression:
        if isinstance(cost, cp.Minimize | cp.Maximize):
            return cost.args[0] if isinstance(cost, cp.Minimize) else -cost.args[0]
        if isinstance(cost, numbers.Real):
            return cp.Constant(float(cost))
        if not isinstance(cost, cp.Expression):
            raise ModelError(
                f"{self.name}: the cost must be a CVXPY expression, not {type(cost).__name__}. "
                "Write it with the variables, as in `price @ x`."
            )
        return cost

    def _check_declaration(self) -> None:
        say = self._describe
        if self.cost.size != 1:
            raise ModelError(
                f"{self.name}: the cost `{say(self.cost)}` has shape {self.cost.shape}, but must "
                "be a scalar. Sum it, as in `price @ x` or `cp.sum(cp.multiply(price, x))`."
            )
        for variable in self._variables:
            if variable.attributes["boolean"] or variable.attributes["integer"]:
                raise ModelError(
                    f"{self.name}: `{say(variable)}` is an integer or boolean variable, which "
                    "makes the game non-convex. Use a continuous one, such as 0 <= x <= 1."
                )
        for part in [self.strategy, *(self._adds or {}).values()]:
            for variable in shared_variables([part]):
                raise ModelError(
                    f"{self._about(part)} depends on other agents through `{say(variable)}`, which "
                    "a strategy or an added term may not. Make it a new variable, and define that "
                    "by an equality in the constraints."
                )
        for part in self._parts:
            check_leaves(part, partial(self._about, part))
            for variable in part.variables():
                if isinstance(variable, Multiplier):
                    raise ModelError(
                        f"{self._about(part)} uses a `Multiplier`, which is for outcomes only. "
                        "Agents pay the multipliers without it."
                    )
        for symbol, term in (self._adds or {}).items():
            what = f"{self.name} adds `{say(term)}` to `{say(symbol)}`"
            if not term.is_affine():
                raise ModelError(
                    f"{what}, but that is not affine. Add a new variable, and bound it by the "
                    "term in the constraints."
                )
            if not fits(term, symbol):
                raise ModelError(
                    f"{what}, but the term has shape {term.shape} and the aggregate "
                    f"{symbol.shape}. Give both one shape."
                )

    def _about(self, part: Expression | Constraint) -> str:
        return f"{self.name}: `{self._describe(part)}`"

    def _as_terms(self, adds: Any) -> dict[Expression, Expression]:
        if not isinstance(adds, Mapping) or not all(isinstance(s, Aggregate) for s in adds):
            raise ModelError(
                f"{self.name}: `adds` must map each `cg.Total` or `cg.Average` to what one agent "
                "adds to it, as in `adds={emissions: rate * x}`."
            )
        what = f"{self.name}: the terms of `adds`"
        return {
            symbol: term if isinstance(term, cp.Expression) else cp.Constant(as_numbers(term, what))
            for symbol, term in adds.items()
        }

    def _rows(self, data: Any, source: str) -> dict[Expression, Any]:
        if not isinstance(data, Mapping):
            raise ModelError(
                f"{self.name}: {source} must map parameters to arrays, as in "
                "`{need: table['need']}`."
            )
        for key in data:
            if not isinstance(key, cp.Parameter):
                raise ModelError(
                    f"{self.name}: each key of {source} must be a `cp.Parameter`, not {key!r}."
                )
        return {p: agent_rows(rows, p.shape, data_label(self, p)) for p, rows in data.items()}

    def _check_rows(self, data: Mapping[Expression, Any]) -> None:
        for parameter, rows in data.items():
            if not is_lazy(rows):
                check_rows(
                    rows, data_label(self, parameter), declared_sign(parameter), self._labels
                )

    def _set_behaviour(self, weight: Any, conduct: Any) -> None:
        each = f", or one for each of the {self.size:,} agents" if self.size > 1 else ""
        if weight is not None:
            self._weights = w = as_numbers(weight, f"{self.name}: the weights").reshape(-1, 1)
            if len(w) not in (1, self.size) or not ((w > 0) & np.isfinite(w)).all():
                raise ModelError(f"{self.name}: `weight` must be one positive number{each}.")
        self._conduct = read_conduct(conduct, self.name, self.size)


class Agent(Group):
    """One agent, which chooses `strategy` to minimize `cost` subject to `constraints`.

    `strategy` is a variable or an affine expression of variables. The cost and the constraints may
    use aggregates, other Agents' variables and other groups' sums. A constraint binds this agent
    alone. A variable that no other agent pins down is private to it.

    `adds` maps each Average or Total to what the agent adds to it; by default its strategy, to
    the game's one aggregate. Under "nash" it counts the share `conduct` of its effect on them: a
    number, a parameter, or a dict of those by aggregate. With a `weight` r it pays 1/r of each
    shared multiplier, which selects one of Rosen's equilibria.
    """

    def __init__(
        self,
        strategy: Expression,
        cost: Expression | float,
        constraints: Iterable[Constraint] = (),
        name: str | None = None,
        *,
        weight: float | None = None,
        adds: Mapping[Expression, Expression] | None = None,
        conduct: Any = None,
    ) -> None:
        super().__init__(strategy, cost, constraints, name, adds)
        self._set_behaviour(weight, conduct)


class Population(Group):
    """Many agents of one form, each with its own copy of the variables.

    `data` maps parameters to arrays with one row for each agent; `size` gives the number of
    agents where there is no data, and `labels` their names. The rest is as for `Agent`; `weight`
    and `conduct` may have a number for each agent.
    """

    def __init__(
        self,
        strategy: Expression,
        cost: Expression | float,
        constraints: Iterable[Constraint] = (),
        data: Mapping[Expression, Any] | None = None,
        size: int | None = None,
        name: str | None = None,
        *,
        weight: Any = None,
        adds: Mapping[Expression, Expression] | None = None,
        conduct: Any = None,
        labels: Iterable[Any] | None = None,
    ) -> None:
        super().__init__(strategy, cost, constraints, name, adds)
        self._data = self._rows({} if data is None else data, "`data`")
        if labels is not None:
            self._labels = as_labels(labels, f"{self.name}: `labels`")
        self.size = self._count(size, labels is not None)
        self._check_rows(self._data)
        self._set_behaviour(weight, conduct)

    def _count(self, size: int | None, has_labels: bool) -> int:
        counts = {f"`{self._describe(p)}` has": len(rows) for p, rows in self._data.items()}
        if size is not None:
            if isinstance(size, bool) or not isinstance(size, numbers.Integral):
                raise ModelError(f"{self.name}: `size` must be a whole number, not {size!r}.")
            counts["`size` asks for"] = int(size)
        if has_labels:
            counts["`labels` has"] = len(self._labels)
        if not counts:
            raise ModelError(f"{self.name}: give `data` with one row for each agent, or a `size`.")
        if len(set(counts.values())) > 1:
            found = ", ".join(f"{source} {count:,}" for source, count in counts.items())
            raise ModelError(
                f"{self.name}: the data have unequal numbers of rows ({found}). "
                "Give each parameter one row for each agent."
            )
        count = next(iter(counts.values()))
        if not 1 <= count <= MOST_AGENTS:
            raise ModelError(
                f"{self.name}: a population needs from 1 to {MOST_AGENTS:,} agents, not {count:,}."
            )
        return count


def fits(term: Expression, symbol: Expression) -> bool:
    return bool(term.shape == symbol.shape or term.size == 1 == symbol.size)


def agent_name(group: Group, name: str, index: int) -> str:
    """For messages, in a game that calls the group `name`."""
    label = group._labels[index] if group._labels else index
    if group._is_merged:
        return str(label)
    return f"{name}[{label}]" if isinstance(group, Population) else name


def data_label(group: Group, parameter: Expression) -> str:
    return f"{group.name}: the data for `{group._describe(parameter)}`"


def all_constraints(group: Group) -> list[Constraint]:
    """With those that the variables' attributes stand for, and without empty ones."""
    implied = [constraint for v in group._variables for constraint in attribute_constraints(v)]
    return [c for c in [*group.constraints, *implied] if all(arg.size for arg in c.args)]


def dependent_constraints(group: Group) -> list[Constraint]:
    """Those that use aggregates, sums or rivals."""
    return [constraint for constraint in group.constraints if shared_variables([constraint])]


def with_bounds(group: Group) -> list[Constraint]:
    """Its constraints, and then the domains of the variables that have `bounds`."""
    bounds = [rule for v in group._variables if v.attributes["bounds"] for rule in v.domain]
    return [*group.constraints, *bounds]


def attribute_constraints(variable: Expression) -> list[Constraint]:
    """The constraints that a variable's attributes stand for."""
    found = list(variable.domain)
    attributes = variable.attributes
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        above = np.triu(np.ones(variable.shape, dtype=bool), 1)
        if above.any():
            found.append((variable - cp.swapaxes(variable, -2, -1))[above] == 0)
    if attributes["diag"] or attributes["sparsity"]:
        absent = np.ones(variable.shape, dtype=bool)
        absent[variable.sparse_idx or (..., *np.diag_indices(variable.shape[-1]))] = False
        if absent.any():
            found.append(variable[absent] == 0)
    return found


def declared_sign(parameter: Expression) -> int:
    return int(parameter.is_nonneg()) - int(parameter.is_nonpos())


def as_constraints(constraints: Any, what: str) -> tuple[Constraint, ...]:
    found = tuple(constraints) if isinstance(constraints, Iterable) else (constraints,)
    for position, constraint in enumerate(found):
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"{what}[{position}] is of type {type(constraint).__name__}, not a CVXPY "
                "constraint. Give a flat list of comparisons such as `x >= 0`."
            )
    return found


def check_leaves(part: Expression | Constraint, what: Callable[[], str]) -> None:
    constants = part.constants()
    if any(leaf.is_complex() for leaf in [*part.variables(), *part.parameters(), *constants]):
        raise ModelError(f"{what()} is complex. Write its real and imaginary parts separately.")
    for constant in constants:
        value = constant.value
        if np.isnan(value.data if hasattr(value, "nnz") else value).any():
            raise ModelError(f"{what()} holds NaN. Fill in the missing numbers.")
