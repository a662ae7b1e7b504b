"""Solve a leader's design problem: check the arguments, search from each start, and verify."""

import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, largest
from cvxgame._base.errors import (
    ConvergenceWarning,
    GameError,
    InfeasibleError,
    ModelError,
    UnboundedError,
)
from cvxgame._compile.outcome import Outcome
from cvxgame._design.point import at_values, check_parameter
from cvxgame._design.region import Region
from cvxgame._design.requirements import Requirements
from cvxgame._design.result import Design, Trials
from cvxgame._design.search import WORTH_RESTARTING, Search
from cvxgame._design.trials import Evaluator, Followers, SearchEnded, Seen
from cvxgame._model.declaration import check_concept, present_value
from cvxgame._model.groups import as_constraints
from cvxgame._model.identity import tag

MOST_SOLVES = 1_000  # for each start, by default
_FIRST_STEP = 0.25  # of a parameter's range, or of its size
_NUDGES = (1e-2, 1e-2, 1e-1, 1e-1, 1.0, 1.0)  # of a first step: moves away from a start at a tie
_SPARE_STARTS = 3  # that are added while no point meets the constraints on outcomes
_LOCAL = "converged to a local optimum"


class Leader:
    def __init__(self, game: Followers, outcome: Any, over: Any, constraints: Any) -> None:
        self._game, declared = game, game._batched.declared
        read = Outcome.scalar(declared, outcome)
        self._sign = 1 - 2 * isinstance(outcome, cp.Maximize)
        is_list = isinstance(over, Iterable) and not isinstance(over, cp.Expression)
        for parameter in (listed := list(over) if is_list else [over]):
            check_parameter(declared, parameter)
        self._over, self._say = list(dict.fromkeys(listed)), declared.describe
        if not self._over:
            raise ModelError("`over` must list the parameters that the leader chooses.")
        given = as_constraints(constraints, "constraints")
        self._region = Region(self._over, [c for c in given if not c.variables()], self._say)
        requirements = Requirements(declared, [c for c in given if c.variables()])
        self._trials = Evaluator(game, read, self._sign, self._region, requirements)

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
        given = [
            present_value(p, f"The parameter `{self._say(p)}`, from which a design starts,")
            for p in self._over
        ]
        first = self._region.nearest(np.concatenate([value.ravel() for value in given]))
        trials, status = self._trials, _LOCAL
        with tqdm(desc="design", unit=" solves", disable=not verbose) as progress:
            most = max_solves or MOST_SOLVES * starts
            trials.begin(concept, options, most, time_limit or np.inf, progress)
            try:
                for trials.start in range(starts + _SPARE_STARTS):
                    if trials.start >= starts and (not trials.best or trials.best[0].is_met):
                        break
                    self._search_from(first)
            except KeyboardInterrupt:
                status = "interrupted"
            except SearchEnded as stop:
                status = str(stop)
        return self._result(status)

    def _search_from(self, first: Array) -> None:
        trials, region = self._trials, self._region
        # The best point so far may know the parameters' sizes better than the first.
        best = np.abs(trials.best[0].point) if trials.best else 0.0
        units = self._units_at(np.maximum(np.abs(first), best))
        random = np.random.default_rng(trials.start)
        point = self._scattered(first, units, random) if trials.start else first
        seen = trials(point)
        for k, length in enumerate(_NUDGES):
            if seen is None and trials.flaw is not None:
                way = (
                    random.normal(size=region.size) if k % 2 else random.uniform(1, 2, region.size)
                )
                step = length * units[: region.size] * way
                ends = (trials(region.nearest(point + side)) for side in (step, -step))
                seen = min(filter(None, ends), key=lambda end: end.rank, default=None)
        if seen is not None:
            Search(trials, units).run(seen)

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

    def _scattered(self, first: Array, units: Array, random: np.random.Generator) -> Array:
        region = self._region
        lower, upper, units = (part[: region.size] for part in (region.lower, region.upper, units))
        around = first + random.normal(size=region.size) * units / _FIRST_STEP
        between = lower + random.random(region.size) * np.nan_to_num(upper - lower, posinf=0.0)
        return region.nearest(np.where(np.isfinite(upper - lower), between, around))

    def _result(self, status: str) -> Design:
        best = self._trials.best
        for seen in best:
            values = self._region.values(seen.point)
            with at_values(values):
                if not self._game.verify(seen.eq).ok:
                    continue
            if seen.value - best[0].value > WORTH_RESTARTING * abs(seen.value):
                status = "stalled: the certificate rejects the equilibria at better parameters"
            if not seen.is_met:
                status = self._unmet(seen) + ("" if status == _LOCAL else f"; {status}")
                message = f"The design has failed: {status}. The result holds those that came "
                message += "nearest. Relax that constraint, or try other values or more `starts`."
                warnings.warn(message, ConvergenceWarning, 4)
            elif status != _LOCAL:
                message = f"The design is not known to be a local optimum ({status}). The result "
                warnings.warn(message + "holds the best parameters seen.", ConvergenceWarning, 4)
            named = {(tag(p), self._say(p)): value for p, value in values.items()}
            found = (self._sign * seen.value, seen.eq, status == _LOCAL, status)
            return Design(*found, Trials(self._trials.record), named)
        if status == "interrupted":
            raise KeyboardInterrupt
        raise self._no_start(status)

    def _unmet(self, seen: Seen) -> str:
        row = int(np.abs(seen.shortfall).argmax())
        text, missed = self._trials.requirements.text_of(row), abs(seen.rows.excess[row])
        return f"no parameters were found that meet `{text}`, which fails by {missed:.3g} at best"

    def _no_start(self, status: str) -> GameError:
        trials = self._trials
        if trials.flaw is not None:
            return trials.flaw
        why = trials.record[0].status.rstrip(".") if trials.record else status
        why = "the outcome has no value, or the certificate fails" if why == "converged" else why
        kinds = (InfeasibleError, UnboundedError, ModelError)
        return next((kind for kind in kinds if isinstance(trials.failure, kind)), GameError)(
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
