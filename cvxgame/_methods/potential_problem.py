"""One quadratic model of the potential over all agents' sets, as a CVXPY problem."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, Matrices, Sparse, largest
from cvxgame._errors import InfeasibleError, MethodError
from cvxgame._methods.potential_field import Field
from cvxgame._responses.infeasible import refuse_empty
from cvxgame._sets import Cones
from cvxgame._solvers.exact import solve_exactly
from cvxgame._solvers.joint import joint_set
from cvxgame._solvers.problems import Problems, Scaled, Solutions, Status
from cvxgame._solvers.refine import refine
from cvxgame._symbols import Constraint, Expression

_FAR = 1e4  # a limit this many times the variables' size must not set the solver's tolerances
_SMALL = 1_500  # variables, up to which the polish can afford to pivot
_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "max_iter": 300}
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [_TIGHT, {**_TIGHT, "static_regularization_constant": 1e-11}, {}],
    "OSQP": [
        {"eps_abs": eps, "eps_rel": eps, "eps_prim_inf": 1e-9, "eps_dual_inf": 1e-9}
        | {"max_iter": 100_000}
        for eps in (1e-8, 1e-11)
    ],
}


@dataclass(frozen=True, eq=False)
class Step:
    move: Array
    duals: Array
    change: Array  # in the marginal costs, as the model has it
    is_exact: bool


class Central:
    """Rows `rhs - matrix @ (y, ds)` in the cones: all sets, the coupling, and ds = B dy."""

    def __init__(self, field: Field, solver: str | None) -> None:
        self._field, self._solver = field, solver or "CLARABEL"
        self._sets = joint_set([(agents.sets, agents.count) for agents in field.members])
        matrix, rhs, cones = self._sets.as_rows
        if solver == "OSQP" and not cones.is_polyhedral:
            raise MethodError(
                "OSQP takes linear constraints and quadratic costs only, and this game has cones "
                '(a norm, power, logarithm or the like). Use solver="CLARABEL".'
            )
        width, equal = field.instance.width, field.instance.is_equality
        fixed, capped = np.flatnonzero(equal), np.flatnonzero(~equal & np.isfinite(field.bound))
        own = matrix.first
        own.eliminate_zeros()
        # A bound that only some agents have leaves the others a row that says 0 <= 1.
        void = (np.diff(own.indptr) == 0) & (rhs[0] > 0)
        void[: cones.zero] = void[cones.linear :] = False
        own, limits, zero = own[~void], rhs[0, ~void], cones.zero
        rows = [field.adds, field.coupling[fixed], own[:zero], field.coupling[capped], own[zero:]]
        self._matrix = sp.vstack(rows, format="csr")
        self._rhs = np.concatenate(
            [np.zeros(width), field.bound[fixed], limits[:zero], field.bound[capped], limits[zero:]]
        )
        zero += width + len(fixed)
        nonneg = cones.nonneg - int(void.sum()) + len(capped)
        self._cones = replace(cones, zero=zero, nonneg=nonneg)
        self._coupled = np.r_[fixed, capped]
        self._places = np.r_[width + np.arange(len(fixed)), zero + np.arange(len(capped))]

    def clipped(self, y: Array) -> Array:
        """Rounding must not leave a volume below zero, where a price may be undefined."""
        return np.clip(y, self._sets.lower[0], self._sets.upper[0])

    def minimize(
        self, y: Array, gradient: Array, hessian: Sparse, true: Sparse | None = None
    ) -> Step | None:
        """The least point of a convex model at y, or None if the solver finds none.

        Where the model is not the `true` one, that is tried on the constraints found active.
        """
        size, adds = self._field.size, self._field.adds
        A, b, units, factors = self._scaled_rows(y)
        scaling = sp.diags_array(units)
        P, q = scaling @ hessian @ scaling, np.pad(gradient, (0, adds.shape[0])) * units
        cost = max(largest(q), largest(P.diagonal())) or 1.0
        P, q = P / cost, q / cost
        u = cp.Variable(len(q))
        objective = q @ u + (cp.quad_form(u, cp.psd_wrap(P)) / 2 if P.nnz else 0.0)
        rows, cones = _constraints(A @ u, b, self._cones)
        problem = cp.Problem(cp.Minimize(objective), [*rows, *cones])
        found, used, is_exact = None, hessian, False
        for settings in _SETTINGS[self._solver]:
            status = _solve(problem, self._solver, settings)
            if u.value is None or status == "failed":
                continue
            rough = u.value, np.concatenate([np.ravel(r.dual_value) for r in rows] + [np.zeros(0)])
            found = found or rough
            if true is not None:
                better = self._polished(scaling @ true @ scaling / cost, q, A, b, *rough)
                if better is not None:
                    found, used, is_exact = better, true, True
                    break
            if (better := self._polished(P, q, A, b, *rough)) is not None:
                found, is_exact = better, True
                break
        if found is None:
            return None
        move = (found[0] * units)[:size]
        duals = np.zeros(len(self._field.bound))
        duals[self._coupled] = (found[1] * factors * cost)[self._places]
        change = used @ np.r_[move, adds @ move]
        return Step(move, duals, change[:size] + adds.T @ change[size:], is_exact)

    def refuse_infeasible(self) -> None:
        """Raise InfeasibleError if the constraints alone, without any cost, cannot be met."""
        for agents in self._field.members:
            origin = np.zeros((agents.count, agents.program.y.size))
            identity = Matrices.from_diagonal(origin[:1] + 1.0)
            found = solve_exactly(
                Problems(identity, origin, origin, agents.sets, agents.roster.scale)
            )
            if (found.status == Status.INFEASIBLE).any():
                try:
                    refuse_empty(agents, np.flatnonzero(found.status == Status.INFEASIBLE))
                except InfeasibleError as error:
                    raise InfeasibleError(str(error)) from None
        if not self._coupled.size:
            return
        A, b, *_ = self._scaled_rows(np.zeros(self._field.size))
        count = len(self._places)
        give = sp.csr_array((np.ones(count), (self._places, np.arange(count))), (len(b), count))
        u, excess = cp.Variable(A.shape[1]), cp.Variable(count)
        rows, cones = _constraints(A @ u - give @ excess, b, self._cones)
        problem = cp.Problem(cp.Minimize(cp.norm_inf(excess)), [*rows, *cones])
        if "optimal" in _solve(problem, "CLARABEL", _TIGHT) and problem.value > 1e-8:
            blame = np.abs(np.concatenate([np.ravel(row.dual_value) for row in rows])[self._places])
            guilty = np.sort(self._coupled[blame > 1e-5 * blame.max()])
            raise InfeasibleError(
                f"The coupling {self._field.instance.model.coupling.text_of(guilty)} cannot be "
                "met: no strategies within the agents' own constraints satisfy it. Loosen it."
            )

    def _scaled_rows(self, y: Array) -> tuple[Sparse, Array, Array, Array]:
        """The rows for a step from y, with variables near one and linear rows of unit length."""
        lengths, width, cones = self._field.lengths(y), self._field.instance.width, self._cones
        matrix = self._matrix @ sp.diags_array(lengths)
        norms = np.sqrt(matrix.multiply(matrix).sum(axis=1))
        slack = self._rhs - self._matrix @ y
        slack[:width] = 0.0
        norms = np.where(norms > 0, norms, np.where(slack == 0, 1.0, np.abs(slack)))
        norms[cones.linear :] = 1.0
        loose = slice(cones.zero, cones.linear)
        norms[loose] = np.maximum(norms[loose], slack[loose] / _FAR)
        blocks = [sp.diags_array(1 / norms) @ matrix, -sp.eye_array(len(norms), width)]
        return sp.hstack(blocks, "csr"), slack / norms, np.r_[lengths, norms[:width]], 1 / norms

    def _polished(
        self, P: Sparse, q: Array, A: Sparse, b: Array, u: Array, z: Array
    ) -> tuple[Array, Array] | None:
        """The exact solution on the active constraints, unless CVXPY's own is better."""
        one = np.ones((1, 1))
        scaled = Scaled(
            Matrices.of(P), q[None], Matrices.of(A), b[None], self._cones, one, one, one
        )
        guess = Solutions(u[None].copy(), z[None].copy(), np.zeros(1), np.zeros(1))
        better, is_exact = refine(scaled, guess, rounds=12, pivoting=len(q) <= _SMALL)
        before, after = (x @ (P @ x) / 2 + q @ x for x in (u, better.u[0]))
        violation = (A @ better.u[0] - b)[: self._cones.linear].max(initial=0.0)
        size = 1.0 + largest(u)
        is_sound = (
            after <= before + 1e-6 * size * (1 + np.abs(q).sum()) and violation <= 1e-9 * size
        )
        return (better.u[0], better.z[0]) if is_exact[0] and is_sound else None


def _solve(problem: Any, solver: str, settings: dict[str, Any]) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate answer is polished, and then measured
        try:
            problem.solve(solver=solver, warm_start=False, **settings)
        except cp.SolverError:
            return "failed"
    return str(problem.status)


def _constraints(
    left: Expression, b: Array, cones: Cones
) -> tuple[list[Constraint], list[Constraint]]:
    """`b - left` in the cones: the rows, whose duals are in b's order, and the curved cones."""
    zero, linear = cones.zero, cones.linear
    rows = [left[:zero] == b[:zero]] if zero else []
    rows += [left[zero:linear] <= b[zero:linear]] if cones.nonneg else []
    if cones.is_polyhedral:
        return rows, []
    slack = cp.Variable(len(b) - linear)
    rows.append(left[linear:] + slack == b[linear:])
    starts = np.cumsum((0, *cones.sections[2:]))
    found = []
    sizes = np.array(cones.second_order, dtype=int)
    for size in np.unique(sizes):
        firsts = (np.cumsum(sizes) - sizes)[sizes == size]
        found.append(cp.SOC(slack[firsts], slack[firsts + np.arange(1, size)[:, None]], axis=0))
    first = starts[1]
    for side in cones.semidefinite:
        j, i = np.tril_indices(side)
        places = np.zeros((side, side), dtype=int)
        places[i, j] = places[j, i] = first + np.arange(len(i))
        found.append(cp.multiply(np.where(np.eye(side), 1.0, 0.5**0.5), slack[places]) >> 0)
        first += len(i)
    if cones.exponential:
        found.append(cp.ExpCone(*(slack[starts[2] + k : starts[3] : 3] for k in range(3))))
    if cones.power:
        args = (slack[starts[3] + k : starts[4] : 3] for k in range(3))
        found.append(cp.PowCone3D(*args, np.array(cones.power)))
    first = starts[4]
    for weights in cones.general_power:
        last = first + len(weights)
        found.append(cp.PowConeND(slack[first:last], slack[last], np.array(weights)))
        first = last + 1
    return rows, found
