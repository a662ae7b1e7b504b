"""Newton's method on the prices: the inner problem, (2) to (5) in docs/newton.md.

Given the agents' linear models, find the shift u of the aggregate and multipliers lambda with

    surplus = s + u - sigma(u, lambda) = 0
    0 <= lambda  _|_  slack = (lambda - the center's) c / gamma - (A y(u, lambda) - b) >= 0.

The responses are piecewise smooth, and their derivative J comes with them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import STEP_WEIGHT, Iterate
from cvxgame._agents.sums import Reply, SlopeSums
from cvxgame._base.arrays import Array, Sparse, largest
from cvxgame._methods.newton.complementarity import solve_complementarity
from cvxgame._methods.newton.line_search import LinePoint, next_length
from cvxgame._methods.options import Stop

MOST_PRICES = 12_000  # entries of the aggregate and coupling rows, whose dense system takes 1 GB
_MOST_PASSES = 24  # a search that needs more is better begun again with a larger rho
_INEXACT = 0.6  # the error that may remain, relative to the length of the outer step
_EXACT = 1e-2  # of `tol`: an error that is too small to matter
_MOST_MAGNIFIED = 1e6  # the most by which steep prices tighten `tol`, before rounding is all
_TURNED = (0.7, -0.2)  # the slope of a step that is long enough, as shares of the first slope
_LEAST_FALL = 0.1  # of the error: what a step must gain, however short it is
_CUT_SHORT, _DAMPED, _UNDAMPING = 0.3, 0.2, 10.0  # a t that brings damping, how much, and its fall
_BLIND_SHRINKING = 3.0  # of t, where the game has no dual function to search along


@dataclass(frozen=True, eq=False)
class PriceIterate:
    shift: Array
    duals: Array
    reply: Reply
    surplus: Array
    slack: Array


class PriceSearch:
    def __init__(
        self,
        oracle: AgentOracle,
        center: Iterate,
        slopes: SlopeSums,
        rho: float,
        gamma: float,
        tol: float,
    ) -> None:
        self._oracle, self._center, self._rho, self._tol = oracle, center, rho, tol
        found = center.assessment
        if found.mispricing > center.inconsistency > 0:  # prices magnify the aggregate's error
            self._tol /= min(found.mispricing / center.inconsistency, _MOST_MAGNIFIED)
        self._priced, self._rows = slopes.priced, oracle.limited & (slopes.dual_curvature > 0)
        self._dual_curvature = np.where(self._rows, slopes.dual_curvature, 1.0)  # c
        self._softness = self._dual_curvature / gamma
        self._aggregate_scale = oracle.aggregate_scale(found)
        self._row_sizes = oracle.row_sizes(found)
        self._price = oracle.price_slope(slopes.price)  # P
        self._price_weights = abs(self._price).sum(axis=0)
        self._damping, self.passes = 0.0, 0  # mu

    def run(self) -> PriceIterate | None:
        """Solve for the prices. Returns None on failure, which a larger proximal weight cures."""
        # No step moves the toll of a row that no agent is in, which a warm start may bring.
        is_empty = ~self._rows & (self._oracle.excess(self._center.total) < 0)
        duals = self._oracle.instance.admissible(self._center.duals, has_room=is_empty)
        prices: PriceIterate | None = self._ask(np.zeros(len(self._priced)), duals)
        least = np.inf
        while prices is not None and not self._is_close(prices):
            least = min(least, self._error(prices))
            try:
                prices = self._line_search(prices, *self._newton_step(prices), least)
            except np.linalg.LinAlgError:
                return None
        return prices

    def _ask(self, shift: Array, duals: Array) -> PriceIterate:
        """(1) and (2)."""
        oracle, center = self._oracle, self._center
        reply = oracle.respond(shift, duals, self._rho)
        self.passes += 1
        true_shift = reply.total[: len(shift)] - center.signal
        shift = np.where(self._priced, shift, true_shift)
        slack = (duals - center.duals) * self._softness - oracle.excess(reply.total)
        return PriceIterate(shift, duals, reply, shift - true_shift, slack * self._rows)

    def _newton_step(self, prices: PriceIterate) -> tuple[Array, Array]:
        """(3), a complementarity problem in the multipliers."""
        if len(prices.reply.total) > MOST_PRICES and not self._oracle.instance.has_windows:
            raise Stop(
                f"Newton's step is dense here, and takes at most {MOST_PRICES:,} prices and tolls"
            )
        jacobian = self._oracle.derivative()
        step = self._sparse_step if sp.issparse(jacobian) else self._dense_step
        shift, duals = step(prices, jacobian, np.flatnonzero(self._rows))
        if not np.isfinite(shift.sum() + duals.sum()):
            raise np.linalg.LinAlgError
        return shift, duals

    def _sparse_step(
        self, prices: PriceIterate, jacobian: Sparse, rows: Array
    ) -> tuple[Array, Array]:
        """Newton's step with the shift as an unknown, since eliminating it would cause fill-in."""
        priced, shifts = np.flatnonzero(self._priced), len(self._priced)
        kept, found = np.r_[priced, shifts + rows], np.r_[prices.shift, prices.duals]
        softness = (self._softness + self._damping * self._dual_curvature)[rows]
        diagonal = np.r_[np.full(len(priced), 1 + self._damping), softness]
        if len(kept) < len(found):
            jacobian = jacobian[kept][:, kept]
        is_free = np.r_[np.ones(shifts, dtype=bool), self._oracle.instance.is_equality][kept]
        value, matrix = (
            np.r_[prices.surplus, prices.slack][kept],
            sp.diags_array(diagonal) - jacobian,
        )
        found[kept] = solve_complementarity(matrix, value, found[kept], is_free)
        return found[:shifts], found[shifts:]

    def _dense_step(
        self, prices: PriceIterate, jacobian: Array, rows: Array
    ) -> tuple[Array, Array]:
        """The shift is eliminated first."""
        priced, tolled = np.flatnonzero(self._priced), len(self._priced) + rows
        of_aggregate, of_rows = jacobian[priced], jacobian[tolled]
        solved = np.linalg.solve(
            (1 + self._damping) * np.eye(len(priced)) - of_aggregate[:, priced],
            np.c_[-prices.surplus[priced], of_aggregate[:, tolled]],
        )
        diagonal = (self._softness + self._damping * self._dual_curvature)[rows]
        matrix = np.diag(diagonal) - of_rows[:, tolled] - of_rows[:, priced] @ solved[:, 1:]
        value = prices.slack[rows] - of_rows[:, priced] @ solved[:, 0]
        duals, shift = prices.duals.copy(), prices.shift.copy()
        is_free = self._oracle.instance.is_equality[rows]
        duals[rows] = solve_complementarity(matrix, value, prices.duals[rows], is_free)
        shift[priced] += solved[:, 0] + solved[:, 1:] @ (duals - prices.duals)[rows]
        return shift, duals

    def _line_search(
        self, start: PriceIterate, shift: Array, duals: Array, least: float
    ) -> PriceIterate | None:
        """Line search (4): stop once the dual's derivative has turned, or the error is smaller."""
        along_shift, along_duals = shift - start.shift, duals - start.duals
        along_price = self._price @ along_shift
        toward, along = np.r_[along_price, along_duals], np.r_[along_shift, along_duals]
        own_rate = along_price @ along_shift + along_duals**2 @ self._softness

        def on_line(t: float, prices: PriceIterate) -> LinePoint:
            slope = float(along_price @ prices.surplus + along_duals @ prices.slack)
            moved = toward @ (prices.reply.total - self._center.total)
            return LinePoint(t, slope, slope + moved, prices.reply.value)

        low = high = on_line(0.0, start)
        first, t = low.slope, 1.0
        is_monotone = first < 0 and along_price @ along_shift >= 0
        while self.passes < _MOST_PASSES:
            tolls = duals if t == 1 else start.duals + t * along_duals
            prices = self._ask(start.shift + t * along_shift, tolls)
            here, error = on_line(t, prices), self._error(prices)
            has_turned = here.slope <= _TURNED[1] * first and (
                t == 1 or here.slope >= _TURNED[0] * first
            )
            has_fallen = error <= (1 - max(t / 2, _LEAST_FALL * is_monotone)) * least
            if has_fallen or (is_monotone and has_turned) or self._is_close(prices):
                # A step cut short ran along prices that no agent answers yet. Damp the next one.
                if t == 1:
                    self._damping /= _UNDAMPING
                elif is_monotone and t < _CUT_SHORT:
                    length = along_price @ along_shift + along_duals**2 @ self._dual_curvature
                    self._damping -= _DAMPED * first / length / t
                return prices
            if is_monotone:
                low, high = (here, high) if here.slope < 0 else (low, here)
                t = next_length(here, own_rate - self._oracle.rate(toward, along), low, high)
            else:
                t /= _BLIND_SHRINKING
        return None

    def _is_close(self, prices: PriceIterate) -> bool:
        """(5): Rockafellar's test for an inexact proximal step, absolute and relative."""
        error, oracle = self._error(prices), self._oracle
        if error <= _EXACT * self._tol:
            return True
        moved = (prices.duals - self._center.duals) ** 2 * self._softness
        energy = prices.reply.energy + moved.sum() + prices.shift @ self._price @ prices.shift
        missed = self._price_weights @ prices.surplus**2
        missed += (self._unmet(prices) ** 2 / self._softness).sum()
        step_norm = np.sqrt(prices.reply.squared_step / oracle.instance.model.size)
        step_norm += largest(oracle.excess(prices.reply.total) * (moved > 0) / self._row_sizes)
        is_final = error <= self._tol / 2 and step_norm * STEP_WEIGHT <= self._tol
        is_small = missed <= _INEXACT**2 * energy
        return bool(is_final or (is_small and error <= _INEXACT * step_norm))

    def _error(self, prices: PriceIterate) -> float:
        surplus, unmet = prices.surplus / self._aggregate_scale, self._unmet(prices)
        return largest(np.r_[surplus, unmet / self._row_sizes])

    def _unmet(self, prices: PriceIterate) -> Array:
        """The part of the slack that breaks complementarity."""
        is_tight = self._oracle.instance.is_equality | (prices.duals > 0)
        return np.where(is_tight, prices.slack, np.minimum(prices.slack, 0.0))
