"""What it takes, besides a small residual, for a run to count as converged."""

from cvxgame._agents.residual import Iterate
from cvxgame._diagnose.convexity import convexity_doubt, seems_monotone
from cvxgame._diagnose.unbounded import FARTHER
from cvxgame._methods.assembly import Gathered
from cvxgame._methods.monitor import DIVERGED, NOT_MONOTONE, NUMERICAL
from cvxgame._methods.run import Run


def verdict(
    run: Run, iterate: Iterate, point: Gathered, status: str, tol: float
) -> tuple[bool, str]:
    """Whether the point has converged, and its status."""
    instance, is_stationary = run.instance, iterate.residual <= tol
    if not (is_stationary or NOT_MONOTONE in status):
        return False, status
    if is_stationary and iterate.assessment.growth > FARTHER:  # beside which any error is small
        run.refuse_unbounded(iterate)
        return False, DIVERGED
    if is_stationary and point.undefined_cost:
        return False, f"the point is stationary, but outside the domain of {point.undefined_cost}"
    slack = instance.bound - iterate.total[instance.aggregate_size :]
    if doubt := convexity_doubt(instance, point.values, iterate.aggregate, slack, iterate.duals):
        return False, doubt
    if is_stationary:
        return True, "converged" + iterate.remark
    is_monotone = seems_monotone(instance, point.values)
    return False, status.replace(NOT_MONOTONE, NUMERICAL) if is_monotone else status
