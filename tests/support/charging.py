"""The paper's quadratic charging game (Q = 0.1 I, C = I), and its solution by plain CVXPY."""

import warnings
from dataclasses import dataclass
from functools import cache

import cvxpy as cp
import numpy as np

import cvxgame as cg

CAP = 0.35


def solve_tightly(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value


def fleet(size, hours):
    random = np.random.default_rng(0)
    base = 7.5 + 1.5 * np.cos(2 * np.pi * (np.arange(hours) + 0.3) / hours)
    rates = random.uniform(1, 5, (size, 1)) * (random.random((size, hours)) > 0.15)
    return base, rates, np.minimum(random.uniform(0.5, 1.5, size) * hours / 8, rates.sum(1) / 2)


def battery_limits(x):
    """A ramp limit, and a state of charge that leaks and may not fill early."""
    hours = x.shape[0]
    charge = cp.Variable(hours)
    dynamics = [charge[0] == 0.9 * x[0], charge[1:] == 0.99 * charge[:-1] + 0.9 * x[1:]]
    return [cp.abs(cp.diff(x)) <= 0.3, *dynamics, charge <= np.arange(1, hours + 1) * 0.17]


@dataclass
class Charging:
    game: cg.Game
    cars: cg.Population
    x: cp.Variable
    cap: cp.Constraint
    limit: cp.Parameter
    need: cp.Parameter


def charging(size=6, hours=8, battery=False, stiffness=0.1, limit=CAP):
    base, rates, needs = fleet(size, hours)
    sigma, x = cg.Average(hours), cp.Variable(hours, name="x")
    rate, need = cp.Parameter(hours, name="rate"), cp.Parameter(name="need")
    limit = cp.Parameter(name="limit", value=limit)
    cars = cg.Population(
        x,
        stiffness / 2 * cp.sum_squares(x) + (base + sigma) @ x,
        [x >= 0, x <= rate, cp.sum(x) >= need, *(battery_limits(x) if battery else [])],
        {rate: rates, need: needs},
        name="cars",
    )
    cap = sigma <= limit
    return Charging(cg.Game([cars], {"cap": cap}), cars, x, cap, limit, need)


@cache
def exact(concept, size=6, hours=8, battery=False, stiffness=0.1, limit=CAP):
    """The strategies and the toll, from the potential."""
    base, rates, needs = fleet(size, hours)
    x = cp.Variable((size, hours))
    total = cp.sum(x, axis=0)
    potential = (stiffness + (concept == "nash") / size) / 2 * cp.sum_squares(x) + base @ total
    potential += (1 + (concept == "social")) / (2 * size) * cp.sum_squares(total)
    cap = total <= size * limit
    constraints = [x >= 0, x <= rates, cp.sum(x, axis=1) >= needs, cap]
    constraints += [c for k in range(size) if battery for c in battery_limits(x[k])]
    solve_tightly(potential, constraints)
    return x.value, cap.dual_value
