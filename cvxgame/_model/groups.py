"""Declaring agents."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.errors import ModelError
from cvxgame._model.data import agent_rows, as_numbers, check_rows, is_lazy
from cvxgame._model.describe import Describer, refuse_unreadable
from cvxgame._model.identity import renumber, tell_apart, this_process
from cvxgame._model.symbols import (
    Aggregate,
    Constraint,
    Expression,
    GroupSum,
    Shared,
    own_variables,
)

MOST_AGENTS = 10**9


class Group:
    """What an `Agent` and a `Population` have in common."""

    size: int = 1
    _labels: tuple[str, ...] = ()  # of a population's agents, if they were declared one by one

    def __init__(
        self, strategy: Expression, cost: Any, constraints: Iterable[Constraint], name: str | None
    ) -> None:
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError(f"A group's name must be text that is not empty, not {name!r}.")
        self.name = name or type(self).__name__.lower()
        self._is_named = name is not None
        self._data: dict[Expression, Any] = {}
        self._weights: Any = None
        if not isinstance(strategy, cp.Expression) or not own_variables(strategy):
            raise ModelError(
                f"{self.name}: the strategy must be a `cp.Variable` or an affine expression of "
                f"variables, not {strategy!r}."
            )
        self.strategy = strategy
        self.cost = self._as_cost(cost)
        self.constraints = as_constraints(constraints, f"{self.name}: constraints")
        parts = [self.strategy, self.cost, *self.constraints]
        self._describe = Describer(parts)
        self._variables = list(dict.fromkeys(v for p in parts for v in own_variables(p)))
        self._check_declaration()
        tell_apart([self, *self._variables])

    def sum(self, expression: Expression) -> Expression:
        """The sum over this group's agents of an expression in their variables and data."""
        term = cp.Expression.cast_to_const(expression)
        refuse_unreadable([term])
        text, mine = self._describe(term), set(self._variables)
        for variable in term.variables():
            if variable not in mine:
                raise ModelError(
                    f"{self.name}.sum({text}) uses `{self._describe(variable)}`, which is not a "
                    f"variable of {self.name}. Write that term outside the sum."
                )
        total = GroupSum(self, term, f"{self.name}.sum({text})")
        # Python would turn `x == total` round, and so the multiplier's sign, for a bare subclass.
        return total + 0

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, size={self.size}, shape={self.strategy.shape})"
        )

    def __getstate__(self) -> tuple[dict[str, Any], str]:
        return vars(self), this_process()

    def __setstate__(self, state: tuple[dict[str, Any], str]) -> None:
        vars(self).update(state[0])
        if state[1] != this_process():
            renumber([self.strategy, self.cost, *self.constraints, *self._data])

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
        for part in [self.strategy, self.cost, *self.constraints]:
            check_leaves(part, f"{self.name}: `{say(part)}`")
            allowed = Aggregate if part is self.cost else ()
            for variable in part.variables():
                if isinstance(variable, Shared) and not isinstance(variable, allowed):
                    raise ModelError(
                        f"{self.name}: `{say(part)}` depends on other agents through "
                        f"`{say(variable)}`. A cost may use the Average or Total; a constraint "
                        "that agents share goes in `Game(..., coupling=[...])`."
                    )

    def _set_weights(self, weight: Any) -> None:
        if weight is None:
            return
        weights = as_numbers(weight, f"{self.name}: the weights").reshape(-1, 1)
        if len(weights) not in (1, self.size) or not ((weights > 0) & np.isfinite(weights)).all():
            raise ModelError(
                f"{self.name}: `weight` must be one positive number, or one for each of the "
                f"{self.size:,} agents."
            )
        self._weights = weights


class Agent(Group):
    """One agent, which chooses `strategy` to minimize `cost` subject to `constraints`.

    `strategy` is a variable or an affine expression of variables; any other variable in the cost
    or constraints is private to the agent. With a `weight` r the agent pays 1/r of each shared
    multiplier, which selects one of Rosen's normalized equilibria.
    """

    def __init__(
        self,
        strategy: Expression,
        cost: Expression | float,
        constraints: Iterable[Constraint] = (),
        name: str | None = None,
        *,
        weight: float | None = None,
    ) -> None:
        super().__init__(strategy, cost, constraints, name)
        self._set_weights(weight)


class Population(Group):
    """Many agents of one form, each with its own copy of the variables.

    `data` maps parameters to arrays with one row for each agent; `size` gives the number of
    agents where there is no data. `weight` is as for `Agent`: one number, or one for each agent.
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
    ) -> None:
        super().__init__(strategy, cost, constraints, name)
        if data is not None and not isinstance(data, Mapping):
            raise ModelError(
                f"{self.name}: `data` must map parameters to arrays, as in "
                "`data={need: table['need']}`."
            )
        for parameter, values in (data or {}).items():
            if not isinstance(parameter, cp.Parameter):
                raise ModelError(
                    f"{self.name}: each key of `data` must be a `cp.Parameter`, not {parameter!r}."
                )
            what = data_label(self, parameter)
            rows = self._data[parameter] = agent_rows(values, parameter.shape, what)
            if not is_lazy(rows):
                check_rows(rows, what, declared_sign(parameter))
        self.size = self._count(size)
        self._set_weights(weight)

    def _count(self, size: int | None) -> int:
        counts = {f"`{self._describe(p)}` has": len(rows) for p, rows in self._data.items()}
        if size is not None:
            if isinstance(size, bool) or not isinstance(size, numbers.Integral):
                raise ModelError(f"{self.name}: `size` must be a whole number, not {size!r}.")
            counts["`size` asks for"] = int(size)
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


def data_label(group: Group, parameter: Expression) -> str:
    return f"{group.name}: the data for `{group._describe(parameter)}`"


def all_constraints(group: Group) -> list[Constraint]:
    """With those that the variables' attributes stand for, and without empty ones."""
    implied = [constraint for v in group._variables for constraint in attribute_constraints(v)]
    return [c for c in [*group.constraints, *implied] if all(arg.size for arg in c.args)]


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


def check_leaves(part: Expression | Constraint, what: str) -> None:
    for leaf in [*part.variables(), *part.parameters(), *part.constants()]:
        if leaf.is_complex():
            raise ModelError(f"{what} is complex. Write its real and imaginary parts separately.")
    for constant in part.constants():
        value = constant.value
        if np.isnan(value.data if hasattr(value, "nnz") else value).any():
            raise ModelError(f"{what} holds NaN. Fill in the missing numbers.")
