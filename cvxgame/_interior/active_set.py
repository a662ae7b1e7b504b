"""Active-set refinement of an interior-point solution, and warm starts from an earlier one."""

import numpy as np

from cvxgame._base.arrays import Array, clip
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._interior.variables import Variables
from cvxgame._reduce.sparse_set import SparseSet


class ActiveSetVariables(Variables):
    """Variables that can also take Newton steps on a guessed active set.

    `is_active` tells for each bound and inequality whether it is taken to hold with equality.
    """

    def __init__(self, region: SparseSet, pays: Entries | None = None) -> None:
        super().__init__(region, pays)
        self.is_active = np.zeros(self._linear, bool)

    # A warm start, in this order

    def start_on_boundary(self, point: Array) -> None:
        """Begin at this very point, with the rows that have no slack there as the active set."""
        self.move_to(clip(point, self.region.lower, self.region.upper, np.empty(self.n)))
        self.s[self._b :] = (self.limits - self._matrix @ self.x)[: self._m - self._b]
        self.is_active = self.s[: self._linear] <= SETTINGS.active
        self.z[:] = 0.0
        self.z[: self._linear] = self.is_active

    def take_multipliers(self, of_rows: Array) -> None:
        """Load the multipliers that `row_multipliers` returned at an earlier solution."""
        self.z[self._b :] = of_rows[self.order] / self._row_factors

    def balance_with_bounds(self, gradient: Array) -> None:
        """The active bounds take up what the rows' multipliers leave of the gradient.

        A row that has a multiplier stays active, though its limit may have moved.
        """
        b, linear = self._b, self._linear
        reduced_cost = gradient + self._pays @ self.z[b:]
        self.z[:b] = np.maximum(-(self._bounds @ reduced_cost), 0.0) * self.is_active[:b]
        self.is_active = (self.z[:linear] > 0) | (self.s[:linear] < 0)
        s, z = self.s.copy(), self.z.copy()
        s[:linear] *= ~self.is_active
        s[self._in_cones] = self._cones.split(-s[self._in_cones], exactly=True)[0]
        self._earlier = self.x.copy(), s, z

    def approach_earlier_solution(self) -> None:
        """Go most of the way to where `balance_with_bounds` was called, as Skajaa et al. do."""
        for mine, earlier in zip((self.x, self.s, self.z), vars(self).pop("_earlier"), strict=True):
            mine += SETTINGS.warm_share * (earlier - mine)
        self.s[: self._b] = self._bound_limits - self._bounds @ self.x

    # Active-set refinement

    def guess_active_set(self) -> None:
        """A linear row is active if the last step shrank its slack more than its multiplier.

        This is Tapia's indicator, which does not depend on the units of either.
        """
        linear = slice(self._linear)
        self.is_active = self._ds[linear] / self.s[linear] < self._dz[linear] / self.z[linear]

    def go_near_active_set(self, curvature: float) -> None:
        """Make s and z all but complementary. The curvature converts one to the other's units."""
        s, z = self.s[: self._linear], self.z[: self._linear]
        # Products with the flags take a third of the time of `np.where`, which branches.
        active, inactive = self.is_active, ~self.is_active
        np.maximum(z, SETTINGS.inside * curvature, out=z)
        np.maximum(s, SETTINGS.inside, out=s)
        z *= active
        s *= inactive
        s[:], z[:] = (
            s + SETTINGS.active_slack * z,
            z + SETTINGS.inside * curvature * np.minimum(s, 1),
        )
        self._split_cones(curvature, exactly=False)
        self._put_on_active_bounds()

    def ignore_rounding(self) -> None:
        """Take the rows whose error is that of rounding as met, after `measure`.

        Among dependent active rows, such errors would move the multipliers by far more.
        """
        terms = abs(self._matrix) @ np.abs(self.x)
        self._excess[np.abs(self._excess) <= SETTINGS.row_rounding * terms] = 0.0

    def end_on_active_set(self, curvature: float) -> None:
        """(5): after a whole step, a row with a negative slack or multiplier changes sides."""
        s, z = self.s[: self._linear], self.z[: self._linear]
        s[: self._b] = self._bound_limits - self._bounds @ self.x
        z *= self.is_active
        s *= ~self.is_active
        v = z / curvature - s
        self.is_active = v > 0
        np.maximum(v, 0.0, out=z)
        np.subtract(z, v, out=s)
        z *= curvature
        self._split_cones(curvature, exactly=True)
        self._put_on_active_bounds()

    def _split_cones(self, curvature: float, exactly: bool) -> None:
        if self.has_cones:
            cones = self._in_cones
            s, z = self._cones.split(self.z[cones] / curvature - self.s[cones], exactly)
            self.s[cones], self.z[cones] = s, z * curvature

    def _put_on_active_bounds(self) -> None:
        active = np.flatnonzero(self.is_active[: self._b])
        self.x[self._bounded.take(active)] = (self._bound_limits * self._bounds.data).take(active)
        clip(self.x, self.region.lower, self.region.upper, self.x)
