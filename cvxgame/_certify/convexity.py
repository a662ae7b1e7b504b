"""Check that a stationary point is optimal for each agent.

Either the costs are proved convex, or a search for better strategies finds none.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._base.sparse_rows import dense_rows
from cvxgame._certify.batch import BatchVerifier, Better
from cvxgame._certify.conditions import REACH
from cvxgame._certify.verifier import Verifier
from cvxgame._compile.domain import denominators, is_astride
from cvxgame._compile.model import Instance
from cvxgame._convexity import total
from cvxgame._convexity.hessians import refuse_nonconvex
from cvxgame._convexity.sampling import sampled
from cvxgame._convexity.search import BUDGET, Improvement, cost_of
from cvxgame._problems.judge import change_in_cost

_JUDGED = 5  # agents with the largest gains, of which CVXPY has to confirm one


@dataclass(frozen=True, eq=False)
class Convexity:
    verdict: Literal["proved", "sampled", "refuted"]
    reason: str | None = None  # why it is refuted
    better: Sequence[Improvement] = ()  # the largest gain first


class Examiner:
    """Runs the convexity proofs and the searches for one verified point.

    `conic` is the game with its convex atoms as cones, whichever form is being verified.
    """

    def __init__(self, verifier: Verifier, conic: Instance, duals: Array) -> None:
        self._verifier, self._conic, self._duals = verifier, conic.observing(verifier.s), duals
        self._is_social = conic.concept == "social"
        # With dependent rows, it is their Lagrangian that has to be convex.
        is_lagrangian = self._is_social and conic.model.is_generalized
        self._total = verifier.instance.observing(verifier.s) if is_lagrangian else self._conic

    def convexity(self, searches: bool) -> Convexity:
        """The search needs a feasible point, so it is left out unless it `searches`."""
        verifier, conic = self._verifier, self._conic
        if searches and (reason := self._passed_pole()):
            return Convexity("refuted", reason)
        if total.is_total_proved(self._total) if self._is_social else verifier.is_proved.all():
            return Convexity("proved")
        try:
            refuse_nonconvex(conic)
        except ModelError as error:
            return Convexity("refuted", str(error))
        found = (self._of_total() if self._is_social else self._of_agents()) if searches else None
        return found or Convexity("sampled")

    @cached_property
    def _values(self) -> list[Any]:
        return self._verifier.values()

    def _passed_pole(self) -> str | None:
        for k, batch in enumerate(self._conic.players):
            program, s = batch.program, self._verifier.s
            if denominators(program).size and is_astride(*sampled(batch, self._values[k], ()), s):
                return (
                    f"The cost of {program.name} is not convex here, because a denominator in "
                    f"`{program.cost_text}` has passed through zero."
                )
        return None

    def _of_agents(self) -> Convexity | None:
        verifier, around = self._verifier, self._verifier.surroundings
        chosen = np.flatnonzero(~verifier.is_proved)
        if self._conic.model.is_generalized:
            bent = verifier.executor.each(BatchVerifier.bent_row, verifier.split(chosen))
            if reason := next(filter(None, bent), None):
                return Convexity("refuted", reason)
        each = [cost_of(part.program) for part in verifier.executor.parts]
        costs = np.repeat(each, np.diff(verifier.starts))
        if costs[chosen].sum() > BUDGET:
            given = (verifier.split(chosen), around, self._duals)
            ranks = np.concatenate(verifier.executor.each(BatchVerifier.suspicion, *given))
            chosen = chosen[np.lexsort((np.random.default_rng(0).random(len(chosen)), -ranks))]
            chosen = np.sort(chosen[: max(int((costs[chosen].cumsum() <= BUDGET).sum()), 1)])
        given = (verifier.split(chosen), around, self._duals)
        found = verifier.executor.each(BatchVerifier.search, *given, 1 / REACH)
        better = sorted((one for part in found for one in part), key=lambda one: -one.gain)
        for one in better[:_JUDGED]:
            if (gain := self._confirmed_gain(one)) > 0:
                program = self._conic.players[one.group].program
                reason = (
                    f"The cost `{program.cost_text}` is not convex, and {program.agent(one.index)}"
                    f" can lower it by {gain:.3g} with another strategy, so this point is "
                    "stationary but not an equilibrium."
                )
                return Convexity("refuted", reason, [(b.group, b.index, b.values) for b in better])
        return None

    def _confirmed_gain(self, found: Better) -> float:
        """The gain from a deviation, recomputed by CVXPY from the cost as it was typed."""
        instance, k, agent = self._conic, found.group, slice(found.index, found.index + 1)
        batch, model = instance.players[k].part(agent), instance.model
        ends = (dense_rows(self._values[k][agent]), found.values[None])
        before, after = (batch.as_declared(values)[0] for values in ends)
        stacked = self._verifier.s * instance.aggregate_unit
        member = (model.groups[k], model.names[k], found.index)
        change, noise = change_in_cost(*member, before, after, stacked, instance.concept)
        return gain if (gain := -change - found.toll) > noise else 0.0

    def _of_total(self) -> Convexity | None:
        verifier, conic = self._verifier, self._conic
        gain, values = total.lower_total(conic, self._values, verifier.surroundings)
        if gain > verifier.tolerable_gains.sum() / REACH:
            better = [(k, slice(None), rows) for k, rows in enumerate(values)]
            reason = (
                f"The total cost is not convex, and other strategies lower it by about {gain:.2g}."
            )
            return Convexity("refuted", reason, better)
        if total.curves_down_nearby(self._total, self._values):
            reason = "The total cost is not convex, so this point may be a local optimum only."
            return Convexity("refuted", reason)
        return None
