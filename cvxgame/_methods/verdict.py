"""What it takes, besides a small residual, for a run to count as converged."""

from collections.abc import Sequence

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.solver import BatchSolver
from cvxgame._base.arrays import Array
from cvxgame._compile.domain import denominators
from cvxgame._diagnose.convexity import convexity_doubt, seems_monotone
from cvxgame._diagnose.unbounded import FAR, FARTHER
from cvxgame._methods.monitor import DIVERGED, NOT_MONOTONE, NUMERICAL, refuse_unbounded
from cvxgame._methods.options import FIRST_ORDER


def verdict(
    oracle: AgentOracle, iterate: Iterate, values: Sequence[Array], status: str, tol: float
) -> tuple[bool, str]:
    """Whether the point has converged, and its status. `values` are each group's variables."""
    instance, is_stationary = oracle.instance.whole, iterate.residual <= tol
    if not (is_stationary or NOT_MONOTONE in status):
        return False, status
    if is_stationary and iterate.assessment.growth > FARTHER:  # beside which any error is small
        refuse_unbounded(oracle, iterate, iterate)
        return False, DIVERGED
    oracle.executor.call(BatchSolver.check_signs)
    values = oracle.instance.unpack(values)
    slack = instance.bound - iterate.total[oracle.aggregate_size :]
    doubt = _outside_domain(oracle, iterate) if is_stationary else None
    if doubt := doubt or convexity_doubt(instance, values, iterate.aggregate, slack, iterate.duals):
        return False, doubt
    if is_stationary:
        return True, "converged" + iterate.remark
    is_monotone = seems_monotone(instance, values)
    return False, status.replace(NOT_MONOTONE, NUMERICAL) if is_monotone else status


def needs_certificate(oracle: AgentOracle, iterate: Iterate, method: str) -> bool:
    """Whether the residual could miss something, or the certificate costs next to nothing.

    It rests on the agents' answers, for which a solver's word may be all that vouches, and on
    slopes, which say little beside a kink, a pole or a far softer direction.
    """
    instance = oracle.instance
    if instance.is_small or iterate.assessment.is_rough or iterate.assessment.growth > FAR:
        return True
    for batch in instance.players:
        program = batch.program
        is_mixed = not program.marginal(False).in_own.pattern.is_diagonal
        has_edges = program.has_kinked_price or program.is_steep or denominators(program).size
        if has_edges or batch.is_rescaled or (is_mixed and method in FIRST_ORDER):
            return True
    return any(oracle.executor.call(BatchSolver.is_lopsided, iterate.serial))


def _outside_domain(oracle: AgentOracle, iterate: Iterate) -> str | None:
    """A term in the aggregate alone has no marginal cost, so no method has looked at it."""
    cost = next(
        filter(None, oracle.executor.call(BatchSolver.undefined_cost, iterate.serial)), None
    )
    return cost and f"the point is stationary, but outside the domain of {cost}"
