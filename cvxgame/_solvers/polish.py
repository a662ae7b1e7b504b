"""Exact solutions from near ones, and their derivatives, for all agents in one sparse system.

A solver's tolerance leaves an error of its square root where a constraint is barely active.
Solving the optimality conditions on the active constraints removes it. An answer counts only if
it then meets all of those conditions, so a wrong guess costs time but never accuracy.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import ROUNDING, Array, Matrices, Sparse, largest, row_largest, spread
from cvxgame._base.entries import ByRows, Entries
from cvxgame._base.places import Places
from cvxgame._solvers.faces import Equations, Faces
from cvxgame._solvers.kkt.sparse import pivoted_factors, quasidefinite_factors
from cvxgame._solvers.problems import Scaled, Solutions, Status

_MOST_ENTRIES = 4_000_000  # in one dense right-hand side
# Problems are scaled to numbers near one.
_LARGEST = 1e5  # the size up to which rounding is allowed to grow with the point
DUAL_ROUNDING, MOVE_ERROR = 3e-14, 1e-11  # in a sum of gradients; a move that no `tol` can see
# The shifts are far below the curvatures, so that a few corrections undo them, and above rounding.
_PRIMAL_SHIFT, _PRIMAL_SHIFTS, _DUAL_SHIFT, _CURVATURES = 1e-7, (1e-14, 1e-9), 1e-10, (1e-4, 1e3)
_CORRECTIONS = 4
_UNMOVED = 1e-12  # of the largest derivative: what those shifts leave of a variable that is held


class _Conditions:
    """The optimality conditions of all agents, block by block."""

    def __init__(self, problems: Scaled, guess: Solutions, pivoting: bool = True) -> None:
        self.problems, self._pivoting = problems, pivoting
        self.count, self.width = problems.q.shape
        self.height = max(problems.b.shape[1], 1)
        self.P = Entries.tiled(problems.P, self.count)
        self.A = ByRows(Entries.tiled(problems.A, self.count), problems.b.size, problems.q.size)
        self.u, self.z = np.nan_to_num(guess.u).ravel(), np.nan_to_num(guess.z).ravel()
        self.faces = Faces(problems.cones, self.slack.reshape(guess.z.shape), self.z)
        diagonal = problems.P.diagonal()
        least = np.where(diagonal > 0, diagonal, 1.0).min(axis=1)
        self.softest = spread(least, self.count)

    @property
    def slack(self) -> Array:
        return np.asarray(
            self.problems.b.ravel() - self.A.entries.times(self.u, self.problems.b.size)
        )

    def noise(self) -> tuple[Array, Array]:
        """What rounding explains in each agent's slacks and in its multipliers."""
        # A point that has run off along a flat ray must not widen its own allowance.
        size = 1.0 + np.minimum(row_largest(self.u.reshape(self.count, -1))[:, 0], _LARGEST)
        duals = row_largest(self.z.reshape(self.count, -1))[:, 0]
        return ROUNDING * size, DUAL_ROUNDING * (size + duals) + MOVE_ERROR * self.softest

    def system(self, equations: Equations, agents: Array) -> _System:
        hessian, variables = self.P, np.repeat(agents, self.width)
        if equations.cone_curvature:
            cone_curvature = Entries.joined(equations.cone_curvature)
            cone_curvature = cone_curvature.where(agents[cone_curvature.rows // self.height])
            hessian = Entries.joined([hessian, cone_curvature.between(self.A)])
        owners = equations.first_rows // self.height
        held = agents[owners]
        rows = equations.normals.where(held[equations.normals.rows]).product(self.A)
        hessian = hessian.where(variables[hessian.rows])
        diagonal = np.bincount(
            hessian.rows, hessian.values * (hessian.rows == hessian.cols), len(variables)
        )
        max_curvature = np.maximum(diagonal.reshape(self.count, -1).max(axis=1), self.softest)
        primal = np.repeat(np.clip(_PRIMAL_SHIFT * self.softest, *_PRIMAL_SHIFTS), self.width)
        dual = _DUAL_SHIFT / np.clip(max_curvature, *_CURVATURES)[owners]
        shift = np.concatenate([primal[variables], -dual[held]])
        return _System(hessian, rows, shift, equations.gives[held], variables, held, self._pivoting)


class _System:
    """[H G'; G -gives], factored with a small shift, as active rows may depend on each other."""

    def __init__(
        self,
        hessian: Entries,
        rows: Entries,
        shift: Array,
        gives: Array,
        variables: Array,
        held: Array,
        pivoting: bool,
    ):
        self.variables, self.held, self._shift = variables, held, shift
        place, diagonal = np.cumsum(variables) - 1, np.arange(len(shift))
        below, left = (place[-1] + np.cumsum(held))[rows.rows], place[rows.cols]
        parts = [
            Entries(place[hessian.rows], place[hessian.cols], hessian.values),
            Entries(below, left, rows.values),
            Entries(left, below, rows.values),
            Entries(diagonal, diagonal, shift - np.pad(gives, (len(shift) - len(gives), 0))),
        ]
        self._matrix = Entries.joined(parts).compressed(len(shift))
        self._factor = (pivoted_factors if pivoting else quasidefinite_factors)(self._matrix)

    def solve(self, rhs: Array, corrections: int) -> Array:
        step: Array = self._factor.solve(rhs)
        for _ in range(corrections):
            left = rhs - self._matrix @ step + self._shift * step
            if np.abs(left).max() <= np.finfo(float).epsneg:
                break
            step += self._factor.solve(left)
        return step


def polish(
    problems: Scaled, guess: Solutions, rounds: int, pivoting: bool = True
) -> tuple[Solutions, Array]:
    """Better solutions, and which of them are exact. Use only those.

    Pivoting is safer, but fills the factors where a row sums over a whole population.
    """
    with np.errstate(all="ignore"):
        conditions = _Conditions(problems, guess, pivoting)
        exact = np.zeros(problems.count, dtype=bool)
        for attempt in range(rounds + 1 if conditions.faces.can_be_exact else 0):
            try:
                exact = _improve(conditions, revise=attempt > 0, step=attempt < rounds)
            except np.linalg.LinAlgError:  # a singular system: the solver's own answer stands
                exact[:] = False
                break
            if exact.all():
                break
    u, z = conditions.u.reshape(guess.u.shape), conditions.z.reshape(guess.z.shape)
    status = np.full(problems.count, Status.SOLVED.value)
    return Solutions(u, z, status, np.zeros(problems.count)), exact


def _improve(conditions: _Conditions, revise: bool, step: bool) -> Array:
    """Test the present point, and take a Newton step for the agents that fail."""
    slack, (slack_noise, dual_noise) = conditions.slack, conditions.noise()
    exact = np.full(conditions.count, revise)
    if revise:
        exact[conditions.faces.revise(slack, conditions.z, slack_noise, dual_noise)] = False
    equations = conditions.faces.equations(slack, conditions.z)
    normals, values, multipliers = equations.normals.T, equations.values, equations.multipliers
    size, u = len(conditions.u), conditions.u
    pull = conditions.A.entries.T.times(normals.times(multipliers, len(slack)), size)
    imbalance = conditions.P.times(u, size) + conditions.problems.q.ravel() + pull
    owners = equations.first_rows // conditions.height
    exact &= row_largest(imbalance.reshape(conditions.count, -1))[:, 0] <= dual_noise
    exact[owners[~(np.abs(values) <= slack_noise[owners] * (1 + equations.gives))]] = False
    if step and not exact.all():
        system = conditions.system(equations, ~exact)
        rhs = np.concatenate([-imbalance[system.variables], values[system.held]])
        found = system.solve(np.where(np.isfinite(rhs), rhs, 0.0), _CORRECTIONS)
        moving = np.count_nonzero(system.variables)
        u[system.variables] += found[:moving]
        multipliers[system.held] += found[moving:]
        conditions.z = normals.times(multipliers, len(slack))
    return exact


def sensitivity(
    problems: Scaled, found: Solutions, outputs: Matrices, inputs: Matrices, places: Places
) -> Array | Sparse:
    """How the sum of `outputs @ y` moves when `inputs @ signal` is added to the gradients."""
    count, width = problems.q.shape
    shape, index = (places.size, places.size), places.index
    slopes = np.zeros(shape) if index is None else sp.csr_array(shape)
    with np.errstate(all="ignore"):
        conditions = _Conditions(problems, found)
        equations = conditions.faces.equations(conditions.slack, conditions.z)
        try:
            system = conditions.system(equations, np.ones(count, dtype=bool))
        except np.linalg.LinAlgError:  # the coordinator's safeguard copes with a missing derivative
            return slopes
    # An agent depends on few of the signal's entries, so one solve serves one entry of each.
    values = spread(inputs.values * (problems.length**2 / problems.cost), count)
    agent, entry = np.nonzero(values)
    is_observed = np.zeros((count, inputs.shape[1]), dtype=bool)
    is_observed[agent, inputs.pattern.cols[entry]] = True
    turn = np.cumsum(is_observed, axis=1)[agent, inputs.pattern.cols[entry]] - 1
    signals = np.argsort(~is_observed, axis=1, kind="stable")
    outputs_at = Entries(
        np.tile(outputs.pattern.rows, count),
        (np.arange(count)[:, None] * width + outputs.pattern.cols).ravel(),
        spread(outputs.values, count).ravel(),
    )
    outputs_at = outputs_at.where(outputs_at.values != 0)
    size = count * width + len(system.held)
    batch = max(_MOST_ENTRIES // max(size, len(outputs_at.rows)), 1)
    for first in range(0, turn.max(initial=-1) + 1, batch):
        now = (turn >= first) & (turn < first + batch)
        rhs = np.zeros((size, turn[now].max() + 1 - first), order="F")
        at = agent[now] * width + inputs.pattern.rows[entry[now]], turn[now] - first
        rhs[at] = values[agent[now], entry[now]]
        moves = system.solve(rhs, corrections=0)[outputs_at.cols] * outputs_at.values[:, None]
        cells = signals[outputs_at.cols // width, first : first + rhs.shape[1]]
        rows, moves = outputs_at.rows[:, None], np.nan_to_num(moves)
        if index is None:
            cells = (cells + rows * places.size).ravel()
            slopes -= np.bincount(cells, moves.ravel(), slopes.size).reshape(shape)
        else:
            owners, kept = (
                outputs_at.cols[:, None] // width,
                np.abs(moves) > _UNMOVED * largest(moves),
            )
            rows = np.broadcast_to(index[owners, rows], moves.shape)
            slopes -= sp.csr_array((moves[kept], (rows[kept], index[owners, cells][kept])), shape)
    return slopes
