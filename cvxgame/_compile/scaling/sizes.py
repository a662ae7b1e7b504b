"""A first guess at how large each agent's variables are.

Along a ray from the origin, the marginal costs and the constraints change sign somewhere. Those
distances scale with the units, so everything that is derived from them does too.
"""

import numpy as np

from cvxgame._base.arrays import Array, spread
from cvxgame._compile.program import Program
from cvxgame._compile.scaling.sample import Sample

LENGTHS = np.r_[0.0, 10.0 ** np.arange(-15.0, 19.0)]
_FITTED = 1e-13  # relative: how exactly an origin meets its equations
_BEYOND_STOP = 10.0  # one agent may take more than its share of a limit
_DIRECTIONS = np.array([1.0, -1.0])[:, None, None]
_UNTRUSTED = 4  # of the longest lengths, at which terms that cancel leave rounding errors
_ON_THE_WAY = 1e-2  # of a length: one of the two lengths before it is beyond this
_AT_ONCE = 500_000  # entries of the points on all rays


def guess_sizes(sample: Sample) -> Array:
    """The size of each agent's unconstrained optimum, clipped to what its constraints allow.

    It is NaN if neither the cost nor the constraints suggest a size.
    """
    count, most = len(sample), max(_AT_ONCE // (len(LENGTHS) * sample.program.y.size), 1)
    parts = (sample.part(slice(first, first + most)) for first in range(0, count, most))
    return np.concatenate([_guessed(part) for part in parts])


def nearest_limit(sample: Sample) -> float:
    """The typical distance at which one agent's constraints begin or cease to hold."""
    ray = LENGTHS[:, None] * np.random.default_rng(0).uniform(0.5, 1.5, sample.program.own)
    excess = np.hstack([sample.at(side * ray)(sample.program.excess) for side in (1, -1)])
    excess = spread(excess, len(ray)).T
    return float(np.fmin(medians(crossing(excess)), medians(_halfway(excess))))


def medians(lengths: Array) -> Array:
    """The log-scale median of the positive entries along the last axis, or NaN if none."""
    is_known = (lengths > 0) & (lengths < np.inf)
    ordered = np.sort(np.where(is_known, lengths, np.nan), axis=-1)
    ordered = np.concatenate([ordered, np.full((*lengths.shape[:-1], 1), np.nan)], axis=-1)
    count = is_known.sum(axis=-1, keepdims=True)
    low, high = (np.take_along_axis(ordered, k, axis=-1) for k in ((count - 1) // 2, count // 2))
    return np.asarray(np.sqrt(low) * np.sqrt(high))[..., 0]


def _guessed(sample: Sample) -> Array:
    """Arrays here go by direction, agent, and variable or row."""
    program, count, own = sample.program, len(sample), sample.program.own
    ray = LENGTHS[:, None] * sample.unit * np.random.default_rng(0).uniform(0.5, 1.5, own)
    scope, shape = sample.at(np.r_[ray, -ray]), (count, 2, len(ray), -1)

    def by_length(values: Array) -> Array:
        return spread(values, count * 2 * len(ray)).reshape(shape).transpose(1, 0, 3, 2)

    marginal = by_length(scope(program.marginal(True, as_written=True).value)[:, :own])
    if program.is_quadratic and program.y.size == own:
        marginal = _without_rounding(marginal)
    falls = marginal[..., 1] * _DIRECTIONS < 0
    # One that falls ever faster is pushed by other variables, so this ray misses its minimum.
    is_pushed = (marginal[..., -_UNTRUSTED:] / marginal[..., 1:2] > 2).all(axis=3)
    endless = np.where(is_pushed, _halfway(marginal), np.inf)
    wanted = np.fmin(crossing(marginal), np.where(falls, endless, np.nan))
    is_equality = np.repeat(
        [e for *_, e in program.excesses], [n.size for _, n, _ in program.excesses]
    )
    excess = by_length(scope(program.excess)) if is_equality.size else marginal[:, :, :0]
    if sample.origin.any() and excess.size:  # which meets its equations up to rounding
        gross = np.abs(sample.moved(0 * sample.origin).at(ray[:1])(program.excess))[..., None]
        at_origin = excess[..., :1]
        excess = excess - at_origin * (
            np.abs(at_origin) <= _FITTED * gross.max(axis=1, keepdims=True)
        )
    least, most = _limits(excess, is_equality.astype(bool), program)
    shared = scope.at(y=scope(program.tightened))(program.coupling) * sample.agents - sample.limits
    shared = by_length(shared) if shared.size else marginal[:, :, :0]
    if sample.used is not None:
        shared = shared - shared[..., :1] + (sample.used - sample.limits)[:, None]
    of_coupling, is_unmet = np.fmin(*crossing(shared)), shared[0, ..., 0] > 0
    needed = np.fmax(least, medians(of_coupling * is_unmet)[:, None])
    strategic = program.is_in_strategy[:own]
    # What wants no end is stopped by its own limit, unless the coupling or a stock comes first.
    stops = np.fmin(medians(of_coupling * ~is_unmet), medians(most.max(axis=0) * ~strategic))
    stops = _BEYOND_STOP * np.fmin(stops, sample.curved_limit)[:, None]
    wanted = np.where(wanted == np.inf, np.fmin(stops, wanted), wanted)
    chosen = np.fmax(np.fmax(*np.minimum(wanted, most)), np.minimum(needed, most.max(axis=0)))
    chosen[chosen == np.inf] = np.nan
    # One that wants nothing takes no size from a limit, which may be ever so far.
    felt, room = medians(_halfway(marginal[0])), medians(most.max(axis=0))
    idle = np.fmin(felt, np.where(np.isnan(felt) & (room > 1), np.nan, room))
    guesses = [np.fmax.reduce(chosen[:, strategic], axis=1, initial=0.0), medians(chosen), idle]
    found = np.select([guess > 0 for guess in guesses], guesses, np.nan)
    ends = (bound[:, :own] - sample.origin for bound in (sample.sets.lower, sample.sets.upper))
    farthest = np.maximum(*(np.abs(end / sample.unit).max(axis=1) for end in ends))
    return np.where(found > farthest, np.where(farthest > 0, farthest, np.nan), found)


def _limits(excess: Array, is_equality: Array, program: Program) -> tuple[Array, Array]:
    """How far each variable must go; and how far it may go, in each direction."""
    pattern, crossings = program.excess_matrix.pattern, crossing(excess)
    rows, cols = (side[pattern.cols < program.own] for side in (pattern.rows, pattern.cols))
    at_origin, is_alone = excess[:1, ..., :1], np.bincount(rows, minlength=len(is_equality)) == 1
    is_forced = np.where(is_equality, at_origin[0, ..., 0] != 0, at_origin[0, ..., 0] > 0)
    crossings[:, at_origin[0, ..., 0] == 0] = np.nan  # a row through the origin has no length
    # A ray that misses the set still tells how far off it lies.
    missed = _halfway(excess)
    reached = np.where(np.isnan(np.fmin(*crossings)), np.fmin(*missed), np.fmin(*crossings))
    is_closed = (np.where(is_equality[:, None], np.abs(excess), excess)[..., 1:] > 0).all(axis=3)
    is_beyond = is_forced & ~is_equality & (excess >= at_origin).all(axis=3)  # it only gets worse
    is_closed &= is_alone & ((at_origin[..., 0] == 0) | is_beyond)

    def by_variable(combine: np.ufunc, lengths: Array, start: float) -> Array:
        found = np.full((program.own, *lengths.T.shape[1:]), start)
        combine.at(found, cols, lengths.T[rows])
        return found.T

    # A row whose terms nearly cancel along the ray is met far too late, so each constraint votes.
    widths = [node.size for _, node, _ in program.excesses]
    parts = np.split(np.where(is_forced, reached, np.nan), np.cumsum(widths), axis=1)
    typical = np.repeat(np.array([medians(part) for part in parts]), [*widths, 0], axis=0).T
    least = by_variable(np.fmax, np.where(is_forced, typical, np.nan), np.nan)
    # A set that lies off the origin, as a ball may, has ended where its excess has doubled.
    beyond = np.where(is_equality, np.nan, np.maximum(*crossing(excess - 2 * at_origin)))
    limits = np.where(is_closed, 0.0, np.where(is_forced, beyond, crossings))
    most = by_variable(np.fmin, limits, np.inf)
    if not program.has_private_freedom:  # with one side closed, a demand limits the other
        demands = by_variable(np.fmin, np.where(is_equality, crossings, np.nan), np.inf)
        most = np.where(most[::-1] == 0, np.minimum(most, demands), most)
    return least, most


def _without_rounding(lines: Array) -> Array:
    """A straight line that has not moved well on the way to its zero began at a rounding error."""
    is_on_the_way = _ON_THE_WAY * np.fmin(*crossing(lines))[..., None] <= LENGTHS
    is_rounding = ((lines == lines[..., :1]) & is_on_the_way).any(axis=(0, -1), keepdims=True)
    return np.where(is_rounding, lines - lines[..., :1], lines)


def _halfway(values: Array) -> Array:
    """The first length at which each series has changed by half of its first value, or NaN."""
    return crossing(2 * np.abs(values - values[..., :1]) - np.abs(values[..., :1]))


def crossing(values: Array) -> Array:
    """The first length at which each series changes sign, or NaN."""
    # A kink or a jump at zero has no length, and the longest lengths are not trusted.
    signs = (values > 0).view(np.int8) - (values < 0).view(np.int8)
    before, after, later = (signs[..., k : k - _UNTRUSTED - 2] for k in (1, 2, 3))
    # A true change lasts. One that rounding makes of cancelling terms rarely does.
    changes = (before * later < 0) & (before != after)
    first = 1 + changes.argmax(axis=-1)
    low, high = (
        np.abs(np.take_along_axis(values, first[..., None] + k, -1))[..., 0] for k in (0, 1)
    )
    lengths = LENGTHS[first] + np.nan_to_num(low / (low + high), nan=0.5) * np.diff(LENGTHS)[first]
    return np.where(changes.any(axis=-1), lengths, np.nan)
