"""The linearized conditions with some weak rows held: one smooth piece of the solution map."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, largest
from cvxgame._base.entries import Entries
from cvxgame._design.active import ZERO, per_unit, squared
from cvxgame._design.linearized import Linearized, Push
from cvxgame._solvers.kkt.singular import SingularSystem


class Move(NamedTuple):
    """A change in the equilibrium's (y, z, s), or an outcome's gradient in them."""

    y: Array
    z: Array  # the multipliers of all rows but the pins
    s: Array


class Piece:
    """The linear system of one smooth piece.

    Its unknowns are the variables off their bounds, the rows' multipliers, the aggregate s and the
    externality e.
    """

    def __init__(self, at: Linearized, held: Array) -> None:
        self.at, size = at, at.s.size
        normals = sp.vstack([at.normals, at.weak[held]], format="csr")
        owners = at.row_owners[normals.indices[normals.indptr[:-1]]]
        order = np.argsort(owners < 0, kind="stable")
        self._normals, gives = normals[order], np.r_[at.gives, np.zeros(len(held))][order]
        is_free = np.ones(len(at.lengths), dtype=bool)
        is_free[at.pinned] = False
        self._free = free = np.flatnonzero(is_free)
        rows, identity = self._normals @ at.matrix, sp.eye_array(size, format="csr")
        down, across = [rows, -at.added], [rows, at.observed]
        corner = [[sp.diags_array(-gives), None], [None, identity]]
        if at.is_social:
            borne = at.observed @ sp.diags_array(at.orientation)
            down, across = [*down, -borne], [*across, at.added]
            corner = [
                *([*line, None] for line in corner),
                [None, -at.externality_hessian, identity],
            ]
        self._hessian, self._down = at.hessian[free], sp.vstack(down, format="csr")
        sides = (self._hessian, sp.vstack(across, format="csr"), self._down)
        hessian, across, down = (side[:, free] for side in sides)
        self._ends = np.cumsum([len(free), len(gives), size])
        self._size = len(free) + self._down.shape[0]
        parts = [
            Entries.of(hessian),
            Entries.of(across).T.moved(0, len(free)),
            Entries.of(down).moved(len(free), 0),
            Entries.of(sp.block_array(corner, format="csr")).moved(len(free), len(free)),
        ]

        # The sizes of the unknowns, and of those in the transposed system.
        of_s = np.sqrt(squared(at.added) @ at.lengths**2)
        prices = [np.where(of_s > 0, of_s, 1.0), per_unit(at.added, at.gradient_scales)]
        self._sizes = np.r_[at.lengths[free], per_unit(rows, at.gradient_scales)], prices
        units = [np.r_[self._sizes[0], *side][: self._size] for side in (prices, prices[::-1])]
        slacks = np.sqrt(squared(rows) @ at.lengths**2)
        equations = np.r_[at.gradient_scales[free], np.where(slacks > 0, slacks, 1.0), *prices][
            : self._size
        ]
        self._units, self._equations = units[0], equations
        self._weights = units[1] * equations
        signs = np.repeat([1.0, -1.0, 1.0], np.diff([0, *self._ends[:2], self._size]))
        everyone = np.r_[at.owners[free], owners[order], np.full(self._size - self._ends[1], -1)]
        matrix = Entries.joined(parts).scaled(1 / equations, self._units)
        self._system = SingularSystem(matrix, signs, everyone)

    def forward(self, push: Push) -> Move:
        at, pinned = self.at, np.zeros(len(self.at.lengths))
        pinned[at.pinned] = push.slack[at.pins] / at.pin_slopes
        dual_rhs = -push.stationarity
        if at.cone_curvature.nnz:
            dual_rhs = dual_rhs + at.matrix.T @ (at.cone_curvature @ push.slack)
        parts = (dual_rhs[self._free], self._normals @ push.slack, push.effect, push.externality)
        rhs = (
            np.concatenate(parts)[: self._size] - np.r_[self._hessian @ pinned, self._down @ pinned]
        )
        move = self._as_move(self._system.solve(rhs / self._equations) * self._units)
        return move._replace(y=move.y + pinned)

    def backward(self, slopes: Move) -> Push:
        """The weights on a push that give its effect on an outcome with those gradients."""
        rhs = np.r_[slopes.y[self._free], self._normals @ slopes.z, slopes.s, 0 * slopes.s]
        found = self._system.solve(rhs[: self._size] * self._units, transposed=True)
        return self._as_weights(found / self._equations, slopes.y)

    @cached_property
    def free_move(self) -> Move | None:
        """A random move to other equilibria, if there are any."""
        found = self._system.null_vector()
        return self._as_move(found * self._units) if largest(found) > ZERO else None

    @cached_property
    def conflict(self) -> Push | None:
        """Random weights that give zero for just those pushes that the conditions can follow."""
        if self.free_move is None:
            return None
        found = self._system.null_vector(transposed=True, sizes=self._weights)
        return self._as_weights(found / self._equations, 0 * self.at.lengths)

    @cached_property
    def move_sizes(self) -> Move:
        at = self.at
        return Move(at.lengths, per_unit(at.matrix, at.gradient_scales), self._sizes[1][0])

    @property
    def weight_sizes(self) -> Push:
        return Push(self.at.lengths, self.move_sizes.z, *self._sizes[1][::-1])

    def _as_move(self, solution: Array) -> Move:
        free, multipliers, s, _ = np.split(solution, self._ends)
        y = np.zeros(len(self.at.lengths))
        y[self._free] = free
        return Move(y, self._normals.T @ multipliers, s)

    def _as_weights(self, solution: Array, on_y: Array) -> Push:
        at, (y, slack, effect) = self.at, self._as_move(solution)
        pull = (
            self._hessian.T @ solution[: self._ends[0]] + self._down.T @ solution[self._ends[0] :]
        )
        slack[at.pins] += (on_y - pull)[at.pinned] / at.pin_slopes
        if at.cone_curvature.nnz:
            slack += at.cone_curvature.T @ (at.matrix @ y)
        return Push(-y, slack, effect, solution[self._ends[2] :] if at.is_social else 0 * effect)
