"""Find a feasible point at which every marginal cost is defined.

A price such as 1 / (capacity - total) means something on one side of its pole only. That is the
side of zero, unless no feasible point lies there.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._errors import ModelError
from cvxgame._methods.prices import PriceSearch
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.sums import Reply

_MULTIPLES = (1.0, 1e-2, -1.0, 1e-4, 1e2, 1e4, 0.0)  # of the guess at a strategy's size
MOST_APPROACHES = 40


def find_start(
    crowd: Crowd, values: Sequence[Array | None] | None, duals: Array, roughly: bool = False
) -> State:
    for near_zero in (True, False):
        given = [(values, 1.0)] if values and any(rows is not None for rows in values) else []
        for start, multiple in [*given, *((None, multiple) for multiple in _MULTIPLES)]:
            state = crowd.assess(crowd.place(start, multiple, roughly, near_zero), duals)
            if state is not None:
                break
        if state is None and near_zero and crowd.width:
            state = _enter_domain(crowd, crowd.place(None, 1.0, False, near_zero), duals)
        if state is not None:
            crowd.fleet.call("check_signs")
            return state
    crowd.fleet.call("refuse_infinite_data")
    costs = ", ".join(f"{r.program.name}: `{r.program.cost_text}`" for r in crowd.instance.players)
    raise ModelError(
        f"A cost has no finite slope at any feasible point that was tried ({costs}). Look for a "
        "root, power, logarithm or division whose argument the constraints cannot keep valid, as "
        "when demand exceeds a capacity."
    )


def approach(
    crowd: Crowd, reply: Reply, duals: Array, signal: Array, target: Array
) -> State | None:
    """Move a valid signal most of the way to the domain's edge, toward an aggregate beyond it."""
    for length in 0.7 ** np.arange(60):
        if crowd.assess(reply, duals, signal + length * (target - signal), outside=True):
            nearer = signal + 0.8 * length * (target - signal)
            return crowd.assess(reply, duals, nearer, outside=True)
    return None


def _enter_domain(crowd: Crowd, reply: Reply, duals: Array) -> State | None:
    """Announce a valid aggregate, and move it toward the edge until its prices bring agents in."""
    states = (
        crowd.assess(reply, duals, s, outside=True) for s in _signals(reply.total[: crowd.width])
    )
    state, rho = next(filter(None, states), None), 1.0
    most_passes = crowd.passes + 5 * MOST_APPROACHES
    for _ in range(MOST_APPROACHES):
        if state is None or crowd.passes > most_passes:
            return None
        # The coupling is left to the method: if it cannot be met, its tolls grow without limit.
        guess = PriceSearch(crowd, state, crowd.measure(), rho, 1e-9, 1e-6).run()
        if guess is None:
            rho *= 10
            crowd.assess(crowd.retreat(0.0), duals, state.signal, outside=True)
            continue
        inside = crowd.assess(guess.reply, duals)
        if inside is not None:
            crowd.accept()
            return crowd.assess(guess.reply, duals)
        state = approach(crowd, guess.reply, duals, state.signal, guess.reply.total[: crowd.width])
        rho = max(rho / 3, 1e-4)
    return None


def _signals(aggregate: Array) -> Iterator[Array]:
    size = largest(aggregate) or 1.0
    for share in (0.1, 1e-3, 1e-6):
        yield share * aggregate
    for multiple in (1e-3, 1e-9, 1.0, 1e3, -1e-3, -1.0):
        yield np.full(len(aggregate), multiple * size)
