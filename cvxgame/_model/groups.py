"""Declaring agents."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar, cast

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
_ASSIGNABLE = frozenset({"name", "size", "strategy", "cost", "constraints"})


class Group:
    """The base class of `Agent` and `Population`.

    A game works on copies of its groups, in which symbols replace other agents' variables.
    `Declaration` makes those copies.
    """

    size: int = 1
    _labels: tuple[str | int, ...] = ()
    _is_merged = False  # whether the labels are the names of agents that were declared one by one
    _adds: Mapping[Expression, Expression] | None = None
    _conduct: Conduct = MappingProxyType({})
    _is_auxiliary = False  # whether the game has added this agent, which results do not show
    _original: Group | None = None  # of a game's copy
    _view = View()
    _updates = 0  # of the data or of the declaration
    _revision = 0  # how often the declaration has been assigned to
    _is_complete = False  # whether the constructor has finished
    _all_revisions: ClassVar[int] = 0  # of all groups, so that a game sees at once that none is new

    def __init__(
        self,
        strategy: Expression,
        cost: Any,
        constraints: Iterable[Constraint],
        name: str | None,
        adds: Mapping[Expression, Any] | None,
    ) -> None:
        self._set_name(name)
        self._data: Mapping[Expression, Any] = {}
        self._weights: Any = None
        self._declare(strategy, cost, constraints, adds)
        tell_apart([self])

    def _set_name(self, name: str | None) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError(f"A group's name must be text that is not empty, not {name!r}.")
        self.name = name or type(self).__name__.lower()
        self._is_named = name is not None

    def _declare(self, strategy: Expression, cost: Any, constraints: Any, adds: Any) -> None:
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
        tell_apart(self._variables)

    def __setattr__(self, attribute: str, value: Any) -> None:
        """Check an assignment as a declaration. Every game that has the group then follows it."""
        if not (attribute in _ASSIGNABLE and self._is_complete):
            super().__setattr__(attribute, value)
            return
        new = self._replaced(**{attribute: value})  # so that a refusal changes nothing
        if attribute == "name":
            new._set_name(value)
        elif attribute == "size":
            new._resize(value)
        else:
            new._declare(new.strategy, new.cost, new.constraints, new._adds)
        counts = {"_updates": self._updates + 1, "_revision": self._revision + 1}
        vars(self).update(vars(new), _is_complete=True, **counts)
        Group._all_revisions += 1

    def _replaced(self, **attributes: Any) -> Group:
        """A copy with other attributes, which are not checked. It shares the group's data."""
        found = copy(self)
        vars(found).update(attributes, _is_complete=False)
        return found

    def _resize(self, size: int) -> None:
        raise ModelError(f"{self.name}: an Agent has no other size. Use a Population for several.")

    def sum(self, expression: Expression) -> Expression:
        """Form the sum of an expression over this group's agents.

        The sum may be used in coupling constraints, in other groups' costs and constraints, and in
        outcomes such as that of `Game.design`.

        Parameters
        ----------
        expression
            One agent's term, in the group's variables and data. In an outcome it may also use
            aggregates, as the cost does.

        Returns
        -------
        cvxpy.Expression
            The sum, in the shape of `expression`.

        Raises
        ------
        ModelError
            If the expression uses a variable that is not this group's.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, rate = cp.Variable(), cp.Parameter()
        >>> plants = cg.Population(x, (x - 5) ** 2, data={rate: [1, 2]})
        >>> game = cg.Game([plants], coupling=[plants.sum(rate * x) <= 10])
        >>> game.solve("nash")[plants].round(2).tolist()
        [4.0, 3.0]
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
        """Replace the agents' data for some parameters, in every game that has this group.

        Parameters
        ----------
        data
            A dict from parameters in the population's `data` to arrays with a row for each agent.

        Raises
        ------
        ModelError
            If a parameter is not in the group's `data`, or the number of rows differs. An `Agent`
            has no data, so set its parameters' `value` instead.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, target = cp.Variable(), cp.Parameter()
        >>> pair = cg.Population(x, (x - target) ** 2, data={target: [1, 2]})
        >>> game = cg.Game([pair])
        >>> pair.update({target: [3, 4]})
        >>> game.solve("nash")[pair].round(2).tolist()
        [3.0, 4.0]
        """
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
        """The aggregates, sums and other agents' variables in the cost or the constraints."""
        return shared_variables([self.cost, *self.constraints])

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, size={self.size}, shape={self.strategy.shape})"
        )

    def __getstate__(self) -> tuple[dict[str, Any], str]:
        return vars(self), this_process()

    def __setstate__(self, state: tuple[dict[str, Any], str]) -> None:
        vars(self).update({"_is_complete": True, **state[0]})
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
        self._is_complete = True


class Agent(Group):
    """One agent, which chooses a strategy to minimize its cost subject to its own constraints.

    The cost and the constraints may use aggregates, the variables of other `Agent` objects and sums
    over other groups. The agent takes the others' choices as given. Any further variable is private
    to the agent, which chooses it too.

    Parameters
    ----------
    strategy
        A `cp.Variable`, or an affine expression of variables.
    cost
        A scalar expression that is convex in the agent's own variables. It may also be a number, or
        `cp.Minimize` or `cp.Maximize` of an expression.
    constraints
        Convex constraints that bind this agent alone. By default only the variables' attributes,
        such as `nonneg`, apply.
    name
        The name in results and messages. By default it is `"agent"`, and a result's `names` tells
        unnamed groups apart.
    weight
        A positive number :math:`r`. The agent pays :math:`1/r` of each coupling multiplier, which
        selects one of Rosen's normalized equilibria. By default it is 1.
    adds
        A dict from each `Average` or `Total` to the affine expression that the agent adds to it. By
        default the agent adds its strategy to the game's one aggregate.
    conduct
        The share, from 0 to 1, of its own effect on the aggregates that the agent takes into
        account in a Nash equilibrium. It is a number, a parameter, or a dict of those by aggregate.
        By default it is 1, and 0 makes the agent a price taker.

    Attributes
    ----------
    name
        The declared name.
    size
        The number of agents, which is 1.
    strategy
        The declared strategy.
    cost
        The expression that is minimized. For `cp.Maximize` it is the negated objective.
    constraints
        The declared constraints, as a tuple. An assignment to this or another attribute, as in
        `group.constraints += (x <= 1,)`, changes every game that has the group.

    Raises
    ------
    ModelError
        If the declaration is not valid, as with a cost that is not scalar or an integer variable.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> a, b = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    >>> first = cg.Agent(a, cp.Maximize((12 - a - b) * a - 3 * a))
    >>> second = cg.Agent(b, cp.Maximize((12 - a - b) * b))
    >>> eq = cg.Game([first, second]).solve("nash")
    >>> float(eq[first].round(2)), float(eq[second].round(2))
    (2.0, 5.0)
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
    """Many agents whose problems have one form and differ only in their data.

    Write the problem of one agent. Each of up to :math:`10^9` agents gets its own copy of the
    variables, and its own values for the parameters in `data`. All other parameters are shared.

    Parameters
    ----------
    strategy
        One agent's `cp.Variable`, or an affine expression of its variables.
    cost
        A scalar expression that is convex in the agent's own variables. It may also be a number, or
        `cp.Minimize` or `cp.Maximize` of an expression.
    constraints
        Convex constraints that bind each agent alone. By default only the variables' attributes,
        such as `nonneg`, apply.
    data
        A dict from parameters to arrays with a row for each agent. An array may come from NumPy,
        pandas, `scipy.sparse` or Dask. By default all agents are identical.
    size
        The number of agents. By default it follows from `data` or `labels`.
    name
        The name in results and messages. By default it is `"population"`, and a result's `names`
        tells unnamed groups apart.
    weight
        One positive number :math:`r`, or one for each agent. An agent pays :math:`1/r` of each
        coupling multiplier. By default it is 1.
    adds
        A dict from each `Average` or `Total` to the affine expression that one agent adds to it. By
        default each agent adds its strategy to the game's one aggregate.
    conduct
        The share, from 0 to 1, of its own effect on the aggregates that an agent takes into account
        in a Nash equilibrium. It is one number, one for each agent, a parameter, or a dict of those
        by aggregate. By default it is 1, and 0 makes an agent a price taker.
    labels
        A name for each agent, for tables and messages. By default agents are numbered from 0.

    Attributes
    ----------
    name
        The declared name.
    size
        The number of agents.
    strategy
        The declared strategy of one agent.
    cost
        The expression that each agent minimizes. For `cp.Maximize` it is the negated objective.
    constraints
        The declared constraints, as a tuple. An assignment to this or another attribute, as in
        `group.constraints += (x <= 1,)`, changes every game that has the group.

    Raises
    ------
    ModelError
        If the declaration is not valid, or `data`, `size` and `labels` disagree on the number of
        agents.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total, unit_cost = cp.Variable(nonneg=True), cg.Total(), cp.Parameter()
    >>> firms = cg.Population(x, (unit_cost + total - 12) * x, data={unit_cost: [2, 4]})
    >>> cg.Game([firms]).solve("nash")[firms].round(2).tolist()
    [4.0, 2.0]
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

    def _resize(self, size: int) -> None:
        self.size = self._count(size, bool(self._labels))
        columns = (c for c in (self._weights, *self._conduct.values()) if type(c) is np.ndarray)
        if any(len(column) not in (1, size) for column in columns):
            raise ModelError(
                f"{self.name}: `weight` or `conduct` has a number for each of the present agents. "
                "For other agents, make a new Population."
            )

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
    """The name of one agent in messages, in a game that calls its group `name`."""
    label = group._labels[index] if group._labels else index
    if group._is_merged:
        return str(label)
    return f"{name}[{label}]" if isinstance(group, Population) else name


def data_label(group: Group, parameter: Expression) -> str:
    return f"{group.name}: the data for `{group._describe(parameter)}`"


def all_constraints(group: Group) -> list[Constraint]:
    """The group's nonempty constraints, including those implied by its variables' attributes."""
    implied = [constraint for v in group._variables for constraint in attribute_constraints(v)]
    return [c for c in [*group.constraints, *implied] if all(arg.size for arg in c.args)]


def dependent_constraints(group: Group) -> list[Constraint]:
    """The group's own constraints that use aggregates, sums or other agents' variables."""
    return [constraint for constraint in group.constraints if shared_variables([constraint])]


def with_bounds(group: Group) -> list[Constraint]:
    """The group's constraints, followed by the domains of its variables that have `bounds`."""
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
