"""Best responses to a fixed aggregate, and projections on the agents' feasible sets.

Algorithm 1 uses them, and so does a user who asks for a best response.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxgame._agents.responder import Responder, Unsolved
from cvxgame._agents.start import first_guess, start_at
from cvxgame._base.arrays import Array, Matrices, rows_of
from cvxgame._base.errors import GameError, InfeasibleError, ModelError, UnboundedError
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.frozen import frozen
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.own_cost import OwnCost
from cvxgame._convexity.hessians import refuse_nonconvex_group
from cvxgame._convexity.landscape import OwnLandscape
from cvxgame._convexity.proof import proved
from cvxgame._convexity.search import BUDGET, cost_of, search, suspicion
from cvxgame._convexity.surroundings import Surroundings
from cvxgame._model.arguments import Arguments
from cvxgame._model.groups import Group
from cvxgame._solvers.descent import ModelSolver, minimize
from cvxgame._solvers.problems import SOLVER_BATCH, Status


def optimal_responses(
    agents: AgentBatch, responder: Responder, s: Array, tolls: Array, last: Array | None = None
) -> Array:
    """Each agent's minimizer of its weighted cost at s, plus `tolls` on each entry of y.

    It starts from the `last` responses, if the costs are defined there.
    """

    def cost_from(y: Array) -> OwnCost:
        return OwnCost(agents, slice(None), y, s, strategic=False, tolls=tolls)

    is_near = last is not None and np.isfinite((cost := cost_from(last)).gradient(last)).all()
    if not is_near:
        start, is_defined = start_at(agents, responder, s)
        if not is_defined.all():
            raise Unsolved(agents.label(int(is_defined.argmin())), Status.UNDEFINED)
        cost = cost_from(start)
    mask, scale = responder.proximal_mask, agents.scales
    solve = responder.attempt if is_near else _recentering(responder)
    y, status = minimize(cost, cost.origin, solve, scale, is_near=bool(is_near), mask=mask)
    responder.require_solved(status)
    return y


def best_response(
    model: Model, group: Group | str, aggregate: Any, toll: Any, solver: str | None
) -> Array:
    """Each agent's minimizer of cost(x, aggregate) + toll'x over its own set."""
    given = Arguments(model.declaration, group)
    if model.programs[given.position].dependent.size:
        alone = frozen(given.group, given.name, given.numbers(aggregate), has_prices=True)
        return best_response(alone, given.name, None, toll, solver)
    s, tolls = given.stacked(aggregate), given.rows(0.0 if toll is None else toll, "The toll")
    instance = _instance(model, solver)
    batch, s = instance.batches[given.position], s / instance.aggregate_unit

    def respond(agents: AgentBatch, responder: Responder, rows: Array) -> Array:
        agents.check_signs(agents.scope.at(s=agents.in_aggregate.pick(s)))
        charged = agents.strategy_matrix.T.times(rows)
        y = optimal_responses(agents, responder, s, charged)
        budget = BUDGET * agents.count / len(batch)
        if (found := _not_at_best(agents, agents.tightened(y), s, charged, budget)).size:
            raise ModelError(
                f"{agents.label(int(found[0]))}: the cost `{batch.program.cost_text}` is not "
                "convex in the agent's own variables at this aggregate. Check its terms' signs."
            )
        return y

    with np.errstate(all="ignore"):
        refuse_nonconvex_group(batch, "wardrop")
        return _strategies(batch, tolls, respond, solver).reshape(given.shape)


def project(
    model: Model, group: Group | str, points: Any, aggregate: Any, solver: str | None
) -> Array:
    """Each agent's feasible strategy nearest to its point. Its private variables are free."""
    given = Arguments(model.declaration, group, has_prices=False)
    if model.programs[given.position].dependent.size:
        alone = frozen(given.group, given.name, given.numbers(aggregate), has_prices=False)
        return project(alone, given.name, points, None, solver)
    # Distance is in the modeler's own units.
    batch = _instance(model, solver, rescales=False).batches[given.position]
    targets, matrix = given.rows(points, "The points"), batch.program.strategy_matrix

    def nearest(agents: AgentBatch, responder: Responder, rows: Array) -> Array:
        origin = np.zeros((agents.count, agents.program.y.size))
        gradient = agents.strategy_matrix.T.times(agents.strategies(origin) - rows)
        y, status, _ = _recentering(responder)(
            (matrix.T @ matrix).at(agents.scope), gradient, origin
        )
        if (status != Status.SOLVED).any():
            responder.project(first_guess(agents, 1.0))  # which names an empty set
        responder.require_solved(status)
        return y

    with np.errstate(all="ignore"):
        return _strategies(batch, targets, nearest, solver).reshape(given.shape)


def _not_at_best(agents: AgentBatch, y: Array, s: Array, tolls: Array, budget: float) -> Array:
    """The agents for whom a search of so many entries finds a lower cost than at y."""
    around, program = Surroundings(s), agents.program
    if not (who := np.flatnonzero(~proved(agents, "wardrop", y, around, budget))).size:
        return who
    lengths = np.maximum(agents.sizes(y), agents.scales)
    landscape = OwnLandscape(agents, "wardrop", y, lengths, around, tolls)
    most = max(int(budget // cost_of(program)), 1)
    who = who[np.argsort(-suspicion(landscape)[who], kind="stable")[:most]]
    return np.asarray(who[search(landscape, who, budget).gains > 0])


def _recentering(responder: Responder) -> ModelSolver:
    """A solve that is done again from an inexact answer, where the problem is in better units."""

    def solve(curvature: Matrices, gradient: Array, center: Array) -> tuple[Array, Array, Array]:
        y, status, error = responder.insist(curvature, gradient, center)
        if error.any() and (status == Status.SOLVED).all():
            again, ended, left = responder.attempt(
                curvature, gradient + curvature.times(y - center), y
            )
            y = np.where(((ended == Status.SOLVED) & (left < error))[:, None], again, y)
        return y, status, error

    return solve


def _strategies(
    batch: BatchData,
    rows: Array,
    solve: Callable[[AgentBatch, Responder, Array], Array],
    solver: str | None,
) -> Array:
    found = []
    for part in batch.split_by_variables(SOLVER_BATCH):
        agents, mine = AgentBatch(part), rows_of(rows, part.span)
        try:
            found.append(agents.strategies(solve(agents, Responder(agents, solver), mine)))
        except Unsolved as failure:
            raise _error(failure, batch.program.cost_text, solver) from None
        except InfeasibleError as error:
            raise InfeasibleError(str(error)) from None
    return np.concatenate(found)


def _error(failure: Unsolved, cost: str, solver: str | None) -> GameError:
    if failure.status == Status.UNBOUNDED:
        return UnboundedError(
            f"{failure.agent} can lower its cost `{cost}` without limit at this aggregate and "
            "toll. Bound its strategy, or add a cost that rises."
        )
    if failure.status == Status.UNDEFINED:
        return ModelError(
            f"{failure.agent}: the cost `{cost}` has no finite gradient at this aggregate. "
            "Look for a root, logarithm or division whose argument is out of range."
        )
    return GameError(
        f"{failure.agent}: no minimum was found with {solver or 'CLARABEL'}. The cost "
        f"`{cost}` may be unbounded below, or decrease towards the edge of its domain; "
        "bound the strategy, and check the data for extreme numbers."
    )


def _instance(model: Model, solver: str | None, rescales: bool = True) -> Instance:
    model = model.as_typed if solver == "OSQP" else model
    # The social instance has no Rosen weights, which would scale the cost against the toll.
    return model.instance("social", rescales)
