"""Detect a run that will not converge: infeasible coupling, an unbounded agent, or a stall."""

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.responder import Unsolved
from cvxgame._agents.solver import BatchSolver
from cvxgame._base.errors import UnboundedError
from cvxgame._compile.graph import has_switch
from cvxgame._diagnose.unbounded import FAR, FARTHER
from cvxgame._methods.farkas import refuse_infeasible, search_infeasible
from cvxgame._methods.options import Stop
from cvxgame._solvers.problems import RUNAWAY

PROGRESS = 0.7  # of the best error so far: a round that ends above this made no progress
NEAR = 1e3  # times `tol`: a run that got here is slow, and not lost
NOT_MONOTONE = "the game may not be monotone, which `game.analyze()` can tell"
DIVERGED = (
    f"diverged: the strategies grow without limit; there may be no equilibrium, or {NOT_MONOTONE}"
)
NUMERICAL = (
    "the game is monotone near this point, so look for a limit that can barely be met, a price "
    "next to its pole, or a step that is too small"
)
_PATIENCE = 40  # rounds without progress: twice what a hard game takes in all
_BROKEN = 1e-3  # a relative violation of the coupling that a method's own error does not explain
_ROUGH = 1e-2  # a residual above which only the step's gain shows progress
_ROUNDING_LEVEL, _MAYBE_ROUNDING = 1e-7, 1e-4  # a stall under these is, or may be, rounding


class Monitor:
    def __init__(self, oracle: AgentOracle, start: Iterate, tol: float) -> None:
        self._oracle, self._start, self._last, self._tol = oracle, start, start, tol
        self._best, self._least_gain, self._waited = np.inf, np.inf, 0
        self._unmet = 0  # rounds in a row that broke the coupling
        self._failure: Unsolved | None = None

    def note(self, failure: Unsolved) -> None:
        self._failure = failure

    def check(self, iterate: Iterate) -> None:
        """Call once a round, after the iterate has been accepted."""
        oracle, last, growth = self._oracle, self._last, iterate.assessment.growth
        is_stuck = iterate.infeasibility > max(self._tol, last.infeasibility / 2)
        if is_stuck and last is not self._start and iterate is not last:
            refuse_infeasible(oracle, iterate, iterate.duals - last.duals)
        self._last = iterate
        self._unmet = self._unmet + 1 if iterate.infeasibility > max(self._tol, _BROKEN) else 0
        if self._unmet == _PATIENCE // 3:
            search_infeasible(oracle, iterate)
        if growth > FARTHER and iterate.residual > self._tol:
            refuse_unbounded(oracle, self._start, iterate)
            if growth > RUNAWAY:
                raise Stop(DIVERGED)
        if iterate.residual < PROGRESS * self._best:
            self._best, self._waited, self._failure = iterate.residual, 0, None
        # Far up a steep price the residual stays level, but what a step gains still shrinks.
        gain = abs(iterate.assessment.slope_before)
        if iterate.residual > _ROUGH and 0 < gain < PROGRESS * self._least_gain:
            self._least_gain, self._waited = gain, min(self._waited, _PATIENCE // 2)
        self._waited += growth <= 2 * last.assessment.growth
        if self._waited > _PATIENCE:
            refuse_unbounded(oracle, self._start, iterate)
            search_infeasible(oracle, iterate)
            raise Stop(f"stalled: {self._cause()}")

    def _cause(self) -> str:
        if self._failure is not None:
            return unsolved_text(self._failure)
        if self._last.assessment.growth > FAR:
            return "the strategies drift without limit, so the game may have no equilibrium"
        if self._best < (_MAYBE_ROUNDING if self._tol < _ROUNDING_LEVEL else _ROUNDING_LEVEL):
            return f"rounding error keeps the residual near {self._best:.0e}; try a larger `tol`"
        for batch in self._oracle.instance.players:
            marginal = batch.program.marginal(self._oracle.instance.concept != "wardrop").value
            if has_switch(marginal, "s"):
                return (
                    f"the cost of {batch.program.name} may have a kink in the aggregate (a max, "
                    f"abs or pos) that `cp.huber` would smooth; or {NOT_MONOTONE}"
                )
        return f"the residual stopped falling; {NOT_MONOTONE}"


def unsolved_text(failure: Unsolved) -> str:
    return (
        f"the solver could not solve the problem of {failure.agent} accurately; check that its "
        "numbers are of similar size, and that its set has an interior"
    )


def refuse_unbounded(oracle: AgentOracle, start: Iterate, iterate: Iterate) -> None:
    for agent in filter(
        None, oracle.executor.call(BatchSolver.runaway, start.signal, iterate.duals)
    ):
        raise UnboundedError(
            f"{agent} is unbounded: its cost keeps decreasing as its strategy grows. Bound the "
            "strategy, or add a cost that rises with it."
        )
