"""Clarabel and OSQP, set up once for many agents and then given each agent's numbers."""

from functools import partial
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Matrices, Sparse, spread
from cvxgame._base.child import apart
from cvxgame._base.errors import MethodError, is_panic
from cvxgame._base.sets import Cones
from cvxgame._base.stopping import aside, checkpoint, is_due, osqp_turn, solver_seconds
from cvxgame._solvers.problems import Scaled, Solutions, Status

SOLVERS = ("CLARABEL", "OSQP")
_ACCEPTABLE = 1e-4  # a stalled solve that came this close is kept, with its error on record
TIGHT = 1e-11  # the least tolerance that a solver reaches on most problems
_PROVED = 1e-9  # OSQP's own tolerance calls thin sets empty
_MOST_OSQP_STEPS = 100_000  # and its own limit stops short of a tight answer
# No answer on a semidefinite cone is polished. Beside exponential cones, as in `log_det`, longer
# steps end far from the central path, where the error is the square root of the gap.
_CENTERED = 0.5
_LONG = 5_000  # entries of a problem, from which one solve may take a noticeable time
_LONG_SET_UP = 500_000  # and from which Clarabel's ordering, which nothing stops, takes seconds


class _Columns:
    """Each agent's matrix in the column-compressed order that both solvers want."""

    def __init__(self, matrices: Matrices, count: int, upper: bool = False) -> None:
        rows, cols = matrices.pattern.rows, matrices.pattern.cols
        order = np.lexsort((rows, cols))
        order = order[rows[order] <= cols[order]] if upper else order
        self._shape = matrices.shape
        self._places = rows[order], np.searchsorted(cols[order], np.arange(self._shape[1] + 1))
        self.values = spread(matrices.values[:, order], count)
        self.varies = not matrices.is_shared and order.size > 0

    def matrix(self, agent: int) -> Sparse:
        return sp.csc_matrix((self.values[agent].copy(), *self._places), shape=self._shape)


def run_clarabel(problems: Scaled, tolerance: float, **options: Any) -> Solutions:
    entries = problems.P.values.shape[1] + problems.A.values.shape[1]
    run = partial(_run_clarabel, problems, tolerance, options, entries > _LONG)
    if entries > _LONG_SET_UP:
        return apart(run)
    return aside(run) if entries > _LONG else run()


def _run_clarabel(
    problems: Scaled, tolerance: float, options: dict[str, Any], is_long: bool
) -> Solutions:
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
    settings.max_threads = 1
    for name, value in options.items():
        setattr(settings, name, value)
    if problems.cones.semidefinite and problems.cones.exponential:
        settings.max_step_fraction = _CENTERED
    P, A = _Columns(problems.P, problems.count, upper=True), _Columns(problems.A, problems.count)
    found = Solutions.blank(problems)
    solver = None
    for agent in range(problems.count):
        q, b = problems.q[agent], problems.b[agent]
        if solver is None or not b.size:
            cones = _clarabel_cones(problems.cones)
            solver = clarabel.DefaultSolver(P.matrix(agent), q, A.matrix(agent), b, cones, settings)
            if is_long:
                solver.set_termination_callback(lambda _: is_due())
        else:
            changed = {k: m.values[agent].tolist() for k, m in (("P", P), ("A", A)) if m.varies}
            solver.update(q=q.tolist(), b=b.tolist(), **changed)
        try:
            result = solver.solve()
        except BaseException as error:
            if not is_panic(error):
                raise
            found.status[agent], found.error[agent], solver = Status.FAILED, np.inf, None
            continue
        checkpoint()
        found.u[agent], found.z[agent] = result.x, result.z
        gap = abs(result.obj_val - result.obj_val_dual) / max(1.0, abs(result.obj_val))
        found.error[agent] = np.max([gap, result.r_prim, result.r_dual])
        found.status[agent] = _status(str(result.status), found.error[agent])
    return found


def run_osqp(problems: Scaled, tolerance: float, start: Solutions | None = None) -> Solutions:
    import osqp

    if not problems.cones.is_polyhedral:
        raise MethodError(
            "OSQP takes linear constraints and quadratic costs only, and this game has cones "
            '(a norm, power, logarithm or the like). Use solver="CLARABEL".'
        )
    P, A = _Columns(problems.P, problems.count, upper=True), _Columns(problems.A, problems.count)
    lower: Array = problems.b.copy()
    lower[:, problems.cones.zero :] = -np.inf
    found = Solutions.blank(problems)
    solver = osqp.OSQP()
    for agent in range(problems.count):
        q, low, high = problems.q[agent].copy(), lower[agent], problems.b[agent].copy()
        if agent == 0:
            solver.setup(
                P.matrix(0), q, A.matrix(0), low, high,
                eps_abs=tolerance, eps_rel=tolerance, eps_prim_inf=_PROVED, eps_dual_inf=_PROVED,
                max_iter=_MOST_OSQP_STEPS, verbose=False,
            )  # fmt: skip
        else:
            changed = {k: m.values[agent].copy() for k, m in (("Px", P), ("Ax", A)) if m.varies}
            solver.update(q=q, l=low, u=high, **changed)
        if start is not None:
            solver.warm_start(x=start.u[agent], y=start.z[agent])
        with osqp_turn() as heed:
            solver.update_settings(time_limit=solver_seconds())
            heed(result := solver.solve(raise_error=False))
        checkpoint()
        found.u[agent], found.z[agent] = result.x, result.y
        found.error[agent] = np.max([result.info.prim_res, result.info.dual_res])
        found.status[agent] = _status(result.info.status, found.error[agent])
    return found


def _status(word: str, error: float) -> Status:
    word = word.lower().replace(" ", "")
    if "primalinfeasible" in word:
        return Status.INFEASIBLE
    if "dualinfeasible" in word:
        return Status.UNBOUNDED
    return Status.SOLVED if error <= _ACCEPTABLE else Status.FAILED


def _clarabel_cones(cones: Cones) -> list[Any]:
    return [
        *([clarabel.ZeroConeT(cones.zero)] if cones.zero else []),
        *([clarabel.NonnegativeConeT(cones.nonneg)] if cones.nonneg else []),
        *(clarabel.SecondOrderConeT(size) for size in cones.second_order),
        *(clarabel.PSDTriangleConeT(side) for side in cones.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(cones.exponential)),
        *(clarabel.PowerConeT(alpha) for alpha in cones.power),
        *(clarabel.GenPowerConeT(list(weights), 1) for weights in cones.general_power),
    ]
