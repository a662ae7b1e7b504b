"""A search for a better strategy than a stationary one, where a cost may not be convex."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxgame._arrays import Array, Matrices, row_dot, row_largest, rows_of, spread
from cvxgame._compile.agents import Agents
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import WEIGHT
from cvxgame._responses.curvature import curves_down, hessian_terms
from cvxgame._responses.domain import is_defined, lengths, sides
from cvxgame._sets import Sets
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.problems import Problems, Status

RADII = np.array([0.1, 0.4, 1.0, 3.0, 30.0])  # of sampled moves, in the variables' own size
_ALONG = np.unique(np.r_[np.linspace(0, 1, 17), 0.6 ** np.arange(1, 18)])
_DESCENTS = 5
_MOST_ENTRIES = 20_000  # in the points that one round projects

Allowed = Callable[[Array, Array], Array]


def nearby(y: Array, sets: Sets, scale: float) -> Array:
    """The point, then pairs of opposite moves from it within the bounds, along a new first axis.

    Agents move much alike, as the aggregate would otherwise stay where it is.
    """
    random = np.random.default_rng(0)
    common = random.uniform(0.3, 1.0, (len(RADII), 1, y.shape[1]))
    common[1::2] *= random.choice([-1.0, 1.0], common[1::2].shape)
    each = random.uniform(0.5, 1.5, (len(RADII), len(y), 1)) * lengths(y, scale)
    moves = RADII[:, None, None] * common * each
    points: Array = np.concatenate([y[None], y + moves, y - moves])
    return np.clip(points, sets.lower, sets.upper, out=points)


@dataclass(frozen=True, eq=False)
class Standing:
    """Agents at a stationary point `y`, with the aggregate `s` and `tolls` on each entry of y."""

    agents: Agents
    concept: str
    y: Array
    s: Array
    tolls: Array

    def suspects(self) -> Array:
        """The agents whose costs curve down at their points, then those whose do so nearby."""
        program, count = self.agents.program, self.agents.count
        points = nearby(self.y, self.agents.sets, self.agents.roster.scale)
        who = np.tile(np.arange(count), len(points))
        scope = self._at(who, points.reshape(len(who), -1))
        found = curves_down([term.at(scope) for term in hessian_terms(program, self.concept)])
        if found.any():
            found = found & is_defined(program, scope, rows_of(self._home, who))
        found = spread(found, len(who)).reshape(-1, count)
        elsewhere = found.any(axis=0) & ~found[0]
        return np.concatenate([np.flatnonzero(found[0]), np.flatnonzero(elsewhere)])

    def best_deviation(
        self, suspects: Array, sets: Sets, allowed: Allowed | None = None
    ) -> tuple[int, float] | None:
        """An agent that gains by a move within `sets`, and its gain, if one is found."""
        own = self.agents.program.own
        points = nearby(self.y, sets, self.agents.roster.scale)[1:]
        suspects = suspects[: max(1, min(200, _MOST_ENTRIES // points[:, 0].size))]
        who = np.tile(suspects, len(points))
        random = np.random.default_rng(0)
        length = lengths(self.y[who], self.agents.roster.scale)
        origin, targets = self.y[who], points[:, suspects].reshape(len(who), -1)
        for descent in range(_DESCENTS + 1):
            ends = self._projected(targets, origin, sets.of_agents(who))
            line = origin + _ALONG[:, None, None] * (ends - origin)
            many = np.tile(who, len(_ALONG))
            changes, gains = self._changes(many, line.reshape(len(many), -1), allowed)
            if gains.any():
                return int(many[gains.argmax()]), float(gains.max())
            changes = changes.reshape(len(_ALONG), -1)
            # The first move goes as far as it can, or every descent would start at the point.
            rank = changes if descent else np.where(np.isfinite(changes), -_ALONG[:, None], 1.0)
            origin = line[rank.argmin(axis=0), np.arange(len(who))]
            marginal = self.agents.program.marginal(self.concept == "nash", as_written=True)
            slope = self._at(who, origin)(marginal.value) + rows_of(self.tolls, who)
            slope = np.nan_to_num(slope, posinf=1e100, neginf=-1e100)
            slope[:, own:] = 0.0
            reach = length * random.choice(RADII, (len(who), 1))
            targets = origin - reach * (slope / np.maximum(row_largest(slope), 1e-300))
        return None

    @cached_property
    def _here(self) -> Scope:
        return self.agents.at(self.y, self.s)

    @cached_property
    def _home(self) -> Array:
        return sides(self.agents.program, self._here)

    def _at(self, who: Array, y: Array) -> Scope:
        """The agents `who`, each as if it alone had moved to its row of `y`."""
        program, fixed = self.agents.program, self.agents.scope_of(who)
        s = self.s[None]
        if self.concept == "nash" and program.share:
            s = s + program.share * program.strategy_matrix.at(fixed).times(y - self.y[who])
        return fixed.at(y=fixed.at(y=y)(program.tightened), s=s)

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
        slope = np.where(np.isfinite(slope), slope, 0.0)
        # A convex cost stays above its tangent, however loosely the point was solved.
        tangent = np.minimum(row_dot(slope + tolls, move), 0.0)
        noise = 1e-7 * row_dot(np.abs(slope) + np.abs(tolls), np.abs(move))
        noise += 1e-11 * np.abs(before) + 1e-11 * row_dot(np.abs(slope), np.abs(self.y[who]))
        noise += 1e-12 * np.median(np.abs(changes[valid])) if valid.any() else 0.0
        return changes, np.where(changes < tangent - noise, -changes / weight, 0.0)

    def _projected(self, targets: Array, fallback: Array, sets: Sets) -> Array:
        if not sets.matrix.shape[0]:
            return np.clip(targets, sets.lower, sets.upper)
        program = self.agents.program
        counts = (np.arange(program.y.size) < program.own)[None] * 1.0
        pull = counts * (fallback - targets)
        scale = self.agents.roster.scale
        found = solve_exactly(Problems(Matrices.from_diagonal(counts), pull, fallback, sets, scale))
        exact = (found.status == Status.SOLVED) & (found.found.error < 1e-9)
        return np.where(exact[:, None], found.y, fallback)
