"""The loops of `box`, compiled by Numba. They free the interpreter for other batches.

An array with one row is shared by all agents.
"""

import numba
import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, Array

_compiled = numba.njit(cache=True, nogil=True, error_model="numpy")


@_compiled  # type: ignore[untyped-decorator]
def search(
    inverses: Array,
    gradients: Array,
    centers: Array,
    lowers: Array,
    uppers: Array,
    rows: Array,
    leasts: Array,
    mosts: Array,
    multipliers: Array,
    ys: Array,
    past_kink: float,
) -> None:
    count, width = centers.shape
    free, speed, lower, upper, row, y = np.empty((6, width))
    for i in range(count):
        at_inverse, at_gradient = min(i, len(inverses) - 1), min(i, len(gradients) - 1)
        at_lower, at_upper = min(i, len(lowers) - 1), min(i, len(uppers) - 1)
        at_row = min(i, len(rows) - 1)
        level = 0.0
        for j in range(width):
            free[j] = centers[i, j] - gradients[at_gradient, j] * inverses[at_inverse, j]
            lower[j], upper[j], row[j] = lowers[at_lower, j], uppers[at_upper, j], rows[at_row, j]
            speed[j] = row[j] * inverses[at_inverse, j]
            y[j] = min(max(free[j], lower[j]), upper[j])
            level += row[j] * y[j]
        target = min(max(level, leasts[min(i, len(leasts) - 1)]), mosts[min(i, len(mosts) - 1)])
        sign = 1.0 if level > target else -1.0
        t, low, high = max(sign * multipliers[i], 0.0), 0.0, np.inf
        excess = slope = 0.0
        is_open = abs(level - target) > 0
        if not is_open:
            t = 0.0
        while is_open:
            level = slope = 0.0
            for j in range(width):
                wish = free[j] - sign * t * speed[j]
                y[j] = min(max(wish, lower[j]), upper[j])
                level += row[j] * y[j]
                slope += row[j] * speed[j] if (y[j] == wish) & (lower[j] < upper[j]) else 0.0
            excess = sign * (level - target)
            if excess > 0:
                low = t
            else:
                high = t
            newton = t + excess / slope
            if slope == 0:  # go to the nearest kink on the side of the root, and just past it
                toward, nearest = (1.0 if excess > 0 else -1.0), np.inf
                for j in range(width):
                    reach = (free[j] - sign * t * speed[j] - y[j]) / (toward * sign * speed[j])
                    if lower[j] < upper[j] and 0 < reach < nearest:
                        nearest = reach
                newton = t + toward * (nearest + past_kink * (nearest + t))
            following = newton if low < newton < high else (low + high) / 2
            is_open = (
                abs(excess) > LAST_DIGITS * (abs(target) + slope * t) and low < following < high
            )
            if is_open:
                t = following
        multipliers[i] = sign * t
        # The last step is taken on y itself, where it is not lost against a large multiplier.
        rest = sign * excess / slope if slope > 0 else 0.0
        for j in range(width):
            is_moving = y[j] == free[j] - sign * t * speed[j]
            moved = y[j] - (rest * speed[j] if is_moving else 0.0)
            ys[i, j] = min(max(moved, lower[j]), upper[j])


@_compiled  # type: ignore[untyped-decorator]
def summed_slopes(
    inverses: Array, lowers: Array, uppers: Array, rows: Array, binds: Array, ys: Array
) -> Array:
    """The sum over agents of dy / d gradient."""
    count, width = ys.shape
    slopes, inside, along = np.zeros((width, width)), np.empty(width, np.int64), np.empty(width)
    for i in range(count):
        at_inverse, at_row = min(i, len(inverses) - 1), min(i, len(rows) - 1)
        at_lower, at_upper = min(i, len(lowers) - 1), min(i, len(uppers) - 1)
        found, stiffness = 0, 0.0
        for j in range(width):
            inside[found] = j
            found += (lowers[at_lower, j] < ys[i, j]) & (ys[i, j] < uppers[at_upper, j])
        for a in range(found):
            j = inside[a]
            along[a] = inverses[at_inverse, j] * rows[at_row, j]
            stiffness += along[a] * rows[at_row, j]
            slopes[j, j] -= inverses[at_inverse, j]
        if binds[i] and stiffness > 0:
            for a in range(found):
                weight = along[a] / stiffness
                for b in range(found):
                    slopes[inside[a], inside[b]] += weight * along[b]
    return slopes
