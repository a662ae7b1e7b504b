"""The paper's Algorithm 1, for Wardrop equilibria.

The inner loop finds the equilibrium of the game with the tolls lambda(k) fixed:

    x(h)   = each agent's optimal response to z(h) and lambda(k)
    z(h+1) = (1 - w) z(h) + w sigma(x(h)),   with w = 1/h from h = 1, or constant (Remark 1)

and the outer loop moves the tolls:

    lambda(k+1) = projection of  lambda(k) - tau (b - A x)  on lambda >= 0.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._base.arrays import Array
from cvxgame._base.errors import MethodError
from cvxgame._methods.options import Options, Stop
from cvxgame._methods.steps import Steps, watch
from cvxgame._solvers.problems import RUNAWAY

_MARGIN, _LEAST_WEIGHT = 0.9, 1e-6  # of the w that just contracts, and a w that no longer moves z
_REVERSED = 0.7  # a move of the tolls that undoes this much of the last one was too long
# The inner loop ends at these shares of `tol`, of the tolls' error or of its own first error.
_ENOUGH = np.array([0.3, 0.1, 0.01])


def optimal_response(oracle: AgentOracle, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    steps = Steps(oracle, options, primal=1.0, product=1.0)
    if steps.norms.softness == np.inf:
        raise MethodError(
            "method='optimal_response' needs each agent's optimal response to be unique "
            "(Assumption 4), but an own cost here is linear. Add a small quadratic term, or use "
            'method="extragradient" or "auto".'
        )
    inner = _InnerLoop(oracle, iterate, options, steps.norms.interaction * steps.norms.softness)
    tau = steps.given_dual or steps.row_steps
    duals, last_move = iterate.duals, 0 * iterate.duals
    while True:
        iterate = yield from inner.run(duals)
        duals = oracle.update_duals(duals, tau * oracle.excess(iterate.total))
        move = duals - iterate.duals
        watch(iterate, move, options)
        weighted = move / np.where(steps.row_steps > 0, steps.row_steps, 1.0)
        if tau is steps.row_steps and weighted @ last_move < -_REVERSED * weighted @ move < 0:
            steps.row_steps /= 2  # the tolls swing to and fro
        last_move = move


class _InnerLoop:
    def __init__(
        self, oracle: AgentOracle, iterate: Iterate, options: Options, lipschitz: float
    ) -> None:
        self._oracle, self._options, self._signal = oracle, options, iterate.signal
        given = options.inner_weight
        self._weight = (
            given if isinstance(given, float | int) else 2 / (2 + (lipschitz or 2.0)) * _MARGIN
        )

    def run(self, duals: Array) -> Generator[Iterate, None, Iterate]:
        oracle, options, last_gap = self._oracle, self._options, 0 * self._signal
        h = 0
        while True:
            h += 1
            iterate = oracle.assess(oracle.optimize(self._signal, duals), duals, self._signal)
            if iterate is None:
                raise Stop("diverged: an optimal response left the domain of a cost")
            weight = 1 / h if options.inner_weight == "harmonic" else self._weight
            yield replace(iterate, weights={"inner_weight": weight})
            oracle.accept()
            gap = iterate.aggregate - self._signal
            if options.inner_weight is None and h > 2 and gap @ gap > last_gap @ last_gap:
                weight = self._weight = max(self._weight / 2, _LEAST_WEIGHT)
            self._signal, last_gap = self._signal + weight * gap, gap
            if h == 1:
                first = iterate.inconsistency
            enough = max(_ENOUGH * np.array([options.tol, iterate.infeasibility, first]))
            if options.stop == "change":
                is_done = h > 1 and iterate.assessment.change <= options.tol
            else:
                is_done = iterate.inconsistency <= enough
            if is_done or iterate.assessment.growth > RUNAWAY:
                return iterate
