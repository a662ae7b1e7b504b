"""The extragradient method on z = (x, lambda), with T(z) = (F(x) + A' lambda, b - A x).

    probe  = projection of  z(k) - tau T(z(k))
    z(k+1) = projection of  z(k) - tau T(probe)

It needs F to be monotone only, and pays with two updates of each kind in a round.
"""

from __future__ import annotations

from collections.abc import Iterator

from cvxgame._methods.options import Options
from cvxgame._methods.steps import Steps, watch
from cvxgame._responses.crowd import Crowd, State


def extragradient(crowd: Crowd, state: State, options: Options) -> Iterator[State]:
    steps = Steps(crowd, options, primal=0.6, product=0.2)
    duals = state.duals
    while True:
        probe = crowd.assess(crowd.descend(duals, steps.primal, steps.is_automatic), duals)
        following = None
        if probe is not None:
            probed = crowd.update_duals(duals, steps.dual * crowd.excess(state.total))
            following = crowd.assess(
                crowd.descend(probed, steps.primal, steps.is_automatic), probed
            )
        if probe is None or following is None:
            crowd.fleet.call("reject")
            steps.shrink()
            continue
        before, duals = duals, crowd.update_duals(duals, steps.dual * crowd.excess(probe.total))
        state = following
        yield state
        watch(state, duals - before, options)
        steps.accept(state)
