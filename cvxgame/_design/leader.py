"""A leader's problem: SciPy's optimizers on an outcome's gradients, with a solve at each trial."""

import numbers
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import ROUNDING, TINY, Array, largest
from cvxgame._base.errors import (
    ConvergenceWarning,
    GameError,
    InfeasibleError,
    MethodError,
    ModelError,
    UnboundedError,
)
from cvxgame._compile.model import Model
from cvxgame._design.gradient import Adjoint
from cvxgame._design.linearized import Linearized
from cvxgame._design.outcome import Outcome
from cvxgame._design.point import at_values, check_parameter, instance_of
from cvxgame._design.polling import SHRINKING, Poll
from cvxgame._design.region import Region
from cvxgame._design.result import Design, Trial, Trials
from cvxgame._model.declaration import check_concept, present_value
from cvxgame._model.identity import tag
from cvxgame._result.equilibrium import Equilibrium

MOST_SOLVES = 1_000  # for each start, by default
_FIRST_STEP = 0.25  # of a parameter's range, or of its size
# Of the outcome's size, or of what it has gained: a fall that ends an optimizer's run, and one
# that is worth another run from its end. A kink spoils the curvature that a run has learnt.
_SETTLED, _WORTH_RESTARTING = 1e-9, 1e-6
_LEVEL = 1e-5  # of the steepest slope so far: one that is not worth another run either
_MOST_DENSE = 300  # numbers with bounds alone, from which SLSQP's dense steps outlast the solves
_KEPT = 4  # of the best equilibria, in case the certificate rejects one
_LOCAL = "converged to a local optimum"


class Followers(Protocol):
    @property
    def _batched(self) -> Model: ...

    def solve(self, concept: str) -> Equilibrium: ...

    def verify(self, point: Equilibrium) -> Any: ...


class _Stop(Exception):
    """Ends the search, with its status."""


class _Seen(NamedTuple):
    value: float  # to be minimized
    point: Array
    eq: Equilibrium


class Leader:
    def __init__(self, game: Followers, outcome: Any, over: Any, constraints: Any) -> None:
        self._game, declared = game, game._batched.declared
        self._outcome, self._sign = (
            Outcome.of(declared, outcome),
            1 - 2 * isinstance(outcome, cp.Maximize),
        )
        listed = (
            over if isinstance(over, Iterable) and not isinstance(over, cp.Expression) else [over]
        )
        for parameter in (listed := list(listed)):
            check_parameter(declared, parameter)
        self._over, self._say = list(dict.fromkeys(listed)), declared.describe
        if not self._over:
            raise ModelError("`over` must list the parameters that the leader chooses.")
        self._region = Region(self._over, constraints, self._say)
        self._trials: list[Trial] = []
        self._best: list[_Seen] = []
        self._last: _Seen | None = None
        self._failure: GameError | None = None

    def run(
        self,
        concept: str,
        starts: int,
        max_solves: int | None,
        time_limit: float | None,
        verbose: bool,
        options: dict[str, Any],
    ) -> Design:
        from tqdm import tqdm

        check_concept(concept)
        _check_limits(starts, max_solves, time_limit)
        self._concept, self._options, self._began = concept, options, time.perf_counter()
        self._deadline, self._most = (
            self._began + (time_limit or np.inf),
            max_solves or MOST_SOLVES * starts,
        )
        given = [
            present_value(p, f"The parameter `{self._say(p)}`, from which a design starts,")
            for p in self._over
        ]
        first = self._region.nearest(np.concatenate([value.ravel() for value in given]))
        status = _LOCAL
        with tqdm(desc="design", unit=" solves", disable=not verbose) as self._progress:
            try:
                for self._start in range(starts):
                    # The best point so far may know the parameters' sizes better than the first.
                    sizes = np.maximum(
                        np.abs(first), np.abs(self._best[0].point) if self._best else 0
                    )
                    self._units = self._units_at(sizes)
                    self._descend(self._scattered(first) if self._start else first)
            except KeyboardInterrupt:
                status = "interrupted"
            except _Stop as stop:
                status = str(stop)
        return self._result(status)

    def _units_at(self, point: Array) -> Array:
        """For each number, its range; or its size, or else that of its parameter; or one."""
        region, units = self._region, np.ones(len(self._region.lower))
        for at in region.layout.entries.values():
            ranges, size = (region.upper - region.lower)[at], largest(point[at])
            is_known = (ranges > 0) & (ranges < np.inf)
            sizes = np.where(np.abs(point[at]) > ROUNDING * size, np.abs(point[at]), size or 1.0)
            units[at] = np.where(is_known, ranges, sizes)
        units[region.size :] = units[: region.size].max()
        return np.asarray(_FIRST_STEP * units)

    def _scattered(self, first: Array) -> Array:
        region, random = self._region, np.random.default_rng(self._start)
        lower, upper, units = (
            part[: region.size] for part in (region.lower, region.upper, self._units)
        )
        around = first + random.normal(size=region.size) * units / _FIRST_STEP
        between = lower + random.random(region.size) * np.nan_to_num(upper - lower, posinf=0.0)
        return region.nearest(np.where(np.isfinite(upper - lower), between, around))

    def _descend(self, point: Array) -> None:
        """Runs of an optimizer, each from the end of the last, until one gains nothing."""
        if (first := self._evaluate(point)) is None:
            return
        here, steepest = first, 0.0
        while True:
            size, gradient = max(abs(here.value), first.value - here.value), self._gradient(here)
            slope = largest(gradient * self._units[: self._region.size])
            before, least = here, _WORTH_RESTARTING * size
            if slope > _LEVEL * (steepest := max(steepest, slope)):
                here = self._optimized(here, gradient, size)
            if before.value - here.value > least:
                continue
            if (better := self._polled(here, least, here.point - point, _LEVEL * steepest)) is None:
                return
            here, steepest = better, 0.0

    def _polled(self, here: _Seen, least: float, travel: Array, level: float) -> _Seen | None:
        """A point that is better by `least`. The units then take the length of the step to it."""
        units = self._units[: self._region.size]
        poll = Poll(self._region, here.point, units, least)
        for tested, ray in poll.rays(*self._sides(here), travel, level):
            last = np.inf
            for found in filter(None, map(self._evaluate, ray)):
                if found.value < here.value - least and self._region.holds(found.point):
                    units[tested] *= largest(((found.point - here.point) / units)[tested])
                    self._units[len(units) :] = units.max()
                    return found
                # A rise that shrinks only as the step does is a slope, and no overshoot.
                rise, last = last, found.value - here.value
                if 1 / 2 < rise / SHRINKING / max(last, TINY) < 2:
                    break
        return None

    def _optimized(self, start: _Seen, gradient: Array, size: float) -> _Seen:
        from scipy.optimize import minimize

        region, units, count = self._region, self._units, self._region.size
        scale, here, best, known = largest(gradient * units[:count]), start, start, start

        def point(u: Array) -> Array:
            found = u * units
            for bound, side in ((region.lower, 1), (region.upper, -1)):
                found = np.where(side * (found - bound) <= ROUNDING * units, bound, found)
            return np.asarray(found[:count])

        def value(u: Array) -> float:
            nonlocal here, best
            if not np.array_equal(point(u), here.point):
                if (found := self._evaluate(point(u))) is None:
                    # Higher than the start, and rising away from the last equilibrium.
                    return 1.0 + float(np.linalg.norm((point(u) - here.point) / units[:count]))
                here = found
                best = here if here.value < best.value and region.holds(here.point) else best
            return (here.value - start.value) / scale

        def slopes(u: Array) -> Array:
            nonlocal gradient, known
            if not np.array_equal(point(u), self._trials[-1].parameters):
                value(u)
            if not np.array_equal(point(u), here.point):
                away = (point(u) - here.point) / units[:count]
                return np.pad(away / np.linalg.norm(away), (0, len(u) - count))
            if known is not here:
                gradient, known = self._gradient(here), here
            return np.pad(gradient * units[:count] / scale, (0, len(u) - count))

        # A large constant in the outcome must not end the run at once.
        accuracy = np.clip(_SETTLED * size / scale, _SETTLED, _WORTH_RESTARTING)
        constraints = region.constraints(units)
        is_dense = constraints or len(units) <= _MOST_DENSE
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                value,
                region.lifted(start.point) / units,
                jac=slopes,
                method="SLSQP" if is_dense else "L-BFGS-B",
                bounds=np.c_[region.lower, region.upper] / units[:, None],
                constraints=constraints,
                options={"ftol": accuracy, "maxiter": self._most},
            )
        if not region.holds(point(found.x)):  # a curved constraint is met only in the limit
            last = self._evaluate(region.nearest(point(found.x)))
            best = last if last is not None and last.value < best.value else best
        return best

    def _evaluate(self, point: Array) -> _Seen | None:
        """None where the game has no equilibrium, or the outcome no value."""
        left = self._deadline - time.perf_counter()
        if left <= 0 or len(self._trials) >= self._most:
            raise _Stop("time_limit reached" if left <= 0 else "max_solves reached")
        options = {**self._options, "start": self._last and self._last.eq}
        options |= {"time_limit": left} if left < np.inf else {}
        value, eq = np.nan, None
        with at_values(self._region.values(point)), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            try:
                eq = self._game.solve(self._concept, **options)
                status = eq.status
                value = self._outcome.value(eq).item() if eq.converged else np.nan
            except MethodError:
                raise
            except GameError as error:
                self._failure, status = self._failure or error, str(error)
        seconds = time.perf_counter() - self._began
        self._trials.append(Trial(self._start, point.copy(), value, status, seconds))
        if status in ("interrupted", "time_limit reached"):
            raise _Stop(status)
        if eq is None or not np.isfinite(value):
            return None
        self._last = seen = _Seen(self._sign * value, point, eq)
        if self._region.holds(point):
            self._best = sorted([*self._best, seen], key=lambda each: each.value)[:_KEPT]
            self._progress.set_postfix_str(f"best {self._sign * self._best[0].value:.6g}", False)
        self._progress.update()
        return seen

    def _gradient(self, seen: _Seen) -> Array:
        with self._linearized(seen) as at:
            return np.nan_to_num(self._slopes(Adjoint(at, seen.eq, self._outcome), False))

    def _sides(self, seen: _Seen) -> tuple[Array, Array]:
        """The gradient if weak rows come loose, and if they hold. NaN where there is none."""
        with self._linearized(seen) as at:
            loose = held = self._slopes(Adjoint(at, seen.eq, self._outcome), True)
            if at.weak.shape[0]:
                with suppress(GameError):  # the outcome need not be unique on that side
                    held = self._slopes(Adjoint(at, seen.eq, self._outcome, holds=True), False)
        return loose, held

    @contextmanager
    def _linearized(self, seen: _Seen) -> Iterator[Linearized]:
        with at_values(self._region.values(seen.point)), np.errstate(all="ignore"):
            yield Linearized(instance_of(self._game._batched, seen.eq), seen.eq)

    def _slopes(self, adjoint: Adjoint, is_strict: bool) -> Array:
        rows = [adjoint.gradient(p, is_strict).ravel()[-p.size :] for p in self._over]
        return np.asarray(self._sign * np.concatenate(rows))

    def _result(self, status: str) -> Design:
        for position, seen in enumerate(self._best):
            values = self._region.values(seen.point)
            with at_values(values):
                if not self._game.verify(seen.eq).ok:
                    continue
            if position and seen.value - self._best[0].value > _WORTH_RESTARTING * abs(seen.value):
                status = "stalled: the certificate rejects the equilibria at better parameters"
            if status != _LOCAL:
                message = f"The design is not known to be a local optimum ({status}). The result "
                warnings.warn(message + "holds the best parameters seen.", ConvergenceWarning, 4)
            named = {(tag(p), self._say(p)): value for p, value in values.items()}
            found = (self._sign * seen.value, seen.eq, status == _LOCAL, status)
            return Design(*found, Trials(self._trials), named)
        if status == "interrupted":
            raise KeyboardInterrupt
        why = self._trials[0].status.rstrip(".") if self._trials else status
        why = "the outcome has no value, or the certificate fails" if why == "converged" else why
        kinds = (InfeasibleError, UnboundedError, ModelError)
        raise next((kind for kind in kinds if isinstance(self._failure, kind)), GameError)(
            f"The design found no verified equilibrium to start from ({why}). Give the parameters "
            "values at which the game can be solved, or more `starts`."
        )


def _check_limits(starts: Any, max_solves: Any, time_limit: Any) -> None:
    for name, count in (
        ("starts", starts),
        ("max_solves", 1 if max_solves is None else max_solves),
    ):
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < 1:
            raise ModelError(f"`{name}` must be a whole number of at least 1, not {count!r}.")
    if time_limit is not None and not (isinstance(time_limit, int | float) and time_limit > 0):
        raise ModelError(f"`time_limit` must be a positive number of seconds, not {time_limit!r}.")
