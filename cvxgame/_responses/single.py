"""One group's optimal responses and projections, outside any solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cvxgame._arguments import Arguments
from cvxgame._arrays import Array, Matrices, row_dot, row_largest, rows_of, spread
from cvxgame._compile.agents import Agents, Roster
from cvxgame._compile.model import Model
from cvxgame._errors import GameError, InfeasibleError, ModelError, UnboundedError
from cvxgame._groups import Group
from cvxgame._responses.convexity import refuse_nonconvex_group
from cvxgame._responses.curvature import curves_down
from cvxgame._responses.deviations import Standing
from cvxgame._responses.domain import is_defined, lengths, sides
from cvxgame._responses.infeasible import refuse_empty
from cvxgame._solvers.exact import Answers, solve_exactly
from cvxgame._solvers.problems import Problems, Status

_BLOCK = 20_000  # variables solved at once
_MOST_STEPS = 200
_RUNAWAY = 1e13  # times the variables' typical size


def best_response(
    model: Model, group: Group | str, aggregate: Any, toll: Any = None, solver: str | None = None
) -> Array:
    """Each agent's minimizer of cost(x, aggregate) + toll . x over its own set."""
    roster, given = _roster(model, group), Arguments(model.declaration, group)
    s, tolls = given.aggregate(aggregate), given.rows(0.0 if toll is None else toll, "The toll")
    with np.errstate(all="ignore"):
        refuse_nonconvex_group(roster, "wardrop")
        found = _strategies(roster, tolls, lambda agents, rows: _respond(agents, s, rows, solver))
    return found.reshape(given.shape)


def project(model: Model, group: Group | str, points: Any, solver: str | None = None) -> Array:
    """Each agent's feasible strategy nearest to its point. Its private variables are free."""
    roster, given = _roster(model, group), Arguments(model.declaration, group)
    targets = given.rows(points, "The points")

    def nearest(agents: Agents, rows: Array) -> Array:
        program, origin = agents.program, np.zeros((agents.count, agents.program.y.size))
        matrix = program.strategy_matrix
        gradient = agents.strategy_matrix.T.times(agents.strategies(origin) - rows)
        return _solved(agents, (matrix.T @ matrix).at(agents.scope), gradient, origin, solver).y

    with np.errstate(all="ignore"):
        return _strategies(roster, targets, nearest).reshape(given.shape)


def _strategies(roster: Roster, rows: Array, solve: Callable[[Agents, Array], Array]) -> Array:
    program, found = roster.program, []
    for part in roster.split(max(_BLOCK // program.y.size, 1)):
        agents = Agents(part)
        mine = rows_of(rows, slice(part.indices.start, part.indices.stop))
        found.append(agents.strategies(solve(agents, mine)))
    return np.concatenate(found)


def _respond(agents: Agents, s: Array, toll: Array, solver: str | None) -> Array:
    program = agents.program
    marginal, tolls = program.marginal(False), agents.strategy_matrix.T.times(toll)
    origin = np.zeros((agents.count, program.y.size))
    scope = agents.at(origin, s)
    agents.check_signs(agents.scope.at(s=s[None]))
    curvature = marginal.in_own.at(scope)
    is_quadratic = "y" not in marginal.in_own.values.inputs
    if is_quadratic:
        gradient = scope(marginal.value) + tolls
        for values in (gradient, curvature.values):
            _refuse_undefined(agents, ~np.isfinite(values).all(axis=1))
        if not curves_down([curvature]).any():
            return _solved(agents, curvature, gradient, origin, solver).y
    y = agents.tightened(_descend(agents, s, tolls, solver))
    standing = Standing(agents, "wardrop", y, s, tolls)
    suspects = standing.suspects()
    if suspects.size and (found := standing.best_deviation(suspects, agents.sets)):
        raise ModelError(
            f"{agents.label(found[0])}: the cost `{program.cost_text}` is not convex in the "
            "agent's own variables at this aggregate. Check the signs of its terms."
        )
    return y


def _descend(agents: Agents, s: Array, tolls: Array, solver: str | None) -> Array:
    """Newton's method on each agent's set, with a line search and a damping of its own."""
    program, scale = agents.program, agents.roster.scale
    marginal = program.marginal(False)
    y = _start(agents, s, solver)
    home, damping = sides(program, agents.at(y, s)), np.full((agents.count, 1), 0.1)
    last, unsettled = None, np.ones(agents.count, dtype=bool)
    for _ in range(_MOST_STEPS):
        scope, length = agents.at(y, s), lengths(y, scale)
        gradient = spread(scope(marginal.value) + tolls, agents.count)
        curvature = marginal.in_own.at(scope)
        curvature = replace(curvature, values=np.nan_to_num(curvature.values, posinf=0, neginf=0))
        slope = row_largest(gradient)
        shift = damping * np.where(slope > 0, slope, 1.0) / length
        shift = shift - 1.01 * curvature.least_eigenvalues()
        curvature += Matrices.from_diagonal(shift * program.damped)
        last = _solved(agents, curvature, gradient, y, solver, last)
        step = (last.y - y) * unsettled[:, None]
        before, falls = scope(program.smooth)[:, 0], row_dot(gradient, step)
        rounding = 1e-13 * (np.abs(before) + row_dot(np.abs(gradient) + np.abs(tolls), np.abs(y)))
        share, stiffest = np.ones((agents.count, 1)), 1e3 * (curvature.diagonal() + slope / length)
        for _ in range(60):
            trial = agents.at(y + share * step, s)
            change = trial(program.smooth)[:, 0] - before + row_dot(tolls, share * step)
            after = trial(marginal.value) + tolls
            # Where rounding hides the fall in cost, the slope at the far end still shows it.
            good = change <= 1e-4 * share[:, 0] * falls + rounding
            good |= (row_dot(after, step) <= 0) | (row_largest(step / length)[:, 0] <= 1e-10)
            good &= is_defined(program, trial, home) & np.isfinite(after).all(axis=1)
            # Next to a wall such as that of x log x, a model's steps would be too short to leave.
            bends = marginal.in_own.at(trial).diagonal()
            good &= ~((bends > stiffest) & np.isfinite(bends)).any(axis=1)
            if good.all():
                break
            share[~good] /= 2
        y = y + np.where(good[:, None], share * step, 0.0)
        _refuse_unbounded(agents, row_largest(y)[:, 0] > _RUNAWAY * scale)
        moved = row_largest(step * program.damped / length)[:, 0]
        unsettled &= moved > np.maximum(1e-11, 100 * last.found.error)
        if not unsettled.any():
            return y
        damping = np.clip(np.where(share == 1, damping / 10, damping * 10), 1e-9, 0.1)
    raise GameError(
        f"{agents.label(int(unsettled.argmax()))}: no least cost was reached in {_MOST_STEPS} "
        f"steps. The cost `{program.cost_text}` may fall for ever, or towards the edge of its "
        "domain; bound the strategy."
    )


def _start(agents: Agents, s: Array, solver: str | None) -> Array:
    """Feasible points with finite slopes, if possible where all denominators are positive."""
    program = agents.program
    y, rank = np.zeros((agents.count, program.y.size)), np.zeros(agents.count)
    for point in _candidates(agents, solver):
        scope = agents.at(point, s)
        finite = np.isfinite(scope(program.marginal(False).value)).all(axis=1)
        finite = finite & np.isfinite(scope(program.smooth)[:, 0])
        found = spread(finite * (1.0 + (sides(program, scope) >= 0).all(axis=1)), agents.count)
        y, rank = np.where((found > rank)[:, None], point, y), np.maximum(rank, found)
        if rank.min() == 2:
            break
    _refuse_undefined(agents, rank == 0)
    return y


def _candidates(agents: Agents, solver: str | None) -> Iterator[Array]:
    ones = np.ones((agents.count, agents.program.y.size))
    identity, total = Matrices.from_diagonal(ones[:1]), 0 * ones
    for count, multiple in enumerate((1.0, 1e-2, 1e2, -1.0, 1e-4, 1e4, -1e-2), start=1):
        point = _solved(agents, identity, 0 * ones, multiple * agents.roster.scale * ones, solver).y
        total += point
        yield point
        yield total / count  # off the boundary, where a slope may be infinite


def _solved(
    agents: Agents,
    curvature: Matrices,
    gradient: Array,
    center: Array,
    solver: str | None,
    last: Answers | None = None,
) -> Answers:
    problems = Problems(curvature, gradient, center, agents.sets, agents.roster.scale)
    found = solve_exactly(problems, solver, last)
    if (found.status == Status.SOLVED).all():
        if not found.found.error.any():
            return found
        # Seen from a near answer, the problem is in better units.
        slope = gradient + curvature.times(found.y - center)
        again = solve_exactly(replace(problems, gradient=slope, center=found.y), solver, found)
        better = (again.status == Status.SOLVED) & (again.found.error < found.found.error)
        return replace(found, y=np.where(better[:, None], again.y, found.y))
    identity = Matrices.from_diagonal(np.ones((1, center.shape[1])))
    alone = solve_exactly(replace(problems, curvature=identity, gradient=0 * center))
    if (alone.status == Status.INFEASIBLE).any():
        try:
            refuse_empty(agents, np.flatnonzero(alone.status == Status.INFEASIBLE))
        except InfeasibleError as error:
            raise InfeasibleError(str(error)) from None
    # An answer far beyond the variables' usual size looks unbounded, so look from further away.
    y, status = found.y.copy(), found.status.copy()
    for factor in (1e4, 1e8):
        moved = replace(problems, center=0 * center, scale=factor * problems.scale)
        wider = solve_exactly(replace(moved, gradient=gradient - curvature.times(center)), solver)
        mended = (status != Status.SOLVED) & (wider.status == Status.SOLVED)
        mended &= wider.found.error == 0
        y[mended], status[mended] = wider.y[mended], Status.SOLVED
    _refuse_unbounded(agents, status == Status.UNBOUNDED)
    if (status != Status.SOLVED).any():
        raise GameError(
            f"{agents.label(int((status != Status.SOLVED).argmax()))}: {solver or 'CLARABEL'} "
            "could not solve this agent's problem. Its cost may fall for ever without reaching a "
            "least value; bound the strategy, and check the data for extreme numbers."
        )
    return replace(found, y=y)


def _refuse_unbounded(agents: Agents, wrong: Array) -> None:
    if wrong.any():
        raise UnboundedError(
            f"{agents.label(int(wrong.argmax()))} can lower its cost "
            f"`{agents.program.cost_text}` without limit at this aggregate and toll. Bound its "
            "strategy, or add a cost that rises."
        )


def _refuse_undefined(agents: Agents, wrong: Array) -> None:
    if wrong.any():
        raise ModelError(
            f"{agents.label(int(wrong.argmax()))}: the cost `{agents.program.cost_text}` has no "
            "finite slope at this aggregate. Look for a root, logarithm or division whose argument "
            "is out of range."
        )


def _roster(model: Model, group: Group | str) -> Roster:
    # The social instance has no Rosen weights, which would scale the cost against the toll.
    return model.instance("social").rosters[model.declaration.position(group)]
