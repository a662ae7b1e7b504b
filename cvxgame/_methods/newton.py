"""Proximal responses, with Newton steps on the prices.

Each round linearizes the marginal costs at the present point, adds the proximal terms
rho/2 |y - y0|^2 and |duals - duals0|^2 / (2 gamma), and solves that game (`prices`). This is the
proximal point method, which converges on every monotone game; as rho falls and gamma grows it
becomes Newton's. A failed inner solve or a poor model sends both back, which is the safeguard.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxgame._methods.damping import settle
from cvxgame._methods.diagnosis import Watch
from cvxgame._methods.options import Options
from cvxgame._methods.prices import PriceSearch
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.responder import Unsolved

_LEAST_RHO, _MOST_RHO, _MOST_GAMMA = 1e-11, 1e6, 1e9


def newton(
    crowd: Crowd, state: State, options: Options, rho: float | None = None
) -> Iterator[State]:
    rho = rho or (1e-3 if options.is_warm else 1.0)
    gamma, tol = min(4 / rho, _MOST_GAMMA), options.tol
    watch = Watch(crowd, state, tol)
    slopes, least = crowd.measure(), np.inf
    while True:
        search = PriceSearch(crowd, state, slopes, rho, gamma, tol)
        try:
            guess = search.run()
        except Unsolved as failure:
            guess = None
            watch.note(failure)
        crowd.dual_updates += search.passes - 1 if search.passes else 0
        settled = None
        if guess is not None:
            settled = settle(crowd, state, guess.reply, guess.shift, guess.duals, tol)
        if settled is None:
            rho, gamma = rho * 10, gamma / 10
            yield state
        else:
            state, is_whole = settled
            is_stuck, least = (
                state.residual > max(0.7 * least, 1e3 * tol),
                min(least, state.residual),
            )
            yield state
            slopes = crowd.measure()
            seen = state.seen
            factor = _boldness(search.passes, rho)
            # Each weight moves only while its own error matters: extremes amplify rounding.
            if not is_whole or seen.mismatch > seen.forecast:
                rho *= 3
            elif is_stuck and seen.slope_after > 0 and seen.mismatch > seen.forecast / 100:
                rho = max(3 * rho, 1e-2)  # the steps overshoot, to and fro
            elif seen.optimality > 0.1 * max(tol, min(state.residual, 1e3 * tol)):
                rho = max(rho / (factor if seen.mismatch < seen.forecast / 4 else 1), _LEAST_RHO)
            if state.infeasibility > 0.1 * tol:
                gamma = min(gamma * factor, _MOST_GAMMA)
            elif not np.any(state.duals):
                gamma = min(max(gamma, 1 / rho), _MOST_GAMMA)
        rho, gamma = min(rho, _MOST_RHO), max(gamma, 1 / _MOST_RHO)
        watch.check(state)


def _boldness(passes: int, rho: float) -> float:
    """By how much the weights move: more after an easy solve, and little while prices are rough."""
    return min(
        100.0 if passes <= 2 else 20.0 if passes <= 4 else 5.0 if passes <= 12 else 2.0,
        max(4.0, 0.1 / rho),
    )
