"""The loop that all methods share: stopping, history, progress and interruption."""

from __future__ import annotations

import logging
import re
import time
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from cvxgame._agents.residual import Iterate
from cvxgame._agents.responder import Unsolved
from cvxgame._base.errors import CALLER, ConvergenceWarning, GameError, HandoverWarning, ModelError
from cvxgame._base.machine import using_threads
from cvxgame._base.memory import memory_errors
from cvxgame._base.stopping import OutOfTime, within
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.outcome import Source
from cvxgame._compile.variants import under, with_kinks
from cvxgame._convexity.hessians import refuse_nonconvex
from cvxgame._diagnose.implied_bounds import warn_of_implied_bounds
from cvxgame._executors.base import BatchesLost
from cvxgame._methods.assembly import gather, no_point, shaped_aggregate
from cvxgame._methods.choice import (
    FALLBACK,
    Method,
    candidates,
    check_applies,
    diagnose,
    takes_kinks,
)
from cvxgame._methods.given_start import start_from
from cvxgame._methods.monitor import NEAR, NOT_MONOTONE, unsolved_text
from cvxgame._methods.options import DEFAULT_TOL, MOST_ROUNDS, Options, Stop, solver_name
from cvxgame._methods.verdict import Objection, verdict
from cvxgame._result.axes import Axis
from cvxgame._result.equilibrium import Equilibrium
from cvxgame._result.history import History, Round

_MANY_ROUNDS = 100_000  # by default: far more than a first-order run that ends takes
_SUSPICIOUS = 50  # rounds between looks at whether a first-order run can ever end
_GROWING = 1.2  # strategies that grow by this between two looks may do so for ever
_MOST_RESTARTS = 10  # after deaths of workers, which by then have a cause that will not pass
_MOST_ESCAPES = 8  # from points that are only stationary; after more, the agents move in a circle
_TIGHTER = 1e-3  # of its goal: the next goal of a run whose answer the certificate has rejected
_MOST_TIGHTENINGS = 2  # after which the default `tol` has come down to rounding
_GRACE = 1.0  # seconds past a stop, in which a small game still gets its start or its certificate
_INTERRUPTED, _OUT_OF_TIME = "interrupted", "time_limit reached"
_INACCURATE = (
    "inaccurate: the residual is small, but the certificate rejects the point; check that each "
    "cost has a minimum, and that its numbers are of like size"
)

log = logging.getLogger("cvxgame")


@runtime_checkable
class _Game(Protocol):
    @property
    def _axes(self) -> tuple[Axis, ...]: ...

    @property
    def _batched(self) -> Model: ...

    def _theory_step(self, instance: Instance, method: str) -> float: ...

    def _confirm(
        self, instance: Instance, result: Equilibrium, tol: float, client: Any
    ) -> Objection | None: ...


class Coordinator:
    """A solve that runs one round, or iteration, at a time.

    A coordinator is an iterator. `next(coordinator)` does one round and returns its `Round`, and
    time between rounds does not count toward `time_limit`. It is also a context manager, which
    calls `close` on exit.

    Parameters
    ----------
    game
        The `Game` to solve.
    concept
        `"nash"`, `"wardrop"` or `"social"`, as in `Game.solve`.
    method
        A method of `Game.solve`. The default chooses by the game's structure.
    **options
        The other options of `Game.solve`, with the same defaults. They are `solver`, `tol`,
        `max_iters`, `time_limit`, `start`, `verbose`, `client`, `step`, `dual_step`,
        `inner_weight`, `stop`, `backend` and `threads`.

    Examples
    --------
    >>> import cvxgame as cg
    >>> from cvxgame.models import markets
    >>> with cg.Coordinator(markets.river_basin(), "nash") as coordinator:
    ...     residuals = [record.residual for record in coordinator]
    ...     eq = coordinator.result()
    >>> eq.converged, len(residuals) == eq.iterations
    (True, True)
    """

    _stays_near = False  # see `Options.stays_near`

    def __init__(
        self,
        game: _Game,
        concept: str,
        method: str = "auto",
        *,
        solver: str | None = None,
        tol: float = DEFAULT_TOL,
        max_iters: int | None = None,
        time_limit: float | None = None,
        start: Equilibrium | Mapping[Any, Any] | None = None,
        verbose: bool = False,
        client: Any = None,
        step: float | str | None = None,
        dual_step: float | None = None,
        inner_weight: float | str | None = None,
        stop: str = "residual",
        backend: str = "compiled",
        threads: int | None = None,
    ) -> None:
        began = time.perf_counter()
        if not isinstance(game, _Game):
            raise ModelError(f"A Coordinator needs a Game, not {type(game).__name__}.")
        solver = solver_name(solver, backend)
        options = Options(
            method, solver, tol, max_iters, time_limit, step, dual_step, inner_weight, stop, backend
        )
        self._model = game._batched
        self._model.declared.warn_if_nash(concept, CALLER - 1)
        self._game, self._client = game, client
        self._method_name, self._threads = method, threads
        self._handovers: list[tuple[str, str]] = []  # each method that gave up, and why
        self._history: list[Round] = []
        self._status: str | None = None
        self._final: Equilibrium | None = None
        self._judged: Equilibrium | None = None  # the result at the present point, once it is made
        self._objection: Objection | None = None  # the certificate's, to that result
        self._progress: Any = None
        self._close = weakref.finalize(self, lambda: None)
        self._concept, self._limit, self._has_point = concept, time_limit or np.inf, False
        try:
            self._within(self._limit + _GRACE, self._set_up, concept, options, start, verbose)
        except OutOfTime:
            self._status = _OUT_OF_TIME
        except BaseException:
            self.close()
            raise
        self._seconds = time.perf_counter() - began

    def _within(self, seconds: float, call: Callable[..., None], *arguments: Any) -> None:
        with self._model.errors_in_own_words(), memory_errors(), using_threads(self._threads):
            within(seconds, partial(call, *arguments))

    def _set_up(self, concept: str, options: Options, start: Any, verbose: bool) -> None:
        game, method = self._game, options.method
        is_typed, model = (
            options.is_literal or options.solver == "OSQP",
            under(self._model, concept),
        )
        instance = (model.as_typed if is_typed else model).instance(concept, not options.is_literal)
        certified = model.instance(concept) if is_typed else instance
        self._settings, self._source = model.declared.settings(), Source(self._model.declared)
        refuse_nonconvex(instance)
        check_applies(instance, options, self._client is not None)
        if isinstance(options.step, str):
            options = replace(options, step=game._theory_step(instance, method))
        solutions = start._solutions if isinstance(start, Equilibrium) else {}
        options = replace(options, is_warm=start is not None, is_guess=isinstance(start, Mapping))
        self._options = replace(options, solutions=solutions, stays_near=self._stays_near)
        self._start, self._verbose, self._goal = start, verbose, options.tol
        self._iterates: Iterator[Iterate] | None = None
        self._restarts = self._escapes = self._tightenings = 0
        # The forms of the game that are still to be tried, each as it is solved and as certified.
        self._forms: list[Callable[[], tuple[Instance, Instance]]] = [lambda: (instance, certified)]
        if takes_kinks(options) and (kinked := with_kinks(self._model, certified)):
            self._forms.insert(not kinked.is_charge, lambda: (found := kinked.instance(), found))
        self._open(self._next_form())
        self._earlier, self._is_examined = self._iterate, False

    def _next_form(self) -> Any:
        """Choose methods and a start for the game's next form. Return the start's multipliers."""
        instance, self._certified = self._forms.pop(0)()
        self._instance = self._posed(instance)
        self._values, duals = start_from(self._instance, self._start)
        self._is_warm = self._start is not None
        self._methods, reason = candidates(self._instance, self._options, self._client is not None)
        log.info("%s by %s: %s", self._concept, self._methods[0].name, reason)
        return instance.admissible(duals)

    def _posed(self, instance: Instance) -> Instance:
        return instance.primal_dual if instance.model.is_generalized else instance

    def __iter__(self) -> Iterator[Round]:
        return self

    def __next__(self) -> Round:
        if self._status is not None:
            raise StopIteration
        # The clock runs only in here, so that a pause between rounds costs no time.
        origin = time.perf_counter() - self._seconds
        rounds = len(self._history)
        try:
            self._within(self._limit - self._seconds, self._advance, origin)
        except KeyboardInterrupt:
            self._status = _INTERRUPTED
        except OutOfTime:
            self._status = _OUT_OF_TIME
        except BaseException:
            self.close()
            raise
        self._seconds = time.perf_counter() - origin
        if len(self._history) == rounds:
            raise StopIteration
        return self._history[-1]

    def run(self) -> Equilibrium:
        """Do all remaining rounds, and return the result.

        Returns
        -------
        Equilibrium
            The final result, as `Game.solve` gives it.

        Examples
        --------
        >>> import cvxgame as cg
        >>> from cvxgame.models import markets
        >>> cg.Coordinator(markets.river_basin(), "nash").run().converged
        True
        """
        try:
            for _ in self:
                pass
        except KeyboardInterrupt:
            self._status = _INTERRUPTED
        return self.result()

    def result(self) -> Equilibrium:
        """Return the result at the present point. An unfinished run can go on afterwards.

        Returns
        -------
        Equilibrium
            The present point. Its `status` is `"running"` until the run ends.

        Raises
        ------
        GameError
            If the coordinator was closed before it gave its final result.

        Warns
        -----
        ConvergenceWarning
            If the run has ended short of an equilibrium.

        Examples
        --------
        >>> import cvxgame as cg
        >>> from cvxgame.models import markets
        >>> with cg.Coordinator(markets.river_basin(), "nash", "extragradient") as coordinator:
        ...     first = next(coordinator)
        ...     coordinator.result().status
        'running'
        """
        if self._final is not None:
            return self._final
        if self._has_point and not self._close.alive:
            raise GameError("This Coordinator was closed before it gave a result. Make a new one.")
        try:
            with np.errstate(all="ignore"), memory_errors(), using_threads(self._threads):
                result = self._judged or self._equilibrium()
        except BatchesLost:
            self._recover()
            self._status, has_ended = None, self._status == "converged"
            return self.run() if has_ended else self.result()
        if self._status is not None:
            self._final = result
            log.info("%s ended in round %d: %s", result.method, result.iterations, result.status)
            self.close()
            self._warn_of_handover(result.method)
            if not result.converged:
                held = f"the last point, whose residual is {result.residual:.1e}"
                held = "NaN, as no start was found in time" if np.isnan(result.residual) else held
                message = f"No equilibrium was reached ({result.status}). The result holds {held}."
                warnings.warn(message, ConvergenceWarning, stacklevel=CALLER)
            else:
                iterate, instance = self._iterate, self._run.instance
                point = (self._held, iterate.aggregate, iterate.duals)
                with np.errstate(all="ignore"):
                    warn_of_implied_bounds(instance, *point, self._options.tol)
        return result

    def close(self) -> None:
        """End the run, and release its memory and threads. The final `result` does this too."""
        self._status = self._status or _INTERRUPTED
        if self._progress is not None:
            self._progress.close()
        self._close()

    def __enter__(self) -> Coordinator:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _quietly(self) -> Equilibrium:
        """Run to the end, with no warning. Only Ctrl-C is passed on."""
        for _ in self:
            pass
        if self._status == _INTERRUPTED:
            raise KeyboardInterrupt
        with np.errstate(all="ignore"), memory_errors(), using_threads(self._threads):
            return self._judged or self._equilibrium()

    def _warn_of_handover(self, last: str) -> None:
        """Warn if the method that the user chose, by name or through `solver`, gave up."""
        is_chosen = self._handovers and (self._options.method != "auto" or self._options.solver)
        if is_chosen and self._handovers[0][0] != last:
            first, reason = self._handovers[0]
            message = f"method={first!r} gave up ({reason}), so this result is by {last!r}."
            warnings.warn(message, HandoverWarning, stacklevel=CALLER + 1)

    def _open(self, duals: Any, counts: tuple[int, int] = (0, 0)) -> None:
        """Begin a run of the first of the remaining methods, with these counts of updates."""
        self._close()
        self._method, self._has_point = self._methods[0], False
        self._method_name = self._method.name
        try:
            self._run = self._method.open(self._instance, self._options, self._client)
        except Stop as stop:
            self._hand_over(str(stop), self._methods[1:], duals)
            return
        self._run.passes, self._run.dual_updates = counts
        self._close = weakref.finalize(self, self._run.close)
        self._begin(duals)

    def _begin(self, duals: Any) -> None:
        self._iterates, self._has_point = None, False
        try:
            with np.errstate(all="ignore"):
                self._iterate = self._run.start(self._values, duals)
        except Unsolved as failure:
            raise GameError(f"No start was found: {unsolved_text(failure)}.") from None
        except Stop as stop:
            self._hand_over(str(stop), self._methods[1:], duals)
        except BatchesLost:
            self._recover(duals)
        self._has_point = True

    def _hand_over(self, reason: str, methods: list[Method], duals: Any) -> None:
        if not (methods or self._forms):
            raise GameError(f"method={self._method_name!r} could not begin: {reason}.")
        if not methods:
            duals, methods = self._next_form(), self._methods
        log.info("%s gave up: %s. %s takes over", self._method_name, reason, methods[0].name)
        self._methods = methods
        self._handovers.append((self._method_name, reason))
        run = getattr(self, "_run", None)
        self._open(duals, (run.passes, run.dual_updates) if run else (0, 0))

    def _recover(self, duals: Any = None) -> None:
        self._restarts += 1
        if self._restarts > _MOST_RESTARTS:
            raise GameError(f"Workers died {self._restarts} times in one run. Check their memory.")
        self._begin(self._iterate.duals if duals is None else duals)

    def _advance(self, origin: float) -> None:
        options = self._options
        try:
            with np.errstate(all="ignore"):
                iterate = self._next_iterate()
        except Stop as stop:
            self._examine()
            self._status = str(stop)
            return
        seconds = time.perf_counter() - origin
        aggregate, index = shaped_aggregate(self._run.instance, iterate), len(self._history) + 1
        counts = (self._run.passes, self._run.dual_updates, seconds)
        self._iterate = iterate
        point = (iterate.residual, aggregate, iterate.duals.copy())
        weights = tuple((name, float(value)) for name, value in iterate.weights.items())
        self._history.append(
            Round(index, *point, *counts, *iterate.parts, iterate.step_length, weights)
        )
        log.debug("round %d: %s", index, self._history[-1]._numbers())
        self._show()
        # A search ends by itself, after all its paths.
        is_long = self._method.is_first_order or self._instance.model.is_generalized
        limit = _MANY_ROUNDS if is_long else MOST_ROUNDS
        has_rounds = index < (options.max_iters or limit)
        if iterate.residual <= self._goal and options.stop == "residual":
            self._conclude(has_rounds)
        elif not has_rounds:
            self._status = "max_iters reached" + ("" if options.max_iters else f"; {NOT_MONOTONE}")
        elif index % _SUSPICIOUS == 0:
            earlier, self._earlier = self._earlier, iterate
            is_stuck = iterate.infeasibility > max(earlier.infeasibility / 2, NEAR * options.tol)
            is_growing = iterate.assessment.growth > _GROWING * earlier.assessment.growth
            if index > _SUSPICIOUS and (is_stuck or is_growing):
                self._examine()

    def _conclude(self, has_rounds: bool) -> None:
        """End the run, unless the certificate rejects the point.

        After a rejection, the run goes on from the better strategies that the certificate has
        found, or to a tighter tolerance.
        """
        self._status, self._objection = "converged", None
        try:
            with np.errstate(all="ignore"):
                self._judged = self._equilibrium()
        except BatchesLost:
            return
        if (
            self._objection
            and self._objection.moves
            and has_rounds
            and self._escapes < _MOST_ESCAPES
        ):
            self._escape(self._objection)
        elif (
            self._judged.status == _INACCURATE
            and has_rounds
            and self._tightenings < _MOST_TIGHTENINGS
        ):
            self._status, self._judged, self._goal = None, None, _TIGHTER * self._goal
            self._tightenings += 1
            if not (self._method.is_first_order or self._instance.model.is_generalized):
                self._values, self._is_warm = list(self._held), True
                reason = "the certificate rejected its point"
                self._hand_over(reason, [FALLBACK], self._iterate.duals)

    def _escape(self, objection: Objection) -> None:
        """Restart from the better strategies that the certificate has found.

        Fewer agents move each time, as a move that pays for one may not pay for all at once.
        """
        share = 1.0 if self._concept == "social" else 0.5**self._escapes
        self._values, self._is_warm = list(objection.moved(self._held, share)), True
        self._options = replace(self._options, solutions={})
        self._status, self._judged, self._escapes = None, None, self._escapes + 1
        log.info("%s goes on from better strategies: %s", self._method_name, objection.not_convex)
        self._open(self._iterate.duals, (self._run.passes, self._run.dual_updates))

    def _next_iterate(self) -> Iterate:
        while True:
            try:
                if self._iterates is None:
                    options = replace(self._options, tol=self._goal, is_warm=self._is_warm)
                    self._iterates = self._run.iterates(self._iterate, options)
                found = next(self._iterates)
                is_done = found.residual <= self._goal and self._options.stop == "residual"
                return self._run.without_circulation(found, self._goal) if is_done else found
            except BatchesLost:
                self._recover()
            except (Stop, Unsolved) as stop:
                reason = str(stop) if isinstance(stop, Stop) else unsolved_text(stop)
                if len(self._methods) == 1 and not self._forms:
                    raise Stop(reason) from None
                self._hand_over(reason, self._methods[1:], 0 * self._iterate.duals)

    def _examine(self) -> None:
        """Test for infeasibility and unboundedness, which a first-order method cannot detect."""
        is_near = self._iterate.residual <= NEAR * self._options.tol
        if self._method.is_first_order and not (is_near or self._is_examined):
            self._is_examined = True
            diagnose(self._run.instance, self._client)

    def _equilibrium(self) -> Equilibrium:
        stop = self._status if self._status in (_INTERRUPTED, _OUT_OF_TIME) else None
        if not self._has_point:
            return Equilibrium(
                self._concept, self._method_name, False, stop or _INTERRUPTED, np.nan,
                seconds=self._seconds, history=History(self._history),
                **no_point(self._model),
            )  # fmt: skip
        began, run = time.perf_counter(), self._run
        iterate = self._iterate = run.after_stop(self._iterate) if stop else self._iterate
        point = gather(run, iterate)
        self._held = point.values
        converged, status = verdict(
            run, iterate, point, self._status or "running", self._options.tol
        )
        result = Equilibrium(
            concept=self._concept,
            method=self._method_name,
            converged=converged,
            status=self._model.in_own_words(status),
            residual=iterate.residual,
            seconds=self._seconds + time.perf_counter() - began,
            history=History(self._history),
            _settings=self._settings,
            _axes=self._game._axes,
            _source=self._source,
            **point.fields,
        )
        if not converged:
            return result
        given = (self._certified, result, self._options.tol, self._client)
        try:
            objection = within(_GRACE if stop else None, partial(self._game._confirm, *given))
        except OutOfTime:
            return replace(result, converged=False, status=stop or _OUT_OF_TIME)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            return replace(result, converged=False, status=f"the certificate failed: {error}")
        self._objection = objection
        if objection is None:
            return result
        if (cause := objection.not_convex) is not None:
            return replace(result, converged=False, status=re.sub("^The ", "the ", cause[:-1]))
        run.refuse_unbounded(iterate)
        return replace(result, converged=False, status=_INACCURATE)

    def _show(self) -> None:
        if not self._verbose:
            return
        if self._progress is None:
            from tqdm import tqdm

            self._progress = tqdm(
                desc=self._method_name, unit=" rounds", total=self._options.max_iters
            )
        last = self._history[-1]
        note = f"residual {last.residual:.1e}, {last.primal_updates} passes"
        self._progress.set_postfix_str(note, refresh=False)
        self._progress.update()
