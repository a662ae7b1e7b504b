"""A search for a better strategy than a stationary one, where a cost may not be convex."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgame._base.arrays import (
    ROUNDING,
    Array,
    Matrices,
    finite,
    row_dot,
    row_largest,
    rows_of,
    spread,
)
from cvxgame._base.sets import Sets
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.domain import is_defined, sides
from cvxgame._compile.graph import Scope
from cvxgame._compile.own_cost import OwnCost
from cvxgame._compile.program import WEIGHT
from cvxgame._solvers.convexity import curves_down
from cvxgame._solvers.descent import minimize
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status

RADII = np.array([0.1, 0.4, 1.0, 3.0, 30.0])  # of sampled moves, in the variables' own size
_ALONG = np.unique(np.r_[np.linspace(0, 1, 17), 0.6 ** np.arange(1, 18)])  # of a move
_DESCENTS = 8  # steps, which show a lower cost long before they reach its minimum
_MOST_SUSPECTS = 200  # agents of one form fail alike
_EXACT = 1e-9  # a solver's error that cannot buy a gain outside the set
_SLOPE_ERROR, _COST_ERROR = 1e-7, 1e-11  # relative: what a solve, and rounding, leave in each
_MOST_ENTRIES = 20_000  # in the points that one round projects

Allowed = Callable[[Array, Array], Array]


def nearby(y: Array, sets: Sets, scale: Array) -> Array:
    """The point, then pairs of opposite moves from it within the bounds, along a new first axis.

    Agents move much alike, as the aggregate would otherwise stay where it is.
    """
    random = np.random.default_rng(0)
    common = random.uniform(0.3, 1.0, (len(RADII), 1, y.shape[1]))
    common[1::2] *= random.choice([-1.0, 1.0], common[1::2].shape)
    each = random.uniform(0.5, 1.5, (len(RADII), len(y), 1)) * np.maximum(row_largest(y), scale)
    moves = RADII[:, None, None] * common * each
    points: Array = np.concatenate([y[None], y + moves, y - moves])
    return np.clip(points, sets.lower, sets.upper, out=points)


@dataclass(frozen=True, eq=False)
class DeviationSearch:
    """Agents at a stationary point `y`, with the aggregate `s` and `tolls` on each entry of y."""

    agents: AgentBatch
    concept: str
    y: Array
    s: Array
    tolls: Array

    def suspects(self) -> Array:
        """The agents whose costs curve down at their points, then those whose do so nearby."""
        program, count = self.agents.program, self.agents.count
        points = nearby(self.y, self.agents.sets, self.agents.scales)
        who = np.tile(np.arange(count), len(points))
        scope = self._at(who, points.reshape(len(who), -1))
        found = curves_down([term.at(scope) for term in program.hessian_terms(self.concept)])
        if found.any():
            found = found & is_defined(program, scope, rows_of(self._home, who))
        found = spread(found, len(who)).reshape(-1, count)
        elsewhere = found.any(axis=0) & ~found[0]
        return np.concatenate([np.flatnonzero(found[0]), np.flatnonzero(elsewhere)])

    def best(
        self, suspects: Array, sets: Sets, allowed: Allowed | None = None
    ) -> tuple[int, float] | None:
        """An agent that gains by a move within `sets`, and its gain, if one is found.

        Each moves to scattered points, and from as far as it gets descends to a local minimum.
        """
        program, scale = self.agents.program, self.agents.scales
        points = nearby(self.y, sets, scale)[1:]
        suspects = suspects[: np.clip(_MOST_ENTRIES // points[:, 0].size, 1, _MOST_SUSPECTS)]
        who = np.tile(suspects, len(points))
        scale = rows_of(scale, who)
        origin, sets, many = self.y[who], sets.of_agents(who), np.tile(who, len(_ALONG))

        def solve(
            curvature: Matrices, gradient: Array, center: Array
        ) -> tuple[Array, Array, Array]:
            found = solve_exactly(Problems(curvature, gradient, center, sets, scale))
            is_exact = (found.status == Status.SOLVED) & (found.found.error < _EXACT)
            return np.where(is_exact[:, None], found.y, center), 0 * found.status, 0 * found.status

        counts = (np.arange(program.y.size) < program.own)[None] * 1.0
        pull = counts * (origin - points[:, suspects].reshape(origin.shape))
        ends = solve(Matrices.from_diagonal(counts), pull, origin)[0]
        for has_descended in (False, True):
            line = origin + _ALONG[:, None, None] * (ends - origin)
            changes, gains = self._changes(many, line.reshape(len(many), -1), allowed)
            if gains.any():
                return int(many[gains.argmax()]), float(gains.max())
            if not has_descended:
                farthest = (np.isfinite(changes).reshape(len(_ALONG), -1) * _ALONG[:, None]).argmax(
                    0
                )
                origin = self._at(who, line[farthest, np.arange(len(who))])(program.y)
                ends = minimize(
                    self._cost(who), origin, solve, scale, is_near=False, most_steps=_DESCENTS
                )[0]
        return None

    @cached_property
    def _here(self) -> Scope:
        return self.agents.at(self.y, self.s)

    @cached_property
    def _home(self) -> Array:
        return sides(self.agents.program, self._here)

    def _cost(self, who: Array) -> OwnCost:
        tolls = rows_of(self.tolls, who)
        return OwnCost(self.agents, who, self.y[who], self.s, self.concept == "nash", tolls)

    def _at(self, who: Array, y: Array) -> Scope:
        """The agents `who`, each as if it alone had moved to its row of `y`."""
        return self._cost(who).at(self.agents.scope_of(who).at(y=y)(self.agents.program.tightened))

    def _changes(self, who: Array, y: Array, allowed: Allowed | None) -> tuple[Array, Array]:
        """The change in cost with tolls, and the gain where only non-convexity explains it."""
        program, scope = self.agents.program, self._at(who, y)
        move = scope(program.y) - self.y[who]
        weight = scope(WEIGHT)[:, 0]
        before = rows_of(self._here(program.cost), who)[:, 0] * weight
        tolls = rows_of(self.tolls, who)
        changes = scope(program.cost)[:, 0] * weight - before + row_dot(tolls, move)
        valid = is_defined(program, scope, rows_of(self._home, who)) & np.isfinite(changes)
        if allowed is not None:
            valid &= allowed(who, move)
        changes = np.where(valid, changes, np.inf)
        slope = rows_of(self._here(program.marginal(self.concept == "nash").value), who)
        slope = finite(slope)
        # A convex cost stays above its tangent, however loosely the point was solved.
        tangent = np.minimum(row_dot(slope + tolls, move), 0.0)
        noise = _SLOPE_ERROR * row_dot(np.abs(slope) + np.abs(tolls), np.abs(move))
        noise += _COST_ERROR * (np.abs(before) + row_dot(np.abs(slope), np.abs(self.y[who])))
        noise += ROUNDING * np.median(np.abs(changes[valid])) if valid.any() else 0.0
        return changes, np.where(changes < tangent - noise, -changes / weight, 0.0)
