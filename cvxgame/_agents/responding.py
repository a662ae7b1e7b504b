"""A batch that takes part in the interior-point method by a solver's proximal responses.

It has no slacks. Its step leads to its response, and its slopes are the response's.
"""

import numpy as np

from cvxgame._agents.interior import Begun, Directed, InteriorSolver, Linearized
from cvxgame._agents.sums import Reply
from cvxgame._base.arrays import Array, largest
from cvxgame._compile.domain import Side
from cvxgame._diagnose.empty_sets import EmptySets

_FIRST_RHO, _LEAST_RHO = 1.0, 1e-4  # rho falls with the root of the gap, as others' slacks do


class RespondingSolver(InteriorSolver):
    _rho = _FIRST_RHO
    _end: Array | None

    def place(
        self, values: Array | None, multiple: float, roughly: bool, side: Side
    ) -> Reply | EmptySets:
        return super().place(values, multiple, False, side)

    def begin(self) -> Begun:
        self._saved = self.prox_center.y
        return self._begun(self.restore(), 0)

    def linearize(self, duals: Array) -> Linearized:
        self.accept()
        center, self._duals = self.prox_center.y, duals
        reply = self.respond(0 * self.prox_center.s, duals, self._rho)
        self._ahead = reply.total - self._total(center)
        residual = self._rho * largest(self._step_to(self.trial)) / self.size
        return Linearized(self.derivative(), self._ahead, 0.0, residual, 0.0)

    def correct(self, target: float) -> Array:
        self._target = target
        return self._ahead

    def direct(self, change: Array) -> Directed:
        self._change, self._end = change, None
        return Directed(0.0, 0.0)

    def advance(self, length: float) -> Reply:
        """A further call adds to the length."""
        if self._end is None:
            shift, tolls = np.split(self._change, [len(self.prox_center.s)])
            self.respond(shift, self._duals + tolls, self._rho)
            self._end, self._length = self.trial, 0.0
            self._rho = float(np.clip(np.sqrt(self._target), _LEAST_RHO, self._rho))
        self._length += length
        center = self.prox_center.y
        return self.adopt((center + self._length * (self._end - center), None))

    def settle(self, change: Array, duals: Array) -> Reply:
        return self.respond(change[: len(self.prox_center.s)], duals, self._rho)

    def loosen(self, is_first: bool) -> None:
        if is_first:
            self._saved = self.candidate.y

    def restore(self) -> Reply:
        return self.adopt((self._saved, None))
