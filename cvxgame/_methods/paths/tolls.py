"""The augmented Lagrangian updates of the coupling's multipliers in the method "paths"."""

import numpy as np

from cvxgame._base.arrays import TINY, Array, largest
from cvxgame._base.settings import PATHS
from cvxgame._compile.model import Instance


class Tolls:
    """The multipliers and penalties of the coupling rows.

    A row's price is its multiplier plus its penalty times its excess, bounded below by the row's
    floor.
    """

    def __init__(self, instance: Instance, multipliers: Array) -> None:
        self._is_limited = np.isfinite(instance.bound)
        self._bound = np.where(self._is_limited, instance.bound, 0.0)
        self._is_equality, self.has_rows = instance.is_equality, bool(self._is_limited.any())
        self.floors = np.where(self._is_equality, -np.inf, 0.0)
        self.multipliers, self.penalties = multipliers, np.zeros(len(multipliers))
        self.sizes = np.ones(len(multipliers))  # by which each row's excess is measured
        self.error, self._errors = 0.0, np.zeros(len(multipliers))
        self._boosts, self._units = np.ones(len(multipliers)), np.zeros(len(multipliers))
        self._earlier = np.full(len(multipliers), np.inf)

    def set_penalties(
        self, rows: Array, adds: Array, pays: Array, curvatures: Array, scales: Array
    ) -> None:
        """Set each row's penalty from the curvatures and cost scales of the cycles that meet it.

        A penalty adds a multiple of the mean curvature of its cycles. Where they have none, an
        excess of the row's size raises its price by a cost scale.
        """
        count = len(self.multipliers)
        counts = np.bincount(rows, None, count).clip(1)
        squares, paid, curved, typical = (
            np.bincount(rows, values, count) / counts
            for values in (adds * pays, np.abs(pays), curvatures, scales)
        )
        is_met = squares > 0
        flat = PATHS.flat_penalty * typical / np.maximum(paid, TINY) / self.sizes
        found = np.maximum(PATHS.penalty * curved / np.maximum(squares, TINY), flat)
        self._units = np.where(is_met, found, self._units)
        self.penalties = self._units * self._boosts * self._is_limited

    def guess_penalties(self, cost_scale: float, coefficients: Array) -> None:
        """Guess penalties, from their largest coefficients, for rows that no cycle has met."""
        guess = PATHS.flat_penalty * cost_scale / np.maximum(coefficients, TINY) / self.sizes
        self._units = np.where(self._units > 0, self._units, guess * (coefficients > 0))

    def levels(self, rows: Array) -> Array:
        return np.asarray(self.multipliers + self.penalties * (rows - self._bound))

    def prices(self, rows: Array) -> Array:
        return np.asarray(np.maximum(self.levels(rows), self.floors))

    def update(self, rows: Array) -> None:
        self.multipliers = self.prices(rows)
        excess = (rows - self._bound) * self._is_limited / self.sizes
        is_tight = self._is_equality | (self.multipliers > 0)
        self._errors = np.abs(np.where(is_tight, excess, excess.clip(0.0)))
        self.error = largest(self._errors)

    def end_round(self, goal: float) -> None:
        """Raise the penalty of a row that has hardly gained, and lower those of the others."""
        is_stuck = (self._errors > goal) & (self._errors > PATHS.stuck * self._earlier)
        boosts = self._boosts * np.where(is_stuck, PATHS.boost, PATHS.boost**-0.5)
        self._boosts, self._earlier = boosts.clip(1.0, PATHS.most_boost), self._errors
