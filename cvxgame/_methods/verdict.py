"""The conditions, besides a small residual, under which a run counts as converged."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxgame._agents.residual import Iterate
from cvxgame._base.arrays import Array
from cvxgame._convexity.search import Improvement
from cvxgame._convexity.total import seems_monotone
from cvxgame._diagnose.unbounded import FARTHER
from cvxgame._methods.assembly import Gathered
from cvxgame._methods.monitor import DIVERGED, NOT_MONOTONE, NUMERICAL
from cvxgame._methods.run import Run


@dataclass(frozen=True, eq=False)
class Objection:
    """The certificate's reason for rejecting a point whose residual is small."""

    not_convex: str | None  # the message, if a nonconvex cost is the cause
    moves: Sequence[Improvement]

    def moved(self, values: Sequence[Any], share: float) -> list[Array]:
        """Each batch's variables, after that share of the moves. The largest gains come first."""
        found = [np.array(rows) for rows in values]
        for group, agent, better in self.moves[: int(np.ceil(share * len(self.moves)))]:
            found[group][agent] = better
        return found


def verdict(
    run: Run, iterate: Iterate, point: Gathered, status: str, tol: float
) -> tuple[bool, str]:
    """Whether the point has converged unless the certificate objects, and its status."""
    instance, is_stationary = run.instance, iterate.residual <= tol
    if not (is_stationary or NOT_MONOTONE in status):
        return False, status
    if is_stationary and iterate.assessment.growth > FARTHER:  # beside which any error is small
        run.refuse_unbounded(iterate)
        return False, DIVERGED
    if is_stationary and point.undefined_cost:
        return False, f"the point is stationary, but outside the domain of {point.undefined_cost}"
    if is_stationary:
        return True, "converged" + iterate.remark
    is_monotone = seems_monotone(instance, point.values)
    return False, status.replace(NOT_MONOTONE, NUMERICAL) if is_monotone else status
