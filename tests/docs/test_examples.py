"""The example model files give the answers that they state."""

import runpy
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_ev_charging_against_its_potential():
    model = runpy.run_path(str(EXAMPLES / "ev_charging.py"))
    x = cp.Variable((100, 24), bounds=[0, 3])
    sigma = cp.sum(x, axis=0) / 100
    rules = [cp.sum(x, axis=1) >= np.linspace(4, 12, 100), cp.abs(cp.diff(x, axis=1)) <= 0.2]
    potential = cp.sum(cp.power(model["BASE_LOAD"] + sigma, 1.5))
    problem = cp.Problem(cp.Minimize(potential), [*rules, sigma <= 1.2])
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert_allclose(model["eq"].aggregate, sigma.value, atol=1e-4)
    assert model["difference"] < 1e-4
    assert np.abs(model["first"].aggregate - sigma.value).max() > 0.05  # the ramp limit binds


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


def game_of(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["game"]


def test_duopoly():
    eq = game_of("duopoly").solve("nash")
    assert_allclose([eq["a"], eq["b"]], [8 / 3, 14 / 3], rtol=1e-6)


def test_network_markets_against_their_potential():
    eq = game_of("network_markets").solve("nash")
    made, sales, flows = (cp.Variable(shape, nonneg=True) for shape in (3, (3, 3), (3, 4)))
    arrivals = np.array([[-1, 1, 0, 0], [1, -1, -1, 1], [0, 0, 1, -1]])
    sold, full = cp.sum(sales, axis=0), cp.sum(flows, axis=0) <= 25
    potential = [5, 20, 12] @ made + cp.sum_squares(made) / 4 + cp.sum(flows) - [40, 90, 60] @ sold
    potential += (cp.sum_squares(sold) + cp.sum_squares(sales[:2])) / 2
    balance = sales == cp.diag(made) @ np.eye(3)[[0, 2, 0]] + flows @ arrivals.T
    cp.Problem(cp.Minimize(potential), [balance, full]).solve("CLARABEL", tol_gap_rel=1e-12)
    assert_allclose(eq["firms"], sales.value, atol=1e-4)
    assert_allclose(eq.multiplier("capacity"), full.dual_value, atol=1e-4)
    assert eq.multiplier("capacity")[0] > 1


def test_two_classes():
    eq = game_of("two_classes").solve("wardrop")
    assert_allclose([eq["cars"], eq["buses"]], np.array([[106, 70], [19, 25]]) / 11, rtol=1e-6)


def test_elastic_and_logit_demand():
    eq = game_of("demand").solve("wardrop")
    time = [4, 7] + [0.5, 0.25] * eq["volume"]
    assert_allclose(eq["shoppers"].sum(), 20 - time.min(), rtol=1e-5)
    assert_allclose(eq["shoppers"] @ (time - time.min()), 0, atol=1e-5)
    assert_allclose(eq["commuters"], 10 * softmax(-time / 2), rtol=1e-5)


def test_graph_effort():
    eq, links = game_of("graph_effort").solve("nash"), nx.karate_club_graph()
    matrix = np.eye(34) - 0.05 * nx.to_numpy_array(links, weight=None)
    assert_allclose([eq[name] for name in eq.names], np.linalg.solve(matrix, np.ones(34)), 1e-6)


def test_exchange_economy():
    eq = game_of("exchange_economy").solve("nash")
    assert_allclose(eq["prices"], [1 / 2, 1 / 3, 1 / 6], atol=1e-5)
    assert_allclose(eq["consumers"].sum(axis=0), 6, atol=1e-4)


def test_one_plant_against_its_linear_conditions():
    model = runpy.run_path(str(EXAMPLES / "one_plant.py"))
    eq, lags = model["game"].solve("nash"), np.subtract.outer(np.arange(20), np.arange(20))
    pulse = np.array([(np.linalg.matrix_power(model["A"], k) @ model["B"])[0] for k in range(20)])
    forced = np.tril(pulse[lags])  # each force is forced.T @ (its target - positions)
    gram = forced @ forced.T
    positions = np.linalg.solve(np.eye(20) + 2 * gram, gram @ np.full(20, 2))
    assert_allclose(eq["state"][1:, 0], positions, atol=1e-5)
    assert_allclose(eq["left"], forced.T @ (-1 - positions), atol=1e-5)


def test_risk_averse_investors():
    margins = 29 - 8 * np.array([0, 0.25, 0.5]) - 5  # the mean price is 29, and the worst two 21
    eq = game_of("risk_averse").solve("nash")
    assert_allclose(eq["investors"], margins - margins.sum() / 4, atol=1e-5)


def test_peak_charge():
    # The charge of 4 takes 2 kW from each home's three peak periods, and spreads it over all six.
    eq = game_of("peak_charge").solve("nash")
    assert_allclose(eq["load"], np.array([10, 20, *[115 / 3] * 3, 20]) + 20 / 6, atol=1e-4)


def test_the_feeders_nodal_prices_are_the_centralized_duals():
    model = runpy.run_path(str(EXAMPLES / "feeder.py"))
    prices, bills = model["report"](model["game"].solve("wardrop"))
    power, load = cp.Variable((6, 6), bounds=[0, 7]), cp.Variable((3, 6))
    total, balance = cp.sum(load, axis=0), np.eye(3).repeat(2, axis=1) @ power == load
    potential = 2 * ([0.30, 0.28, 0.20, 0.12, 0.10, 0.14] @ total + 0.001 * cp.sum_squares(total))
    rules = [balance, model["resistance"] @ load <= 0.06, 2 * cp.sum(power, axis=1) == [20, 30] * 3]
    problem = cp.Problem(cp.Minimize(potential + 0.01 * cp.sum_squares(power)), rules)
    problem.solve("CLARABEL", tol_gap_rel=1e-12, tol_gap_abs=1e-12)
    assert_allclose(prices, balance.dual_value / 2, atol=1e-4)
    assert_allclose(bills["total"], (balance.dual_value.repeat(2, 0) * power.value).sum(1), 1e-4)
    assert bills["network"].min() > 0.1


def test_the_tariff_holds_the_revenue_and_cuts_the_peak():
    model = runpy.run_path(str(EXAMPLES / "tariff.py"))
    design = model["best_tariff"]()
    prices = design["tariff"]
    load = model["habits"].sum(axis=0) - 100 * (prices - prices.mean())
    assert design.converged
    assert_allclose([prices @ load, load.max()], [0.3 * 360, 80], rtol=1e-6)


def test_the_receding_horizon_plans_as_a_new_game_would():
    model = runpy.run_path(str(EXAMPLES / "receding_horizon.py"))
    load, capacities = model["simulate"](2), model["capacities"]
    stored = capacities / 2
    for hour in range(2):
        x = cp.Variable((200, 12))
        total, level = cp.sum(x, axis=0), np.outer(stored, np.ones(12)) + cp.cumsum(x, axis=1)
        potential = model["demand"][hour : hour + 12] @ total + cp.sum_squares(total) / 400
        potential += (0.2 + 1 / 400) * cp.sum_squares(x)
        rules = [
            cp.abs(x) <= 1,
            level >= 0,
            level <= np.outer(capacities, np.ones(12)),
            level[:, -1] >= capacities / 2,
        ]
        cp.Problem(cp.Minimize(potential), rules).solve("CLARABEL", tol_gap_rel=1e-11)
        assert_allclose(load[hour], model["demand"][hour] + x.value[:, 0].mean(), atol=1e-5)
        stored = stored + x.value[:, 0]
