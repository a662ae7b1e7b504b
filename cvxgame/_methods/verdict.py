"""What it takes, besides a small residual, for a run to count as converged."""

from cvxgame._agents.residual import Iterate
from cvxgame._compile.domain import denominators
from cvxgame._diagnose.convexity import convexity_doubt, seems_monotone
from cvxgame._diagnose.unbounded import FAR, FARTHER
from cvxgame._methods.assembly import Gathered
from cvxgame._methods.monitor import DIVERGED, NOT_MONOTONE, NUMERICAL
from cvxgame._methods.run import Run


def verdict(
    run: Run, iterate: Iterate, point: Gathered, status: str, tol: float
) -> tuple[bool, str]:
    """Whether the point has converged, and its status."""
    instance, is_stationary = run.instance.whole, iterate.residual <= tol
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


def needs_certificate(run: Run, iterate: Iterate, is_first_order: bool) -> bool:
    """Whether the residual could miss something, or the certificate costs next to nothing.

    The residual rests on the agents' answers, for which a solver's word may be all that vouches,
    and on gradients, which say little beside a kink, a pole or a far softer direction.
    """
    instance = run.instance
    if instance.is_small or iterate.assessment.is_rough or iterate.assessment.growth > FAR:
        return True
    for batch in instance.players:
        program = batch.program
        is_mixed = not program.marginal(False).in_own.pattern.is_diagonal
        has_edges = program.has_kinked_price or program.is_steep or denominators(program).size
        if has_edges or batch.is_rescaled or (is_mixed and is_first_order):
            return True
    return run.is_lopsided(iterate)
