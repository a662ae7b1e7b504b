"""The EV game in cvxgame and in its peers. As a script, it times one case and prints JSON.

Every timing runs from arrays in memory to strategies in memory.
"""

import json
import sys
import time
from contextlib import redirect_stdout

import cvxpy as cp
import numpy as np
from cvxgame.models.ev import BASE_LOAD, generate_fleet

import cvxgame as cg
from benchmarks.timing import timed

HOURS, CAP, SLOPE = 24, 0.5, 0.15 / 12
RAMP, EFFICIENCY, RETENTION, ROOM = 0.5, 0.9, 0.999, 5.0
BASE = np.asarray(BASE_LOAD, dtype=float)
COMPARED = 200  # agents whose strategies are reported
TIGHT = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13}


def battery_limits(x):
    """A ramp limit and a state of charge, with the hours on the last axis."""
    stored, step = cp.Variable(x.shape, bounds=[None, ROOM]), x[..., 1:] - x[..., :-1]
    return [
        step <= RAMP,
        step >= -RAMP,
        stored[..., 0] == EFFICIENCY * x[..., 0],
        stored[..., 1:] == RETENTION * stored[..., :-1] + EFFICIENCY * x[..., 1:],
    ]


def declare(fleet, price="affine", battery=False):
    sigma, x = cg.Average(HOURS), cp.Variable(HOURS)
    rate, need = cp.Parameter(HOURS), cp.Parameter()
    prices = SLOPE * (BASE + sigma) if price == "affine" else 0.15 * cp.sqrt((BASE + sigma) / 12)
    limits = [x >= 0, x <= rate, cp.sum(x) >= need, *(battery_limits(x) if battery else [])]
    cars = cg.Population(x, prices @ x, limits, {rate: fleet.rate, need: fleet.need}, name="cars")
    return cg.Game([cars], [sigma <= CAP])


def by_hand(fleet, solver, battery=False, tight=False, in_means=False):
    """The Nash equilibrium for the affine price, as the minimizer of its potential."""
    size = len(fleet)
    x, load = cp.Variable((size, HOURS), bounds=[0 * fleet.rate, fleet.rate]), cp.Variable(HOURS)
    unit = size if in_means else 1
    total = unit * load
    potential = BASE @ total + (unit**2 * cp.sum_squares(load) + cp.sum_squares(x)) / (2 * size)
    limits = [cp.sum(x, axis=1) >= fleet.need]
    limits += [load == cp.sum(x, axis=0) / unit, load <= size / unit * CAP]
    problem = cp.Problem(cp.Minimize(potential), limits + (battery_limits(x) if battery else []))
    problem.solve(solver, **(TIGHT if tight else {}))
    if x.value is None:
        raise RuntimeError(f"{solver} ended with status {problem.status}")
    return x.value


def by_nashopt(fleet):
    from nashopt import GNEP_LQ

    size, ones = len(fleet), np.ones((1, len(fleet)))
    # An agent's own rows of the potential's Hessian are those of its cost's.
    hessian = np.kron(np.eye(size) + 1, np.eye(HOURS)) / size
    needs = -np.kron(np.eye(size), np.ones((1, HOURS)))
    game = GNEP_LQ(
        [HOURS] * size,
        [hessian] * size,
        [np.tile(BASE, size)] * size,
        lb=np.zeros(size * HOURS),
        ub=fleet.rate.ravel(),
        A=np.vstack([needs, np.kron(ones, np.eye(HOURS))]),
        b=np.r_[-fleet.need, np.full(HOURS, size * CAP)],
        variational=True,
        solver="dr_daqp",
    )
    return np.reshape(game.solve().x, (size, HOURS))


def measure(tool, size, concept="nash", price="affine", battery=False, verify=False, **form):
    fleet = generate_fleet(size)

    def run():
        if tool == "NashOpt":
            return by_nashopt(fleet), None, None
        if tool != "cvxgame":
            return by_hand(fleet, tool, battery, **form), None, None
        game = declare(fleet, price, battery)
        eq = game.solve(concept)
        return eq["cars"], game, eq

    (strategies, game, eq), found = timed(run)
    found["aggregate"] = strategies.mean(axis=0).tolist()
    found["strategies"] = strategies[:COMPARED].tolist()
    if eq is not None:
        found |= {"converged": eq.converged, "method": eq.method, "passes": eq.primal_updates}
        found["binds"] = bool(eq.multiplier(0).max() > 0)
    if verify:
        started = time.perf_counter()
        found["certified"] = bool(game.verify(eq).ok)
        found["verify_seconds"] = time.perf_counter() - started
    return found


if __name__ == "__main__":
    with redirect_stdout(sys.stderr):
        measured = measure(**json.loads(sys.argv[1]))
    print(json.dumps(measured))
