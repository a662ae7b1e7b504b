"""Games from several fields, each against a closed form or a separate CVXPY problem."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import cvxgame as cg

CONCEPTS = ["nash", "wardrop", "social"]


def solved(game, concept):
    eq = game.solve(concept)
    assert eq.converged
    assert game.verify(eq).ok
    return eq


def minimize(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status == "optimal"


def potential_of_unit_price(concept, rows):
    """The potential of the costs `total @ x`, for one row of strategies an agent."""
    shared = cp.sum_squares(cp.sum(rows, axis=0))
    own = cp.sum_squares(rows)
    return {"nash": (shared + own) / 2, "wardrop": shared / 2, "social": shared}[concept]


@pytest.mark.parametrize("concept", CONCEPTS)
def test_generators_and_a_store_under_an_emissions_cap(concept):
    hours, slope = 6, 0.1
    intercept = 360 + 150 * np.sin(np.arange(hours))
    fuel, capacity, ramp, carbon = np.array(
        [[8, 25, 40], [1200, 1500, 900], [50, 300, 500], [0, 0.95, 0.4]]
    )

    def plant(output, fuel, capacity, ramp):
        cost = fuel * cp.sum(output) + 0.002 * cp.sum_squares(output)
        return cost, [output >= 0, output <= capacity, cp.abs(cp.diff(output)) <= ramp]

    def store():
        charge, release, level = (cp.Variable(hours, nonneg=True) for _ in range(3))
        return release - charge, [level == cp.cumsum(0.9 * charge - release), level <= 400]

    total, x = cg.Total(hours), cp.Variable(hours)
    c, k, r, e = (cp.Parameter() for _ in range(4))
    price = intercept - slope * total
    cost, limits = plant(x, c, k, r)
    plants = cg.Population(x, cost - price @ x, limits, {c: fuel, k: capacity, r: ramp, e: carbon})
    net, limits = store()
    battery = cg.Agent(net, -price @ net, limits)
    eq = solved(cg.Game([plants, battery], [plants.sum(e * cp.sum(x)) <= 2000]), concept)

    rows = cp.Variable((4, hours))
    costs, limits = zip(
        *(plant(rows[i], fuel[i], capacity[i], ramp[i]) for i in range(3)), strict=True
    )
    net, storing = store()
    cap = cp.sum(carbon @ rows[:3]) <= 2000
    minimize(
        sum(costs) - cp.sum(rows @ intercept) + slope * potential_of_unit_price(concept, rows),
        [*(row for own in limits for row in own), *storing, rows[3] == net, cap],
    )
    assert cap.dual_value > 1
    assert_allclose(eq[plants], rows.value[:3], atol=0.05)
    assert_allclose(eq.multiplier(0), cap.dual_value, rtol=1e-4)
    assert_allclose(eq.toll(plants), np.outer(carbon, [cap.dual_value] * hours), rtol=1e-4)


def test_the_marginal_plant_sets_the_price():
    bids = np.random.default_rng(0).uniform(10, 100, 2000)
    total, x, bid = cg.Total(), cp.Variable(), cp.Parameter()
    plants = cg.Population(x, bid * x, [x >= 0, x <= 1], {bid: bids})
    eq = solved(cg.Game([plants], [total == 700.5]), "nash")

    rank = bids.argsort().argsort()
    assert_allclose(eq[plants], np.clip(700.5 - rank, 0, 1), atol=1e-3)
    assert_allclose(eq.toll(plants), -np.sort(bids)[700], rtol=1e-6)


@pytest.mark.parametrize("concept", CONCEPTS)
def test_air_conditioners_with_their_own_thermal_inertia(concept):
    rng, homes, hours = np.random.default_rng(1), 5, 6
    outside = 30 + 5 * np.sin(np.arange(hours))
    inertias, starts = rng.uniform(0.7, 0.95, homes), rng.uniform(21, 24, homes)

    def home(power, inertia, start):
        inside = cp.Variable(hours + 1)
        drift = inertia * inside[:-1] + (1 - inertia) * (outside - 5 * power)
        return cp.sum_squares(inside - 22), [inside[0] == start, inside[1:] == drift, power >= 0]

    mean, x, a, b = cg.Average(hours), cp.Variable(hours), cp.Parameter(), cp.Parameter()
    discomfort, limits = home(x, a, b)
    group = cg.Population(x, discomfort + 0.2 * mean @ x, limits, {a: inertias, b: starts})
    eq = solved(cg.Game([group], [mean <= 2]), concept)

    rows = cp.Variable((homes, hours))
    costs, limits = zip(*(home(rows[i], inertias[i], starts[i]) for i in range(homes)), strict=True)
    cap = cp.sum(rows, axis=0) <= 2 * homes
    minimize(
        sum(costs) + 0.2 / homes * potential_of_unit_price(concept, rows),
        [*(row for own in limits for row in own), cap],
    )
    assert cap.dual_value.max() > 0.1
    assert_allclose(eq[group], rows.value, atol=1e-4)
    assert_allclose(eq.toll(group)[0], cap.dual_value, atol=1e-4)


@pytest.mark.parametrize("prizes", [[100, 90, 60, 30, 5], [1e7, 1e5], np.linspace(1, 2, 5000)])
def test_tullock_contest_where_weak_bidders_stay_out(prizes):
    prizes = np.array(prizes, dtype=float)
    total, x, prize = cg.Total(), cp.Variable(nonneg=True), cp.Parameter()
    bidders = cg.Population(x, x - prize * x / total, data={prize: prizes})
    eq = solved(cg.Game([bidders]), "nash")

    def shares(effort):
        return np.maximum(1 - effort / prizes, 0)

    effort = brentq(lambda effort: shares(effort).sum() - 1, 0, prizes.max())
    assert_allclose(eq[bidders], effort * shares(effort), atol=1e-5 * eq[bidders].max())


def test_only_the_keenest_pays_for_a_public_good():
    values = np.array([3, 5, 9, 9.5, 2])
    total, x, value = cg.Total(), cp.Variable(nonneg=True), cp.Parameter()
    town = cg.Population(x, x - value * cp.log(1 + total), data={value: values})
    game = cg.Game([town])
    assert_allclose(solved(game, "nash")[town], [0, 0, 0, 8.5, 0], atol=1e-4)
    assert_allclose(solved(game, "social").aggregate, values.sum() - 1, rtol=1e-5)


def test_permit_price_for_firms_of_very_different_size():
    steepness, baselines = np.array([[1e-5, 3e-4, 2e-6, 1e-2], [4e6, 2e5, 3e7, 1e4]])
    total, x, k, usual = cg.Total(), cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter()
    firms = cg.Population(x, k * (usual - x) ** 2, data={k: steepness, usual: baselines})
    eq = solved(cg.Game([firms], [total <= 2.5e7]), "nash")

    price = (baselines.sum() - 2.5e7) / np.sum(0.5 / steepness)
    assert_allclose(eq.multiplier(0), price, rtol=1e-5)
    assert_allclose(eq[firms], baselines - price / (2 * steepness), rtol=1e-5)


@pytest.mark.parametrize("capacity", [1, 1e9])
def test_proportional_fairness_on_a_line_of_links(capacity):
    x, route = cp.Variable(), cp.Parameter(3)
    flows = cg.Population(x, -cp.log(x), data={route: np.vstack([np.ones(3), np.eye(3)])})
    eq = solved(cg.Game([flows], [flows.sum(route * x) <= capacity]), "nash")
    assert_allclose(eq[flows] / capacity, [1 / 4, 3 / 4, 3 / 4, 3 / 4], rtol=1e-5)
    assert_allclose(eq.multiplier(0) * capacity, 4 / 3, rtol=1e-5)


def test_fisher_market_prices_exhaust_each_budget_on_the_best_goods():
    rng = np.random.default_rng(2)
    budgets, tastes = rng.uniform(1, 9, 5), rng.uniform(0, 1, (5, 4))
    total, x = cg.Total(4), cp.Variable(4, nonneg=True)
    budget, taste = cp.Parameter(nonneg=True), cp.Parameter(4)
    buyers = cg.Population(x, -budget * cp.log(taste @ x), data={budget: budgets, taste: tastes})
    eq = solved(cg.Game([buyers], [total <= 1]), "nash")

    prices, utilities = eq.multiplier(0), np.sum(tastes * eq[buyers], axis=1)
    assert_allclose(eq.aggregate, 1, rtol=1e-5)
    assert_allclose(eq[buyers] @ prices, budgets, rtol=1e-4)
    assert_allclose(utilities, budgets * (tastes / prices).max(axis=1), rtol=1e-4)


def test_traders_who_unwind_against_each_other():
    """The price impact is causal, so this game has no potential."""
    steps, holdings, aversions = 8, np.array([1e6, -2e5, 0]), np.array([1e-6, 1e-7, 0])
    running = np.tril(np.ones((steps, steps)))
    impact = 2.5e-7 * running + 2.5e-6 * np.eye(steps)
    total, x, held, aversion = cg.Total(steps), cp.Variable(steps), cp.Parameter(), cp.Parameter()
    cost = (impact @ total) @ x + aversion * cp.sum_squares(held - cp.cumsum(x))
    traders = cg.Population(x, cost, [cp.sum(x) == held], {held: holdings, aversion: aversions})
    eq = solved(cg.Game([traders]), "nash")

    slopes = np.kron(np.ones((3, 3)), impact) + np.kron(np.eye(3), impact.T)
    slopes += np.kron(np.diag(2 * aversions), running.T @ running)
    sums = np.kron(np.eye(3), np.ones((1, steps)))
    conditions = np.block([[slopes, sums.T], [sums, np.zeros((3, 3))]])
    pull = np.kron(2 * aversions * holdings, running.sum(axis=0))
    expected = np.linalg.solve(conditions, np.concatenate([pull, holdings]))[:-3]
    assert_allclose(eq[traders].ravel(), expected, atol=5)


def test_a_population_that_plays_weighted_rock_paper_scissors():
    losses = np.array([[0, 2, -3], [-2, 0, 6], [3, -6, 0]])
    mean, x = cg.Average(3), cp.Variable(3, nonneg=True)
    players = cg.Population(x, x @ (losses @ mean), [cp.sum(x) == 1], size=2)
    eq = solved(cg.Game([players]), "wardrop")
    assert_allclose(eq.aggregate, np.array([6, 3, 2]) / 11, atol=1e-5)


@pytest.mark.parametrize("degree", [1, 4, 8.5])
def test_pigou_network_attains_the_worst_price_of_anarchy(degree):
    total, x = cg.Total(2), cp.Variable(2, nonneg=True)
    cost = x[0] + cg.power(total[1], degree) * x[1]
    game = cg.Game([cg.Population(x, cost, [cp.sum(x) == 0.25], size=4)])
    worst = 1 / (1 - degree * (degree + 1) ** (-(degree + 1) / degree))
    assert_allclose(game.price_of_anarchy("wardrop"), worst, rtol=1e-4)


def test_thousands_of_agents_in_balls_some_of_no_radius():
    rng = np.random.default_rng(3)
    targets, radii = rng.normal(1, 1, (2000, 3)), np.maximum(rng.uniform(-0.1, 2, 2000), 0)
    mean, x, target, radius = cg.Average(3), cp.Variable(3), cp.Parameter(3), cp.Parameter()
    cost = cp.sum_squares(x - target) + mean @ x
    crowd = cg.Population(x, cost, [cp.norm(x) <= radius], {target: targets, radius: radii})
    eq = solved(cg.Game([crowd], [mean[0] <= 0.2]), "wardrop")

    wishes = targets - (eq[crowd].mean(axis=0) + eq.toll(crowd)) / 2
    shrink = np.minimum(1, radii / np.linalg.norm(wishes, axis=1))
    assert_allclose(eq[crowd], shrink[:, None] * wishes, atol=1e-5)
    assert_allclose(eq[crowd][:, 0].mean(), 0.2, rtol=1e-5)
    assert eq.toll(crowd)[0, 0] > 0
