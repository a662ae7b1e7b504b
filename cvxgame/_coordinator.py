"""The one loop: stopping, history, progress and interruption. A method only supplies states."""

from __future__ import annotations

import time
import warnings
import weakref
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from cvxgame._assembly import gather, shaped_aggregate, start_from
from cvxgame._compile.model import Instance, Model
from cvxgame._errors import ConvergenceWarning, GameError, ModelError
from cvxgame._methods.choice import METHODS, ROUGH_START, candidates, check_applies
from cvxgame._methods.diagnosis import NOT_MONOTONE, refuse_unbounded, unsolved_text
from cvxgame._methods.newton import newton
from cvxgame._methods.options import FIRST_ORDER, Options, Stop, solver_name
from cvxgame._methods.start import find_start
from cvxgame._responses.convexity import convexity_doubt, refuse_nonconvex
from cvxgame._responses.crowd import Crowd, OutOfTime, State
from cvxgame._responses.fleet import BlocksLost
from cvxgame._responses.implied import warn_of_implied_bounds
from cvxgame._responses.responder import Unsolved
from cvxgame._result import Equilibrium, Round

_ROUNDS, _FIRST_ORDER_ROUNDS = 500, 100_000
_SUSPICIOUS = 50  # rounds between looks at whether a first-order run can ever end
_MOST_RESTARTS = 10
_INACCURATE = (
    "inaccurate: the residual is small, but the certificate rejects the point; check that each "
    "cost has a minimum, and that its numbers are of like size"
)


@runtime_checkable
class _Game(Protocol):
    _model: Model

    def _theory_step(self, instance: Instance, method: str) -> float: ...

    def _confirm(self, result: Equilibrium, tol: float, client: Any) -> bool: ...


class Coordinator:
    """The central operator: it broadcasts prices and tolls, and hears only sums from the agents.

    The arguments are those of `Game.solve`. Iterate to get one `Round` at a time, call `result`
    for the present point, or `run` to go on to the end.
    """

    def __init__(
        self,
        game: _Game,
        concept: str,
        method: str = "auto",
        *,
        solver: str | None = None,
        tol: float = 1e-6,
        max_iters: int | None = None,
        time_limit: float | None = None,
        start: Equilibrium | None = None,
        verbose: bool = False,
        client: Any = None,
        step: float | str | None = None,
        dual_step: float | None = None,
        inner_weight: float | str | None = None,
        stop: str = "residual",
        backend: str = "compiled",
    ) -> None:
        began = time.perf_counter()
        if not isinstance(game, _Game):
            raise ModelError(f"A Coordinator needs a Game, not {type(game).__name__}.")
        solver = solver_name(solver, backend)
        options = Options(
            method, solver, tol, max_iters, time_limit, step, dual_step, inner_weight, stop, backend
        )
        instance = game._model.instance(concept)
        refuse_nonconvex(instance)
        check_applies(instance, options, on_cluster=client is not None)
        if isinstance(step, str):
            options = replace(options, step=game._theory_step(instance, method))
        self._options, self._verbose = replace(options, is_warm=start is not None), verbose
        self._values, duals = start_from(instance, start)
        self._game, self._client, self._method = game, client, method
        self._history: list[Round] = []
        self._status: str | None = None
        self._final: Equilibrium | None = None
        self._crowd = Crowd(instance, solver, client, backend)
        self._close = weakref.finalize(self, self._crowd.fleet.close)
        self._states: Iterator[State] | None = None
        self._progress: Any = None
        self._restarts = 0
        try:
            self._methods = candidates(self._crowd, self._options)
            self._begin(self._crowd.admissible(duals))
        except BaseException:
            self.close()
            raise
        self._earlier, self._is_examined = self._state, False
        self._seconds = time.perf_counter() - began

    def __iter__(self) -> Iterator[Round]:
        return self

    def __next__(self) -> Round:
        if self._status is not None:
            raise StopIteration
        # The clock runs only in here, so that a pause between rounds costs no time.
        origin = time.perf_counter() - self._seconds
        self._crowd.deadline = origin + (self._options.time_limit or np.inf)
        rounds = len(self._history)
        try:
            self._advance(origin)
        except KeyboardInterrupt:
            self._status = "interrupted"
        except OutOfTime:
            self._status = "time_limit reached"
        except BaseException:
            self.close()
            raise
        self._seconds = time.perf_counter() - origin
        if len(self._history) == rounds:
            raise StopIteration
        return self._history[-1]

    def run(self) -> Equilibrium:
        """Go on until the run ends, and return its result."""
        try:
            for _ in self:
                pass
        except KeyboardInterrupt:
            self._status = "interrupted"
        return self.result()

    def result(self) -> Equilibrium:
        """The present point. A run that has ended short of an equilibrium warns."""
        if self._final is not None:
            return self._final
        if not self._close.alive:
            raise GameError("This Coordinator was closed before it gave a result. Make a new one.")
        try:
            with np.errstate(all="ignore"):
                result = self._equilibrium()
        except BlocksLost:
            self._recover()
            self._status, has_ended = None, self._status == "converged"
            return self.run() if has_ended else self.result()
        if self._status is not None:
            self._final = result
            self.close()
            if not result.converged:
                message = f"No equilibrium was reached ({result.status}). The result holds the "
                message += f"last point, whose residual is {result.residual:.1e}."
                warnings.warn(message, ConvergenceWarning, stacklevel=4)
            else:
                state, instance = self._state, self._crowd.instance
                with np.errstate(all="ignore"):
                    warn_of_implied_bounds(
                        instance, self._held, state.aggregate, state.duals, self._options.tol
                    )
        return result

    def close(self) -> None:
        """Release the agents' memory and threads. The final `result` does this too."""
        self._status = self._status or "interrupted"
        if self._progress is not None:
            self._progress.close()
        self._close()

    def __enter__(self) -> Coordinator:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _begin(self, duals: Any) -> None:
        self._method, self._states = self._methods[0], None
        try:
            self._state = find_start(self._crowd, self._values, duals, self._method in ROUGH_START)
        except Unsolved as failure:
            raise GameError(f"No start was found: {unsolved_text(failure)}.") from None
        except BlocksLost:
            self._recover(duals)

    def _recover(self, duals: Any = None) -> None:
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            raise GameError(f"Workers died {self._restarts} times in one run. Check their memory.")
        self._crowd.forget()
        self._begin(self._state.duals if duals is None else duals)

    def _advance(self, origin: float) -> None:
        options, crowd = self._options, self._crowd
        try:
            with np.errstate(all="ignore"):
                state = self._next_state()
        except Stop as stop:
            self._examine()
            self._status = str(stop)
            return
        seconds = time.perf_counter() - origin
        aggregate, index = shaped_aggregate(crowd.instance, state), len(self._history) + 1
        counts = (crowd.passes, crowd.dual_updates, seconds)
        self._state = state
        self._history.append(Round(index, state.residual, aggregate, state.duals.copy(), *counts))
        self._show()
        limit = _FIRST_ORDER_ROUNDS if self._method in FIRST_ORDER else _ROUNDS
        if state.residual <= options.tol and options.stop == "residual":
            self._status = "converged"
        elif index >= (options.max_iters or limit):
            self._status = "max_iters reached" + ("" if options.max_iters else f"; {NOT_MONOTONE}")
        elif index % _SUSPICIOUS == 0:
            earlier, self._earlier = self._earlier, state
            is_stuck = state.infeasibility > max(0.5 * earlier.infeasibility, 1e3 * options.tol)
            if index > _SUSPICIOUS and (is_stuck or state.seen.growth > 1.2 * earlier.seen.growth):
                self._examine()

    def _next_state(self) -> State:
        while True:
            try:
                if self._states is None:
                    self._states = METHODS[self._method](self._crowd, self._state, self._options)
                return next(self._states)
            except BlocksLost:
                self._recover()
            except (Stop, Unsolved) as stop:
                if len(self._methods) == 1:
                    raise Stop(stop if isinstance(stop, Stop) else unsolved_text(stop)) from None
                del self._methods[0]
                self._begin(0 * self._state.duals)

    def _examine(self) -> None:
        """Only Newton's method can tell an infeasible or unbounded game from a slow one."""
        is_near = self._state.residual <= 1e3 * self._options.tol
        if self._method not in FIRST_ORDER or is_near or self._is_examined:
            return
        self._is_examined = True
        crowd = Crowd(self._crowd.instance, None, self._client)
        crowd.deadline = self._crowd.deadline
        with closing(crowd.fleet), suppress(Stop, Unsolved, BlocksLost), np.errstate(all="ignore"):
            states = newton(crowd, find_start(crowd, None, 0 * self._state.duals), Options())
            for _, state in zip(range(100), states, strict=False):
                if state.residual <= 1e-6:
                    break

    def _equilibrium(self) -> Equilibrium:
        began, crowd, state = time.perf_counter(), self._crowd, self._state
        point, self._held = gather(crowd, state)
        converged, status = state.residual <= self._options.tol, self._status or "running"
        if converged or NOT_MONOTONE in status:
            crowd.fleet.call("check_signs")
            values = [group.values for group in point["_groups"]]
            doubt = self._outside_domain() if converged else None
            doubt = doubt or convexity_doubt(crowd.instance, values, state.duals)
            status = doubt or ("converged" + state.remark if converged else status)
            converged = converged and doubt is None
        result = Equilibrium(
            concept=crowd.instance.concept,
            method=self._method,
            converged=converged,
            status=status,
            residual=state.residual,
            seconds=self._seconds + time.perf_counter() - began,
            history=tuple(self._history),
            **point,
        )
        if converged and self._needs_certificate():
            if self._game._confirm(result, self._options.tol, self._client):
                return result
            refuse_unbounded(crowd, state, state)
            return replace(result, converged=False, status=_INACCURATE)
        return result

    def _outside_domain(self) -> str | None:
        """A term in the aggregate alone has no marginal cost, so no method has looked at it."""
        found = self._crowd.fleet.call("undefined_cost", self._state.serial)
        cost = next(filter(None, found), None)
        return cost and f"the point is stationary, but outside the domain of {cost}"

    def _needs_certificate(self) -> bool:
        """Whether the residual could miss something.

        It rests on the agents' answers, for which a solver's word may be all that vouches. And a
        gradient step says little of a direction that is far softer than the cost's diagonal.
        Beside a kink the curvature is so large that any error looks small.
        """
        hessians = (r.program.marginal(False).in_own for r in self._crowd.instance.players)
        is_mixed = self._method in FIRST_ORDER and not all(h.pattern.is_diagonal for h in hessians)
        has_kinks = any(r.program.has_kinked_price for r in self._crowd.instance.players)
        return bool(self._state.seen.is_rough or is_mixed or has_kinks)

    def _show(self) -> None:
        if not self._verbose:
            return
        if self._progress is None:
            from tqdm import tqdm

            self._progress = tqdm(desc=self._method, unit=" rounds", total=self._options.max_iters)
        last = self._history[-1]
        note = f"residual {last.residual:.1e}, {last.primal_updates} passes"
        self._progress.set_postfix_str(note, refresh=False)
        self._progress.update()
