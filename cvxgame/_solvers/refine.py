"""Exact solutions from near ones, and their derivatives, for all agents in one sparse system.

A solver's tolerance leaves an error of its square root where a constraint is barely active.
Solving the optimality conditions on the active constraints removes it. An answer counts only if
it then meets all of those conditions, so a wrong guess costs time but never accuracy.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxgame._arrays import Array, Sparse, row_largest, spread
from cvxgame._solvers.faces import Equations, Faces
from cvxgame._solvers.problems import Scaled, Solutions, Status

_MOST_ENTRIES = 4_000_000  # in one dense right-hand side


class _Conditions:
    """The optimality conditions of all agents, block by block."""

    def __init__(self, problems: Scaled, guess: Solutions) -> None:
        self.problems = problems
        self.count, self.width = problems.q.shape
        self.height = max(problems.b.shape[1], 1)
        self.P = problems.P.tiled(self.count, down=True, across=True)
        self.A = problems.A.tiled(self.count, down=True, across=True)
        self.u, self.z = np.nan_to_num(guess.u).ravel(), np.nan_to_num(guess.z).ravel()
        self.faces = Faces(problems.cones, self.slack.reshape(guess.z.shape), self.z)
        diagonal = problems.P.diagonal()
        least = np.where(diagonal > 0, diagonal, 1.0).min(axis=1)
        self.softest = spread(least, self.count)

    @property
    def slack(self) -> Array:
        return np.asarray(self.problems.b.ravel() - self.A @ self.u)

    def noise(self) -> tuple[Array, Array]:
        """What rounding explains in each agent's slacks and in its multipliers."""
        size = 1.0 + row_largest(self.u.reshape(self.count, -1))[:, 0]
        duals = row_largest(self.z.reshape(self.count, -1))[:, 0]
        return 1e-12 * size, 3e-14 * (size + duals) + 1e-11 * self.softest

    def system(self, equations: Equations, normals: Sparse, agents: Array) -> _System:
        hessian = self.P
        if equations.curvature is not None:
            hessian = hessian + self.A.T @ equations.curvature @ self.A
        rows = normals @ self.A
        owners = np.concatenate(equations.first_rows) // self.height
        stiffest = np.maximum(hessian.diagonal().reshape(self.count, -1).max(axis=1), self.softest)
        primal = np.repeat(np.clip(1e-7 * self.softest, 1e-14, 1e-9), self.width)
        dual = 1e-10 / np.clip(stiffest, 1e-4, 1e3)[owners]
        variables, held = np.repeat(agents, self.width), agents[owners]
        if not agents.all():
            hessian, rows = hessian[variables][:, variables], rows[held][:, variables]
        return _System(hessian, rows, np.r_[primal[variables], -dual[held]], variables, held)


class _System:
    """[H G'; G 0], factored with a small shift because active rows may depend on each other."""

    def __init__(self, hessian: Sparse, rows: Sparse, shift: Array, variables: Array, held: Array):
        self.variables, self.held = variables, held
        self._matrix = sp.block_array([[hessian, rows.T], [rows, None]], format="csc")
        self._factor = splu(
            self._matrix + sp.diags_array(shift, format="csc"), relax=1, panel_size=1
        )

    def solve(self, rhs: Array, corrections: int) -> Array:
        step: Array = self._factor.solve(rhs)
        for _ in range(corrections):
            left = rhs - self._matrix @ step
            if np.abs(left).max() <= 1e-16:
                break
            step += self._factor.solve(left)
        return step


def refine(problems: Scaled, guess: Solutions, rounds: int) -> tuple[Solutions, Array]:
    """Better solutions, and which of them are exact. Use only those."""
    with np.errstate(all="ignore"):
        conditions = _Conditions(problems, guess)
        exact = np.zeros(problems.count, dtype=bool)
        for attempt in range(rounds + 1 if conditions.faces.can_be_exact else 0):
            try:
                exact = _improve(conditions, revise=attempt > 0, step=attempt < rounds)
            except RuntimeError:  # a singular system: the solver's own answer stands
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
    normals = sp.vstack(equations.normals, format="csr")
    values, multipliers = np.concatenate(equations.values), np.concatenate(equations.multipliers)
    pull = conditions.A.T @ (normals.T @ multipliers)
    imbalance = conditions.P @ conditions.u + conditions.problems.q.ravel() + pull
    owners = np.concatenate(equations.first_rows) // conditions.height
    exact &= row_largest(imbalance.reshape(conditions.count, -1))[:, 0] <= dual_noise
    exact[owners[~(np.abs(values) <= slack_noise[owners])]] = False
    if step and not exact.all():
        system = conditions.system(equations, normals, ~exact)
        rhs = np.nan_to_num(np.r_[-imbalance[system.variables], values[system.held]])
        move, pulls = np.split(system.solve(rhs, corrections=4), [system.variables.sum()])
        conditions.u[system.variables] += move
        multipliers[system.held] += pulls
        conditions.z = normals.T @ multipliers
    return exact


def sensitivity(problems: Scaled, found: Solutions, outputs: Sparse, inputs: Sparse) -> Array:
    """How `outputs @ y` moves when `inputs @ signal` is added to the gradients."""
    slopes = np.zeros((outputs.shape[0], inputs.shape[1]))
    with np.errstate(all="ignore"):
        conditions = _Conditions(problems, found)
        equations = conditions.faces.equations(conditions.slack, conditions.z)
        normals = sp.vstack(equations.normals, format="csr")
        try:
            system = conditions.system(equations, normals, np.ones(problems.count, dtype=bool))
        except RuntimeError:  # the coordinator's safeguard copes with a missing slope
            return slopes
    unit = np.repeat(spread(problems.length**2 / problems.cost, problems.count), conditions.width)
    inputs = sp.csc_array(sp.diags_array(unit) @ inputs)
    used = np.flatnonzero(np.diff(inputs.indptr))
    size = len(unit) + len(system.held)
    for cols in np.array_split(used, 1 + size * len(used) // _MOST_ENTRIES):
        rhs = np.zeros((size, len(cols)), order="F")
        rhs[: len(unit)] = inputs[:, cols].toarray()
        slopes[:, cols] = -(outputs @ system.solve(rhs, corrections=0)[: len(unit)])
    return np.nan_to_num(slopes)
