"""A caller's requests for one agent's problem, or for the answers of all agents in a group."""

import numbers
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._base.errors import ModelError
from cvxgame._model.arguments import Arguments
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Group
from cvxgame._model.symbols import Expression
from cvxgame._problems.agent import AgentProblems, Given
from cvxgame._problems.member import members
from cvxgame._problems.solving import flat_values, solve_or_raise


def response_problem(
    declaration: Declaration, group: Group | str, agent: int | str, aggregate: Any, toll: Any
) -> Any:
    given = Arguments(declaration, group)
    problems = _problems(given, agent := _index(given, agent))
    charge = None if toll is None else _like_a_strategy(given, toll, agent, "The toll")
    return problems.response(_aggregate(given, aggregate), charge)


def projection_problem(
    declaration: Declaration, group: Group | str, point: Any, agent: int | str, aggregate: Any
) -> Any:
    given = Arguments(declaration, group, has_prices=False)
    target = _like_a_strategy(given, point, agent := _index(given, agent), "The point")
    return _problems(given, agent).projection(target, _aggregate(given, aggregate))


def best_response(
    declaration: Declaration, group: Group | str, aggregate: Any, toll: Any, solver: str | None
) -> Array:
    given = Arguments(declaration, group)
    given.stacked(aggregate)  # which refuses all but numbers
    s, tolls = (
        _aggregate(given, aggregate),
        given.rows(0.0 if toll is None else toll, "The toll"),
    )
    return _answers(given, tolls, lambda problems, row: problems.response(s, row), solver)


def project(
    declaration: Declaration, group: Group | str, points: Any, aggregate: Any, solver: str | None
) -> Array:
    given = Arguments(declaration, group, has_prices=False)
    given.stacked(aggregate)  # which refuses all but numbers
    s, rows = _aggregate(given, aggregate), given.rows(points, "The points")
    return _answers(given, rows, lambda problems, row: problems.projection(row, s), solver)


def _answers(
    given: Arguments,
    rows: Array,
    pose: Callable[[AgentProblems, Expression], Any],
    solver: str | None,
) -> Array:
    group, found = given.group, []
    everyone = members(group, given.name, range(group.size))
    for member, row in zip(everyone, spread(rows, group.size), strict=True):
        problems = AgentProblems(member, live=False)
        problem = pose(problems, cp.Constant(row.reshape(group.strategy.shape)))
        solve_or_raise(problem, solver, member.label)
        found.append(flat_values([problems.strategy]))
    return np.reshape(found, given.shape)


def _problems(given: Arguments, agent: int) -> AgentProblems:
    return AgentProblems(members(given.group, given.name, [agent])[0], live=True)


def _index(given: Arguments, agent: Any) -> int:
    size, labels = given.group.size, given.group._labels
    if isinstance(agent, str) and agent in labels:
        return labels.index(agent)
    is_whole = isinstance(agent, numbers.Integral) and not isinstance(agent, bool)
    if not (is_whole and -size <= int(agent) < size):
        raise ModelError(f"The agents of {given.name} are numbered 0 to {size - 1}, not {agent!r}.")
    return int(agent) % size


def _aggregate(given: Arguments, aggregate: Any) -> Given:
    return {
        symbol: _shaped(cp.Expression.cast_to_const(value), symbol.shape, "The aggregate")
        for symbol, value in given.aggregates(aggregate).items()
    }


def _like_a_strategy(given: Arguments, values: Any, agent: int, what: str) -> Expression:
    shape = given.group.strategy.shape
    if not isinstance(values, cp.Expression):
        return cp.Constant(spread(given.rows(values, what), given.group.size)[agent].reshape(shape))
    given.rows(np.zeros(values.shape), what)
    return _shaped(values if values.shape in (shape, ()) else values[agent], shape, what)


def _shaped(expression: Expression, shape: tuple[int, ...], what: str) -> Expression:
    if expression.variables():
        raise ModelError(
            f"{what} must be numbers or a `cp.Parameter`. It is given to the agent, and so cannot "
            "hold a variable or the game's own Average or Total."
        )
    if not expression.parameters():
        return cp.Constant(
            np.broadcast_to(expression.value, shape or expression.shape).reshape(shape)
        )
    if expression.shape == shape:
        return expression
    return (
        cp.reshape(expression, shape, order="C")
        if expression.shape
        else cp.promote(expression, shape)
    )
