"""Notice why a run will never end: coupling that cannot be met, a runaway agent, or a stall."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._compile.graph import has_switch
from cvxgame._errors import InfeasibleError, UnboundedError
from cvxgame._methods.options import Stop
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.responder import Unsolved

_FAR = 1e9  # times the first guess at a strategy's size
_RADIUS = 1e4  # strategy sizes within which infeasibility is shown
_PATIENCE = 40  # rounds without progress
NOT_MONOTONE = "the game may not be monotone, which `game.analyze()` can tell"


class Watch:
    def __init__(self, crowd: Crowd, start: State, tol: float) -> None:
        self._crowd, self._start, self._last, self._tol = crowd, start, start, tol
        self._best, self._waited = np.inf, 0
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
        if state.seen.growth > _FAR and state.residual > self._tol:
            refuse_unbounded(crowd, self._start, state)
            if state.seen.growth > _FAR**2:
                raise Stop(f"diverged: the strategies grow without limit; {NOT_MONOTONE}")
        is_growing = state.seen.growth > 2 * last.seen.growth
        if state.residual < 0.7 * self._best:
            self._best, self._waited, self._failure = state.residual, 0, None
        self._waited += not is_growing
        if self._waited > _PATIENCE:
            refuse_unbounded(crowd, self._start, state)
            raise Stop(f"stalled: {self._cause()}")

    def _cause(self) -> str:
        if self._failure is not None:
            return unsolved_text(self._failure)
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


def refuse_infeasible(crowd: Crowd, state: State, direction: Array) -> None:
    """Farkas's test: tolls that the agents cannot escape, even caring for nothing else."""
    sizes, excess = crowd.row_sizes(state.seen), crowd.excess(state.total)
    fixed = state.seen.row_reach[crowd.width :] == 0  # rows that no agent can move
    if largest(crowd.admissible(excess) * fixed) > 0:
        direction = excess * fixed / sizes**2
    direction = crowd.admissible(direction)
    direction *= np.abs(direction) * sizes > 1e-9 * largest(direction * sizes)
    shortfall = float(direction @ excess)
    if not shortfall > 0:
        return
    distance = shortfall / (
        float(np.abs(direction) @ state.seen.row_reach[crowd.width :]) or np.inf
    )
    weight = (_RADIUS * max(distance, 1.0)) ** 2 * crowd.instance.model.size / shortfall
    crowd.count_pass()
    try:
        least = float(direction @ crowd.excess(crowd.fleet.total("push", weight * direction).total))
    except Unsolved:
        return
    if least > max(0.1 * shortfall, 1e-8 * float(np.abs(direction) @ sizes)):
        weights = np.abs(direction) * sizes
        text = crowd.instance.model.coupling.text_of(np.flatnonzero(weights > 1e-3 * weights.max()))
        raise InfeasibleError(
            f"The coupling constraint {text} cannot be met: every choice that the agents' own "
            f"constraints allow misses it, by {least / weights.sum():.2%} or more. Loosen it."
        )


def refuse_unbounded(crowd: Crowd, start: State, state: State) -> None:
    for agent in crowd.fleet.call("runaway", start.signal, state.duals):
        if agent is not None:
            raise UnboundedError(
                f"{agent} is unbounded: its cost keeps falling as its strategy grows. Bound the "
                "strategy, or add a cost that rises with it."
            )
