"""Fix by bounds the variables that the constraints force to one value, as a zero demand does.

Such a set has no interior, and a steep cost has no multiplier on it. So a solver's error of 1e-10
would be worth its root. A cone that the new bounds make sure of is moved off its edge.
"""

from dataclasses import replace

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, adder, join, spread
from cvxgame._base.sets import Sets

_MOST_SWEEPS = 50  # each follows a chain of cones by one link


def with_forced_bounds(sets: Sets) -> Sets:
    """Equivalent sets, in which bounds fix the variables that propagation shows to be forced."""
    for _ in range(_MOST_SWEEPS if sets.matrix.shape[0] else 0):
        if (found := _Sweep(sets).result()) is sets:
            break
        sets = found
    return sets


class _Sweep:
    """One pass of bound propagation over the rows' slacks.

    A cone of three rows, t >= |(a, b)|, is also read as (t + a)(t - a) >= b^2.
    """

    def __init__(self, sets: Sets) -> None:
        self._sets, cones, self._height = sets, sets.cones, sets.matrix.shape[0]
        _, _, first, _, exponential, power, end = np.cumsum((0, *cones.sections[:-1]))
        sizes = np.array(cones.second_order, dtype=int)
        heads = first + np.cumsum(sizes) - sizes
        self._turned = heads[sizes == 3]
        self._measure()
        is_linear = np.arange(self._most.shape[1]) < cones.linear
        self._at_most |= self._is_top_zero & is_linear
        self._at_least[:, : cones.zero] = (np.abs(self._least) <= self._noise)[:, : cones.zero]
        for size in np.unique(sizes):
            self._second_order(heads[sizes == size], size)
        self._exponential(np.arange(exponential, power, 3))
        x = np.arange(power, end, 3)
        self._means(x, x + 1, x + 2, (x, x + 1))
        sums, differences = self._height + np.arange(2 * len(self._turned)).reshape(2, -1)
        self._means(sums, differences, self._turned + 2, (self._turned,))

    def result(self) -> Sets:
        sets, (rows, cols) = self._sets, (self._matrix.pattern.rows, self._matrix.pattern.cols)
        is_news = (self._at_most | self._at_least) & (self._most > self._least)
        if not (is_news.any() or self._lift.any()):
            return sets
        slopes, count = self._matrix.values, len(self._most)

        def by_side(rising: Array, falling: Array) -> Array:
            return np.asarray((rising[:, rows] & (slopes > 0)) | (falling[:, rows] & (slopes < 0)))

        sinks, rises = (
            (adder(cols, sets.matrix.shape[1]) @ by_side(*sides).T).T > 0
            for sides in ((self._at_most, self._at_least), (self._at_least, self._at_most))
        )
        lower, upper = (
            np.where(rises, sets.upper, sets.lower),
            np.where(sinks, sets.lower, sets.upper),
        )
        below, above = self._below & self._is_single, self._above & self._is_single
        zeros = spread(self._rhs[:, rows] / np.where(slopes != 0, slopes, 1.0), count)
        np.maximum.at(lower.T, cols, np.where(by_side(below, above), zeros, -np.inf).T)
        np.minimum.at(upper.T, cols, np.where(by_side(above, below), zeros, np.inf).T)
        is_rounding = (lower > upper) & (lower - upper <= ROUNDING * np.abs(upper))
        rhs = sets.rhs + self._lift[:, : self._height]
        return replace(sets, lower=np.where(is_rounding, upper, lower), upper=upper, rhs=rhs)

    def _measure(self) -> None:
        """The most and the least that the bounds allow each slack, and blank findings."""
        sets, turned, height = self._sets, self._turned, self._height
        matrix, self._rhs = sets.matrix, sets.rhs
        if turned.size:
            head, tail, more = matrix.of_rows(turned), matrix.of_rows(turned + 1), len(turned)
            parts = [
                (matrix, 0, 0),
                (head + tail, height, 0),
                (head + tail * -1.0, height + more, 0),
            ]
            matrix = Matrices.assemble(parts, (height + 2 * more, matrix.shape[1]))
            t, a = sets.rhs[:, turned], sets.rhs[:, turned + 1]
            self._rhs = join([sets.rhs, t + a, t - a])
        rising, falling = (
            Matrices(matrix.pattern, part(matrix.values, 0.0)) for part in (np.maximum, np.minimum)
        )
        most = self._rhs - _times(rising, sets.lower) - _times(falling, sets.upper)
        least = self._rhs - _times(rising, sets.upper) - _times(falling, sets.lower)
        self._matrix, (self._most, self._least) = matrix, np.broadcast_arrays(most, least)
        self._noise = ROUNDING * np.where(np.isfinite(self._rhs), np.abs(self._rhs), 0.0)
        self._is_top_zero = np.abs(self._most) <= self._noise
        terms = np.bincount(matrix.pattern.rows, matrix.values.any(axis=0), matrix.shape[0])
        self._is_single = terms <= 1
        # Slacks that must be at their most or least, and those that must be below or above zero.
        findings = np.zeros((4, *self._most.shape), dtype=bool)
        self._at_most, self._at_least, self._below, self._above = findings
        self._lift = np.zeros(self._most.shape)  # a cone's rows are near one

    def _can_be_kept_up(self, rows: Array) -> Array:
        return np.asarray(self._is_single[rows] | (self._least[:, rows] >= 0))

    def _second_order(self, heads: Array, size: int) -> None:
        """Where the fixed entries take all of the radius, the others are zero."""
        tails = heads[:, None] + np.arange(1, size)
        is_fixed = (self._most == self._least)[:, tails]
        fixed = np.sqrt((np.where(is_fixed, self._most[:, tails], 0.0) ** 2).sum(axis=2))
        is_met = np.abs(self._most[:, heads] - fixed) <= ROUNDING * fixed
        is_met &= (is_fixed | self._is_single[tails]).all(axis=2)
        self._at_most[:, heads] = self._lift[:, heads] = is_met
        self._below[:, tails] = self._above[:, tails] = is_met[..., None] & ~is_fixed

    def _exponential(self, x: Array) -> None:
        """y exp(x / y) <= z. With z at zero, so is y, and then it says that x <= 0 <= z."""
        y, z = x + 1, x + 2
        is_flat = self._is_top_zero[:, z] & self._is_single[y] & self._is_single[x]
        is_met = self._is_top_zero[:, y] & self._is_single[x] & self._can_be_kept_up(z)
        self._at_most[:, y], self._above[:, z], self._at_most[:, z] = is_met, is_met, is_flat
        self._below[:, y] = self._above[:, y] = is_flat
        self._below[:, x] = self._lift[:, y] = is_met | is_flat
        self._lift[:, z] = 2.0 * (is_met | is_flat)

    def _means(self, x: Array, y: Array, z: Array, lifted: tuple[Array, ...]) -> None:
        """A mean of x and y is at least |z|. With one of them zero, so is z."""
        for edge, other in ((x, y), (y, x)):
            is_met = self._is_top_zero[:, edge] & self._is_single[z] & self._can_be_kept_up(other)
            self._at_most[:, edge] |= is_met
            for rows, found in ((z, self._below), (z, self._above), (other, self._above)):
                found[:, rows] |= is_met
            for rows in lifted:
                self._lift[:, rows] += is_met


def _times(matrix: Matrices, bounds: Array) -> Array:
    """The product of a matrix and bounds, in which zero times infinity is zero."""
    is_far = np.isinf(bounds)
    found = matrix.times(np.where(is_far, 0.0, bounds))
    far = matrix.times(np.sign(bounds) * is_far)
    return np.where(far != 0, np.copysign(np.inf, far), found)
