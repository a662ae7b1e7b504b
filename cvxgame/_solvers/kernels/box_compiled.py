"""The root search of `box`, compiled by Numba, for a block of agents at a time in vector lanes.

Arrays here have a column for each agent, or one that all share.
"""

import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, Array
from cvxgame._solvers.lanes import LANES, compiled, reordered


@compiled
def _load(source: Array, first: int, lanes: int, block: Array) -> None:
    at = np.uint64(first)
    for j in range(len(block)):
        if source.shape[1] > 1:
            for i in range(lanes):
                block[j, i] = source[j, at + np.uint64(i)]
        elif first == 0:
            block[j, :] = source[j, 0]


@compiled
def _levels(
    v: Array, free: Array, speed: Array, lower: Array, upper: Array, row: Array,
    level: Array, slope: Array, lanes: int,
) -> None:  # fmt: skip
    """a'y(v), and how fast it falls."""
    level[:], slope[:] = 0.0, 0.0
    for j in range(len(free)):
        for i in range(lanes):
            wish, low, high = free[j, i] - v[i] * speed[j, i], lower[j, i], upper[j, i]
            y, rate = min(max(wish, low), high), row[j, i] * speed[j, i]
            level[i] += row[j, i] * y
            slope[i] += rate if (y == wish) & (low < high) else 0.0


@compiled
def _nearest_kinks(
    v: Array, toward: Array, free: Array, delay: Array, lower: Array, upper: Array,
    nearest: Array, lanes: int,
) -> None:  # fmt: skip
    nearest[:] = np.inf
    for j in range(len(free)):
        for i in range(lanes):
            low, high = lower[j, i], upper[j, i]
            first = toward[i] * ((free[j, i] - low) * delay[j, i] - v[i])
            second = toward[i] * ((free[j, i] - high) * delay[j, i] - v[i])
            reach = min(first if first > 0 else np.inf, second if second > 0 else np.inf)
            nearest[i] = min(nearest[i], reach if low < high else np.inf)


@compiled
def search(
    given: tuple[Array, ...], leasts: Array, mosts: Array, multipliers: Array, ys: Array,
    past_kink: float,
) -> None:  # fmt: skip
    width, count = ys.shape
    blocks, each = np.empty((8, width, min(LANES, count))), np.zeros((10, LANES))
    # One by one, as unpacking would make Numba forget that they are contiguous.
    diagonal, gradient, free, lower = blocks[0], blocks[1], blocks[2], blocks[3]
    upper, row, speed, delay = blocks[4], blocks[5], blocks[6], blocks[7]
    v, level, slope, target, sign = each[0], each[1], each[2], each[3], each[4]
    low, high, toward, nearest, rest = each[5], each[6], each[7], each[8], each[9]
    for first in range(0, count, LANES):
        lanes, at = min(LANES, count - first), np.uint64(first)
        for k in range(len(given)):
            _load(given[k], first, lanes, blocks[k])
        for j in range(width):
            for i in range(lanes):
                inverse = 1 / diagonal[j, i]
                free[j, i] -= gradient[j, i] * inverse
                speed[j, i] = row[j, i] * inverse
            for i in range(lanes):
                delay[j, i] = diagonal[j, i] / row[j, i]
        v[:], low[:], high[:], rest[:], left = 0.0, 0.0, np.inf, 0.0, 0
        _levels(v, free, speed, lower, upper, row, level, slope, lanes)
        for i in range(lanes):
            least = leasts[min(first + i, len(leasts) - 1)]
            target[i] = min(max(level[i], least), mosts[min(first + i, len(mosts) - 1)])
            # The search runs over t = sign * v >= 0. A sign of zero marks an agent that is done.
            sign[i] = (level[i] > target[i]) - (level[i] < target[i])
            v[i] = sign[i] * max(sign[i] * multipliers[first + i], 0.0)
            left += sign[i] != 0
        while left:
            _levels(v, free, speed, lower, upper, row, level, slope, lanes)
            is_flat = False
            for i in range(lanes):
                toward[i] = 1.0 if level[i] > target[i] else -1.0
                is_flat |= (slope[i] == 0) & (sign[i] != 0)
            if is_flat:
                _nearest_kinks(v, toward, free, delay, lower, upper, nearest, lanes)
            left = 0
            for i in range(lanes):
                t, excess = sign[i] * v[i], sign[i] * (level[i] - target[i])
                low[i], high[i] = (t, high[i]) if excess > 0 else (low[i], t)
                # Where it is flat, go to the nearest kink on the side of the root, and just past.
                leap = toward[i] * sign[i] * (nearest[i] + past_kink * (nearest[i] + t))
                newton = t + (excess / slope[i] if slope[i] > 0 else leap)
                is_inside = (low[i] < newton) & (newton < high[i])
                following = newton if is_inside else (low[i] + high[i]) / 2
                is_open = abs(excess) > LAST_DIGITS * (abs(target[i]) + slope[i] * t)
                is_open &= (low[i] < following) & (following < high[i])
                # The last step is taken on y itself, where it is not lost against a large v.
                last = sign[i] * excess / slope[i] if slope[i] > 0 else 0.0
                rest[i] = rest[i] if sign[i] == 0 else last
                v[i] = sign[i] * following if is_open else v[i]
                sign[i] *= is_open
                left += is_open
        multipliers[first : first + lanes] = v[:lanes]
        for j in range(width):
            for i in range(lanes):
                wish, bottom, top = free[j, i] - v[i] * speed[j, i], lower[j, i], upper[j, i]
                wish -= rest[i] * speed[j, i] if (bottom <= wish) & (wish <= top) else 0.0
                ys[j, at + np.uint64(i)] = min(max(wish, bottom), top)


@reordered
def summed_slopes(given: tuple[Array, ...], binds: Array) -> Array:
    """The sum over agents of dy / d gradient."""
    width, count = given[0].shape
    blocks, slopes = np.empty((6, width, LANES)), np.zeros((width, width))
    y, diagonal, lower = blocks[0], blocks[1], blocks[2]
    upper, row, along, stiffness = blocks[3], blocks[4], blocks[5], np.empty(LANES)
    for first in range(0, count, LANES):
        lanes, stiffness[:] = min(LANES, count - first), 0.0
        for k in range(len(given)):
            _load(given[k], first, lanes, blocks[k])
        for j in range(width):
            total = 0.0
            for i in range(lanes):
                is_inside = (lower[j, i] < y[j, i]) & (y[j, i] < upper[j, i])
                inverse = 1 / diagonal[j, i] if is_inside else 0.0
                along[j, i], total = inverse * row[j, i], total + inverse
                stiffness[i] += inverse * row[j, i] ** 2
            slopes[j, j] -= total
        for i in range(lanes):
            stiffness[i] = (
                1 / np.sqrt(stiffness[i]) if binds[first + i] and stiffness[i] > 0 else 0.0
            )
        for j in range(width):
            for i in range(LANES):
                along[j, i] = along[j, i] * stiffness[i] if i < lanes else 0.0
            for k in range(j + 1):
                total = 0.0
                for i in range(LANES):
                    total += along[j, i] * along[k, i]
                slopes[j, k] += total
    return slopes + np.tril(slopes, -1).T
