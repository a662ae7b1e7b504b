"""The search for a local optimum from one start: SciPy's optimizers, and polls where they stop."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from cvxgame._base.arrays import ROUNDING, TINY, Array, largest, row_largest
from cvxgame._base.silence import silenced
from cvxgame._design.polling import POLLED, SHRINKING, Poll
from cvxgame._design.trials import MET, Evaluator, SearchEnded, Seen, StepConstraints

# Of the outcome's size, or of what it has gained: a decrease that ends an optimizer's run, and one
# that is worth another run from its end. A kink spoils the curvature that a run has learnt.
_CONVERGED, WORTH_RESTARTING = 1e-9, 1e-6
_LEVEL = 1e-5  # of the largest gradient so far: one that is not worth another run either
_MOST_DENSE = 300  # numbers with bounds alone, from which SLSQP's dense steps outlast the solves
_RESTORING_STEPS = 8  # Newton's, toward the constraints on outcomes
_PROGRESS = 0.9  # the share of its shortfall that a trial may keep, and count as a gain
_ACROSS = (1e-2, 1e-4)  # of a first step: moves that look beyond a jump
_JUMP = 100.0  # times what the gradient explains: a change between near points that is a jump
_ENDLESS = 1e15  # first steps, beside which the start is lost in rounding
_MOST_IDLE = 30  # trials in a row that gain nothing, after which a run is at a kink or a jump


class _Ended(Exception):
    """Ends an optimizer's run."""


class Search:
    """A local search from one start.

    `units` has the length of a first step in each parameter entry, and is changed in place.
    """

    def __init__(self, trials: Evaluator, units: Array) -> None:
        self._trials, self._region, self._units = trials, trials.region, units
        self._has_stalled = False  # whether the last run of an optimizer was cut short
        self._first_units = units[: self._region.size].copy()

    def run(self, first: Seen) -> None:
        here = first if first.is_met else self._optimized(first, abs(first.value))
        if not here.is_met:
            here = _Feasibility(self._trials, self._units.copy(), here).nearest()
            here = here if here.is_met else self._optimized(here, abs(here.value))
        if here.is_met:
            self._descend(here, first)

    def _evaluate(self, point: Array) -> Seen | None:
        found = self._trials(point)
        if self._trials.best and largest(self._trials.best[0].point / self._first_units) > _ENDLESS:
            raise SearchEnded(
                "diverged: the outcome improves as the parameters grow, so give them bounds"
            )
        return found

    def _sides(self, here: Seen) -> tuple[Array, Array]:
        return self._trials.sides(here)

    def _descend(self, here: Seen, first: Seen) -> None:
        """Runs of an optimizer, each from the end of the last, until one gains nothing."""
        steepest = 0.0
        while True:
            size = max(abs(here.value), abs(first.value - here.value))
            slope = largest(here.gradient * self._units[: self._region.size])
            before, least = here, WORTH_RESTARTING * size
            if slope > _LEVEL * (steepest := max(steepest, slope)):
                here = self._optimized(here, size)
            if before.value - here.value > least and not self._has_stalled:
                continue
            better = self._polled(here, least, here.point - first.point, _LEVEL * steepest)
            if better is None and before.value - here.value <= least:
                return
            here, steepest = better or here, 0.0

    def _polled(self, here: Seen, least: float, travel: Array, level: float) -> Seen | None:
        """A point that is better by `least`. The units then take the length of the step to it."""
        if (found := self._within_piece(here, least)) is not here:
            return found
        units = self._units[: self._region.size]
        poll = Poll(self._region, here, self._units, least)
        for tested, ray in poll.rays(*self._sides(here), travel, level):
            if (better := self._on_ray(ray, here, least)) is not None:
                units[tested] *= largest(((better.point - here.point) / units)[tested])
                self._units[len(units) :] = units.max()
                return better
        return self._across_jump(here, least)

    def _across_jump(self, here: Seen, least: float) -> Seen | None:
        """Where ties meet, the outcome may be better just beyond one that no gradient leads to."""
        points, values = zip(*((t.parameters, t.value) for t in self._trials.record), strict=True)
        steps = np.abs(np.array(points) - here.point) / self._first_units
        changes = np.abs(np.array(values) - self._trials.sign * here.value)
        explained = steps.max(axis=1) * np.abs(here.gradient * self._first_units).sum() + least
        if not ((steps.max(axis=1) < _ACROSS[-1]) & ~(changes <= _JUMP * explained)).any():
            return None
        for length, entry, sign in product(_ACROSS, range(min(len(here.point), POLLED)), (1, -1)):
            step = sign * length * self._first_units * np.eye(1, len(here.point), entry)[0]
            ray = iter([self._region.nearest(here.point + step)])
            if (better := self._on_ray(ray, here, least)) is not None:
                return better
        return None

    def _within_piece(self, here: Seen, least: float) -> Seen:
        """Steps that keep the active set, and so follow a tie where the gradient would cross it."""
        while (rows := self._trials.piece(here)) is not None:
            ray = Poll(self._region, here, self._units, least).within(rows)
            if (better := self._on_ray(ray, here, least)) is None:
                break
            here = better
        return here

    def _on_ray(self, ray: Iterator[Array], here: Seen, least: float) -> Seen | None:
        last = np.inf
        for found in filter(None, map(self._evaluate, ray)):
            if found.value < here.value - least and not found.is_met:
                found = self._restored(found)
            if found.value < here.value - least and self._is_allowed(found):
                return found
            # A rise that shrinks only as the step does is a slope, and no overshoot.
            rise, last = last, found.value - here.value
            if 1 / 2 < rise / SHRINKING / max(last, TINY) < 2:
                break
        return None

    def _is_allowed(self, seen: Seen) -> bool:
        return seen.is_met and self._region.holds(seen.point)

    def _restored(self, seen: Seen) -> Seen:
        """After Newton's shortest steps toward the constraints, for as long as they help."""
        for _ in range(_RESTORING_STEPS):
            if self._is_allowed(seen):
                break
            point = Poll(self._region, seen, self._units, 0.0).restoring()
            found = None if point is None else self._evaluate(point)
            if found is None or (found.rank[0] > seen.rank[0] / 2 and not found.is_met):
                break
            seen = found
        return seen

    def _optimized(self, start: Seen, size: float) -> Seen:
        from scipy.optimize import minimize

        run = _Run(self, start)
        # A large constant in the outcome must not end the run at once.
        accuracy = np.clip(_CONVERGED * size / run.scale, _CONVERGED, WORTH_RESTARTING)
        accuracy = min(accuracy, MET / 10) if start.shortfall.size else accuracy
        region, units = self._region, self._units
        constraints = [*region.constraints(units), *run.constraints()]
        is_dense, self._has_stalled = constraints or len(units) <= _MOST_DENSE, True
        with silenced(RuntimeWarning), suppress(_Ended):  # SLSQP warns when it clips to the bounds
            minimize(
                run.value,
                region.lifted(start.point) / units,
                jac=run.gradient,
                method="SLSQP" if is_dense else "L-BFGS-B",
                bounds=np.c_[region.lower, region.upper] / units[:, None],
                constraints=constraints,
                options={"ftol": accuracy, "maxiter": self._trials.most},
            )
            self._has_stalled = False
        # A curved constraint is met only in the limit.
        last = run.here if self._is_allowed(run.here) else self._restored(run.here)
        return last if region.holds(last.point) and last.rank < run.best.rank else run.best


class _Run:
    """The functions that an optimizer calls, in the search's units and with sizes near one."""

    def __init__(self, search: Search, start: Seen) -> None:
        self._search, self._region, self._units = search, search._region, search._units
        self._start = self.here = self.best = start
        self._count, self._idle = self._region.size, 0
        self._tried, self._own_units = start.point, self._units[: self._count]
        self.scale = largest(start.gradient * self._own_units) or 1.0
        excess, jacobian, _ = start.rows
        scales = np.maximum(row_largest(jacobian * self._own_units)[:, 0], ROUNDING * abs(excess))
        self._row_scales = np.where(scales > 0, scales, 1.0)

    def value(self, u: Array) -> float:
        if (away := self._go(u)) is not None:
            # Higher than the start, and rising away from the last equilibrium.
            rise = max(self.here.value - self._start.value, 0.0) / self.scale
            return rise + 1.0 + float(np.linalg.norm(away))
        return (self.here.value - self._start.value) / self.scale

    def gradient(self, u: Array) -> Array:
        away = self._go(u)
        found = self.here.gradient * self._own_units / self.scale
        return np.pad(
            found if away is None else away / np.linalg.norm(away), (0, len(u) - self._count)
        )

    def constraints(self) -> list[dict[str, Any]]:
        """Where a trial fails, the rows keep their last values."""

        def room(u: Array, rows: Array) -> Array:
            self._go(u)
            return np.asarray(-self.here.rows.excess / self._row_scales)[rows]

        def jacobian(u: Array, rows: Array) -> Array:
            self._go(u)
            found = -self.here.rows.jacobian * self._own_units / self._row_scales[:, None]
            return np.pad(found[rows], [(0, 0), (0, len(u) - self._count)])

        is_equality = self._start.rows.is_equality
        return [
            {"type": kind, "fun": room, "jac": jacobian, "args": (rows,)}
            for kind, rows in (("eq", is_equality), ("ineq", ~is_equality))
            if rows.any()
        ]

    def _go(self, u: Array) -> Array | None:
        """None if `here` is now at u. Otherwise the trial has failed, and this is the way to u."""
        point = u * self._units
        for bound, side in ((self._region.lower, 1), (self._region.upper, -1)):
            point = np.where(side * (point - bound) <= ROUNDING * self._units, bound, point)
        if not np.isfinite(point := point[: self._count]).all():
            raise _Ended
        if not any(np.array_equal(point, known) for known in (self.here.point, self._tried)):
            self._tried, self._idle = point, self._idle + 1
            if self._idle > _MOST_IDLE + self._count:
                raise _Ended
            if (found := self._search._evaluate(point)) is not None:
                self._note(found)
        is_there = np.array_equal(point, self.here.point)
        return None if is_there else (point - self.here.point) / self._own_units

    def _note(self, found: Seen) -> None:
        self.here = found
        if found.rank < self.best.rank and self._region.holds(found.point):
            gain = self.best.value - found.value
            is_gain = self.best.is_met and gain > WORTH_RESTARTING * abs(found.value)
            if is_gain or found.rank[0] < _PROGRESS * self.best.rank[0]:
                self._idle = 0
            self.best = found


class _Feasibility(Search):
    """Finds a point that meets the constraints on outcomes, by minimizing their violation."""

    def __init__(self, trials: Evaluator, units: Array, start: Seen) -> None:
        super().__init__(trials, units)
        excess, jacobian, _ = start.rows
        sizes = np.abs(excess) + np.abs(jacobian) @ units[: trials.region.size]
        self._sizes, self._nearest = np.where(sizes > 0, sizes, 1.0), start

    def nearest(self) -> Seen:
        first = self._as_shortfall(self._nearest)
        with suppress(_Met):
            self._descend(first, first)
        return self._nearest

    def _evaluate(self, point: Array) -> Seen | None:
        if (found := self._trials(point)) is None:
            return None
        if self._region.holds(point) and found.rank < self._nearest.rank:
            self._nearest = found
            if found.is_met:
                raise _Met
        return self._as_shortfall(found)

    def _sides(self, here: Seen) -> tuple[Array, Array]:
        return here.gradient, here.gradient

    def _across_jump(self, here: Seen, least: float) -> None:
        """The record holds the outcome's values, which tell nothing of the shortfall's jumps."""

    def _as_shortfall(self, seen: Seen) -> Seen:
        excess, jacobian, is_equality = seen.rows
        short = self._trials.requirements.shortfall(excess) / self._sizes
        norm = float(np.linalg.norm(short))
        gradient = (short / self._sizes) @ jacobian / max(norm, TINY)
        rows = StepConstraints(excess[:0], jacobian[:0], is_equality[:0])
        return seen._replace(value=norm, gradient=gradient, rows=rows, shortfall=short[:0])


class _Met(Exception):
    """Ends the search for a point that meets the constraints."""
