"""The many ways to write one game, and games of shapes that the paper does not have."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from charging import solve_tightly
from scipy.optimize import brentq, fsolve

import cvxgame as cg

Q = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 1.5]])
ROOT = np.linalg.cholesky(Q).T
C = np.array([[1.0, 0.8, 0.0], [-0.4, 1.0, 0.3], [0.0, -0.3, 0.5]])
D = np.array([[1.0, -2.0, 0.5], [-1.5, -0.5, -3.0]])
ONES = np.ones(3)

both_concepts = pytest.mark.parametrize("concept", ["nash", "wardrop"])


def certified(group, concept, coupling=()):
    game = cg.Game([group], coupling)
    eq = game.solve(concept)
    assert eq.converged
    assert game.verify(eq).ok
    return eq


def column(vector):
    return cp.reshape(vector, (3, 1), order="C")


# Each is x'Qx + (Cs + d)'x.
QUADRATICS = {
    "quad_form": lambda x, s, d: cp.quad_form(x, Q) + (C @ s + d) @ x,
    "x @ (Q @ x)": lambda x, s, d: x @ (Q @ x) + x @ (C @ s + d),
    "x.T @ Q @ x": lambda x, s, d: x.T @ Q @ x + x.T @ C @ s + d.T @ x,
    "one product": lambda x, s, d: (Q @ x + C @ s + d) @ x,
    "a triangle of Q": lambda x, s, d: (
        x @ ((np.triu(2 * Q) - np.diag(Q.diagonal())) @ x) + (C @ s + d) @ x
    ),
    "sum of multiply": lambda x, s, d: cp.sum(cp.multiply(Q @ x + C @ s + d, x)),
    "sum_squares": lambda x, s, d: cp.sum_squares(ROOT @ x) + cp.vdot(C @ s + d, x),
    "norm squared": lambda x, s, d: cp.norm(ROOT @ x) ** 2 + cp.scalar_product(x, C @ s + d),
    "powers": lambda x, s, d: ONES @ (ROOT @ x) ** 2 + (s @ C.T + d) @ x,
    "matrix_frac": lambda x, s, d: cp.matrix_frac(x, np.linalg.inv(Q)) + (C @ s + d) @ x,
    "a loop": lambda x, s, d: sum(x[t] * (Q[t] @ x + C[t] @ s + d[t]) for t in range(3)),
    "a mean": lambda x, s, d: 3 * cp.mean(cp.multiply(x, Q @ x + C @ s + d)),
    "a trace": lambda x, s, d: cp.trace(cp.outer(x, Q @ x + C @ s + d)),
    "columns": lambda x, s, d: column(x).T @ (Q @ column(x) + column(C @ s + d)),
    "sparse": lambda x, s, d: cp.quad_form(x, sp.csc_array(Q)) + (sp.csr_array(C) @ s + d) @ x,
    "diag": lambda x, s, d: cp.sum(cp.diag(Q @ x + C @ s + d) @ x),
    "einsum": lambda x, s, d: cp.einsum("i,ij,j->", x, Q, x) + cp.einsum("i,i->", C @ s + d, x),
    "matrices as parameters": lambda x, s, d: (
        cp.quad_form(x, cp.Parameter((3, 3), PSD=True, value=Q))
        + (cp.Parameter((3, 3), value=C) @ s + d) @ x
    ),
    "a difference of squares": lambda x, s, d: (
        cp.quad_form(x, Q) + (cp.sum_squares(x + C @ s + d) - cp.sum_squares(x - C @ s - d)) / 4
    ),
}


@pytest.mark.parametrize("name", QUADRATICS)
def test_spellings_of_a_quadratic_game_with_a_non_symmetric_price(name):
    x, s, d = cp.Variable(3), cg.Average(3), cp.Parameter(3)
    eq = certified(cg.Population(x, QUADRATICS[name](x, s, d), data={d: D}), "nash")
    operator = np.kron(np.eye(2), 2 * Q + C.T / 2) + np.kron(np.ones((2, 2)), C / 2)
    expected = np.linalg.solve(operator, -D.ravel()).reshape(2, 3)
    np.testing.assert_allclose(eq[x], expected, atol=1e-5)
    costs = [row @ (Q @ row + C @ expected.mean(0) + d) for row, d in zip(expected, D, strict=True)]
    np.testing.assert_allclose(eq.costs("population"), costs, atol=1e-5)


def own(cost=lambda x, d: 0, constraints=lambda x, d: [], plain=None):
    """An agent's own cost and set; `plain` is the cost for CVXPY, where it needs another form."""
    return cost, constraints, plain or cost


def with_level(x, d):
    level = cp.Variable(4, nonneg=True)
    return [level[0] == 0.5, cp.diff(level) == x, level <= 1]


OWN = {
    "norm1": own(lambda x, d: cp.norm1(x - d / 4)),
    "norm2": own(lambda x, d: cp.norm(x)),
    "peak charge": own(lambda x, d: 2 * cp.max(x)),
    "two tariffs": own(lambda x, d: cp.sum(cp.maximum(x, 0.2 * x, 2 * x - 1))),
    "shortfall squared": own(lambda x, d: cp.sum_squares(cp.pos(1 - x))),
    "total variation": own(lambda x, d: 0.5 * cp.tv(x)),
    "sum_largest": own(lambda x, d: cp.sum_largest(x, 2)),
    "huber": own(lambda x, d: cp.sum(cp.huber(x - d, 0.7))),
    "log utility": own(lambda x, d: -cp.abs(d) @ cp.log(x)),
    "log1p utility": own(lambda x, d: -cp.sum(cp.log1p(x))),
    "root utility": own(lambda x, d: -cp.sum(cp.sqrt(x))),
    "Cobb-Douglas": own(lambda x, d: -2 * cp.geo_mean(x, [1, 2, 1])),
    "Leontief": own(lambda x, d: -2 * cp.min(x)),
    "entropy": own(lambda x, d: -cp.sum(cp.entr(x))),
    "x log x": own(lambda x, d: x @ cp.log(x), plain=lambda x, d: -cp.sum(cp.entr(x))),
    "kl_div": own(lambda x, d: cp.sum(cp.kl_div(x, cp.abs(d)))),
    "logistic": own(lambda x, d: cp.sum(cp.logistic(cp.multiply(d, x)))),
    "log_sum_exp": own(lambda x, d: cp.log_sum_exp(x)),
    "log of a sum of exp": own(
        lambda x, d: cp.log(cp.sum(cp.exp(x))), plain=lambda x, d: cp.log_sum_exp(x)
    ),
    "1 / x": own(
        lambda x, d: cp.sum(1 / x), lambda x, d: [x >= 0], lambda x, d: cp.sum(cp.inv_pos(x))
    ),
    "a queue": own(
        lambda x, d: cp.sum(x / (2 - x)),
        lambda x, d: [x >= 0, x <= 2],
        lambda x, d: cp.sum(2 * cp.inv_pos(2 - x) - 1),
    ),
    "x * x * x": own(
        lambda x, d: cp.multiply(x, x) @ x, lambda x, d: [x >= 0], lambda x, d: cp.sum(x**3)
    ),
    "an awkward power": own(
        lambda x, d: cp.sum(x**4.4683), plain=lambda x, d: cp.sum(cp.power(x, 4.4683, approx=False))
    ),
    "a root of squares": own(
        lambda x, d: cp.sqrt(1 + cp.sum_squares(x)), plain=lambda x, d: cp.norm(cp.hstack([1, x]))
    ),
    "two parameters": own(lambda x, d: d[0] ** 2 * cp.sum_squares(x - d)),
    "a weight without a declared sign": own(
        lambda x, d: -d[1] * cp.norm1(x), plain=lambda x, d: -d.value[1] * cp.norm1(x)
    ),
    "quad_over_lin": own(lambda x, d: cp.quad_over_lin(x[1:], x[0] + 2)),
    "simplex": own(constraints=lambda x, d: [x >= 0, cp.sum(x) == 1]),
    "a single point": own(constraints=lambda x, d: [x >= d, x <= d]),
    "repeated rows": own(constraints=lambda x, d: [cp.sum(x) == 1, 2 * cp.sum(x) == 2, x <= 0.5]),
    "cumsum": own(constraints=lambda x, d: [cp.cumsum(x) <= 0.4]),
    "a private level": own(constraints=with_level),
    "an infinite limit": own(constraints=lambda x, d: [x <= np.array([0.1, np.inf, 0.3])]),
    "a huge limit": own(constraints=lambda x, d: [x <= 0.3, cp.diff(x) <= 1e6]),
    "products of data": own(constraints=lambda x, d: [cp.multiply(d, d) @ x / d[0] ** 2 <= 1]),
    "a 1-ball": own(constraints=lambda x, d: [cp.norm1(x) <= 1]),
    "an ellipsoid": own(constraints=lambda x, d: [cp.quad_form(x, Q) <= 0.5]),
    "a ball by squares": own(constraints=lambda x, d: [cp.sum_squares(x - d) <= 1]),
    "SOC": own(constraints=lambda x, d: [cp.SOC(x[0] + 1, x[1:])]),
    "ExpCone": own(constraints=lambda x, d: [cp.ExpCone(x[0], cp.Constant(1), x[2])]),
    "PowCone3D": own(constraints=lambda x, d: [cp.PowCone3D(x[0] + 1, x[1], x[2], 0.3)]),
    "a matrix inequality": own(
        constraints=lambda x, d: [cp.bmat([[x[0] + 1, x[1]], [x[1], x[2] + 1]]) >> 0]
    ),
    "a bound on a maximum": own(constraints=lambda x, d: [cp.maximum(x, cp.abs(x[0])) <= 0.4]),
}


def by_potential(cost, constraints):
    """The Nash equilibrium of two agents that also pay (s + d) @ x."""
    xs = [cp.Variable(3), cp.Variable(3)]
    potential, limits = cp.sum_squares(sum(xs)) / 4, []
    for x, d in zip(xs, map(cp.Constant, D), strict=True):
        potential += cost(x, d) + d @ x + cp.sum_squares(x) / 4
        limits += constraints(x, d)
    solve_tightly(potential, limits)
    return [x.value for x in xs]


@pytest.mark.parametrize("name", OWN)
def test_own_costs_and_sets(name):
    cost, constraints, plain = OWN[name]
    x, s, d = cp.Variable(3), cg.Average(3), cp.Parameter(3)
    group = cg.Population(x, cost(x, d) + (s + d) @ x, constraints(x, d), {d: D})
    np.testing.assert_allclose(
        certified(group, "nash")[x], by_potential(plain, constraints), atol=1e-4
    )


PRODUCTS = {
    "x @ x": (lambda x: x @ x <= 1, lambda x: cp.sum_squares(x) <= 1),
    "x @ Q @ x": (lambda x: x @ Q @ x <= 1, lambda x: cp.quad_form(x, Q) <= 1),
    "x * x": (lambda x: cp.multiply(x, x) <= 0.25, lambda x: cp.abs(x) <= 0.5),
    "a polynomial": (
        lambda x: x[0] * x[0] + x[0] * x[1] + x[1] ** 2 - x[2] <= 0,
        lambda x: cp.quad_form(x[:2], np.array([[1, 0.5], [0.5, 1]])) <= x[2],
    ),
    "concave": (lambda x: cp.multiply(x, 1 - x) >= 0.16, lambda x: cp.abs(x - 0.5) <= 0.3),
    "partly linear": (
        lambda x: cp.multiply(x, cp.hstack([x[0], 1, 0])) <= 0.25,
        lambda x: cp.hstack([cp.abs(x[0]) / 2, x[1]]) <= 0.25,
    ),
    "a scalar x * x": (lambda x: x[1] * x[1] + x[2] <= 1, lambda x: x[1] ** 2 + x[2] <= 1),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_convex_products_in_constraints(name):
    written, plain = PRODUCTS[name]
    x, s, d = cp.Variable(3), cg.Average(3), cp.Parameter(3)
    eq = certified(cg.Population(x, (s + d) @ x, [written(x)], {d: D}), "nash")
    np.testing.assert_allclose(
        eq[x], by_potential(lambda x, d: 0, lambda x, d: [plain(x)]), atol=1e-4
    )


def test_products_with_data_in_own_and_coupling_constraints():
    x, gain = cp.Variable(), cp.Parameter()
    firms = cg.Population(x, -x, [gain * x * x <= 4], {gain: [16, 1, 0]})
    eq = certified(firms, "nash", [firms.sum(x * x) <= 2.25])
    np.testing.assert_allclose([*eq[x], eq.multiplier(0)], [0.5, 1, 1, 0.5], atol=1e-5)


@pytest.mark.parametrize(
    ("cost", "constraint", "remedy"),
    [
        (lambda x, s: s @ x, lambda x: x[0] * x[1] >= 1, r"cp\.geo_mean"),
        (lambda x, s: s @ x, lambda x: x[0] / x[1] <= 2, r"cp\.quad_over_lin"),
    ],
)
def test_a_spelling_that_is_not_taken_is_shown_one_that_is(cost, constraint, remedy):
    x, s = cp.Variable(3, nonneg=True), cg.Average(3)
    with pytest.raises(cg.ModelError, match=remedy):
        cg.Game([cg.Population(x, cost(x, s), [constraint(x)], size=2)]).solve("nash")


# Each takes a module, which is NumPy or CVXPY.
GENERAL_COSTS = {
    "tracking": lambda m, x, s, d: m.sum((x - s) ** 2) + m.sum((x - d) ** 2),
    "tracking by data": lambda m, x, s, d: d[0] ** 2 * m.sum((x - 0.5 * s - d) ** 2),
    "a price by agent": lambda m, x, s, d: 2 * x @ x + (d[0] * s + d) @ x,
    "a price that mixes hours": lambda m, x, s, d: x @ x + (m.exp(s) / m.sum(m.exp(s)) + d) @ x,
    "a price of the daily sum": lambda m, x, s, d: x @ x + d @ x + m.sum(s) ** 3 * m.sum(x),
    "an S-shaped price": lambda m, x, s, d: x @ x + (1 / (1 + m.exp(-3 * s)) + d) @ x,
    "a product of prices": lambda m, x, s, d: x @ x + (m.multiply(s, m.exp(s / 4)) + d) @ x,
    "a curvature that follows the crowd": lambda m, x, s, d: (1 + s**2) @ x**2 + d @ x,
    "a cost of the aggregate alone": lambda m, x, s, d: x @ x + d @ x + m.sum((s - 1) ** 2),
    "exp of both": lambda m, x, s, d: x @ x + d @ x + m.sum(m.exp((x + s) / 2)),
    "a root of squares of both": lambda m, x, s, d: x @ x + d @ x + m.sqrt(1 + (x - s) @ (x - s)),
}


@both_concepts
@pytest.mark.parametrize("name", GENERAL_COSTS)
def test_general_costs_against_their_stationary_points(name, concept):
    write, own_effect = GENERAL_COSTS[name], (concept == "nash") / 2

    def marginal_costs(flat):
        points = flat.reshape(2, 3)
        return [
            write(np, x + step, points.mean(axis=0) + own_effect * step, d).imag / 1e-30
            for x, d in zip(points, D, strict=True)
            for step in 1e-30j * np.eye(3)
        ]

    x, s, d = cp.Variable(3), cg.Average(3), cp.Parameter(3)
    eq = certified(cg.Population(x, write(cp, x, s, d), data={d: D}), concept)
    np.testing.assert_allclose(eq[x].ravel(), fsolve(marginal_costs, np.zeros(6)), atol=1e-5)


@both_concepts
def test_a_matrix_of_strategies(concept):
    targets, slopes = np.arange(12.0).reshape(2, 2, 3), np.array([[1, 2, 3], [4, 5, 6]])
    x, s, target = cp.Variable((2, 3)), cg.Average((2, 3)), cp.Parameter((2, 3))
    cost = cp.sum_squares(x - target) / 2 + cp.sum(cp.multiply(cp.multiply(slopes, s), x))
    limit = np.array([[9, 0.5, 9], [9, 9, 9]])
    eq = certified(cg.Population(x, cost, data={target: targets}), concept, [s <= limit])
    stiffness, mean = 1 + (concept == "nash") * slopes / 2, targets.mean(axis=0)
    average = np.minimum(mean / (stiffness + slopes), limit)
    np.testing.assert_allclose(eq[x], average + (targets - mean) / stiffness, atol=1e-5)
    toll = mean - (stiffness + slopes) * average
    np.testing.assert_allclose(eq.multiplier(0), 2 * toll, atol=1e-4, strict=True)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"nonneg": True}, [[1, 4], [0, 0]]),
        ({"nonpos": True}, [[0, 0], [0, -2]]),
        ({"bounds": [-1, np.array([[9, 3], [9, 9]])]}, [[1, 3], [0, -1]]),
        ({"bounds": [None, 2]}, [[1, 2], [0, -2]]),
        ({"symmetric": True}, [[1, 2], [2, -2]]),
        ({"diag": True}, [[1, 0], [0, -2]]),
        ({"sparsity": ([0, 1], [1, 1])}, [[0, 4], [0, -2]]),
        ({"PSD": True}, [[1.6, 0.8], [0.8, 0.4]]),
    ],
)
def test_attributes_of_variables_are_constraints(attributes, expected):
    x = cp.Variable((2, 2), **attributes)
    eq = certified(cg.Agent(x, cp.sum_squares(x - np.array([[1, 4], [0, -2]]))), "nash")
    np.testing.assert_allclose(eq[x], expected, atol=1e-5)


def test_data_as_the_bounds_of_a_variable():
    most = cp.Parameter()
    x = cp.Variable(bounds=[0, most])
    eq = certified(cg.Population(x, (x - 2) ** 2, data={most: [1, 5, np.inf]}), "nash")
    np.testing.assert_allclose(eq[x], [1, 2, 2], atol=1e-5)


def test_strategies_that_are_expressions():
    s, units, demand = cg.Total(), cp.Variable(2, nonneg=True), cp.Parameter()
    charge, discharge = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    plant = cg.Agent(-cp.sum(units), units[0] + 2 * units[1] - s * cp.sum(units), [units[0] <= 1])
    net = demand + charge - discharge
    homes = cg.Population(net, s * net + charge + discharge, [discharge <= 1], {demand: [3, 5]})
    eq = cg.Game([plant, homes]).solve("wardrop")
    np.testing.assert_allclose([eq.aggregate, eq[plant]], [2, -4], atol=1e-5)
    np.testing.assert_allclose(
        [eq[units], eq[homes], eq[charge]], [[1, 3], [2, 4], [0, 0]], atol=1e-5
    )


def test_a_game_coupled_by_constraints_alone_between_unlike_agents():
    x, y = cp.Variable(2), cp.Variable()
    agents = [cg.Agent(x, cp.sum_squares(x - 2)), cg.Agent(y, (y - 2) ** 2)]
    eq = cg.Game(agents, [cp.sum(x) + y <= 3]).solve("nash")
    np.testing.assert_allclose([*eq[x], eq[y], eq.multiplier(0)], [1, 1, 1, 2], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "write",
    [
        lambda x, S, prize: x - prize * x / S,
        lambda x, S, prize: x * (1 - prize * cp.inv_pos(S)),
        lambda x, S, prize: x - prize * x * S**-1,
        lambda x, S, prize: x - x * cp.exp(np.log(prize) - cp.log(S)),
    ],
)
def test_a_contest_whose_price_is_undefined_at_zero(write, unit):
    x, S = cp.Variable(nonneg=True), cg.Total()
    eq = certified(cg.Population(x, write(x, S, unit), size=4), "nash")
    np.testing.assert_allclose(eq[x], unit * 3 / 16, rtol=1e-5)


@pytest.mark.parametrize(
    ("price", "level", "total"),
    [
        (lambda S: cp.log(S), -5, np.exp(-5)),
        (lambda S: cp.log(S - 10), 0, 11),
        (lambda S: cp.sqrt(S), 1e-2, 1e-4),
        (lambda S: 1 / (1 - S), 1000, 0.999),
        (lambda S: cp.exp(S), 1e9, np.log(1e9)),
        (lambda S: cp.pos(S - 3) ** 2, 4, 5),
        (lambda S: cp.maximum(S, 3 * S - 2), 4, 2),
    ],
)
def test_prices_with_edges_on_an_unbounded_set(price, level, total):
    x, S = cp.Variable(nonneg=True), cg.Total()
    eq = certified(cg.Population(x, (price(S) - level) * x, size=3), "wardrop")
    assert eq.aggregate == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("vehicles", [1e-3, 1, 1e4])
def test_two_links_with_a_fifth_power_in_any_unit(vehicles):
    x, flow = cp.Variable(2, nonneg=True), cg.Total(2)
    free, capacity = np.array([10, 20]), np.array([2, 4])
    times = cp.multiply(free, 1 + 0.15 * cp.power(flow / (capacity * vehicles), 5))
    eq = certified(cg.Agent(x, times @ x, [cp.sum(x) == 10 * vehicles]), "wardrop")
    first = brentq(lambda f: free * [1, -1] @ (1 + 0.15 * ([f, 10 - f] / capacity) ** 5), 0, 10)
    np.testing.assert_allclose(eq[x] / vehicles, [first, 10 - first], rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "newton", "asymmetric_projection", "extragradient"])
def test_kilowatts_and_euros_or_watts_and_millions(method):
    def solve(unit, money):
        x, s, need = cp.Variable(3), cg.Average(3), cp.Parameter()
        price = money / unit * cp.sqrt(1 + np.arange(3) + s / unit)
        cost = price @ x + money / unit**2 * cp.sum_squares(x) / 10
        limits = [x >= 0, x <= 2 * unit, cp.sum(x) >= need]
        cars = cg.Population(x, cost, limits, {need: unit * np.array([1, 2, 3])})
        eq = cg.Game([cars], [s <= 0.9 * unit]).solve("nash", method=method)
        return eq[x] / unit, eq.multiplier(0) * unit / money, eq.iterations

    strategies, multiplier, rounds = solve(1, 1)
    assert multiplier[0] > 0.1
    for unit, money in [(1e3, 1e-6), (1e-3, 100), (1e6, 1e6)]:
        found = solve(unit, money)
        np.testing.assert_allclose(found[0], strategies, atol=1e-4)
        np.testing.assert_allclose(found[1], multiplier, atol=1e-4)
        assert rounds / 1.5 - 3 <= found[2] <= 1.5 * rounds + 3


@pytest.mark.parametrize(
    ("cost", "expected"),
    [
        (lambda x, S: x - 5 * cp.log(1 + S), 4 / 3),
        (lambda x, S: x**2 / 2 - 2 * cp.sqrt(S), 3 ** (-1 / 3)),
        (lambda x, S: x - 4 * cp.sqrt(x / S), 4 / 3**1.5),
        (lambda x, S: (x - 1 - (S - x) / 4) ** 2, 2),
        (lambda x, S: x - x * cp.pos(10 - S), 9 / 4),
        (lambda x, S: x * (S - 1e-3), 1e-3 / 4),
        (lambda x, S: (x - 1) ** 2 + 1e8 * cp.pos(x - 2) + 1e12, 1),
    ],
)
def test_textbook_games_of_three_agents_with_a_huge_upper_limit(cost, expected):
    x, S = cp.Variable(bounds=[0, 1e12]), cg.Total()
    eq = certified(cg.Population(x, cost(x, S), size=3), "nash")
    np.testing.assert_allclose(eq[x], expected, rtol=1e-5)


def test_agents_of_very_different_sizes():
    x, s, target = cp.Variable(), cg.Total(), cp.Parameter()
    targets = np.array([1e-3, 1, 1e3, 1e6])
    group = cg.Population(x, (x - target) ** 2 / (2 * target), [x >= 0], {target: targets})
    eq = certified(group, "nash", [s <= targets.sum() / 2])
    np.testing.assert_allclose(eq[x], targets / 2, rtol=1e-4)


def test_a_large_constant_price_hides_nothing():
    x, s = cp.Variable(3, nonneg=True), cg.Average(3)
    group = cg.Population(x, (1e5 + np.arange(3) + s) @ x, [cp.sum(x) == 6], size=2)
    np.testing.assert_allclose(certified(group, "wardrop").aggregate, [3, 2, 1], atol=1e-4)
