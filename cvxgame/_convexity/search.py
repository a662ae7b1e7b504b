"""A search for better strategies, where a cost may not be convex. See docs/verification.md.

It uses values only, as a gradient shows nothing on a plateau or across a kink. Points are sampled
on rays from each agent's strategy. The search then closes in on the local minima among them, and on
each change of sign from both sides. Two or three variables are also sampled on a grid. Last, it
descends from the lowest minima beyond a hill.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from cvxgame._base.arrays import ROUNDING, TINY, Array, rows_of
from cvxgame._base.stopping import checkpoint
from cvxgame._compile.program import Program
from cvxgame._convexity.landscape import Landscape, Survey, work_at_point
from cvxgame._convexity.rays import POINTS, Rays, box_grid, number_of_rays, rays, steps
from cvxgame._convexity.sampling import CHUNK

BUDGET = 8_000_000  # of work at the points on all rays of a game, which takes a second or two
_SECTIONS, _ZOOMS = np.linspace(0, 1, 9), 13  # a bracket ends within 2e-12 of a change of sign
_BRACKETS, _STARTS = 8, 8  # for each agent: of either kind, besides one for each ray; of descents
_COMBINATIONS = 128  # of what rays along different variables have found: in order, and at random
_DESCENTS = 24  # steps of a descent
_STRIDES = np.array([2.0, 0.5])  # the multiples of its stride that a step tries
_SHRINKING = 4.0  # of the stride, after a step that found nothing lower
_SLANTED = 8  # directions in its pattern, besides those of the variables
_NOTABLY = 1 + 1e-6  # a new best point must gain so much more, which keeps it clear of a jump
_SCREENED = np.array([0.25, 0.5, 1.0])  # the shares of a move at which all agents are screened
_SCREEN_RADII = (1.0, -1.0, 30.0, -30.0)  # of those moves, in lengths

# A group, some of its agents, and values of their variables that cost less.
Improvement: TypeAlias = tuple[int, int | slice, Array]


class BestPoints(NamedTuple):
    """For each agent, its best point and what it gains there, which may be nothing."""

    points: Array
    gains: Array


def cost_of(program: Program) -> float:
    """The work that it takes to search one agent along all its rays."""
    return number_of_rays(program.own) * POINTS * work_at_point(program)


def suspicion(landscape: Landscape) -> Array:
    """For each agent, how plainly a few points show its cost not to be convex. It is at most 2."""
    y, random, who = landscape.y, np.random.default_rng(0), np.arange(len(landscape.y))
    found = np.zeros(len(y))
    for radius in _SCREEN_RADII:
        move = radius * random.uniform(0.5, 1.5, y.shape[1]) * landscape.lengths * landscape.is_own
        move = np.clip(y + move, landscape.sets.lower, landscape.sets.upper) - y
        surveys = [landscape.survey(who, y + share * move) for share in _SCREENED]
        slopes = np.array([survey.changes for survey in surveys]) / _SCREENED[:, None]
        concavity = -np.diff(slopes, axis=0) / (np.abs(slopes[1:]) + np.abs(slopes[:-1]) + TINY)
        has_gain = np.any([survey.gains for survey in surveys], axis=0)
        found = np.fmax(found, np.fmax(np.fmax.reduce(concavity), 0.0) + has_gain)
    return found


def search(landscape: Landscape, who: Array, budget: float = BUDGET) -> BestPoints:
    """Among these agents. They get fewer rays if the `budget` does not allow for all."""
    points = budget / (len(who) * landscape.work)
    found = rays(landscape, who, int(points // POINTS))
    return _Search(landscape, who, found).run(max(points - found.directions.shape[1] * POINTS, 0))


class _Search:
    """One search over the agents `who`.

    Agents are numbered by their position in `who`, and rays consecutively across agents.
    """

    def __init__(self, landscape: Landscape, who: Array, rays: Rays) -> None:
        self._landscape, self._who, self._rays = landscape, who, rays
        count, self._each, width = rays.directions.shape
        self._directions = rays.directions.reshape(-1, width)
        self._owners, self._y = np.repeat(np.arange(count), self._each), landscape.y[who]
        self._found = BestPoints(self._y.copy(), np.zeros(count))
        self._random = np.random.default_rng(0)

    def run(self, spare: float) -> BestPoints:
        """So many `spare` points for each agent go to its grid."""
        grid = steps(self._landscape, self._who[self._owners], self._directions)
        survey = self._on_rays(np.arange(len(grid)), grid)
        ray, place, switch = self._crossings(survey.signs)
        crossed = ray, self._zoom(ray, grid[ray, place], grid[ray, place + 1], switch)[0]

        ray, place = self._minima(grid, survey)
        last = grid.shape[1] - 1
        beyond = np.minimum((grid[ray] <= grid[ray, place, None]).sum(axis=1), last)
        bottoms, depths = self._zoom(ray, grid[ray, place - 1], grid[ray, beyond], None)
        if self._each > 2:
            self._combine(np.r_[crossed[0], ray], np.r_[crossed[1], bottoms])
            lowest = _first(self._owners[ray], depths, _STARTS)
            owners = self._owners[ray[lowest]]
            starts = [
                (owners, self._y[owners] + bottoms[lowest, None] * self._directions[ray[lowest]])
            ]
            starts += [self._minima_on_grid(k, spare) for k in range(len(self._y))]
            gainers = np.flatnonzero(self._found.gains)
            starts.append((gainers, self._found.points[gainers]))
            self._descend(*map(np.concatenate, zip(*starts, strict=True)))

        # Where the cost is zero, only its values a length away tell what rounding is.
        nearby = np.abs(np.where((grid <= 1) & np.isfinite(survey.changes), survey.changes, 0.0))
        floors = ROUNDING * np.median(nearby.max(axis=1).reshape(-1, self._each), axis=1)
        return self._found._replace(gains=self._found.gains * (self._found.gains > floors))

    def _survey(self, owners: Array, points: Array) -> Survey:
        """Clips the points to the bounds, in place, and keeps each agent's best."""
        checkpoint()
        who, sets = self._who[owners], self._landscape.sets
        np.clip(points, rows_of(sets.lower, who), rows_of(sets.upper, who), out=points)
        found = self._landscape.survey(who, points)
        better = np.flatnonzero(found.gains > _NOTABLY * self._found.gains[owners])
        better = better[np.argsort(found.gains[better])]
        self._found.points[owners[better]] = points[better]
        self._found.gains[owners[better]] = found.gains[better]
        return found._replace(signs=np.sign(np.nan_to_num(found.signs)).astype(np.int8))

    def _on_rays(self, ray: Array, grid: Array) -> Survey:
        """Each array has an axis of rays, and then one of the points on each."""
        flat, which, parts = grid.ravel(), np.repeat(ray, grid.shape[1]), []
        for first in range(0, len(flat), most := max(CHUNK // self._y.shape[1], 1)):
            mine, owners = which[first : first + most], self._owners[which[first : first + most]]
            moves = flat[first : first + most, None] * self._directions[mine]
            parts.append(self._survey(owners, self._y[owners] + moves))
        joined = map(np.concatenate, zip(*parts, strict=True))
        return Survey(*(each.reshape(*grid.shape, *each.shape[1:]) for each in joined))

    def _crossings(self, signs: Array) -> tuple[Array, Array, Array]:
        """The ray, the point before and the switch of some changes of sign."""
        is_inside = (signs[:, 1:, :1] > 0) | (signs[:, :-1, :1] > 0)
        ray, place, switch = np.nonzero((signs[:, 1:] * signs[:, :-1] < 0) & is_inside)
        is_slanted = ray % self._each >= 2 * self._rays.axes
        ranks = self._random.random(len(ray)) + is_slanted
        kept = _first(self._owners[ray], ranks, _BRACKETS + self._each)
        return ray[kept], place[kept], switch[kept]

    def _minima(self, grid: Array, survey: Survey) -> tuple[Array, Array]:
        """The ray and the point of the lowest local minima that gain, or lie beyond a hill."""
        changes = survey.changes
        hills = np.maximum.accumulate(np.where(np.isfinite(changes), changes, -np.inf), axis=1)
        counts = (hills - changes > survey.noise) | (survey.gains > 0)
        after = np.c_[changes[:, 2:], np.full(len(grid), np.inf)]
        is_lowest = (changes[:, 1:] < changes[:, :-1]) & (changes[:, 1:] <= after)
        ray, place = np.nonzero(is_lowest & counts[:, 1:])
        depths = changes[ray, place + 1]
        kept = _first(ray, depths, _BRACKETS // 2)
        kept = kept[_first(self._owners[ray[kept]], depths[kept], _BRACKETS + self._each)]
        return ray[kept], place[kept] + 1

    def _minima_on_grid(self, owner: int, most: float) -> tuple[Array, Array]:
        """The lowest local minima away from the agent's strategy, each with its owner."""
        if (points := box_grid(self._landscape, int(self._who[owner]), most)) is None:
            return np.zeros(0, int), self._y[:0]
        from scipy.ndimage import minimum_filter

        flat, shape = points.reshape(-1, points.shape[-1]), points.shape[:-1]
        cell = np.abs(points[(1,) * len(shape)] - flat[0])
        changes = self._survey(np.full(len(flat), owner), flat).changes
        is_lowest = changes == minimum_filter(changes.reshape(shape), 3).ravel()
        is_away = (np.abs(flat - self._y[owner]) > 2 * cell)[:, self._landscape.is_own].any(axis=1)
        found = np.flatnonzero(is_lowest & is_away & np.isfinite(changes))
        found = found[np.argsort(changes[found])[:_STARTS]]
        return np.full(len(found), owner), flat[found]

    def _zoom(
        self, ray: Array, low: Array, high: Array, switch: Array | None
    ) -> tuple[Array, Array]:
        """Close in on a change of sign, or else on a minimum. Returns the steps and the changes."""
        rows, last, values = np.arange(len(ray)), len(_SECTIONS) - 1, np.zeros(len(ray))
        for _ in range(_ZOOMS if len(ray) else 0):
            grid = low[:, None] + (high - low)[:, None] * _SECTIONS
            survey = self._on_rays(ray, grid)
            if switch is None:
                at = survey.changes.argmin(axis=1)
                ends = np.maximum(at - 1, 0), np.minimum(at + 1, last)
            else:
                signs = survey.signs[rows, :, switch]
                at = (signs != signs[:, :1]).argmax(axis=1)
                ends = np.maximum(at - 1, 0), at
            low, high, values = grid[rows, ends[0]], grid[rows, ends[1]], survey.changes[rows, at]
        return (low + high) / 2, values

    def _combine(self, ray: Array, found: Array) -> None:
        """A well in several variables lies where rays along each of them have found something."""
        axes, count = self._rays.axes, len(self._y)
        is_back, axis = np.divmod(ray % self._each, axes)
        slots = np.where(is_back < 2, self._owners[ray] * axes + axis, count * axes)
        choices = np.r_[(found * (1 - 2 * is_back))[np.argsort(slots)], 0.0]
        sizes = np.bincount(slots, minlength=count * axes)[: count * axes]
        firsts, sizes = (each.reshape(count, 1, axes) for each in (sizes.cumsum() - sizes, sizes))

        radix, shape = np.maximum(sizes, 1.0), (1, _COMBINATIONS, axes)
        in_order = np.arange(_COMBINATIONS)[:, None] // (radix.cumprod(axis=2) / radix) % radix
        picks = np.concatenate([in_order, self._random.random(shape) * radix], axis=1).astype(int)
        # The random ones leave some variables alone, as a well may be in a few of many.
        moves_too = self._random.random(shape) < self._random.random((*shape[:2], 1))
        is_moved = (sizes > 0) & np.concatenate([np.ones(shape, dtype=bool), moves_too], axis=1)
        moves = (choices[firsts + picks] * is_moved) @ self._rays.directions[:, :axes]
        points = (self._y[:, None] + moves).reshape(-1, self._y.shape[1])
        self._survey(np.repeat(np.arange(count), moves.shape[1]), points)

    def _descend(self, owners: Array, points: Array) -> None:
        """A pattern search along the rays' directions."""
        if not len(owners):
            return
        rows, directions = np.arange(len(owners)), self._rays.directions[owners]
        straight = 2 * self._rays.axes
        slanted = np.unique(np.linspace(straight, self._each - 1, _SLANTED).astype(int))
        directions = directions[:, np.r_[:straight, slanted]]
        pattern = np.concatenate([multiple * directions for multiple in _STRIDES], axis=1)
        many, values = np.repeat(owners, pattern.shape[1]), self._survey(owners, points).changes
        away = np.abs(points - self._y[owners]) / self._landscape.lengths[self._who[owners]]
        strides = away.max(axis=1) / _SHRINKING**2
        for _ in range(_DESCENTS):
            trials = points[:, None] + strides[:, None, None] * pattern
            changes = self._survey(many, trials.reshape(len(many), -1)).changes.reshape(
                len(rows), -1
            )
            best = changes.argmin(axis=1)
            is_lower = changes[rows, best] < values
            points = np.where(is_lower[:, None], trials[rows, best], points)
            values = np.where(is_lower, changes[rows, best], values)
            strides = strides * np.where(
                is_lower, _STRIDES[best // directions.shape[1]], 1 / _SHRINKING
            )


def _first(owners: Array, ranks: Array, most: int) -> Array:
    """The positions of each owner's `most` lowest ranks."""
    order = np.lexsort((ranks, owners))
    owners = owners[order]
    return order[np.arange(len(order)) - np.searchsorted(owners, owners) < most]
