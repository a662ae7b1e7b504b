"""Notice why a run will never end: coupling that cannot be met, a runaway agent, or a stall."""

from __future__ import annotations

import numpy as np

from cvxgame._compile.graph import has_switch
from cvxgame._errors import UnboundedError
from cvxgame._methods.farkas import refuse_infeasible, search_infeasible
from cvxgame._methods.options import Stop
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.responder import Unsolved

_FAR = 1e9  # times the first guess at a strategy's size
_PATIENCE = 40  # rounds without progress
NOT_MONOTONE = "the game may not be monotone, which `game.analyze()` can tell"


class Watch:
    def __init__(self, crowd: Crowd, start: State, tol: float) -> None:
        self._crowd, self._start, self._last, self._tol = crowd, start, start, tol
        self._best, self._least_gain, self._waited = np.inf, np.inf, 0
        self._unmet = 0  # rounds in a row that broke the coupling
        self._failure: Unsolved | None = None

    def note(self, failure: Unsolved) -> None:
        self._failure = failure

    def check(self, state: State) -> None:
        """Call once a round, after the state has been accepted."""
        crowd, last = self._crowd, self._last
        is_stuck = state.infeasibility > max(self._tol, 0.5 * last.infeasibility)
        if is_stuck and last is not self._start and state is not last:
            refuse_infeasible(crowd, state, state.duals - last.duals)
        self._last = state
        self._unmet = self._unmet + 1 if state.infeasibility > max(self._tol, 1e-3) else 0
        if self._unmet == _PATIENCE // 3:
            search_infeasible(crowd, state)
        if state.seen.growth > _FAR and state.residual > self._tol:
            refuse_unbounded(crowd, self._start, state)
            if state.seen.growth > 1e4 * _FAR:
                raise Stop(
                    "diverged: the strategies grow without limit; there may be no equilibrium, or "
                    + NOT_MONOTONE
                )
        is_growing = state.seen.growth > 2 * last.seen.growth
        if state.residual < 0.7 * self._best:
            self._best, self._waited, self._failure = state.residual, 0, None
        # Far up a steep price the residual stays level, but what a step gains still shrinks.
        gain = abs(state.seen.slope_before)
        if state.residual > 1e-2 and 0 < gain < 0.7 * self._least_gain:
            self._least_gain, self._waited = gain, min(self._waited, _PATIENCE // 2)
        self._waited += not is_growing
        if self._waited > _PATIENCE:
            refuse_unbounded(crowd, self._start, state)
            search_infeasible(crowd, state)
            raise Stop(f"stalled: {self._cause()}")

    def _cause(self) -> str:
        if self._failure is not None:
            return unsolved_text(self._failure)
        if self._last.seen.growth > 1e4:
            return "the strategies drift without limit, so the game may have no equilibrium"
        if self._best < 1e-7 or (self._best < 1e-4 and self._best > 10 * self._tol):
            return f"rounding error keeps the residual near {self._best:.0e}; try a larger `tol`"
        for roster in self._crowd.instance.players:
            marginal = roster.program.marginal(self._crowd.instance.concept != "wardrop").value
            if has_switch(marginal, "s"):
                return (
                    f"the cost of {roster.program.name} may have a kink in the aggregate (a max, "
                    f"abs or pos) that `cp.huber` would smooth; or {NOT_MONOTONE}"
                )
        return f"the residual stopped falling; {NOT_MONOTONE}"


def unsolved_text(failure: Unsolved) -> str:
    return (
        f"the solver could not solve the problem of {failure.args[0]} accurately; check that its "
        "numbers are of like size, and that its set has an interior"
    )


def refuse_unbounded(crowd: Crowd, start: State, state: State) -> None:
    for agent in crowd.fleet.call("runaway", start.signal, state.duals):
        if agent is not None:
            raise UnboundedError(
                f"{agent} is unbounded: its cost keeps falling as its strategy grows. Bound the "
                "strategy, or add a cost that rises with it."
            )
