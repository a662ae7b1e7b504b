"""Proximal responses, with Newton steps on the prices: the outer loop of docs/newton.md.

Each round linearizes the marginal costs at the present point, adds proximal terms with the weight
rho on the strategies and 1 / gamma on the multipliers, and solves that game (`prices`). This is the
proximal point method; as rho falls and gamma grows it becomes Newton's. A failed inner solve or a
poor model sends both back, which is the safeguard.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.responder import Unsolved
from cvxgame._base.arrays import ROUNDING
from cvxgame._methods.backtrack import backtrack
from cvxgame._methods.monitor import NEAR, Monitor
from cvxgame._methods.newton.prices import PriceSearch
from cvxgame._methods.options import Options

WARM_RHO = 1e-3  # a start from an earlier answer needs little holding back; a cold one has 1
_FIRST_GAMMA = 4.0  # times 1 / rho: tolls should catch up faster than the strategies move
# Beyond these, rounding decides the responses.
_LEAST_RHO, _MOST_RHO, _MOST_GAMMA = 1e-11, 1e6, 1e14
_AFTER_FAILURE, _AFTER_POOR_MODEL = 10.0, 3.0  # the factors by which rho rises
_GOOD_MODEL = 0.25  # of the change that it foresaw: a squared error that lets rho fall
# A point within `tol` gets so many more rounds, to this share of it, if the game is small or
# a round leaves that share of its violation.
_SPARE_ROUNDS, _SHARPER, _CREEPING = 8, 1e-2, 0.05
_STUCK = 1e-2  # of a violation: a round that changes it by less has met no response, and no noise
_MATTERS = 0.1  # of `tol`: a weight moves only while its own error is larger
# A solve in at most so many passes lets the weights move by this factor.
_BOLDNESS = ((2, 100.0), (4, 20.0), (12, 5.0), (np.inf, 2.0))
_ROUGH_RHO, _CAUTIOUS = 0.1, 4.0  # above this rho the prices are rough, and the factor this small


def newton(
    oracle: AgentOracle, iterate: Iterate, options: Options, rho: float | None = None
) -> Iterator[Iterate]:
    weights = _Weights(rho or (WARM_RHO if options.is_warm else 1.0), options.tol)
    monitor, slopes = Monitor(oracle, iterate, options.tol), oracle.recenter()
    spare, is_small = _SPARE_ROUNDS, oracle.instance.is_small
    while True:
        used = {"rho": weights.rho, "gamma": weights.gamma}
        search = PriceSearch(oracle, iterate, slopes, weights.rho, weights.gamma, weights.tol)
        try:
            prices = search.run()  # (1) to (5)
        except Unsolved as failure:
            prices = None
            monitor.note(failure)
        oracle.dual_updates += max(search.passes - 1, 0)
        reached = None
        if prices is not None:  # (6)
            step = (prices.reply, prices.shift, prices.duals)
            reached = backtrack(oracle, iterate, *step, options.tol)
        if reached is None:
            weights.after_failure()
            yield replace(iterate, step_length=0.0, weights=used)
        else:
            # If the tolls have not moved, only more rounds tell, which a large game is spared.
            is_tried = is_small or not np.array_equal(iterate.duals, reached.duals)
            is_stuck = is_tried and _is_stuck(iterate, reached)
            is_rough = is_stuck or _is_rough(iterate, reached, options.tol, is_small)
            iterate = reached
            if is_rough and iterate.residual <= options.tol and spare:
                spare, weights.tol = spare - 1, _SHARPER * options.tol
                if is_stuck:
                    weights.after_standstill(iterate.infeasibility)
            else:
                yield replace(iterate, weights=used)
            slopes = oracle.recenter()
            weights.update(iterate, search.passes)  # (7)
        monitor.check(iterate)


def _is_rough(last: Iterate, reached: Iterate, tol: float, is_small: bool) -> bool:
    """Whether a point needs more accuracy.

    Between rows that are nearly parallel, a small violation is a large error.
    """
    is_creeping = reached.infeasibility > max(_SHARPER * tol, _CREEPING * last.infeasibility)
    return is_creeping or (is_small and reached.residual > _SHARPER * tol)


def _is_stuck(last: Iterate, reached: Iterate) -> bool:
    """A row that no agent answers may be all but met, while its toll is far off."""
    change = abs(reached.infeasibility - last.infeasibility)
    return reached.infeasibility > ROUNDING and change < _STUCK * reached.infeasibility


class _Weights:
    def __init__(self, rho: float, tol: float) -> None:
        self.rho, self.gamma = rho, min(_FIRST_GAMMA / rho, _MOST_GAMMA)
        self.tol = tol

    def after_failure(self) -> None:
        """Strengthen both proximal terms, after a round that found no step."""
        self._set(self.rho * _AFTER_FAILURE, self.gamma / _AFTER_FAILURE)

    def after_standstill(self, infeasibility: float) -> None:
        self.tol = min(self.tol, _SHARPER * infeasibility)
        self._set(self.rho, self.gamma / _SHARPER)

    def update(self, iterate: Iterate, passes: int) -> None:
        rho, gamma, tol, found = self.rho, self.gamma, self.tol, iterate.assessment
        factor = next(factor for most, factor in _BOLDNESS if passes <= most)
        factor = min(factor, max(_CAUTIOUS, _ROUGH_RHO / rho))
        if iterate.step_length < 1 or found.model_error > found.model_change:
            rho *= _AFTER_POOR_MODEL
        elif found.model_error < _GOOD_MODEL * found.model_change:
            matters = found.optimality > _MATTERS * np.clip(iterate.residual, tol, NEAR * tol)
            rho /= factor if matters else 1.0
        if iterate.infeasibility > _MATTERS * tol:
            gamma *= factor
        self._set(rho, gamma)

    def _set(self, rho: float, gamma: float) -> None:
        self.rho = min(max(rho, _LEAST_RHO), _MOST_RHO)
        self.gamma = min(max(gamma, 1 / _MOST_RHO), _MOST_GAMMA)
