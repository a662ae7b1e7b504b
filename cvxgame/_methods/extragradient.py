"""The extragradient method on z = (x, lambda), with T(z) = (F(x) + A' lambda, b - A x).

    probe  = projection of  z(k) - tau T(z(k))
    z(k+1) = projection of  z(k) - tau T(probe)

It needs F to be monotone only, and pays with two updates of each kind in a round.
"""

from collections.abc import Iterator

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.solver import BatchSolver
from cvxgame._methods.options import Options
from cvxgame._methods.steps import Steps, watch

_PRIMAL, _PRODUCT = 0.6, 0.2  # tau L, and the two steps times |A|^2: together tau |T| < 1


def extragradient(oracle: AgentOracle, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    steps = Steps(oracle, options, primal=_PRIMAL, product=_PRODUCT)
    duals = iterate.duals
    while True:
        probe = oracle.assess(oracle.descend(duals, steps.primal, steps.is_automatic), duals)
        following = None
        if probe is not None:
            probed = oracle.update_duals(duals, steps.dual * oracle.excess(iterate.total))
            following = oracle.assess(
                oracle.descend(probed, steps.primal, steps.is_automatic), probed
            )
        if probe is None or following is None:
            oracle.executor.call(BatchSolver.reject)
            steps.shrink()
            continue
        before, duals = duals, oracle.update_duals(duals, steps.dual * oracle.excess(probe.total))
        iterate = following
        yield steps.noted(iterate)
        watch(iterate, duals - before, options)
        steps.accept(iterate)
