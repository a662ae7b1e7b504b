"""Find a feasible point at which every marginal cost is defined.

A price such as 1 / (capacity - total) means something on one side of its pole only. That is the
side of zero, unless no feasible point lies there.
"""

from collections.abc import Sequence

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.solver import BatchSolver
from cvxgame._agents.start import START_MULTIPLES
from cvxgame._agents.sums import Reply
from cvxgame._base.arrays import Array, largest
from cvxgame._base.errors import ModelError
from cvxgame._compile.domain import Side, denominators
from cvxgame._methods.newton.prices import PriceSearch
from cvxgame._methods.options import DEFAULT_TOL
from cvxgame._problems.inside import point_inside

MOST_APPROACHES = 40  # each goes most of the way to a domain's edge, so these get within rounding
_PASSES_EACH = 5  # on average: a search that needs more is not being brought in by the prices
_LENGTHS = 0.7 ** np.arange(60)  # of the way to an aggregate outside the domain
_SHORT_OF_EDGE = 0.8  # of the longest length that is inside
_RHO_RISE, _RHO_FALL, _LEAST_RHO = 10.0, 3.0, 1e-4  # as in `newton`, but never far from the center
_NO_TOLLS = 1e-9  # a gamma that leaves the coupling to the method, which can tell if it is met
# Signals that may be valid: shares of the aggregate, and then even ones at multiples of its size.
SIGNAL_SHARES, _MULTIPLES = (0.1, 1e-3, 1e-6), (1e-3, 1e-9, 1.0, 1e3, -1e-3, -1.0)


def find_start(
    oracle: AgentOracle, values: Sequence[Array | None] | None, duals: Array, roughly: bool = False
) -> Iterate:
    given = [(values, 1.0)] if values and any(rows is not None for rows in values) else []
    has_poles = any(denominators(batch.program).size for batch in oracle.instance.players)
    for side in Side if has_poles else [Side.ZERO]:
        starts = [*given, *((None, multiple) for multiple in START_MULTIPLES)]
        placed = (oracle.place(*start, roughly, side) for start in starts)
        iterate = next(filter(None, (oracle.assess(reply, duals) for reply in placed)), None)
        if iterate is None and side is not Side.SHARED_BEYOND and oracle.aggregate_size:
            iterate = _enter_domain(oracle, oracle.place(None, 1.0, False, side), duals)
        if iterate is None and side is Side.ZERO and has_poles:
            iterate = _from_inside(oracle, duals)
        if iterate is not None:
            oracle.executor.call(BatchSolver.check_signs)
            return iterate
    oracle.executor.call(BatchSolver.refuse_infinite_data)
    costs = ", ".join(f"{b.program.name}: `{b.program.cost_text}`" for b in oracle.instance.players)
    raise ModelError(
        f"A cost has no finite gradient at any feasible point that was tried ({costs}). Look for a "
        "root, power, logarithm or division whose argument the constraints cannot keep valid, as "
        "when demand exceeds a capacity."
    )


def approach(oracle: AgentOracle, reply: Reply, duals: Array, signal: Array) -> Iterate | None:
    """Move a valid signal most of the way to the domain's edge, toward the reply's aggregate."""
    way = reply.total[: len(signal)] - signal
    for length in _LENGTHS:
        if oracle.assess(reply, duals, signal + length * way, outside=True):
            return oracle.assess(reply, duals, signal + _SHORT_OF_EDGE * length * way, outside=True)
    return None


def _from_inside(oracle: AgentOracle, duals: Array) -> Iterate | None:
    """Start from a point that CVXPY finds inside the domain of every cost.

    No price can bring in an agent whose own variable is in a denominator.
    """
    model = oracle.instance.model
    if any(own.has_new_variables for own in model.lowered) or not (
        found := point_inside(model.declaration)
    ):
        return None
    values: list[Array | None] = [None] * len(oracle.instance.batches)
    for batch, rows in zip(oracle.instance.players, found, strict=True):
        values[batch.group] = batch.as_scaled(np.asarray(rows))
    return oracle.assess(oracle.place(values, 1.0, False, Side.ZERO), duals)


def _enter_domain(oracle: AgentOracle, reply: Reply, duals: Array) -> Iterate | None:
    """Announce a valid aggregate, and move it toward the edge until its prices bring agents in."""
    aggregate = reply.total[: oracle.aggregate_size]
    even = np.full(len(aggregate), largest(aggregate) or 1.0)
    signals = [*(share * aggregate for share in SIGNAL_SHARES), *(m * even for m in _MULTIPLES)]
    valid = filter(None, (oracle.assess(reply, duals, s, outside=True) for s in signals))
    iterate, rho = next(valid, None), 1.0
    most_passes = oracle.passes + _PASSES_EACH * MOST_APPROACHES
    for _ in range(MOST_APPROACHES):
        if iterate is None or oracle.passes > most_passes:
            return None
        prices = PriceSearch(oracle, iterate, oracle.recenter(), rho, _NO_TOLLS, DEFAULT_TOL).run()
        if prices is None:
            rho *= _RHO_RISE
            oracle.assess(oracle.retreat(0.0), duals, iterate.signal, outside=True)
        elif oracle.assess(prices.reply, duals):
            oracle.accept()
            return oracle.assess(prices.reply, duals)
        else:
            iterate = approach(oracle, prices.reply, duals, iterate.signal)
            rho = max(rho / _RHO_FALL, _LEAST_RHO)
    return None
