"""Shorten a step that a linear model proposed until the true marginal costs bear it out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxgame._arrays import Array
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.sums import Reply


def settle(
    crowd: Crowd, start: State, reply: Reply, shift: Array, duals: Array, tol: float
) -> tuple[State, bool] | None:
    """The state reached, and whether by the whole step; None if no part of it will do."""
    length = 1.0
    for _ in range(30):
        state = _assess(crowd, reply, duals, start.signal + length * shift)
        share = 0.3
        if state is not None:
            before, after = state.seen.slope_before, state.seen.slope_after
            if state.residual <= tol or before >= 0 or after <= -0.9 * before:
                if length < 1:  # only the end of the whole step is known to be optimal for a price
                    state = replace(state, seen=replace(state.seen, optimality=np.inf))
                return state, length == 1
            share = float(np.clip(before / (before - after), 0.3, 0.7))
        reply, length = crowd.retreat(share), length * share
    return None


def _assess(crowd: Crowd, reply: Reply, duals: Array, signal: Array) -> State | None:
    """The signal can stray outside a price's domain where the true aggregate has not."""
    aggregate = reply.total[: crowd.width]
    state = crowd.assess(reply, duals, signal)
    crossed = (signal * aggregate <= 0) & (signal != aggregate)
    if state is None and crossed.any():
        state = crowd.assess(reply, duals, np.where(crossed, aggregate, signal))
    return state or crowd.assess(reply, duals)
