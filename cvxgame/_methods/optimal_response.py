"""The paper's Algorithm 1, for Wardrop equilibria.

The inner loop finds the equilibrium of the game with the tolls lambda(k) fixed:

    x(h)   = each agent's optimal response to z(h) and lambda(k)
    z(h+1) = (1 - w) z(h) + w sigma(x(h)),   with w = 1/h from h = 1, or constant (Remark 1)

and the outer loop moves the tolls:

    lambda(k+1) = projection of  lambda(k) - tau (b - A x)  on lambda >= 0.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from cvxgame._arrays import Array
from cvxgame._errors import MethodError
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.steps import Steps, watch
from cvxgame._responses.crowd import Crowd, State


def optimal_response(crowd: Crowd, state: State, options: Options) -> Iterator[State]:
    steps = Steps(crowd, options, primal=1.0, product=1.0)
    if steps.bounds.softness == np.inf:
        raise MethodError(
            "method='optimal_response' needs each agent's optimal response to be unique "
            "(Assumption 4), but an own cost here is linear. Add a small quadratic term, or use "
            'method="extragradient" or "auto".'
        )
    inner = _InnerLoop(crowd, state, options, steps.bounds.interaction * steps.bounds.softness)
    tau = steps.given_dual or steps.row_steps
    duals, last_move = state.duals, 0 * state.duals
    while True:
        state = yield from inner.run(duals)
        duals = crowd.update_duals(duals, tau * crowd.excess(state.total))
        move = duals - state.duals
        watch(state, move, options)
        weighted = move / np.where(steps.row_steps > 0, steps.row_steps, 1.0)
        if tau is steps.row_steps and weighted @ last_move < -0.7 * weighted @ move < 0:
            steps.row_steps /= 2  # the tolls swing to and fro
        last_move = move


class _InnerLoop:
    def __init__(self, crowd: Crowd, state: State, options: Options, lipschitz: float) -> None:
        self._crowd, self._options, self._signal = crowd, options, state.signal
        given = options.inner_weight
        self._weight = (
            given if isinstance(given, float | int) else 2 / (2 + (lipschitz or 2.0)) * 0.9
        )

    def run(self, duals: Array) -> Generator[State, None, State]:
        crowd, options, last_gap = self._crowd, self._options, 0 * self._signal
        h = 0
        while True:
            h += 1
            state = crowd.assess(crowd.optimize(self._signal, duals), duals, self._signal)
            if state is None:
                raise Stop("diverged: an optimal response left the domain of a cost")
            yield state
            crowd.accept()
            gap = state.aggregate - self._signal
            if options.inner_weight is None and h > 2 and gap @ gap > last_gap @ last_gap:
                self._weight = max(self._weight / 2, 1e-6)
            weight = 1 / h if options.inner_weight == "harmonic" else self._weight
            self._signal, last_gap = self._signal + weight * gap, gap
            if h == 1:
                first = state.inconsistency
            # Tolls that are still far off do not need an exact equilibrium.
            enough = max(0.3 * options.tol, 0.1 * state.infeasibility, 0.01 * first)
            if options.stop == "change":
                is_done = h > 1 and state.seen.change <= options.tol
            else:
                is_done = state.inconsistency <= enough
            if is_done or state.seen.growth > 1e12:
                return state
