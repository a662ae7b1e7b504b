"""The root search of `box`, compiled by Numba. It frees the interpreter for other blocks."""

from __future__ import annotations

import numba
import numpy as np

from cvxgame._arrays import Array


@numba.njit(cache=True, nogil=True, error_model="numpy")  # type: ignore[untyped-decorator]
def search(
    gives: Array,
    gradients: Array,
    centers: Array,
    lowers: Array,
    uppers: Array,
    rows: Array,
    leasts: Array,
    mosts: Array,
    multipliers: Array,
    ys: Array,
) -> None:
    count, width = centers.shape
    free = np.empty(width)
    for i in range(count):
        # An array with one row is shared by all agents.
        give, gradient = gives[i % len(gives)], gradients[i % len(gradients)]
        lower, upper = lowers[i % len(lowers)], uppers[i % len(uppers)]
        row, y = rows[i % len(rows)], ys[i]
        level = 0.0
        for j in range(width):
            free[j] = centers[i, j] - gradient[j] * give[j]
            y[j] = min(max(free[j], lower[j]), upper[j])
            level += row[j] * y[j]
        target = min(max(level, leasts[i % len(leasts)]), mosts[i % len(mosts)])
        if not abs(level - target) > 0:
            multipliers[i] = 0.0
            continue
        sign = 1.0 if level > target else -1.0
        t, low, high = max(sign * multipliers[i], 0.0), 0.0, np.inf
        while True:
            level = slope = 0.0
            for j in range(width):
                wish = free[j] - sign * t * row[j] * give[j]
                y[j] = min(max(wish, lower[j]), upper[j])
                level += row[j] * y[j]
                slope += ((y[j] == wish) & (lower[j] < upper[j])) * row[j] * row[j] * give[j]
            excess = sign * (level - target)
            if excess > 0:
                low = t
            else:
                high = t
            newton = t + excess / slope
            if slope == 0:  # go to the nearest kink on the side of the root, and just past it
                toward, nearest = (1.0 if excess > 0 else -1.0), np.inf
                for j in range(width):
                    speed = sign * row[j] * give[j]
                    reach = (free[j] - t * speed - y[j]) / (toward * speed)
                    if lower[j] < upper[j] and y[j] != free[j] - t * speed and 0 < reach < nearest:
                        nearest = reach
                newton = t + toward * (nearest + 1e-9 * (nearest + t))
            following = newton if low < newton < high else (low + high) / 2
            if not (abs(excess) > 1e-15 * (abs(target) + slope * t) and low < following < high):
                break
            t = following
        multipliers[i] = sign * t
        if slope > 0:
            for j in range(width):
                if y[j] == free[j] - sign * t * row[j] * give[j]:
                    moved = y[j] - sign * excess / slope * row[j] * give[j]
                    y[j] = min(max(moved, lower[j]), upper[j])
