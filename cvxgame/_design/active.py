"""Which of a batch's own constraints hold at an equilibrium, and with what multipliers.

The multipliers are the result's own. Where tight rows depend on each other and one of them has no
multiplier, the agent takes a proximal step by an interior-point solver instead. That solver's
multipliers are positive wherever some can be.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import TINY, Array, Matrices, Sparse, finite, join, row_largest, spread
from cvxgame._base.errors import GameError
from cvxgame._base.sets import Sets
from cvxgame._compile.batch import AgentBatch
from cvxgame._design.point import foreign
from cvxgame._interior.uncoupled import solve_together
from cvxgame._reduce.flatten import has_known_cones
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.faces import Faces
from cvxgame._solvers.kkt.sparse import pivoted_factors
from cvxgame._solvers.problems import Problems, Status

# Relative: a slack or a multiplier that the certificate cannot tell from zero; and an error that
# no solve leaves, so that the point is of another game.
ZERO, FOREIGN = 1e-5, 1e-3
_SHIFT = 1e-14  # of a row's pivot: just above its rounding
_DEPENDENT = 1e-4  # of a random vector: what is left of it only where rows depend on each other


def squared(matrix: Sparse) -> Sparse:
    """Entry by entry, without the sorting that SciPy would do first."""
    return sp.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


def per_unit(rows: Sparse, gradient_scales: Array) -> Array:
    """For each row, a multiplier whose terms are about as large as the gradient scales."""
    squares = squared(rows) @ np.ones(len(gradient_scales))
    pulls = (
        sp.csr_array((np.abs(rows.data), rows.indices, rows.indptr), rows.shape) @ gradient_scales
    )
    return np.asarray(np.where(squares > 0, pulls / np.maximum(squares, TINY), 1.0))


def selection(places: Array, width: int) -> Sparse:
    parts = (np.ones(len(places)), places, np.arange(len(places) + 1))
    return sp.csr_array(parts, (len(places), width))


class _Tight(NamedTuple):
    """The active linear rows: general rows, and bounds on one variable with a coefficient."""

    slack: Array
    general: Array
    bounds: Array
    variables: Array
    slopes: Array
    is_equality: Array  # of all rows

    def pins(self, pushes: Array, z: Array) -> Array:
        """For each variable, an active bound whose multiplier can supply its entry of `pushes`."""
        chosen, can_push = np.full(len(pushes), -1), self.slopes * pushes[self.variables] > 0
        for fits in (can_push, can_push & (z[self.bounds] > 0), self.is_equality[self.bounds]):
            which = np.flatnonzero(fits)
            chosen[self.variables[which]] = which
        return np.asarray(chosen[chosen >= 0])


class Active:
    """The active set of one batch of agents at an equilibrium.

    Vectors run over all agents' variables, or over all their rows `rhs - matrix @ y`.

    A variable is held by its row in `pins`. `normals` are the other combinations of rows that hold
    with a multiplier, and `weak` those that hold with none. `cone_curvature` is the cones'
    curvature.
    """

    def __init__(
        self,
        agents: AgentBatch,
        y: Array,
        gradient: Array,
        sizes: tuple[Array, Array, Array],
        multipliers_at: Callable[[Array], Array],
    ) -> None:
        """`sizes` has each variable's length, gradient scale, and least gradient that moves it."""
        self._agents, self._gradient, count = agents, spread(gradient, agents.count), agents.count
        self._lengths, self._gradient_scales, self._least = sizes
        self._sets = sets = _unfolded(agents)
        self._height, self.y = sets.matrix.shape[0], y
        self.matrix = sets.matrix.tiled(count, down=True, across=True)
        self._norms = spread(sets.matrix.magnitudes.times(self._lengths), count)
        self.z = np.zeros((count, self._height))
        is_open = np.full(count, not has_known_cones(sets.cones))
        if agents.program.y.size > agents.program.known and not is_open.any():
            steps, is_exact, _ = solve_together(self._proximal(slice(None), agents.sets))
            self._check(slice(None), steps)
            self.y, is_open = y + steps, ~is_exact
        if not is_open.all():
            self.z = multipliers_at(self.y)
            is_open |= self._is_in_doubt()
            np.clip(self.z, -1 / TINY, 1 / TINY, out=self.z)  # which an infinite gradient exceeds
        if is_open.any():
            self._solve(np.flatnonzero(is_open))
        self._sort()

    @property
    def slack(self) -> Array:
        return self._tight.slack

    def with_multipliers(self, z: Array) -> "Active":
        found = copy(self)
        found.z = z.reshape(self.z.shape)
        found._sort()
        return found

    def _proximal(self, who: Array | slice, sets: Sets) -> Problems:
        curvature = (self._gradient_scales / self._lengths * self._agents.program.proximal_mask)[
            who
        ]
        scale = spread(self._agents.scales, self._agents.count)[who]
        given = (finite(self._gradient[who]), self.y[who], sets.of_agents(who), scale)
        return Problems(Matrices.from_diagonal(curvature), *given)

    def _check(self, who: Array | slice, steps: Array) -> None:
        own = self._agents.program.own
        moves = (np.abs(steps / self._lengths[who]) * self._agents.program.proximal_mask)[:, :own]
        if moves.max(initial=0.0) > FOREIGN:
            agent = np.arange(self._agents.count)[who][moves.max(axis=1).argmax()]
            raise foreign(f"{self._agents.label(int(agent))} would move, with this game's data")

    def _solve(self, who: Array) -> None:
        sets = self._sets
        found = solve_exactly(self._proximal(who, sets))
        if (failed := np.flatnonzero(found.status != Status.SOLVED)).size:
            raise GameError(
                f"The multipliers of the constraints of {self._agents.label(who[failed[0]])} were "
                "not found. Check that its set has an interior, and that its gradients are finite."
            )
        self._check(who, found.y - self.y[who])
        norms = spread(sets.matrix.of_agents(who).row_norms(), len(who)).copy()
        norms[:, sets.cones.linear :] = 1.0
        self.y = self.y.copy()
        vars(self).pop("_tight", None)
        self.y[who], self.z[who] = found.y, found.duals / np.where(norms > 0, norms, np.inf)

    @cached_property
    def _tight(self) -> _Tight:
        sets, width = self._sets, np.bincount(self._sets.matrix.pattern.rows, None, self._height)
        slack, kinds = spread(sets.rhs - sets.matrix.times(self.y), len(self.y)), sets.cones.kinds
        is_tight = (kinds <= 1) & ((kinds == 0) | (slack <= ZERO * self._norms)) & (self._norms > 0)
        general, bounds = (np.flatnonzero(is_tight & mask) for mask in (width > 1, width == 1))
        at, is_equality = self.matrix.indptr[bounds], np.tile(kinds == 0, len(slack))
        return _Tight(
            slack, general, bounds, self.matrix.indices[at], self.matrix.data[at], is_equality
        )

    def _is_in_doubt(self) -> Array:
        """For each agent, whether its multipliers are wrong, or a zero one could be positive."""
        count, tight, kinds = len(self.y), self._tight, self._sets.cones.kinds
        z, gradient_scales, slack = self.z.ravel(), self._gradient_scales.ravel(), tight.slack
        left = finite(self._gradient).ravel() + self.matrix.T @ z
        left[tight.variables[np.isinf(z[tight.bounds])]] = 0.0
        violation = np.where(kinds == 0, np.abs(slack), -slack * (kinds == 1))
        is_wrong = ~(np.abs(left) <= ZERO * gradient_scales).reshape(count, -1).all(axis=1)
        is_wrong |= (violation > FOREIGN * self._norms).any(axis=1)

        normals = sp.vstack([selection(tight.general, z.size), self._edges(slack)], format="csr")
        rows, firsts = normals @ self.matrix, normals.indices[normals.indptr[:-1]]
        pushes = np.bincount(tight.variables, tight.slopes * z[tight.bounds], len(gradient_scales))
        is_bounded = np.bincount(tight.variables, minlength=len(gradient_scales)) > 0
        is_loose = is_bounded & (np.abs(pushes) <= ZERO * gradient_scales)
        is_weak = np.asarray(is_loose.reshape(count, -1).any(axis=1))
        is_idle = ~tight.is_equality[firsts] & (
            normals @ z <= ZERO * per_unit(rows, gradient_scales)
        )
        is_weak[firsts[is_idle] // self._height] = True
        if (tested := np.flatnonzero(is_weak[firsts // self._height])).size:
            compliance = (self._lengths / self._gradient_scales).ravel()
            is_dependent = _are_dependent(rows[tested], compliance, is_bounded)
            is_wrong[firsts[tested[is_dependent]] // self._height] = True
        return np.asarray(is_wrong)

    def _edges(self, slack: Array) -> Sparse:
        """The normals of the second-order cones that the slacks touch, and nothing at an apex."""
        first, parts = self._sets.cones.linear, [sp.csr_array((0, slack.size))]
        for size in self._sets.cones.second_order:
            mine = slice(first, first := first + size)
            s, least = slack[:, mine], ZERO * self._norms[:, mine].max(axis=1)
            length = np.linalg.norm(s[:, 1:], axis=1)
            who = np.flatnonzero((s[:, 0] - length <= least) & (length > 0))
            normals = np.c_[np.ones(len(who)), -s[who, 1:] / length[who, None]]
            cols = who[:, None] * self._height + np.r_[mine]
            entries = (normals.ravel(), cols.ravel(), size * np.arange(len(who) + 1))
            parts.append(sp.csr_array(entries, (len(who), slack.size)))
        return sp.vstack(parts, format="csr")

    def _sort(self) -> None:
        tight, z, least = self._tight, self.z.reshape(-1), self._least.ravel()
        bounds, general = tight.bounds, tight.general
        net = np.bincount(tight.variables, tight.slopes * z[bounds], self.y.size)
        chosen = tight.pins(net * (np.abs(net) > ZERO * least), z)
        self.pins, self.pinned, self.pin_slopes = (part[chosen] for part in tight[2:5])
        z[bounds] = 0.0
        z[self.pins] = net[self.pinned] / self.pin_slopes
        is_strong = z[general] > ZERO * per_unit(self.matrix[general], least)
        is_strong |= tight.is_equality[general]
        self.normals, self.gives = selection(general[is_strong], z.size), 0.0 * general[is_strong]
        self.weak = selection(np.r_[np.delete(bounds, chosen), general[~is_strong]], z.size)
        self.cone_curvature = sp.csr_array((z.size, z.size))
        if not self._sets.cones.is_polyhedral:
            self._add_cones(tight.slack)

    def _add_cones(self, slack: Array) -> None:
        cones, z, (count, height) = self._sets.cones, self.z, self.z.shape
        if cones.general_power:
            raise GameError("A `PowConeND` has no derivative here. Write it with `cp.geo_mean`.")
        # of cost; a cone's rows are near one
        unit = row_largest(self._gradient_scales * self._lengths)
        places = (np.arange(count)[:, None] * height + np.arange(cones.linear, height)).ravel()
        s, dual = slack[:, cones.linear :], z[:, cones.linear :] / unit
        found = Faces(replace(cones, zero=0, nonneg=0), s, dual).equations(s.ravel(), dual.ravel())
        rows, cols, values = found.normals
        normals = sp.csr_array((values, (rows, places[cols])), (len(found.gives), z.size))
        self.normals = sp.vstack([self.normals, normals], format="csr")
        self.gives = np.r_[self.gives, found.gives / unit[places[found.first_rows] // height, 0]]
        for rows, cols, values in found.cone_curvature:
            scaled = values * unit[places[rows] // height, 0]
            self.cone_curvature += sp.csr_array(
                (scaled, (places[rows], places[cols])), self.cone_curvature.shape
            )
        # A second-order cone that is touched with no multiplier is a weak row, and no face.
        edges = self._edges(slack)
        is_idle = edges @ z.ravel() <= ZERO * per_unit(edges @ self.matrix, self._least.ravel())
        idle = edges[np.flatnonzero(is_idle)]
        is_kept = abs(self.normals) @ abs(idle).sum(axis=0) == 0
        self.normals, self.gives = self.normals[np.flatnonzero(is_kept)], self.gives[is_kept]
        self.weak = sp.vstack([self.weak, idle], format="csr")


def _are_dependent(rows: Sparse, compliance: Array, is_bounded: Array) -> Array:
    """For each row, whether it is a combination of other rows and of the bounds that hold."""
    products = rows @ sp.diags_array(compliance * ~is_bounded) @ rows.T
    shift = _SHIFT * (squared(rows) @ compliance + TINY)
    factors = pivoted_factors(products + sp.diags_array(shift))
    probe = factors.solve(shift * np.random.default_rng(0).uniform(1, 2, len(shift)))
    return np.asarray(np.abs(probe) > _DEPENDENT)


def _unfolded(agents: AgentBatch) -> Sets:
    """With each bound as the row that the modeler wrote."""
    form, parts, height = agents.program.form, [], 0
    for rows in form.rows:
        parts.append((rows.matrix.at(agents.scope), height, 0))
        height += rows.rhs.size
    if not parts:
        return Sets.whole_space(form.size)
    rhs = join([agents.scope(rows.rhs) for rows in form.rows])
    return Sets.of_rows(Matrices.assemble(parts, (height, form.size)), rhs, form.cones)
