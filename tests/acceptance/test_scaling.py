"""Units, stocks, far bounds and unlike agents change neither an answer nor its certificate."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxgame as cg

CHOKE, COSTS = np.array([9.0, 12.0, 15.0]), np.array([1.0, 2.0, 3.0])


def cournot(wear=0.0):
    """Firm i has the marginal cost c_i + 2 wear q_i + total + q_i - choke in each market."""
    total = (CHOKE * 3 - COSTS.sum()) / (4 + 2 * wear)
    return (CHOKE - total - COSTS[:, None]) / (1 + 2 * wear)


def in_units(units, money=1.0, wear=0.0):
    v, cost = cp.Variable(3, nonneg=True), cp.Parameter()
    q, total = cp.multiply(1 / units, v), cp.multiply(1 / units, cg.Total(3))
    paid = money * ((cost + total - CHOKE) @ q + wear * cp.sum_squares(q))
    firms = cg.Population(v, paid, [cp.sum(q) <= 50], {cost: COSTS})
    return cg.Game([firms]), firms


@pytest.mark.parametrize(
    "method", ["auto", "newton", "interior", "central", "potential", "extragradient"]
)
def test_variables_ten_decades_apart(method):
    units = np.array([1e-5, 1.0, 1e5])
    game, firms = in_units(units, 1e-4, wear=0.5)
    eq = game.solve("nash", method=method)
    assert_allclose(eq[firms] / units, cournot(0.5), atol=2e-5)
    assert_allclose(eq.aggregate / units, cournot(0.5).sum(axis=0), atol=2e-5)


@pytest.mark.parametrize("entry", range(3))
def test_an_error_in_any_variable_is_rejected_with_its_gain(entry):
    units = np.array([1e-5, 1.0, 1e5])
    (game, firms), wrong = in_units(units), cournot()
    assert game.verify({firms: wrong * units}, "nash").ok
    wrong[0, entry] += 0.1
    certificate = game.verify({firms: wrong * units}, "nash")
    assert not certificate.ok
    assert certificate.epsilon == pytest.approx(0.1**2, rel=1e-3)


def test_tolls_and_a_warm_start_are_in_the_modelers_units():
    units, total, v = np.array([1e-6, 1e4]), cg.Total(2), cp.Variable(2)
    pair = cg.Population(v, cp.sum_squares(cp.multiply(1 / units, v) - 3), size=2)
    game = cg.Game([pair], [total <= units * [2, 4]])
    eq = game.solve("nash")
    assert_allclose(eq.toll(pair) * units, [[4, 2]] * 2, rtol=1e-5)
    assert_allclose(eq.multiplier(0) * units, [4, 2], rtol=1e-5)
    again = game.solve("nash", start=eq)
    assert again.iterations <= 2
    assert_allclose(again[pair] / units, [[1, 2]] * 2, rtol=1e-5)


def test_the_cross_check_agrees_in_mixed_units():
    units = np.array([1e-2, 1.0, 1e2])
    table = in_units(units, wear=0.5)[0].cross_check("nash")
    assert table.converged.all() and (table.distance < 1e-4 * units.max()).all()


def with_stock(stock, spelling):
    level, cost = cp.Variable(4, nonneg=True), cp.Parameter()
    q = -cp.diff(level) if spelling == "difference" else cp.Variable(3)
    own = [level[0] == stock, q >= 0]
    own += [] if spelling == "difference" else [level[1:] == level[:-1] - q]
    firms = cg.Population(q, (cost + cg.Total(3) - CHOKE) @ q, own, {cost: COSTS})
    return cg.Game([firms]), firms, level


@pytest.mark.parametrize("spelling", ["difference", "equation"])
@pytest.mark.parametrize("stock", [1e3, 1e9])
def test_a_large_stock_loosens_no_test(stock, spelling):
    game, firms, level = with_stock(stock, spelling)
    eq = game.solve("nash")
    assert_allclose(eq[firms], cournot(), atol=1e-5)
    assert_allclose(stock - eq[level][:, -1], cournot().sum(axis=1), atol=1e-4)
    assert game.verify({firms: cournot()}, "nash").ok
    assert not game.verify({firms: 1.001 * cournot()}, "nash").ok


@pytest.mark.parametrize("limit", [lambda x: x <= 1e9, lambda x: cp.norm(x) <= 1e9])
@pytest.mark.parametrize("answer", [0.0, 1.0])
def test_a_far_bound_loosens_no_test(limit, answer):
    x = cp.Variable(2, nonneg=True)
    slope = -5 * answer if answer else 1.0
    pair = cg.Population(x, cp.sum_squares(x) + (cg.Total(2) + slope) @ x, [limit(x)], size=2)
    game = cg.Game([pair])
    assert_allclose(game.solve("nash")[pair], answer, atol=1e-6)
    assert not game.verify({pair: np.full((2, 2), answer + 1e-3)}, "nash").ok


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
def test_gains_in_si_units(concept):
    """One user fills water over the noise; the other's channels are too weak to matter."""
    gains, noise = 1e-11 * np.array([[1, 0.5, 0.01], [1e-9, 2e-9, 1e-10]]), 1e-12
    power, gain, total = cp.Variable(3, nonneg=True), cp.Parameter(3), cg.Total(3)
    heard = cp.multiply(gain, power)
    cost = -cp.sum(cp.log(noise + heard)) + 1e-3 * total @ heard / noise**2 * 1e-9
    users = cg.Population(heard, cost, [cp.sum(power) <= 1], {gain: gains})
    assert_allclose(cg.Game([users]).solve(concept)[power][0], [0.55, 0.45, 0], atol=1e-5)


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_the_smallest_of_unlike_agents_is_as_exact_as_the_largest(method):
    sizes, x, size = np.logspace(-3, 3, 7), cp.Variable(2, nonneg=True), cp.Parameter()
    price = cg.Total(2) / sizes.sum() + np.array([0, 0.5])
    own = [cp.sum(x) == size, x[0] - x[1] <= size / 2]
    crowd = cg.Population(x, cp.sum_squares(x) / size + price @ x, own, {size: sizes})
    game = cg.Game([crowd])
    right = np.outer(sizes, [7 / 12, 5 / 12])
    assert_allclose(game.solve("wardrop", method=method)[crowd], right, rtol=1e-5)
    right[0] = sizes[0] * np.array([0.6, 0.4])
    assert not game.verify({crowd: right}, "wardrop").ok


@pytest.mark.parametrize("noise", [0, 1e-30, np.cos(np.pi / 2), 1e-15, 1e-13])
@pytest.mark.parametrize("weight", [1, 1e10, 1e20])
def test_a_target_of_zero_or_of_rounding_error_sets_no_unit(noise, weight):
    x, target = cp.Variable(3), np.array([noise, noise, 0.5])
    game = cg.Game([cg.Agent(x, np.array([weight, weight, 1]) @ cp.square(x - target))])
    assert_allclose(game.solve("nash")[x], target, atol=1e-6)


@pytest.mark.filterwarnings("ignore::cvxgame.ConvergenceWarning")
@pytest.mark.parametrize("size", [1, 400])
@pytest.mark.parametrize("weight", [1e6, 1e10, 1e14])
@pytest.mark.parametrize("soft", [lambda v: (v - 1) ** 2, lambda v: -v], ids=["curved", "linear"])
def test_a_stiff_variable_hides_no_error_in_another(soft, weight, size):
    x = cp.Variable(2)
    group = cg.Population(x, weight * (x[0] - 1) ** 2 + soft(x[1]), [x >= 0, x[1] <= 1], size=size)
    game = cg.Game([group])
    assert game.verify({group: np.ones((size, 2))}, "nash").ok
    assert not game.verify({group: np.tile([1, 0.7], (size, 1))}, "nash").ok
    eq = game.solve("nash", max_iters=60)
    assert eq.converged or weight > 1e10
    assert eq.converged == np.allclose(eq[x], 1, atol=1e-4)


def test_rounding_error_in_a_row_or_a_slope_sets_no_unit():
    x, noise = cp.Variable(2), np.cos(np.pi / 2)
    rules = [x >= 0, x <= 3, np.array([noise, 1]) @ x <= 1]
    game = cg.Game([cg.Agent(x, noise * x[0] + (x[1] - 2) ** 2, rules)])
    assert game.solve("nash")[x][1] == pytest.approx(1, abs=1e-6)


def selling_from(stock, spelling):
    """Firms with the costs 2 and 4 sell 2.5 and 0.5 under a cap of 3, whose price is 4.5."""
    total, left, cost = cg.Total(), cp.Variable(nonneg=True), cp.Parameter()
    if spelling == "rivals":
        sold = [stock - left, stock / 3 - cp.Variable(nonneg=True)]
        pairs = zip((2, 4), sold, strict=True)
        firms = [cg.Agent(q, (c + sum(sold) - 12) * q, [q >= 0]) for c, q in pairs]
        return cg.Game(firms, [sum(sold) <= 3]), lambda eq: [eq[firm] for firm in firms]
    own = cp.Parameter()
    sold, data = own - left, {cost: [2, 4], own: [stock, stock / 3]}
    paid = (cost - 9) * sold + sold**2 / 2 if spelling == "sum" else (cost + total - 12) * sold
    adds = {total: sold} if spelling == "adds" else None
    strategy = sold if spelling == "strategy" else left
    firms = cg.Population(strategy, paid, [sold >= 0], data, adds=adds)
    limit = (firms.sum(sold) if spelling == "sum" else total) <= 3
    return cg.Game([firms], [limit]), lambda eq: data[own] - eq[left]


@pytest.mark.parametrize("stock", [1e5, 1e9])
@pytest.mark.parametrize("spelling", ["strategy", "adds", "sum", "rivals"])
def test_a_stock_that_is_a_constant(stock, spelling):
    game, sold = selling_from(stock, spelling)
    eq = game.solve("nash")
    assert_allclose([*sold(eq), eq.multiplier(0)], [2.5, 0.5, 4.5], atol=1e-5)
    assert game.verify(eq).ok
    wrong = {group: eq[group] + 0.01 * np.array([1, -1])[: group.size] for group in game.groups}
    assert not game.verify(wrong, "nash").ok


def test_a_constant_that_is_no_stock():
    total, x, cost = cg.Total(), cp.Variable(), cp.Parameter()
    firms = cg.Population(1e7 + x, (cost + total - 2e7 - 12) * x, data={cost: [2, 4]})
    assert_allclose(cg.Game([firms]).solve("nash")[x], [4, 2], atol=1e-4)


@pytest.mark.parametrize("charge", [1e5, 1e9])
def test_a_charge_on_every_route_excuses_no_error(charge):
    total, q = cg.Total(3), cp.Variable(3, nonneg=True)
    drivers = cg.Population(q, (np.arange(3) + charge + total) @ q, [cp.sum(q) == 1], size=2)
    game = cg.Game([drivers])
    assert_allclose(game.solve("wardrop")[total], [1.5, 0.5, 0], atol=1e-5)
    assert game.verify({drivers: [[0.75, 0.25, 0]] * 2}, "wardrop").ok
    assert not game.verify({drivers: [[0.7, 0.3, 0]] * 2}, "wardrop").ok


@pytest.mark.parametrize("beyond", [5e-2, 1e-4])
def test_the_price_just_past_a_step_in_the_merit_order(beyond):
    q, cost, most = cp.Variable(nonneg=True), cp.Parameter(), cp.Parameter()
    data = {cost: [0, 20, 45, 300], most: [3e4, 1e4, 2e4, 500]}
    plants = cg.Population(q, cost * q, [q <= most], data)
    eq = cg.Game([plants], [plants.sum(q) >= 6e4 + beyond]).solve("nash")
    assert_allclose(eq.multiplier(0), 300, rtol=1e-5)


@pytest.mark.parametrize("most", [np.inf, 1e9])
@pytest.mark.parametrize(
    "term",
    [lambda y: -cp.log(y), cp.inv_pos, lambda y: -2 * cp.sqrt(y), lambda y: -cp.entr(y) - 2 * y],
)
def test_steep_costs_in_variables_ten_decades_apart(term, most):
    """No row shows the units. Each term has the slope -1 at 1."""
    units, x = np.array([1e-5, 1, 1e5]), cp.Variable(3, nonneg=True)
    y = cp.multiply(1 / units, x)
    group = cg.Population(x, cp.sum(term(y) + y), [x <= most], size=3)
    game = cg.Game([group])
    assert_allclose(game.solve("nash")[group] / units, 1, rtol=1e-5)
    assert not game.verify({group: [units * [1.1, 1, 1]] * 3}, "nash").ok


@pytest.mark.parametrize("term", [cp.log, lambda x: 2 * cp.sqrt(x)])
@pytest.mark.parametrize("tiny", [1e-12, 1e-20, 1e-40])
def test_one_agent_among_many_at_a_steep_edge_is_found(term, tiny):
    x, point = cp.Variable(2, nonneg=True), np.ones((2000, 2))
    group = cg.Population(x, cp.sum(x - term(x)), size=len(point))
    game = cg.Game([group])
    assert game.verify({group: point}, "nash").ok
    point[1234] = tiny
    assert not game.verify({group: point}, "nash").ok


@pytest.mark.parametrize(
    "cost", [lambda x, _: -cp.geo_mean(x), lambda x, units: cp.sum(cp.kl_div(x, 2 * units) / units)]
)
def test_one_cone_of_variables_ten_decades_apart(cost):
    units, x = np.array([1e-5, 1, 1e5]), cp.Variable(3, nonneg=True)
    group = cg.Population(x, cost(x, units), [(1 / units) @ x <= 3], size=3)
    assert_allclose(cg.Game([group]).solve("nash")[group] / units, 1, rtol=1e-5)


@pytest.mark.parametrize("money", [1e-7, 1e-11, 1e-14])
def test_a_tiny_cost_decides_where_a_row_that_dear_agents_share_is_slack(money):
    """Each agent fills its five cheapest steps."""
    tariffs, groups = np.random.default_rng(0).uniform(1, 2, (40, 12)), []
    for weight in (1.0, money):
        x, tariff = cp.Variable(12, bounds=[0, 1]), cp.Parameter(12)
        rules = [cp.sum(x) == 5, cp.diff(x) <= 2]
        groups.append(cg.Population(x, weight * (tariff @ x), rules, {tariff: tariffs}))
    eq = cg.Game(groups, [sum(g.sum(g.strategy) for g in groups) <= 1000]).solve("nash")
    assert_allclose(eq[groups[1]], tariffs.argsort().argsort() < 5, atol=1e-5)


@pytest.mark.parametrize("method", ["interior", "newton"])
def test_agents_with_sparse_data_may_lie_decades_apart(method):
    """Each agent's problem is one problem in its own unit, so x / size = (1 - tariff) / 2."""
    sizes, steps = np.repeat([1e-5, 1.0, 1e5], [3, 30, 3]), np.arange(200)
    is_there = (steps - 5 * np.arange(len(sizes))[:, None]) // 10 == 0
    x, rate, size = cp.Variable(200, nonneg=True), cp.Parameter(200), cp.Parameter(pos=True)
    tariff = 0.5 * np.cos(steps / 3)
    data = {rate: sp.csr_array(is_there * sizes[:, None]), size: sizes}
    group = cg.Population(x, (tariff - 1) @ x + cp.sum_squares(x) / size, [x <= rate], data)
    game, expected = cg.Game([group]), is_there * (1 - tariff) / 2
    assert_allclose(game.solve("nash", method=method)[group] / sizes[:, None], expected, atol=1e-5)
    expected[0, 3] *= 1.05
    assert not game.verify({group: expected * sizes[:, None]}, "nash").ok
