"""Where the search looks: rays with points on each, and for few variables a grid."""

from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import ROUNDING, Array, Matrices, finite, row_largest, spread
from cvxgame._base.settings import SETTINGS
from cvxgame._convexity.landscape import Landscape
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status

_MOST_AXES, _RANDOM = 24, 8  # directions of each kind, each of which makes two rays
_FEW, _RANDOM_IF_FEW = 3, 24  # variables, among which so many rays leave no wide gap
_MOST_DENSE = 100_000  # entries in an agent's rows, on which directions are projected
_RADII = (1.0, 30.0, 1e3)  # in lengths, of the targets whose projections end further rays
_ANCHORS = 4 * len(_RADII) + 1
_MOST_PROJECTED, _MOST_PROJECTIONS = 20_000, 260  # variables and problems: a tenth of a second

_GRID, _COARSEST = 20_000, 8  # points in all, and the fewest along one side
_SPAN, _FARTHEST = 10.0, 100.0  # in lengths: of a side without a bound, or with one beyond that

# Steps are in lengths. A ray has points at many scales around its start, its end and the zero of
# the variable that it moves most, and evenly between.
_FROM_START = 2.0 ** np.r_[-36:-8:2, -8:8:0.5, 8:24]
_CLOSER = 2.0 ** -np.r_[1:24, 24:48:2]
_TO_END = np.r_[1 - _CLOSER, np.arange(1, 33) / 32]
_AROUND_ZERO = np.r_[1 - _CLOSER, 1, 1 + _CLOSER]
POINTS = len(_FROM_START) + len(_TO_END) + len(_AROUND_ZERO)


class Rays(NamedTuple):
    """The directions along which the search samples each agent's cost.

    `directions` is indexed by agent, ray and variable. The first rays follow `axes`.
    """

    directions: Array
    axes: int  # which come twice: forward, and then back


def number_of_rays(size: int) -> int:
    """For an agent with so many variables."""
    return 2 if size == 1 else 2 * (min(size, _MOST_AXES) + _RANDOM) + 1


def rays(landscape: Landscape, who: Array, most: int) -> Rays:
    """About `most` rays for each of these agents: along variables, toward zero, and at random."""
    y, lengths, sets = landscape.y[who], landscape.lengths[who], landscape.sets.of_agents(who)
    random, (count, width) = np.random.default_rng(0), y.shape
    is_free = spread((sets.lower < sets.upper) & landscape.is_own, count)
    size = int(landscape.is_own.sum())
    pairs = (
        0 if size == 1 else int(np.clip(most // 4, 1, _RANDOM_IF_FEW if size <= _FEW else _RANDOM))
    )
    axes = int(np.clip(most // 2 - pairs, 1, min(size, _MOST_AXES)))
    chosen = np.argsort(random.random(width) - is_free, axis=1)[:, :axes]
    along = _along_rows(landscape, who, 1.0 * (chosen[:, :, None] == np.arange(width)), False)
    found = [along, -along]
    if pairs:
        drawn = random.normal(size=(pairs, width)) * is_free[:, None]
        drawn[:, 0] = is_free
        drawn = np.concatenate([drawn, -drawn, -(y / lengths * is_free)[:, None]], axis=1)
        is_blocked = np.where(drawn > 0, (y >= sets.upper)[:, None], (y <= sets.lower)[:, None])
        # From a bound, every second ray turns inward, and the others slide along it.
        drawn *= np.where(is_blocked, np.arange(drawn.shape[1])[:, None] % 2 - 1.0, 1.0)
        found += [_along_rows(landscape, who, drawn[:, k::2], bool(k)) for k in (0, 1)]
        if sets.matrix.shape[0] and most >= _ANCHORS:
            found.append(_to_anchors(landscape, who, random))
    moves = np.concatenate(found, axis=1) * is_free[:, None]
    longest = np.abs(moves).max(axis=2, keepdims=True)
    moves = np.where(np.abs(moves) > ROUNDING * np.maximum(longest, 1.0), moves / longest, 0.0)
    return Rays(moves * lengths[:, None], axes)


def box_grid(landscape: Landscape, agent: int, most: float) -> Array | None:
    """At most so many points across an agent's box, with an axis for each of its few variables.

    Rays spread apart, so far from the strategy they would pass by a small region.
    """
    y, lengths, own = landscape.y[agent], landscape.lengths[agent], np.flatnonzero(landscape.is_own)
    if not 1 < len(own) <= _FEW or (count := int(min(most, _GRID) ** (1 / len(own)))) < _COARSEST:
        return None
    sets = landscape.sets.of_agents(np.array([agent]))
    lower, upper = (
        np.where(np.abs(bound[0] - y) <= _FARTHEST * lengths, bound[0], y + side * lengths)
        for bound, side in ((sets.lower, -_SPAN), (sets.upper, _SPAN))
    )
    points = np.tile(y, (*[count] * len(own), 1))
    sides = np.linspace(lower[own], upper[own], count).T
    points[..., own] = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
    return points


def steps(landscape: Landscape, who: Array, directions: Array) -> Array:
    """For each row of `directions`, its sorted steps up to the first bound, beginning with zero."""
    y, sets = landscape.y[who], landscape.sets.of_agents(who)
    room = np.where(directions > 0, sets.upper - y, sets.lower - y) / directions
    end = np.where(directions != 0, room, np.inf).min(axis=1, keepdims=True)
    end = end * (1 + ROUNDING)  # so that clipping puts the last point on the bound itself
    lead = np.abs(directions / landscape.lengths[who]).argmax(axis=1)[:, None]
    zero = finite(np.take_along_axis(-y / directions, lead, axis=1)).clip(0.0)
    parts = [0 * zero, _FROM_START + 0 * zero, finite(end) * _TO_END, zero * _AROUND_ZERO]
    found = np.concatenate(parts, axis=1)
    return np.sort(np.minimum(found, np.where(row_largest(directions), end, 0.0)), axis=1)


def _along_rows(landscape: Landscape, who: Array, moves: Array, keeps_active: bool) -> Array:
    """Moves in lengths, corrected to keep the equalities, and active inequalities if asked.

    Variables make the correction as far as they have room, so from a vertex this follows an edge.
    """
    y, lengths, sets = landscape.y[who], landscape.lengths[who], landscape.sets.of_agents(who)
    height = sets.cones.linear if keeps_active else sets.cones.zero
    if not 0 < height * y.shape[1] <= _MOST_DENSE:
        return moves
    rows = sets.matrix.of_rows(np.arange(height)).dense() * lengths[:, None]
    sizes, slack = np.abs(rows).sum(axis=2), (sets.rhs - sets.matrix.times(y))[:, :height]
    is_held = (np.arange(height) < sets.cones.zero) | (slack <= SETTINGS.active * sizes)
    is_held &= (sizes > 0) & ~rows[:, :, ~landscape.is_own].any(axis=2)
    rows = rows * np.where(is_held, 1 / sizes, 0.0)[:, :, None]
    room = (np.minimum(y - sets.lower, sets.upper - y) / lengths).clip(0.0, 1.0)
    weights = (np.sqrt(room) * (room > SETTINGS.active) * landscape.is_own)[:, None]
    undoing = np.linalg.pinv(finite(rows * weights), rtol=SETTINGS.violation).swapaxes(1, 2)
    return np.asarray(moves - (moves @ rows.swapaxes(1, 2)) @ (undoing * weights))


def _to_anchors(landscape: Landscape, who: Array, random: np.random.Generator) -> Array:
    """Moves in lengths to the projections of zero and of far targets, for the first agents."""
    width = landscape.y.shape[1]
    found = np.zeros((len(who), _ANCHORS, width))
    few = min(_MOST_PROJECTED // width, _MOST_PROJECTIONS) // _ANCHORS
    if not (first := who[:few]).size:
        return found[:, :0]
    many = np.repeat(first, _ANCHORS)
    y, lengths = landscape.y[many], landscape.lengths[many]
    drawn = random.normal(size=(2 * len(_RADII), width)) * np.repeat(_RADII, 2)[:, None]
    targets = np.tile(np.r_[drawn, -drawn, 0 * drawn[:1]], (len(first), 1))
    targets[_ANCHORS - 1 :: _ANCHORS] = -(y / lengths)[_ANCHORS - 1 :: _ANCHORS]
    weights = landscape.is_own / lengths**2
    pull, sets = -weights * targets * lengths, landscape.sets.of_agents(many)
    answers = solve_exactly(
        Problems(Matrices.from_diagonal(weights), pull, y, sets, row_largest(lengths))
    )
    moves = np.where((answers.status == Status.SOLVED)[:, None], (answers.y - y) / lengths, 0.0)
    found[:few] = moves.reshape(len(first), _ANCHORS, width)
    return found
