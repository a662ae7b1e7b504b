"""Published games, typed as printed and solved with no options."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import cvxgame as cg

RIVER_C1, RIVER_C2 = np.array([0.1, 0.12, 0.15]), np.array([0.01, 0.05, 0.01])
EMISSIONS = np.array([[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]])
UNIT_COSTS, BETAS = np.array([10, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])

both_forms = pytest.mark.parametrize("form", ["agents", "population"])


def assert_close(actual, expected):
    """To 1e-5 of each entry; a zero is held to 1e-5 of the largest entry."""
    expected = np.asarray(expected, dtype=float)
    size = np.where(expected == 0, np.abs(expected).max() or 1.0, np.abs(expected))
    np.testing.assert_allclose(np.asarray(actual) / size, expected / size, rtol=0, atol=1e-5)


def solved(game, concept):
    eq = game.solve(concept)
    assert eq.converged
    assert game.verify(eq).ok
    return eq


def strategies(game, eq):
    return np.concatenate([np.ravel(eq[group]) for group in game.groups])


def river_basin(form):
    S = cg.Total()
    if form == "agents":
        xs = [cp.Variable() for _ in range(3)]
        firms = [
            cg.Agent(x, x * (c1 + c2 * x - 3 + 0.01 * S), [x >= 0])
            for x, c1, c2 in zip(xs, RIVER_C1, RIVER_C2, strict=True)
        ]
        return cg.Game(firms, [row @ cp.hstack(xs) <= 100 for row in EMISSIONS])
    x, c1, c2 = cp.Variable(), cp.Parameter(), cp.Parameter()
    stations = [cp.Parameter(), cp.Parameter()]
    data = {c1: RIVER_C1, c2: RIVER_C2, **dict(zip(stations, EMISSIONS, strict=True))}
    firms = cg.Population(x, x * (c1 + c2 * x - 3 + 0.01 * S), [x >= 0], data)
    return cg.Game([firms], [firms.sum(station * x) <= 100 for station in stations])


def cournot(form, cap=None):
    S = cg.Total()

    def cost(x, c, beta, power):
        production = c * x + beta / (1 + beta) * power(0.2, 1 / beta) * power(x, 1 + 1 / beta)
        return production - x * (5000 / S) ** (1 / 1.1)

    if form == "agents":
        xs = [cp.Variable() for _ in range(5)]
        firms = [
            cg.Agent(x, cost(x, c, beta, pow), [x >= 0])
            for x, c, beta in zip(xs, UNIT_COSTS, BETAS, strict=True)
        ]
    else:
        x, c, beta = cp.Variable(), cp.Parameter(), cp.Parameter()
        data = {c: UNIT_COSTS, beta: BETAS}
        firms = [cg.Population(x, cost(x, c, beta, cg.power), [x >= 0], data)]
    return cg.Game(firms, [] if cap is None else [cap >= S])


@both_forms
@pytest.mark.parametrize(
    ("concept", "expected", "multipliers"),
    [
        ("nash", [21.14479602, 16.02785345, 2.72596270], [0.57436, 0]),
        ("wardrop", [24.24057650, 16.97450111, 0], [0.61631929, 0]),
    ],
)
def test_river_basin(form, concept, expected, multipliers):
    game = river_basin(form)
    eq = solved(game, concept)
    assert_close(strategies(game, eq), expected)
    assert_close([eq.multiplier(limit) for limit in game.coupling], multipliers)
    assert_close(eq.aggregate, sum(expected))


def test_river_basin_social_optimum():
    x = cp.Variable(3, nonneg=True)
    total = (RIVER_C1 - 3) @ x + RIVER_C2 @ cp.square(x) + 0.01 * cp.square(cp.sum(x))
    best = cp.Problem(cp.Minimize(total), [EMISSIONS @ x <= 100])
    best.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    game = river_basin("agents")
    eq = solved(game, "social")
    assert_close(strategies(game, eq), x.value)
    assert_close(eq.total_cost, best.value)


def test_river_basin_has_a_nash_equilibrium_that_is_not_variational():
    game = river_basin("agents")
    point = dict(zip(game.groups, [0, 6.47333, 22.2808], strict=True))
    certificate = game.verify(point, "nash")
    assert certificate.violation < 1e-3
    assert certificate.epsilon < 1e-3
    assert certificate.gap > 1e-2
    assert not certificate.ok


@both_forms
@pytest.mark.parametrize(
    ("concept", "cap", "expected", "multiplier"),
    [
        ("nash", None, [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252], None),
        ("nash", 75, [10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.7713284], 27.92856495),
        ("wardrop", None, [44.26277992, 50.29593848, 50.77470552, 47.34210642, 41.65781219], None),
        ("wardrop", 75, [0, 8.29025887, 17.91780186, 23.50661525, 25.28532401], 35.92560340),
    ],
)
def test_cournot(form, concept, cap, expected, multiplier):
    game = cournot(form, cap)
    eq = solved(game, concept)
    assert_close(strategies(game, eq), expected)
    if cap:
        assert_close(eq.multiplier(game.coupling[0]), multiplier)


def test_cournot_cartel_equates_marginal_cost_and_marginal_revenue():
    def supply(total):
        revenue = (1 - 1 / 1.1) * (5000 / total) ** (1 / 1.1)
        return 5 * np.maximum(revenue - UNIT_COSTS, 0) ** BETAS

    expected = supply(brentq(lambda total: supply(total).sum() - total, 1, 1000, xtol=1e-12))
    game = cournot("agents")
    assert_close(strategies(game, solved(game, "social")), expected)


@both_forms
def test_internet_switching(form):
    S = cg.Total()
    xs = [cp.Variable() for _ in range(10 if form == "agents" else 1)]
    kind, size = (cg.Agent, {}) if form == "agents" else (cg.Population, {"size": 10})
    game = cg.Game([kind(x, -(x / S) * (1 - S), [x >= 0.01], **size) for x in xs], [S <= 1])
    eq = solved(game, "nash")
    assert_close(strategies(game, eq), [0.09] * 10)
    assert_close(eq.multiplier(0), 0)
    assert_close(solved(game, "wardrop").aggregate, 1)


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
def test_two_targets(concept):
    S, x, y = cg.Total(), cp.Variable(), cp.Variable()
    game = cg.Game([cg.Agent(x, (x - 1) ** 2), cg.Agent(y, (y - 0.5) ** 2)], [S <= 1])
    eq = solved(game, concept)
    assert_close([eq[x], eq[y]], [0.75, 0.25])
    assert_close(eq.multiplier(0), 0.5)
    assert_close(eq.total_cost, 0.125)


def test_duopoly():
    S, xs = cg.Total(), [cp.Variable(), cp.Variable()]
    game = cg.Game([cg.Agent(x, x * (S - 16), [x >= -10, x <= 10]) for x in xs])
    assert_close(strategies(game, solved(game, "nash")), [16 / 3] * 2)
    assert_close(solved(game, "wardrop").aggregate, 16)
    cartel = solved(game, "social")
    assert_close([cartel.aggregate, cartel.total_cost], [8, -64])


@pytest.mark.parametrize("size", [1, 2, 10, 1000])
def test_commons(size):
    S, x = cg.Total(), cp.Variable()
    herders = cg.Population(x, -x * (1 - S), [x >= 0, x <= 1], size=size)
    game = cg.Game([herders], [S <= 1])
    eq = solved(game, "nash")
    assert_close(eq[herders], np.full(size, 1 / (size + 1)))
    assert_close(eq.multiplier(0), 0)
    best = solved(game, "social")
    assert_close([best.aggregate, best.total_cost], [0.5, -0.25])


def test_pigou():
    f, x = cg.Total(2), cp.Variable(2)
    game = cg.Game([cg.Agent(x, f[0] * x[0] + 1 * x[1], [x >= 0, cp.sum(x) == 1])])
    eq, best = solved(game, "wardrop"), solved(game, "social")
    assert_close(eq.aggregate, [1, 0])
    assert_close([eq.total_cost, best.total_cost], [1, 3 / 4])
    assert_close(best.aggregate, [0.5, 0.5])
    assert_close(game.price_of_anarchy("wardrop"), 4 / 3)


def braess(bridge, drivers):
    """The links are start-a, start-b, a-end, a-b (the bridge) and b-end."""
    f, x = cg.Total(5), cp.Variable(5)
    times = cp.hstack([10 * f[0], 50 + f[1], 50 + f[2], 10 + f[3], 10 * f[4]])
    flow = [x >= 0, x[0] + x[1] == 6 / drivers, x[0] == x[2] + x[3], x[1] + x[3] == x[4]]
    closed = [] if bridge else [x[3] == 0]
    return cg.Game([cg.Population(x, times @ x, flow + closed, size=drivers, name="drivers")])


@pytest.mark.parametrize("drivers", [1, 6])
def test_braess(drivers):
    game = braess(True, drivers)
    eq, best = solved(game, "wardrop"), solved(game, "social")
    assert_close(eq.aggregate, [4, 2, 2, 2, 4])
    assert_close(eq.costs("drivers"), np.full(drivers, 92 * 6 / drivers))
    assert_close([eq.total_cost, best.total_cost], [552, 498])
    assert_close(game.price_of_anarchy("wardrop"), 552 / 498)
    assert_close(solved(braess(False, drivers), "wardrop").total_cost, 83 * 6)


def test_one_strategic_driver_routes_as_the_planner_does():
    assert_close(braess(True, 1).price_of_anarchy("nash"), 1)
