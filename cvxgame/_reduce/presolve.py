"""The presolve: apply all passes in turn, to reduce the agents' sets to one small sparse set."""

import numpy as np

from cvxgame._base.arrays import Array, at
from cvxgame._base.sets import Sets
from cvxgame._base.stopping import checkpoint
from cvxgame._reduce.flatten import Flatten
from cvxgame._reduce.passes import (
    FixDominated,
    MergePairs,
    Pass,
    RemoveFixed,
    Rescale,
    RowsToBounds,
    VariableMap,
)

_PASSES = (MergePairs, RowsToBounds, FixDominated, RemoveFixed)
_MOST_ROUNDS = 8  # each finds what the last one exposed; what is left after them costs only time


class Presolve:
    """Computes the `reduced` set, and maps points and multipliers back to the declared sets.

    Parameters
    ----------
    sets, count
        The declared sets of so many agents.
    units
        A column with the unit of each agent's variables. Powers of two keep the bounds exact.
    costs
        The gradient in each variable where it is constant, and NaN for all other variables.
    is_strategy
        The variables that make up the strategy. If given, the units are corrected by their sizes.

    Attributes
    ----------
    agents, cols
        The declared place of each reduced variable.
    units
        The unit of each reduced variable.
    empty
        The agents that seem to have no feasible point.
    """

    def __init__(
        self, sets: Sets, count: int, units: Array, costs: Array, is_strategy: Array | None = None
    ) -> None:
        self._flatten = Flatten(sets, count, units)
        self._passes: list[Pass] = []
        self._substitution: VariableMap | None = None
        reduced, is_empty = self._flatten.apply(), self._flatten.empty
        self.agents, self.cols = self._flatten.agents, self._flatten.cols
        costs, idle = at(costs, self.agents, self.cols), 0
        for kind in _PASSES * _MOST_ROUNDS:
            checkpoint()
            step = kind(reduced, costs)
            reduced = step.apply()
            is_empty[step.empty] = True
            if reduced is not step.before:
                self._record(step)
                costs, idle = costs[step.kept], 0
            elif (idle := idle + 1) == len(_PASSES):
                break
        if is_strategy is not None:
            rescale = Rescale(reduced, is_strategy[self.cols])
            reduced = rescale.apply()
            self._record(rescale)
            units = units * rescale.factors[:, None]
        self.units = at(units, self.agents, 0 * self.cols)
        self.reduced, self.empty = reduced, np.flatnonzero(is_empty)

    def invert(self, x: Array) -> Array:
        """The declared variables, with a row for each agent."""
        return self._flatten.invert(x if self._substitution is None else self._substitution(x))

    def free_columns(self, is_ruled_out: Array) -> Array:
        """The declared columns in which some agent has a free variable that is not ruled out."""
        counts = np.bincount(self._flatten.cols)
        return np.flatnonzero(counts > np.bincount(self.cols[is_ruled_out], minlength=len(counts)))

    def invert_at_zero(self) -> Array:
        """The declared variables at x = 0, in one row if no agent has any other than zero."""
        offsets = np.zeros(0) if self._substitution is None else self._substitution.offsets
        return self.invert(np.zeros(len(self.cols))) if offsets.any() else self._flatten.fixed

    def invert_multipliers(self, gradient: Array, z: Array) -> Array:
        """The multipliers of the declared rows, given the gradient in the declared variables."""
        gradients = [at(gradient, self._flatten.agents, self._flatten.cols)]
        for step in self._passes:
            last, substitution = gradients[-1], step.substitution
            gradients.append(last if substitution is None else substitution.pull_back(last))
        for step, before in zip(self._passes[::-1], gradients[-2::-1], strict=True):
            z = step.invert_multipliers(before, z)
        return self._flatten.invert_multipliers(z)

    def forget_multipliers(self) -> None:
        """Free the sets between the passes, which only `invert_multipliers` needs."""
        self._passes = []
        self._flatten.forget_rows()

    def _record(self, step: Pass) -> None:
        self._passes.append(step)
        self.agents, self.cols = self.agents[step.kept], self.cols[step.kept]
        if step.substitution is not None:
            earlier, last = self._substitution, step.substitution
            self._substitution = last if earlier is None else earlier.after(last)
