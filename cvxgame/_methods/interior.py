"""A run of the interior-point method: reduce, solve, restore and check. See docs/interior.md."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxgame._agents.residual import Iterate, infeasibility, row_sizes
from cvxgame._agents.results import BatchResult, Prices, batch_result
from cvxgame._agents.start import START_MULTIPLES
from cvxgame._agents.sums import Assessment
from cvxgame._base.arrays import Array
from cvxgame._base.settings import SETTINGS
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.model import Instance
from cvxgame._diagnose.empty_sets import refuse_groups
from cvxgame._diagnose.unbounded import FARTHER
from cvxgame._interior.border import Border
from cvxgame._interior.players import Players
from cvxgame._interior.search import SearchingSystem
from cvxgame._interior.system import Stalled
from cvxgame._interior.team import Team
from cvxgame._methods.farkas import unmet_coupling
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.start import SIGNAL_SHARES
from cvxgame._model.groups import dependent_constraints
from cvxgame._model.symbols import own_variables
from cvxgame._reduce.flatten import has_known_cones
from cvxgame._reduce.reduced import ReducedBatch, Solution


def has_interior_form(instance: Instance) -> bool:
    """Whether all cones are linear or of second order, once smooth costs are differentiated."""
    return all(has_known_cones(b.program.form.cones) for b in instance.primal_dual.batches)


class InteriorRun:
    """The interior-point method on one game, behind the interface `Run`.

    With `keeps_all`, the whole game is one sparse matrix, and no agent is eliminated.
    """

    def __init__(
        self, instance: Instance, options: Options, client: Any, keeps_all: bool = False
    ) -> None:
        self.instance, self.passes, self.dual_updates = instance.primal_dual, 0, 0
        self._team = Team(self.instance, client, keeps_all) if has_interior_form(instance) else None

    def start(self, values: Sequence[Any] | None, duals: Array) -> Iterate:
        self._duals = duals
        if self._team is None:
            raise Stop("the game has exponential, power or semidefinite cones in a constraint")
        instance, team = self.instance, self._team
        refuse_groups(team.gather(Players.empty_sets, False), len(instance.players))
        shared = self._first_point(team, values)
        reach, coupling = team.total(Players.reach), instance.coupling_matrix
        self._border = Border(coupling, instance.bound, instance.is_equality, reach, shared)
        self._reach = np.r_[reach.magnitudes[: instance.aggregate_size], self._border.row_reach]
        team.total(Players.set_units, self._border.units)
        self._system = SearchingSystem(team, self._border, instance)
        self._system.evaluate(is_on_path=True)
        start = self._unjudged()
        self._refuse_constant_rows(start)
        return start

    def iterates(self, start: Iterate, options: Options) -> Iterator[Iterate]:
        system = self._system
        has_multipliers = self._is_warm and self._give_start(options)
        steps = system.iterate(self._is_warm, has_multipliers)
        if (is_generalized := self.instance.model.is_generalized) or options.is_guess:
            steps = system.search(
                self._is_warm, has_multipliers, is_generalized, options.stays_near
            )
        try:
            for is_on_active_set in steps:
                self.passes += 1
                self.dual_updates += bool(self._border.rows.size)
                found = self._judged() if is_on_active_set else self._unjudged()
                if found.assessment.growth > FARTHER:
                    raise Stalled("the strategies grow without limit")
                if system.shortest_step < SETTINGS.short_step:
                    self._refuse_infeasible(found)
                yield replace(found, step_length=system.step_length, weights={"gap": system.gap})
        except Stalled as reason:
            self._refuse_infeasible(self._unjudged())
            raise Stop(f"{reason}{_beyond_reach(self.instance)}") from None

    def without_circulation(self, iterate: Iterate, tol: float) -> Iterate:
        if not self._players.total(Players.remove_circulation):
            return iterate
        if self._system.evaluate(is_on_path=False) and (found := self._judged()).residual <= tol:
            return replace(found, weights=iterate.weights)
        self._players.total(Players.restore_circulation)
        self._system.evaluate(is_on_path=False)
        return iterate

    def after_stop(self, iterate: Iterate) -> Iterate:
        total = self._players.total(Players.total)
        if np.array_equal(self._in_rows(total), iterate.total):
            return iterate
        self._system.total = total
        return self._unjudged()

    def results(self, iterate: Iterate, prices: Prices) -> list[BatchResult]:
        return self._players.gather(Players.results, partial(_restored, iterate.aggregate, prices))

    def refuse_unbounded(self, iterate: Iterate) -> None:
        """A run whose strategies grow hands over, and the next method tells why they do."""

    def close(self) -> None:
        if self._team is not None:
            self._team.close()

    @property
    def _players(self) -> Team:
        assert self._team is not None
        return self._team

    def _first_point(self, team: Team, values: Sequence[Any] | None) -> Array:
        """Place the agents where their costs are defined. Returns the shared variables there.

        Those need not add up yet, so a share of the aggregate will do if a pole lies before it.
        """
        starts = [(values, 1.0)] * any(rows is not None for rows in values or ())
        starts += [(None, multiple) for multiple in START_MULTIPLES]
        size = self.instance.aggregate_size
        for share in (1.0, *SIGNAL_SHARES):
            for start in starts:
                shared = team.total(Players.place, *start)
                if start[0] and self.instance.model.is_generalized:  # atoms then hold aggregates
                    shared = team.total(Players.place, *start, shared[:size])
                shared[:size] *= share
                if not team.total(Players.is_undefined, shared[:size]):
                    given = start[0] or [None]
                    self._is_warm = all(rows is not None for rows in given)
                    return np.asarray(shared)
        raise Stop("no start was found inside the domain of every cost")

    def _give_start(self, options: Options) -> bool:
        """Complete the given point. Returns whether all its multipliers are known."""
        team, border = self._players, self._border
        border.given_point = team.total(Players.given_total) / border.units.values
        solutions = {
            (batch.group, each.span.start): each
            for batch in self.instance.batches
            for each in options.solutions.get(batch.program, ())
        }
        if not solutions or team.total(Players.give_multipliers, solutions):
            return False
        border.give_multipliers(self._duals)
        return True

    def _in_rows(self, shared: Array) -> Array:
        """The aggregate and the coupling rows, from the shared variables."""
        rows = self.instance.coupling_matrix @ shared
        return np.concatenate([shared[: self.instance.aggregate_size], rows])

    def _unjudged(self) -> Iterate:
        """An iterate on the central path.

        Its residual is infinite, as the constraints hold only in the limit.
        """
        return self._iterate(Assessment(self._reach, self._reach, self._system.growth))

    def _judged(self) -> Iterate:
        found = self._players.total(Players.optimality, self._border.shared)
        size, coupling = self.instance.aggregate_size, self.instance.coupling_matrix
        sizes = np.r_[found.magnitudes[:size], abs(coupling) @ found.magnitudes]
        error = max(found.error, np.finfo(float).eps)
        return self._iterate(Assessment(sizes, self._reach, self._system.growth, error))

    def _iterate(self, found: Assessment) -> Iterate:
        total, duals = self._in_rows(self._system.total), self._border.multipliers
        unmet = infeasibility(self.instance, total, duals, found)
        return Iterate(0, total[: self.instance.aggregate_size], total, duals, found, 0.0, unmet)

    def _refuse_constant_rows(self, start: Iterate) -> None:
        """A coupling row that no agent can move holds from the start, or never."""
        instance, sizes = self.instance, row_sizes(self.instance, start.assessment)
        excess = np.nan_to_num((start.total[instance.aggregate_size :] - instance.bound) / sizes)
        excess = np.abs(instance.admissible(excess)) * (self._border.row_reach == 0)
        if (weights := excess * (excess > SETTINGS.violation)).any():
            raise unmet_coupling(instance, weights, float(weights @ excess))

    def _refuse_infeasible(self, iterate: Iterate) -> None:
        """(7): multipliers that grow without limit tend to a proof that no point is feasible."""
        instance, team = self.instance, self._players
        refuse_groups(team.gather(Players.empty_sets, True), len(instance.players))
        rows, duals = self._border.rows, self._border.multipliers
        least = team.total(Players.least_payment, self._border.tolls)
        least -= duals[rows] @ instance.bound[rows]
        weights = np.abs(duals) * row_sizes(instance, iterate.assessment)
        if least > SETTINGS.violation * weights.sum() > 0:
            raise unmet_coupling(instance, weights, least)


def _restored(
    aggregate: Array, prices: Prices, batch: ReducedBatch, x: Array, z: Array
) -> BatchResult:
    """The result in the declared form."""
    found = batch_result(AgentBatch(batch.batch), batch.presolve.invert(x), aggregate, prices)
    return replace(found, solution=Solution(found.span, x.copy(), z))


def _beyond_reach(instance: Instance) -> str:
    """A hint at an own constraint that its agent cannot act on, or else nothing."""
    declared = instance.model.declared
    for group in declared.groups if instance.concept == "wardrop" else ():
        for rule in dependent_constraints(group):
            if not own_variables(rule):
                return (
                    ". No Wardrop agent can act on its own constraint "
                    f"`{declared.describe(rule)}`. If you mean a shared limit with a toll, which "
                    "is another game, move it to `coupling`"
                )
    return ""
