"""A backtracking line search on a step that a linear model of the gradients proposed.

This is (6) in docs/newton.md. Let psi(t) be the cost's directional derivative at the step length t.
The length is accepted once psi(t) <= -0.9 psi(0), which by the trapezoid rule means that the cost
has decreased.
"""

from dataclasses import replace

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.sums import Reply
from cvxgame._base.arrays import Array

_OVERSHOOT = 0.9  # of psi(0): below 1, so that the cost strictly decreases
_LEAST_FACTOR, _MOST_FACTOR = 0.3, 0.7  # of the last length: the secant is trusted within these
_MOST_TRIES = 30  # which take the least factor below rounding


def backtrack(
    oracle: AgentOracle, start: Iterate, reply: Reply, shift: Array, duals: Array, tol: float
) -> Iterate | None:
    """The iterate reached, with its `step_length`; None if no part of the step will do."""
    length = 1.0
    for _ in range(_MOST_TRIES):
        # The signal can stray outside a price's domain where the true aggregate has not.
        signal, factor = start.signal + length * shift, _LEAST_FACTOR
        iterate = oracle.assess(reply, duals, signal) or oracle.assess(reply, duals)
        if iterate is not None:
            found = iterate.assessment
            before, after = found.slope_before, found.slope_after
            if iterate.residual <= tol or before >= 0 or after <= -_OVERSHOOT * before:
                # Only the end of the whole step is known to be optimal for a price.
                found = found if length == 1 else replace(found, optimality=np.inf)
                return replace(iterate, assessment=found, step_length=length)
            factor = float(np.clip(before / (before - after), _LEAST_FACTOR, _MOST_FACTOR))
        reply, length = oracle.retreat(factor), length * factor
    return None
