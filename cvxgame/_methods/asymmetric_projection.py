"""The paper's Algorithm 2, for Nash and Wardrop equilibria.

    x(k+1)      = projection of  x(k) - tau (F(x(k)) + A' lambda(k))  on each agent's set
    lambda(k+1) = projection of  lambda(k) - tau (b - 2 A x(k+1) + A x(k))  on lambda >= 0

It converges when F is strongly monotone and tau is small enough (Theorem 3).
"""

from collections.abc import Iterator

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._methods.options import Options
from cvxgame._methods.steps import Steps, watch

_PRODUCT = 0.45  # of the two steps and |A|^2: Theorem 3 leaves it 1/2 at a primal step of 1/L


def asymmetric_projection(
    oracle: AgentOracle, iterate: Iterate, options: Options
) -> Iterator[Iterate]:
    steps = Steps(oracle, options, primal=1.0, product=_PRODUCT)
    duals = iterate.duals
    while True:
        reply = oracle.descend(duals, steps.primal, steps.is_automatic)
        following = oracle.assess(reply, duals)
        if following is None:
            steps.shrink()
            continue
        reflected = 2 * oracle.excess(following.total) - oracle.excess(iterate.total)
        iterate, duals = following, oracle.update_duals(duals, steps.dual * reflected)
        yield steps.noted(iterate)
        watch(iterate, duals - iterate.duals, options)
        steps.accept(iterate)
