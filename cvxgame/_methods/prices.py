"""Newton's method on the prices: the inner problem of the `newton` method.

Given the agents' linear models at an anchor, find a shift of the aggregate and multipliers with

    signal + shift = aggregate(shift, duals)
    0 <= duals  _|_  (duals - anchor's duals) / penalty - (A y - b)(shift, duals) >= 0.

The responses are piecewise smooth, and their derivative comes with them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxgame._arrays import Array, largest
from cvxgame._methods.complementarity import solve_complementarity
from cvxgame._methods.line_search import Probe, next_length
from cvxgame._methods.options import Stop
from cvxgame._responses.crowd import Crowd, State
from cvxgame._responses.optimality import TRAVEL
from cvxgame._responses.sums import Reply, Slopes

MOST_PRICES = 12_000  # entries of the aggregate and coupling rows
_MOST_PASSES = 24
_SOFTEST = 1e-4
_INEXACT = 0.6  # the error that may remain, relative to the length of the outer step


@dataclass(frozen=True, eq=False)
class Guess:
    shift: Array
    duals: Array
    reply: Reply
    surplus: Array  # of the broadcast aggregate over the true one
    slack: Array  # of the coupling rows, with the penalty's allowance


class PriceSearch:
    def __init__(
        self, crowd: Crowd, state: State, slopes: Slopes, rho: float, gamma: float, tol: float
    ) -> None:
        self._crowd, self._state, self._rho, self._tol = crowd, state, rho, tol
        if state.seen.mispricing > state.inconsistency > 0:  # prices magnify the aggregate's error
            self._tol *= max(state.inconsistency / state.seen.mispricing, 1e-6)
        # A signal far from the true aggregate would linearize a curved price in the wrong place.
        self._loosest = np.inf if crowd.instance.model.is_quadratic else 0.3
        # Beside a stiff penalty, some directions are far softer than any curvature shows. Judge
        # the step by its length under a much lighter weight, and fully where strategies run off.
        self._travel = max(TRAVEL, rho / _SOFTEST)
        if state.seen.growth > 1e8:
            self._travel, self._tol = max(1.0, 1e5 * self._travel), 1e-6 * tol
        self._felt = slopes.felt
        self._rows = crowd.limited & (slopes.give > 0)
        self._softness = np.where(self._rows, slopes.give, 1.0) / gamma  # 1 / penalty
        self._aggregate_size = crowd.aggregate_size(state.seen)
        self._row_sizes = crowd.row_sizes(state.seen)
        self._price = crowd.price_slope(slopes.price) / (crowd.instance.model.share or 1.0)
        self._price_weights = np.abs(self._price).sum(axis=0) if crowd.width else np.zeros(0)
        # A price that falls with the aggregate cancels curvature, and may leave only rho's.
        is_falling = self._price.diagonal() < 0
        self._price_weights = self._price_weights / np.where(is_falling, min(rho, 1.0), 1.0)
        self._give, self._damping = np.where(self._rows, slopes.give, 1.0), 0.0
        self.passes = 0

    def run(self, shift: Array | None = None, duals: Array | None = None) -> Guess | None:
        """None if Newton's method does not get there; a larger proximal weight then will."""
        shift = np.zeros(self._crowd.width) if shift is None else shift
        guess = self._ask(shift, self._state.duals if duals is None else duals)
        least = np.inf
        while not self._is_close(guess):
            least = min(least, self._error(guess))
            try:
                following = self._search(guess, *self._newton_step(guess), least)
            except np.linalg.LinAlgError:
                return None
            if following is None:
                return None
            guess = following
        return guess

    def _ask(self, shift: Array, duals: Array) -> Guess:
        crowd, state = self._crowd, self._state
        reply = crowd.respond(shift, duals, self._rho, self._travel)
        self.passes += 1
        true_shift = reply.total[: crowd.width] - state.signal
        shift = np.where(self._felt, shift, true_shift)
        slack = (duals - state.duals) * self._softness - crowd.excess(reply.total)
        return Guess(shift, duals, reply, shift - true_shift, slack * self._rows)

    def _unmet(self, guess: Guess) -> Array:
        """The part of the slack that breaks complementarity."""
        tight = self._crowd.instance.is_equality | (guess.duals > 0)
        return np.where(tight, guess.slack, np.minimum(guess.slack, 0.0))

    def _error(self, guess: Guess) -> float:
        relative = np.r_[guess.surplus / self._aggregate_size, self._unmet(guess) / self._row_sizes]
        return largest(relative)

    def _is_close(self, guess: Guess) -> bool:
        """Rockafellar's test for an inexact proximal step, in the cost's units and relative."""
        error = self._error(guess)
        if error <= 0.01 * self._tol:
            return True
        moved = (guess.duals - self._state.duals) ** 2 * self._softness
        energy = guess.reply.energy + moved.sum() + guess.shift @ self._price @ guess.shift
        missed = self._price_weights @ guess.surplus**2
        missed += (self._unmet(guess) ** 2 / self._softness).sum()
        travel = np.sqrt(guess.reply.travel / self._crowd.instance.model.size)
        travel += largest(self._crowd.excess(guess.reply.total) * (moved > 0) / self._row_sizes)
        is_final = error <= 0.5 * self._tol and travel * self._travel <= self._tol
        return bool(
            is_final
            or (missed <= _INEXACT**2 * energy and error <= min(_INEXACT * travel, self._loosest))
        )

    def _newton_step(self, guess: Guess) -> tuple[Array, Array]:
        """Eliminate the shift, and solve the complementarity problem in the multipliers."""
        if len(guess.reply.total) > MOST_PRICES:
            raise Stop(
                f"Newton's step is dense, and takes at most {MOST_PRICES:,} prices and tolls"
            )
        slopes, width = self._crowd.derivative(), self._crowd.width
        felt, rows = np.flatnonzero(self._felt), np.flatnonzero(self._rows)
        sensed, tolled = slopes[felt], slopes[width + rows]
        solved = np.linalg.solve(
            (1 + self._damping) * np.eye(len(felt)) - sensed[:, felt],
            np.c_[-guess.surplus[felt], sensed[:, width + rows]],
        )
        matrix = (
            np.diag((self._softness + self._damping * self._give)[rows]) - tolled[:, width + rows]
        )
        matrix -= tolled[:, felt] @ solved[:, 1:]
        value = guess.slack[rows] - tolled[:, felt] @ solved[:, 0]
        duals, shift = guess.duals.copy(), guess.shift.copy()
        is_free = self._crowd.instance.is_equality[rows]
        duals[rows] = solve_complementarity(matrix, value, guess.duals[rows], is_free)
        shift[felt] += solved[:, 0] + solved[:, 1:] @ (duals - guess.duals)[rows]
        if not np.isfinite(shift.sum() + duals.sum()):
            raise np.linalg.LinAlgError
        return shift, duals

    def _search(self, start: Guess, shift: Array, duals: Array, least: float) -> Guess | None:
        """Go along the step until the dual function's slope has fallen, or the error has."""
        along_shift, along_duals = shift - start.shift, duals - start.duals
        along_price = self._price @ along_shift
        toward, along = np.r_[along_price, along_duals], np.r_[along_shift, along_duals]
        own_rate = along_price @ along_shift + along_duals**2 @ self._softness

        def slope(guess: Guess) -> float:
            return float(along_price @ guess.surplus + along_duals @ guess.slack)

        def probe(t: float, guess: Guess) -> Probe:
            moved = toward @ (guess.reply.total - self._state.total)
            return Probe(t, slope(guess), slope(guess) + moved, guess.reply.value)

        low = high = probe(0.0, start)
        first, t = low.slope, 1.0
        is_monotone = first < 0 and along_price @ along_shift >= 0
        while self.passes < _MOST_PASSES:
            point = duals if t == 1 else start.duals + t * along_duals
            guess = self._ask(start.shift + t * along_shift, point)
            here = probe(t, guess)
            has_turned = here.slope <= -0.2 * first and (t == 1 or here.slope >= 0.7 * first)
            has_fallen = self._error(guess) <= (1 - max(t, 0.2) / 2) * least
            if has_fallen or (is_monotone and has_turned) or self._is_close(guess):
                # A step cut short ran along prices that no agent answers yet. Damp the next one.
                if t == 1:
                    self._damping /= 10
                elif is_monotone and t < 0.3:
                    length = along_price @ along_shift + along_duals**2 @ self._give
                    self._damping -= 0.2 * first / length / t
                return guess
            if not is_monotone:
                if self._error(guess) <= (1 - t / 2) * least:
                    return guess
                t /= 3
                continue
            low, high = (here, high) if here.slope < 0 else (low, here)
            t = next_length(here, own_rate - toward @ self._crowd.derivative() @ along, low, high)
        return None
