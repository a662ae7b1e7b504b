"""The integrable case: the equilibrium as the minimum of a potential.

The first candidate is the plain solve of `potential_problem`, which the agents then examine.
Newton's method adds the digits that a conic solver lacks. Where there is no closed form, the
potential is minimized by quadratic models of the compiled costs, as in `central`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._base.errors import MethodError
from cvxgame._methods.central import central, confirmed
from cvxgame._methods.newton.method import WARM_RHO, newton
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.start import find_start
from cvxgame._problems.potential import Minimum, quick_potential


def potential(oracle: AgentOracle, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    oracle.recenter()
    try:
        iterate = _closed_form(oracle, iterate, options.solver)
    except MethodError as reason:
        remark = f" by quadratic models of the compiled costs, not by `potential_problem`. {reason}"
        yield from (replace(found, remark=remark) for found in _by_models(oracle, options))
        return
    yield iterate
    oracle.recenter()
    yield (iterate := confirmed(oracle, iterate))
    yield from newton(oracle, iterate, options, WARM_RHO)


def _closed_form(oracle: AgentOracle, start: Iterate, solver: str | None) -> Iterate:
    model, coupling = oracle.instance.model, oracle.instance.model.coupling
    if any(lowered.has_new_variables for lowered in model.lowered):
        raise MethodError("The compiler has variables that the CVXPY problem lacks.")
    oracle.count_pass()
    problem = quick_potential(model.declaration, oracle.instance.concept)
    minimum = Minimum(problem, solver)
    values = [minimum.values(group, group._variables) for group in model.groups]
    values += [minimum.of_sums(list(coupling.copies))[None]] if coupling.copies else []
    values = [b.as_scaled(rows) for b, rows in zip(oracle.instance.batches, values, strict=True)]
    reply, duals = oracle.place(values, 1.0, False, oracle.side), np.zeros(coupling.size)
    multipliers = dict(zip(coupling.constraints, minimum.multipliers(), strict=True))
    for link in coupling.links:
        if (multiplier := multipliers.get(link.constraint)) is not None:
            duals[link.rows] = np.ravel(multiplier)
    found = oracle.assess(reply, oracle.without_slack_tolls(duals, reply.total, start))
    if found is None:
        raise MethodError("Its minimum lies at the edge of a cost's domain.")
    return found


def _by_models(oracle: AgentOracle, options: Options) -> Iterator[Iterate]:
    def start() -> Iterate:
        return find_start(oracle, None, np.zeros(len(oracle.limited)))

    try:
        yield from central(oracle, start(), options, exactly=True)
    except Stop:  # proximal models always have a minimum, and tell why the game has none
        yield from newton(oracle, start(), options)
