"""The method "central": one quadratic program over all agents, followed by Newton's method.

The quadratic program finds the prices and the active constraints. If the agents have no closed-form
responses, it saves about twenty rounds of calls to their solver.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._base.arrays import largest
from cvxgame._methods.newton.method import WARM_RHO, newton
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.stacked import solve_stacked, symmetric_price

WIDE = 1_000  # prices and tolls, from which Newton's dense step costs more than a central solve
# The most models, and the relative error of a price's line that ends them: if Newton's method is
# to finish cheaply, and if the models should get there alone.
_ROUGHLY, _EXACTLY = (4, 3e-3), (12, 1e-8)
_ASYMMETRIC = 0.2  # the relative error in the Jacobian at which a model still beats Newton's method
_EXACT_RHO = 1e-6  # after a model that missed less than this, Newton's method need not be held back
_CONFIRMING_RHO = 1e-2  # light enough that an agent who is not at its optimum moves


def central(
    oracle: AgentOracle, iterate: Iterate, options: Options, exactly: bool = False
) -> Iterator[Iterate]:
    slopes, exactly = oracle.recenter(), exactly or len(iterate.total) > WIDE
    models, enough = _EXACTLY if exactly else _ROUGHLY
    for _ in range(models):
        price, missed = symmetric_price(oracle, slopes)
        if missed > _ASYMMETRIC and options.method == "auto":
            raise Stop("the price's Jacobian is not symmetric")
        oracle.count_pass()
        found = solve_stacked(oracle, iterate, price, exactly=exactly, solver=options.solver)
        points = []
        solvers = oracle.batch_solvers()
        for solver, step, duals in zip(solvers, found.steps, found.row_duals, strict=True):
            sets = solver.agents.sets
            y = np.clip(solver.prox_center.y + step, sets.lower, sets.upper)
            solver.responder.hint = (y, duals.reshape(len(y), -1) / solver.size)
            points.append((y, None))
        reply = oracle.adopt(points)
        reached = oracle.assess(
            reply, oracle.without_slack_tolls(found.duals, reply.total, iterate)
        )
        if reached is None:
            raise Stop("the central step left the domain of a cost")
        shift, iterate = reached.signal - iterate.signal, reached
        yield iterate
        slopes = oracle.recenter()
        model_change = largest((symmetric_price(oracle, slopes)[0] - price) @ shift)
        if model_change <= enough * largest(price @ iterate.signal):
            break
    if exactly:
        yield (iterate := confirmed(oracle, iterate))
    yield from newton(
        oracle, iterate, options, WARM_RHO if model_change or missed > _EXACT_RHO else _EXACT_RHO
    )


def confirmed(oracle: AgentOracle, center: Iterate) -> Iterate:
    """A response that stays put is what shows a point to be optimal."""
    reply = oracle.respond(np.zeros(oracle.aggregate_size), center.duals, _CONFIRMING_RHO)
    found = oracle.assess(reply, center.duals, center.signal)
    if found is None:
        oracle.retreat(0.0)
    return replace(found or center, weights={"rho": _CONFIRMING_RHO})
