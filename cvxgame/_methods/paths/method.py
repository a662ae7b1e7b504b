"""The main loop of the method "paths", for network flow games. See docs/paths.md.

Each round searches every agent's network for cycles along which flow could move to a cheaper path,
and then solves the game restricted to those cycles. The search also measures the residual.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxgame._agents.residual import Iterate, infeasibility, row_sizes
from cvxgame._agents.results import BatchResult, Prices
from cvxgame._agents.sums import Assessment
from cvxgame._base.arrays import Array
from cvxgame._base.machine import cores
from cvxgame._base.settings import PATHS, SETTINGS
from cvxgame._compile.batch import BatchData
from cvxgame._compile.model import Instance
from cvxgame._executors.threads import ThreadExecutor
from cvxgame._methods.farkas import unmet_coupling
from cvxgame._methods.monitor import PROGRESS
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.paths.restricted import Restricted
from cvxgame._methods.paths.router import Candidates, Router, Signal
from cvxgame._methods.paths.tolls import Tolls
from cvxgame._solvers.flows import cycle_loops, tree_loops

_MOST_OBSERVED = 16  # entries of the aggregate for each arc: with more, the costs are not by link
_WORTH_A_THREAD = 100_000  # variables
_MOST_DENSE = 2_000_000  # variables of a router whose agents each have their own costs


def why_not_covered(instance: Instance) -> str | None:
    """The reason why the method cannot solve this flow game, or None if it can."""
    if len(instance.batches) > len(instance.players) or instance.model.stack.has_rivals:
        return "the game has rivals or nonlinear coupling"
    for batch in instance.batches:
        program = batch.program
        marginal = program.marginal(instance.concept == "nash")
        is_wide = marginal.in_aggregate.values.size > _MOST_OBSERVED * program.y.size
        if program.y.size > program.own or not marginal.in_own.pattern.is_diagonal:
            return f"the cost of {program.name} is not a smooth sum over its arcs"
        if is_wide or batch.has_windows:
            return f"the prices of {program.name} are not separable by arc"
        if instance.concept == "social" and "y" in marginal.in_aggregate.values.inputs:
            return f"the cost of {program.name} is not a price times its flow"
    return None


def loops_are_compiled() -> bool:
    return tree_loops.search.is_compiled and cycle_loops.sweep.is_compiled


class PathsRun:
    def __init__(self, instance: Instance, options: Options, client: Any) -> None:
        if reason := why_not_covered(instance):
            raise Stop(reason)
        self.instance, self.passes, self.dual_updates = instance, 0, 0
        self._size, self._is_social = instance.aggregate_size, instance.concept == "social"
        parts = [part for batch in instance.batches for part in self._parts(batch)]
        threads = min(cores(), sum(part.variables for part in parts) // _WORTH_A_THREAD + 1)
        self._team = ThreadExecutor(parts, partial(Router, concept=instance.concept), threads)

    def start(self, values: Sequence[Any] | None, duals: Array) -> Iterate:
        self._tolls, team = Tolls(self.instance, duals), self._team
        given = [part.rows_in(values) if values else None for part in team.parts]
        team.each(Router.load, given, self._signal(self._totals()[0]))
        return self._iterate(np.inf)

    def iterates(self, start: Iterate, options: Options) -> Iterator[Iterate]:
        team, tolls, length = self._team, self._tolls, 1.0
        best, waited = np.inf, 0
        while waited < PATHS.patience:
            total = self._last.total
            found = team.call(Router.search, self._signal(total), self._is_social)
            self.passes += 1
            iterate = self._iterate(max(each.error for each in found))
            cycles = sum(each.cycles.shape[0] for each in found)
            yield replace(iterate, step_length=length, weights={"cycles": cycles})

            is_better = iterate.residual < PROGRESS * best
            best, waited = (iterate.residual, 0) if is_better else (best, waited + 1)
            if waited and iterate.infeasibility > options.tol:
                self._refuse_infeasible(iterate)
            goal = max(PATHS.of_tol * options.tol, PATHS.of_residual * min(iterate.residual, 1.0))
            length = self._solve_restricted(found, iterate, goal)
            tolls.end_round(goal)
            self.dual_updates += tolls.has_rows
        raise Stop("the search for paths stalled")

    def without_circulation(self, iterate: Iterate, tol: float) -> Iterate:
        return iterate

    def after_stop(self, iterate: Iterate) -> Iterate:
        return iterate if np.array_equal(iterate.total, self._last.total) else self._last

    def results(self, iterate: Iterate, prices: Prices) -> list[BatchResult]:
        found = self._team.call(Router.results, iterate.aggregate, prices)
        return [result for each in found for result in each]

    def refuse_unbounded(self, iterate: Iterate) -> None:
        """A cycle without a limit ends the run, and the next method tells whose it is."""

    def close(self) -> None:
        self._team.close()

    def _parts(self, batch: BatchData) -> Iterator[BatchData]:
        """Split a batch into one part for each thread, or smaller ones if costs differ by agent."""
        program = batch.program
        read = batch.reading([program.marginal(True).value, program.contribution])
        is_dense = any(name not in ("scale", "weight") for name in read.data)
        count = min(cores(), batch.variables // _WORTH_A_THREAD + 1)
        count = max(count, batch.variables // _MOST_DENSE * is_dense)
        return batch.split(-(-len(batch) // count))

    def _solve_restricted(self, found: list[Candidates], iterate: Iterate, goal: float) -> float:
        self._tolls.sizes = row_sizes(self.instance, iterate.assessment)
        # A row's reach is the sum of its coefficients times the agents' sizes.
        sizes = sum(len(part) * part.scale for part in self._team.parts)
        scale = float(np.mean([each.scales.mean() for each in found]))
        self._tolls.guess_penalties(scale, iterate.assessment.row_reach[self._size :] / sizes)
        idle = self._idle_externality if self._is_social else None
        restricted = Restricted(found, iterate.total, self._tolls, idle)
        # The sweeps may take about as long as a search.
        arcs = sum(part.variables for part in self._team.parts)
        length = restricted.solve(goal, PATHS.steps_per_arc * arcs)
        moved = self._team.each(Router.moved, restricted.flows)
        for router, flows in zip(self._team.batches, moved, strict=True):
            router.take(flows)
        self._iterate(np.inf)
        return length

    def _idle_externality(self, s: Array) -> Array:
        return np.asarray(sum(router.idle_externality(s) for router in self._team.batches))

    def _totals(self) -> Array:
        return np.asarray(sum(router.totals() for router in self._team.batches))

    def _signal(self, total: Array) -> Signal:
        s = total[: self._size]
        externality = sum(self._team.call(Router.externality, s)) if self._is_social else 0 * s
        return Signal(s, np.r_[externality, self._tolls.multipliers])

    def _iterate(self, error: float) -> Iterate:
        """Make the iterate for the current flows, and keep it in case the run is stopped."""
        (total, gross, reach), duals = self._totals(), self._tolls.multipliers
        found = Assessment(gross, reach, 1.0, max(error, np.finfo(float).eps))
        unmet = infeasibility(self.instance, total, duals, found)
        self._last = Iterate(0, total[: self._size], total, duals, found, 0.0, unmet)
        return self._last

    def _refuse_infeasible(self, iterate: Iterate) -> None:
        """Farkas's lemma: at some tolls, the cheapest paths pay more than the limits allow."""
        instance, duals = self.instance, iterate.duals
        least = sum(self._team.call(Router.least_payment, np.r_[np.zeros(self._size), duals]))
        least -= duals[duals != 0] @ instance.bound[duals != 0]
        weights = np.abs(duals) * row_sizes(instance, iterate.assessment)
        if least > SETTINGS.violation * weights.sum() > 0:
            raise unmet_coupling(instance, weights, least)
