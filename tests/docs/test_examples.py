"""The example model files give the answers that they state."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_cournot():
    eq = runpy.run_path(str(EXAMPLES / "cournot.py"))["game"].solve("nash")
    # Each firm makes the price, 40, less its unit cost and the permit.
    assert_allclose([*eq["firms"], eq.multiplier("permits")], [30, 20, 10, 5], atol=1e-3)


def test_bandwidth():
    eq = runpy.run_path(str(EXAMPLES / "bandwidth.py"))["game"].solve("nash")
    assert_allclose(eq["flows"], [1 / 3, 2 / 3, 2 / 3], atol=1e-5)
    assert_allclose(eq.toll("flows"), [3, 1.5, 1.5], atol=1e-4)


def test_batteries_against_their_potential():
    model = runpy.run_path(str(EXAMPLES / "batteries.py"))
    eq = model["game"].solve("nash")

    random = np.random.default_rng(0)
    demand = np.outer(random.uniform(0.5, 1.5, 20), model["evening"])
    capacity = random.uniform(2, 8, (20, 1))
    stored, power = cp.Variable((20, 25), nonneg=True), cp.Variable(24, bounds=[5, 20])
    charge = cp.diff(stored, axis=1)
    total = cp.sum(demand + charge, axis=0) + power
    squares = sum(map(cp.sum_squares, (total, demand + charge, power)))
    potential = 0.1 * cp.sum(total) + 0.001 * squares + 0.03 * cp.sum_squares(charge)
    line = total <= 48
    homes = [cp.abs(charge) <= 3, stored <= capacity, stored[:, 0] == stored[:, -1]]
    factory = [cp.sum(power) == 300, cp.abs(cp.diff(power)) <= 3]
    problem = cp.Problem(cp.Minimize(potential), [line, *homes, *factory])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)

    assert_allclose(eq["charge"], charge.value, atol=1e-4)
    assert_allclose(eq["factory"], power.value, atol=1e-4)
    assert_allclose(eq.multiplier("line"), line.dual_value, atol=1e-5)
    assert eq.multiplier("line").argmax() == 19
