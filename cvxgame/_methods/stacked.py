"""One quadratic program over all agents' linear models, for a price with a symmetric Jacobian.

minimize  sum_i (F_i'd_i + d_i'H_i d_i / 2)  +  shift' P shift / 2
subject to each agent's rows, shift = the change of the aggregate, and the coupling.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import Iterate
from cvxgame._agents.solver import BatchSolver
from cvxgame._agents.sums import SlopeSums
from cvxgame._base.arrays import TINY, Array, Matrices, Sparse, largest
from cvxgame._base.sets import Sets
from cvxgame._methods.options import Stop
from cvxgame._solvers.convexity import convexifying_shift
from cvxgame._solvers.engines import run_clarabel, run_osqp
from cvxgame._solvers.joint import JointSet
from cvxgame._solvers.polish import polish
from cvxgame._solvers.problems import FAR_LIMIT, Scaled, Status

_ROUGH = 1e-8  # a tolerance that shows the active rows
_SHARP = 1e-14  # and one for where polishing fails: about its root is left on rows that bind
_FEW_SHARED = 300  # rows: many agents that meet in so few factor fastest without supernodes
_POLISHING_ROUNDS = 4  # each factors the whole game again


@dataclass(frozen=True, eq=False)
class _Steps:
    """One batch's step variables in the quadratic program, in units of the batch's size."""

    solver: BatchSolver
    sets: Sets
    is_fixed: Array  # the entries that the sets hold at zero

    @staticmethod
    def of(solver: BatchSolver) -> "_Steps":
        y, given = solver.prox_center.y, solver.agents.sets
        matrix, rhs, cones = given.as_rows
        # Scaling row by row would change a cone, but all of its rows share this factor.
        sets = Sets.of_rows(matrix, (rhs - matrix.times(y)) / solver.size, cones)
        return _Steps(solver, sets, ((given.lower == y) & (given.upper == y)).ravel())


@dataclass(frozen=True, eq=False)
class StackedSolution:
    steps: list[Array]
    row_duals: list[Array]
    duals: Array


def symmetric_price(oracle: AgentOracle, slopes: SlopeSums) -> tuple[Sparse, float]:
    """The nearest positive semidefinite price Jacobian, and its relative error as a model."""
    found = oracle.price_slope(slopes.price)
    price, missed = sp.csr_array((found + found.T) / 2), 0.0
    if oracle.aggregate_size and (shift := convexifying_shift(Matrices.of(price)).item()) > 0:
        price = price + shift * sp.eye_array(oracle.aggregate_size)
    for solver in {each.agents.batch.group: each for each in oracle.batch_solvers()}.values():
        agents, slope = solver.agents, solver.prox_center.in_aggregate
        if agents.program.adds and largest(slope.values) + largest(price.data):
            few = np.arange(len(agents.batch.first_few()))
            true, spreading = (
                agents.in_aggregate.of_agents(few).side_by_side(matrices.of_agents(few)).T
                for matrices in (slope.T, agents.effect_matrix)
            )
            size = max(abs(true).sum(), abs(spreading @ price).sum(), TINY)
            missed = max(missed, abs(true - spreading @ price).sum() / size)
    return price, missed


def solve_stacked(
    oracle: AgentOracle,
    iterate: Iterate,
    price: Sparse,
    *,
    exactly: bool,
    solver: str | None = None,
) -> StackedSolution:
    """The steps and the rows' multipliers are those of each of the oracle's batches."""
    spaces = list(map(_Steps.of, oracle.batch_solvers()))
    instance, shifts, found = oracle.instance, oracle.aggregate_size, iterate.assessment
    hessians, gradients, effects = zip(*(_model(space.solver) for space in spaces), strict=True)
    effect = sp.hstack(effects, format="csr")
    reach = abs(effect).max(axis=1).toarray() if effect.shape[1] else np.zeros(effect.shape[0])
    sizes = np.r_[np.full(shifts, oracle.aggregate_scale(found)), oracle.row_sizes(found)]
    unit = np.where(reach > 0, reach, sizes) * instance.model.size**0.5
    priced = np.flatnonzero((price.diagonal() > 0) & (reach[:shifts] > 0))
    tolled = np.flatnonzero(oracle.limited)
    to_shift = sp.diags_array(unit[priced])
    hessian = sp.block_diag([*hessians, to_shift @ price[priced][:, priced] @ to_shift], "csr")
    gradient = np.concatenate([*gradients, np.zeros(len(priced))])
    shared, extra = np.r_[priced, shifts + tolled], len(priced)
    rows = [sp.diags_array(1 / unit[shared]) @ effect[shared], -sp.eye_array(len(shared), extra)]
    room = np.r_[
        (iterate.signal - iterate.aggregate)[priced], -oracle.excess(iterate.total)[tolled]
    ]
    joint = JointSet(
        [
            *((space.sets, space.solver.agents.count) for space in spaces),
            (Sets.whole_space(extra), 1),
        ],
        sp.hstack(rows),
        room / unit[shared],
        np.r_[np.ones(len(priced), dtype=bool), instance.is_equality[tolled]],
    )
    settings = {
        "tolerance": _SHARP if exactly else _ROUGH,
        "direct_solve_method": "qdldl" if len(shared) <= _FEW_SHARED else "auto",
    }
    fixed = [space.is_fixed for space in spaces]
    free = np.flatnonzero(~np.concatenate([*fixed, np.zeros(extra, dtype=bool)]))
    (sets, kept), t, z = _on(joint.sets, free), 0 * gradient, np.zeros(joint.sets.rhs.size)
    given = (sets, exactly, solver, settings)
    t[free], z[kept] = _solve(hessian[free][:, free], gradient[free], *given)
    (*row_duals, _), tolls = joint.split(z)
    duals = np.zeros(len(instance.bound))
    duals[tolled] = tolls[len(priced) :] / unit[shifts + tolled]
    pairs = zip(spaces, np.split(t, np.cumsum(list(map(len, fixed)))), strict=False)
    steps = [space.solver.size * own.reshape(space.solver.trial.shape) for space, own in pairs]
    return StackedSolution(steps, row_duals, instance.admissible(duals))


def _model(solver: BatchSolver) -> tuple[Sparse, Array, Sparse]:
    count, center = solver.agents.count, solver.prox_center
    hessian = solver.curvature(0.0).symmetric.tiled(count, down=True, across=True)
    effect = solver.agents.in_sums.side_by_side(solver.agents.contribution[0])
    gradient = np.broadcast_to(center.marginal, center.y.shape).ravel()
    return solver.size**2 * hessian, solver.size * gradient, solver.size * effect


def _on(sets: Sets, free: Array) -> tuple[Sets, Array]:
    """The rows that still say something about these variables, with all others at zero."""
    if len(free) == sets.matrix.shape[1]:
        return sets, np.arange(sets.rhs.size)
    matrix, kinds, rhs = sets.matrix.first[:, free], sets.cones.kinds, sets.rhs[0]
    is_met = np.where(kinds == 0, rhs == 0, (kinds == 1) & (rhs >= 0))
    kept = np.flatnonzero((np.diff(matrix.indptr) > 0) | ~is_met)
    zero, nonneg = np.bincount(kinds[kept], minlength=2)[:2].tolist()
    cones = replace(sets.cones, zero=zero, nonneg=nonneg)
    return Sets.of_rows(Matrices.of(matrix[kept]), sets.rhs[:, kept], cones), kept


def _solve(
    hessian: Sparse,
    gradient: Array,
    sets: Sets,
    exactly: bool,
    solver: str | None,
    settings: dict[str, Any],
) -> tuple[Array, Array]:
    if not gradient.size:
        return gradient, np.zeros(sets.rhs.size)
    factors = np.where(sets.cones.kinds == 1, 1 / np.maximum(sets.rhs / FAR_LIMIT, 1.0), 1.0)
    diagonal, one = hessian.diagonal(), np.ones((1, 1))
    typical = float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 0.0
    cost = max(typical, float(np.abs(gradient).mean())) or 1.0
    rows = sets.matrix.rows_scaled(factors), sets.rhs * factors, sets.cones
    problem = Scaled(Matrices.of(hessian / cost), gradient[None] / cost, *rows, one, one, one)
    found = run_osqp(problem, _ROUGH) if solver == "OSQP" else run_clarabel(problem, **settings)
    if exactly and found.status[0] in (Status.SOLVED, Status.FAILED):
        better, is_exact = polish(problem, found, _POLISHING_ROUNDS, pivoting=False)
        found = better if is_exact[0] else found
    if found.status[0] != Status.SOLVED:
        raise Stop(f"the central problem ended as {Status(found.status[0]).name.lower()}")
    return found.u[0], found.z[0] * factors[0] * cost
