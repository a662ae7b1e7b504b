"""One interior-point method for the whole game. The numbers are those of docs/interior.md.

Newton's system for all agents' perturbed optimality conditions is block diagonal, with a thin
border for the aggregate and the tolls. Each batch eliminates its own blocks and returns sums. The
coordinator solves the border, and broadcasts its step.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.sparse as sp

from cvxgame._agents.bands import TooWide
from cvxgame._agents.interior import InteriorSolver, Linearized
from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.sums import Reply
from cvxgame._base.arrays import Array, Sparse, largest
from cvxgame._executors.base import Executor
from cvxgame._methods.options import Options, Stop
from cvxgame._solvers.interior.conditions import FIRST_GAP
from cvxgame._solvers.interior.cones import Orthant
from cvxgame._solvers.interior.steps import (
    MOST_SETTLING,
    SETTLING_GAPS,
    centering_target,
    step_length,
)
from cvxgame._solvers.linear import solver_for

_PATIENCE = 20  # rounds in which the gap or the residual must halve; steep costs need a dozen
_LONGEST_PATH = 150  # rounds: twice what linear costs with many ties take
_ASTRAY = 1e3  # a rise of the residual from which whole steps do not come back
_MOST_HALVINGS = 20  # of a step that leaves a cost's domain
_TOLL_SHIFT = 1e-12  # relative: it keeps the border regular where coupling rows repeat each other


def interior(oracle: AgentOracle, iterate: Iterate, options: Options) -> Iterator[Iterate]:
    try:
        run = _Run(oracle, iterate)
        for gap in SETTLING_GAPS:
            yield from run.follow_path(gap)
            yield from run.settle()
        raise Stop("the active set was not found")
    except np.linalg.LinAlgError:
        raise Stop("the system in the prices is singular") from None
    except TooWide:
        raise Stop("the windows join prices that lie far apart") from None


class _Run:
    def __init__(self, oracle: AgentOracle, start: Iterate) -> None:
        self._oracle, self._agents = oracle, cast("Executor[InteriorSolver]", oracle.executor)
        self._size = oracle.instance.model.size
        oracle.recenter()
        begun = self._agents.total(InteriorSolver.begin)
        self._border = _Border(oracle, start, begun.pulls, begun.spans)
        self._degree = begun.degree / self._size + self._border.cones.degree or 1.0
        self._iterate = self._assessed(Reply(begun.total))

    def follow_path(self, enough: float) -> Iterator[Iterate]:
        """Mehrotra's predictor and corrector, until the gap is `enough` of a typical curvature."""
        agents, border, best, waited = self._agents, self._border, np.full(2, np.inf), 0
        for _ in range(_LONGEST_PATH):
            sums = self._linearized()
            gap = (sums.gap / self._size + border.gap) / self._degree
            ahead = agents.total(InteriorSolver.direct, border.direct(sums.drift))  # (3)
            foreseen = step_length(max(ahead.fall, border.fall), gap=0.0)
            bend = (ahead.bend / self._size + border.bend) / self._degree
            target = float(centering_target(gap, bend, foreseen))  # (4)
            border.correct(target)
            change = border.direct(agents.total(InteriorSolver.correct, target))
            fall = max(agents.total(InteriorSolver.direct, change).fall, border.fall)
            length = self._advance(float(step_length(fall, gap)))
            residual = max(sums.residual, border.residual)
            yield replace(self._iterate, step_length=length, weights={"gap": gap})
            # A whole step on curved costs leaves about the square of the residual.
            left = (1 - length) * np.array([gap, residual]) + [length * target, residual * residual]
            if left[0] * sums.softness <= enough and left[1] ** 2 <= enough:
                return
            # The residual may have risen, as Newton's method overshoots on a steep cost.
            is_better = np.array([gap, residual]) < best / 2
            best = np.where(is_better, [gap, residual], [best[0], max(best[1], residual)])
            if (waited := 0 if is_better.any() else waited + 1) == _PATIENCE:
                break
        raise Stop("the interior path stalled")

    def settle(self) -> Generator[Iterate, None, None]:
        """(5): whole steps on the active set. If they do not end the run, go back to the path."""
        agents, border, oracle = self._agents, self._border, self._oracle
        border.save()
        oracle.recenter()  # the residual's units
        least = np.inf
        for count in range(MOST_SETTLING):
            agents.call(InteriorSolver.loosen, count == 0)
            border.split(exactly=False)
            change = border.direct(self._linearized().drift)
            border.advance(1.0)
            border.split(exactly=True)
            found = oracle.assess(
                agents.total(InteriorSolver.settle, change, border.duals), border.duals
            )
            if found is None or not found.residual < _ASTRAY * least:
                break
            self._iterate, least = found, min(least, found.residual)
            yield replace(found, weights={"gap": 0.0})
        border.restore()
        self._iterate = self._assessed(agents.total(InteriorSolver.restore))

    def _linearized(self) -> Linearized:
        self._oracle.count_pass()
        self._oracle.dual_updates += bool(self._oracle.limited.any())
        sums = self._agents.total(InteriorSolver.linearize, self._border.duals)
        if not np.isfinite(sums.slopes.sum() + sums.drift.sum() + sums.gap):
            raise Stop("the interior path left the numbers that can be represented")
        self._border.linearize(sums.slopes, self._iterate.total)
        return sums

    def _advance(self, length: float) -> float:
        """As far as the costs are defined."""
        move = length
        for _ in range(_MOST_HALVINGS):
            self._border.advance(move)
            reply = self._agents.total(InteriorSolver.advance, move)
            if found := self._oracle.assess(reply, self._border.duals):
                self._iterate = found
                return length
            length /= 2
            move = -length
        raise Stop("the interior path left the domain of a cost")

    def _assessed(self, reply: Reply) -> Iterate:
        if (found := self._oracle.assess(reply, self._border.duals)) is None:
            raise Stop("the interior path would begin outside the domain of a cost")
        return found


class _Border:
    """The coupling rows that agents can move, inequalities first, with slacks s and tolls z."""

    def __init__(self, oracle: AgentOracle, start: Iterate, pulls: Array, spans: Array) -> None:
        rows, is_equality = (
            np.flatnonzero(oracle.limited & (spans > 0)),
            oracle.instance.is_equality,
        )
        self._oracle, self._rows = oracle, rows[np.argsort(is_equality[rows], kind="stable")]
        self.cones = Orthant(slice(0, int((~is_equality[rows]).sum())))
        self._row_units = oracle.row_sizes(start.assessment)[self._rows]
        self._toll_units = pulls[self._rows] / spans[self._rows]
        self._aggregate_unit = oracle.aggregate_scale(start.assessment)
        room = -oracle.excess(start.total)[self._rows] / self._row_units
        self._s, self._z = np.zeros((2, len(rows)))
        self._s[self.cones.rows] = np.maximum(room, 1.0)[self.cones.rows]
        self.cones.enter(self._s, self._z, FIRST_GAP)

    @property
    def duals(self) -> Array:
        duals = np.zeros(len(self._oracle.limited))
        duals[self._rows] = self._z * self._toll_units
        return duals

    @property
    def gap(self) -> float:
        return float(self._s @ self._z)

    @property
    def bend(self) -> float:
        return float(self._ds @ self._dz)

    @property
    def fall(self) -> float:
        pairs = ((self._s, self._ds), (self._z, self._dz))
        return max(float(self.cones.fall(x, dx[self.cones.rows])) for x, dx in pairs)

    @property
    def residual(self) -> float:
        return largest(self._excess / (1 + self._s))

    def linearize(self, slopes: Array | Sparse, total: Array) -> None:
        """(2), in the units of the aggregate, the rows and the tolls."""
        shifts = self._oracle.aggregate_size
        self._kept = np.r_[:shifts, shifts + self._rows]
        self._out = np.r_[np.full(shifts, self._aggregate_unit), self._row_units]
        self._in = np.r_[np.full(shifts, self._aggregate_unit), self._toll_units]
        self._excess = self._oracle.excess(total)[self._rows] / self._row_units + self._s
        self._scaling, self._offset = np.zeros(len(self._s)), self._s.copy()
        self._scaling[self.cones.rows] = self.cones.scale(self._s, self._z)
        if isinstance(slopes, np.ndarray):
            scaled = slopes[np.ix_(self._kept, self._kept)] * self._in / self._out[:, None]
        else:
            scaled = sp.csr_array(slopes)[self._kept][:, self._kept] * self._in / self._out[:, None]
        shift = _TOLL_SHIFT * (1 + np.abs(scaled.diagonal()[shifts:]))
        diagonal = np.r_[np.ones(shifts), self._scaling + shift]
        self._units = np.maximum(diagonal - scaled.diagonal(), 1.0)  # a slack row's is huge
        matrix = (np.diag if isinstance(slopes, np.ndarray) else sp.diags_array)(diagonal) - scaled
        self._solve = solver_for(matrix / self._units[:, None])

    def correct(self, target: float) -> None:
        rows = self.cones.rows
        self._offset[rows] += self.cones.correction(self._z, self._ds[rows], self._dz[rows], target)

    def direct(self, drift: Array) -> Array:
        """The change in (u, lambda)."""
        shifts, rhs = self._oracle.aggregate_size, drift[self._kept] / self._out
        rhs[shifts:] += self._excess - self._offset
        step = self._solve(rhs / self._units)
        self._dz, change = step[shifts:], np.zeros(len(drift))
        self._ds, change[self._kept] = -self._offset - self._scaling * self._dz, step * self._in
        return change

    def advance(self, length: float) -> None:
        self._s += length * self._ds
        self._z += length * self._dz

    def split(self, exactly: bool) -> None:
        self.cones.split(self._z - self._s, self._s, self._z, exactly)

    def save(self) -> None:
        self._saved = self._s.copy(), self._z.copy()

    def restore(self) -> None:
        self._s, self._z = self._saved
