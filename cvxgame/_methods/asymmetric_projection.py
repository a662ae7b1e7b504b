"""The paper's Algorithm 2, for Nash and Wardrop equilibria.

    x(k+1)      = projection of  x(k) - tau (F(x(k)) + A' lambda(k))  on each agent's set
    lambda(k+1) = projection of  lambda(k) - tau (b - 2 A x(k+1) + A x(k))  on lambda >= 0

It converges when F is strongly monotone and tau is small enough (Theorem 3).
"""

from __future__ import annotations

from collections.abc import Iterator

from cvxgame._methods.options import Options
from cvxgame._methods.steps import Steps, watch
from cvxgame._responses.crowd import Crowd, State


def asymmetric_projection(crowd: Crowd, state: State, options: Options) -> Iterator[State]:
    steps = Steps(crowd, options, primal=1.0, product=0.45)
    duals = state.duals
    while True:
        reply = crowd.descend(duals, steps.primal, steps.is_automatic)
        following = crowd.assess(reply, duals)
        if following is None:
            steps.shrink()
            continue
        reflected = 2 * crowd.excess(following.total) - crowd.excess(state.total)
        state, duals = following, crowd.update_duals(duals, steps.dual * reflected)
        yield state
        watch(state, duals - state.duals, options)
        steps.accept(state)
