"""The certificate on games whose answers are known in closed form or from the literature."""

import dataclasses
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxgame as cg

RIVER_NASH = [21.14479602, 16.02785345, 2.72596270]
RIVER_WARDROP = [24.24057650, 16.97450111, 0.0]
COURNOT = {
    ("nash", False): [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252],
    ("nash", True): [10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.77132840],
    ("wardrop", False): [44.26277992, 50.29593848, 50.77470552, 47.34210642, 41.65781219],
    ("wardrop", True): [0.0, 8.29025887, 17.91780186, 23.50661525, 25.28532401],
}


def river(unit=1.0, money=1.0):
    total, x = cg.Total(), cp.Variable(name="x")
    c1, c2, first, second = (cp.Parameter() for _ in range(4))
    data = {
        c1: [0.1, 0.12, 0.15],
        c2: [0.01, 0.05, 0.01],
        first: [3.25, 1.25, 4.125],
        second: [2.2915, 1.5625, 2.8125],
    }
    cost = money * (x / unit) * (c1 + c2 * x / unit - 3 + 0.01 * total / unit)
    firms = cg.Population(x, cost, [x >= 0], data, name="firms")
    limits = {"one": firms.sum(first * x) <= 100 * unit, "two": firms.sum(second * x) <= 100 * unit}
    return cg.Game([firms], limits)


def cournot(capped):
    total, firms = cg.Total(), []
    for k, (c, beta) in enumerate(zip([10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8], strict=True)):
        x = cp.Variable(nonneg=True)
        own = c * x + beta / (1 + beta) * 5 ** (-1 / beta) * cg.power(x, 1 + 1 / beta)
        firms.append(cg.Agent(x, own - x * cg.power(5000 / total, 1 / 1.1), name=f"firm{k}"))
    return cg.Game(firms, [total <= 75] if capped else [])


def commons(size):
    total, x = cg.Total(), cp.Variable(name="x")
    herders = cg.Population(x, -x * (1 - total), [x >= 0, x <= 1], size=size, name="herders")
    return cg.Game([herders], [total <= 1])


def targets(weights=(None, None), coupling=lambda total: total <= 1):
    total, agents = cg.Total(), []
    for name, target, weight in zip("ab", (1.0, 0.5), weights, strict=True):
        x = cp.Variable()
        agents.append(cg.Agent(x, cp.square(x - target), name=name, weight=weight))
    return cg.Game(agents, [coupling(total)])


def alone(x, cost, constraints=()):
    return cg.Game([cg.Agent(x, cost, constraints, name="me")])


@pytest.mark.parametrize(("unit", "money"), [(1, 1), (1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6)])
def test_river_basin_in_any_units(unit, money):
    game = river(unit, money)

    def check(point, concept):
        return game.verify({"firms": unit * np.array(point)}, concept)

    for point, concept, other in (
        (RIVER_NASH, "nash", "wardrop"),
        (RIVER_WARDROP, "wardrop", "nash"),
    ):
        found = check(point, concept)
        assert found.ok
        assert found.epsilon <= 1e-6 * money
        assert found.gap <= 1e-6 * money
        assert not check(point, other).ok
        assert not check(np.array(point) * 0.999, concept).ok
        assert not check(np.array(point) * 1.001, concept).ok


def test_river_basin_has_a_nash_equilibrium_that_is_not_variational():
    found = river().verify({"firms": [0, 6.47333, 22.2808]}, "nash")
    assert found.relative_violation < 1e-5
    assert found.epsilon_is_exact
    assert found.epsilon < 1e-3
    assert found.gap > 1
    assert not found.ok


@pytest.mark.parametrize(("concept", "capped"), COURNOT)
def test_cournot_with_infinite_slopes(concept, capped):
    game, outputs = cournot(capped), np.array(COURNOT[concept, capped])
    found = game.verify(dict(zip(game.groups, outputs, strict=True)), concept)
    assert found.ok
    assert found.epsilon < 1e-5
    moved = outputs + np.array([0, 0, 0, 0.02, -0.02])
    assert not game.verify(dict(zip(game.groups, moved, strict=True)), concept).ok


def test_a_point_where_the_price_is_undefined_is_refused():
    game = cournot(False)
    found = game.verify(dict.fromkeys(game.groups, 0.0), "nash")
    assert not found.ok
    assert "not finite" in found.reason


def test_a_price_with_infinite_slope_at_an_unused_good():
    sigma, x = cg.Average(2), cp.Variable(2, nonneg=True)
    price = cp.sqrt(sigma) + np.array([0.0, 2.0])
    game = cg.Game([cg.Population(x, price @ x, [cp.sum(x) == 1], size=4, name="users")])
    for concept in ("nash", "wardrop", "social"):
        assert game.verify({"users": [[1.0, 0.0]] * 4}, concept).ok
        assert game.verify({"users": [[1.0, -1e-12]] * 4}, concept).ok
        assert not game.verify({"users": [[0.0, 1.0]] * 4}, concept).ok


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_commons_tells_the_concepts_apart(size):
    game = commons(size)
    points = {"nash": 1 / (size + 1), "wardrop": 1 / size, "social": 0.5 / size}
    for claim, share in points.items():
        for concept, right in points.items():
            found = game.verify({"herders": np.full(size, share)}, concept)
            assert found.ok == (share == right), (claim, concept)


@pytest.mark.parametrize("size", [3, 50, 2000])
def test_epsilon_of_a_wardrop_point_as_nash(size):
    # With the others at 1/M, the payoff x (1/M - x) peaks at 1/(2M).
    found = commons(size).verify({"herders": np.full(size, 1 / size)}, "nash")
    assert found.epsilon_is_exact
    assert found.epsilon == pytest.approx(1 / (4 * size**2), rel=1e-6)


def test_epsilon_with_a_cost_that_is_not_quadratic():
    total, x = cg.Total(), cp.Variable()
    users = cg.Population(x, -(x / total) * (1 - total), [x >= 0.01], size=10, name="users")
    game = cg.Game([users], [total <= 1])
    assert game.verify({users: [0.09] * 10}, "nash").ok
    found = game.verify({users: [0.05] * 10}, "nash")
    # Against others who send r, the best payoff is (1 - sqrt(r))^2.
    assert found.epsilon == pytest.approx((1 - 0.45**0.5) ** 2 - 0.05, rel=1e-7)
    assert found.epsilon_is_exact


def test_a_deviation_must_keep_the_coupling():
    found = targets().verify({"a": 0.6, "b": 0.3}, "nash")
    assert found.epsilon == pytest.approx(0.4**2 - 0.3**2, rel=1e-7)
    assert found.epsilon_agent == "a"
    stuck = targets().verify({"a": 0.6, "b": 0.4}, "nash")
    assert stuck.epsilon < 1e-9
    assert stuck.gap == pytest.approx((0.8 - 0.2) * 0.4, rel=1e-6)  # b gives all it has to a


def test_rosen_weights_select_the_equilibrium():
    game = targets(weights=(1.0, 4.0))  # 1 - a = 4 (0.5 - b) and a + b = 1
    assert game.verify({"a": 0.6, "b": 0.4}, "nash").ok
    assert not game.verify({"a": 0.75, "b": 0.25}, "nash").ok
    assert game.verify({"a": 0.75, "b": 0.25}, "social").ok
    assert game.verify({"a": 1.0, "b": -0.5}, "nash").epsilon == pytest.approx(0.75, rel=1e-7)


def test_only_an_equality_takes_a_negative_multiplier():
    point = {"a": 1.25, "b": 0.75}
    assert targets(coupling=lambda total: total == 2).verify(point, "nash").ok
    assert targets(coupling=lambda total: total >= 2).verify(point, "nash").ok
    assert not targets(coupling=lambda total: total <= 2).verify(point, "nash").ok
    assert targets(coupling=lambda total: total <= np.inf).verify({"a": 1, "b": 0.5}, "nash").ok


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_nonlinear_coupling(unit):
    sigma, x, wish = cg.Average(2), cp.Variable(2), cp.Parameter(2)
    wishes = unit * np.array([[4.0, 4.0], [2.0, 4.0]])
    pair = cg.Population(x, cp.sum_squares(x - wish), data={wish: wishes}, name="pair")
    game = cg.Game([pair], [cp.norm(sigma) <= 2.5 * unit])
    right = wishes - unit * np.array([1.5, 2.0])
    assert game.verify({pair: right}, "nash").ok
    along = wishes - unit * (np.array([3, 4]) - 2.5 * np.array([np.cos(0.929), np.sin(0.929)]))
    assert not game.verify({pair: along}, "nash").ok
    outside = game.verify({pair: wishes}, "nash")
    assert outside.violation == pytest.approx(2.5 * unit)
    assert "norm" in outside.worst_constraint
    # From zero, one agent may go anywhere within 5 units of the origin.
    idle = game.verify({pair: 0 * wishes}, "nash")
    assert idle.epsilon == pytest.approx((32 - (32**0.5 - 5) ** 2) * unit**2, rel=1e-6)


def test_errors_count_to_first_order_where_gains_are_of_second_order():
    x = cp.Variable(2)
    round_set = alone(x, -x[0], [cp.norm(x) <= 1])
    assert round_set.verify({"me": [1, 0]}, "nash").ok
    assert not round_set.verify({"me": [np.cos(3e-4), np.sin(3e-4)]}, "nash").ok
    curved_cost = alone(x, cp.sum(cp.exp(x) - np.e * x))
    assert curved_cost.verify({"me": [1, 1]}, "nash").ok
    assert not curved_cost.verify({"me": [1, 1.0003]}, "nash").ok


def test_kinks_are_kept_as_they_are():
    x = cp.Variable(3)
    game = alone(x, cp.sum_squares(x - np.array([2, 0.3, -1])) + cp.norm1(x))
    assert game.verify({"me": [1.5, 0, -0.5]}, "nash").ok
    assert game.verify({"me": [1.5, -1e-9, -0.5]}, "nash").ok
    found = game.verify({"me": [1.5, 0.1, -0.5]}, "nash")
    assert not found.ok
    assert found.epsilon == pytest.approx(0.04 + 0.1 - 0.09, rel=1e-6)
    robust = alone(x, cp.sum(cp.huber(x - np.array([5, 0, -5]), 1)), [x >= -1, x <= 1])
    assert robust.verify({"me": [1, 0, -1]}, "nash").ok
    assert not robust.verify({"me": [1, 0.01, -1]}, "nash").ok


def test_a_dear_option_left_unused_excuses_nothing():
    x = cp.Variable(3, nonneg=True)
    game = alone(x, np.array([1.0, 1.01, 1e5]) @ x, [cp.sum(x) == 1])
    assert game.verify({"me": [1, 0, 0]}, "nash").ok
    assert not game.verify({"me": [0, 1, 0]}, "nash").ok


def test_a_steep_constraint_excuses_nothing():
    x = cp.Variable()
    found = alone(x, x, [cp.sqrt(x) >= 1]).verify({"me": 1e-14}, "nash")
    assert found.relative_violation > 1e-2


def test_an_agent_that_gains_without_limit():
    x = cp.Variable(nonneg=True)
    found = alone(x, -x).verify({"me": 2.0}, "nash")
    assert (found.ok, found.epsilon) == (False, np.inf)
    assert found.gap == pytest.approx(2.0)


def test_without_costs_any_feasible_point_is_an_equilibrium():
    total, x = cg.Total(), cp.Variable(nonneg=True)
    game = cg.Game([cg.Population(x, 0, size=2, name="pair")], [total <= 1])
    assert game.verify({"pair": [0.3, 0.7]}, "nash").ok
    assert game.verify({"pair": [0, 0]}, "nash").ok
    assert not game.verify({"pair": [0.4, 0.7]}, "nash").ok


@pytest.mark.parametrize("cost", [lambda x: -x * x, lambda x: x * x * x * x - 2 * x * x])
def test_a_stationary_point_of_a_nonconvex_cost_is_not_ok(cost):
    x = cp.Variable()
    found = alone(x, cost(x), [x >= -2, x <= 2]).verify({"me": 0.0}, "nash")
    assert not found.ok
    assert "not convex" in found.reason


def test_violations_are_measured_and_named():
    found = commons(3).verify({"herders": [0.1, -0.25, 0.1]}, "nash")
    assert found.violation == pytest.approx(0.25)
    assert found.worst_constraint == "`x >= 0` of herders[1]"
    found = river().verify({"firms": [40, 0, 0]}, "nash")
    assert found.violation == pytest.approx(30)
    assert "one" in found.worst_constraint
    assert "not feasible" in str(found)


@pytest.mark.parametrize("who", [0, 7_777, 19_999])
def test_no_agent_is_left_out(who):
    x = cp.Variable()
    strategies = np.where(np.arange(20_000) == who, 1.001, 1.0)
    game = cg.Game([cg.Population(x, (x - 1) ** 2, size=20_000, name="crowd")])
    found = game.verify({"crowd": strategies}, "nash")
    assert (found.ok, found.worst_agent) == (False, f"crowd[{who}]")


def test_the_record():
    good, bad = (river().verify({"firms": RIVER_NASH}, concept) for concept in ("nash", "wardrop"))
    assert good
    assert not bad
    assert str(good).startswith("Certificate: ok, a variational Nash equilibrium of 3 agents")
    assert "NOT" in str(bad)
    assert "0.07 (exact, a)" in str(targets().verify({"a": 0.6, "b": 0.3}, "nash"))
    assert pickle.loads(pickle.dumps(bad)) == bad
    assert pd.concat([good.to_frame(), bad.to_frame()])["ok"].tolist() == [True, False]
    with pytest.raises(dataclasses.FrozenInstanceError):
        bad.ok = True


def test_strategies_in_any_form(tmp_path):
    game = river()
    eq = game.solve("nash")
    eq.save(tmp_path / "river.npz")
    assert game.verify(cg.load(tmp_path / "river.npz")).ok
    assert river().verify(eq).ok
    for form in eq.to_frame("firms"), pd.Series(RIVER_NASH), pd.DataFrame({"output": RIVER_NASH}):
        assert game.verify({game.groups[0]: form}, "nash").ok


@pytest.mark.parametrize(
    ("point", "options", "message"),
    [
        ({"firms": [1, np.nan, 1]}, {}, "NaN or infinity for agent 1"),
        ({"firms": [1, 2]}, {}, r"shape \(2,\), but need shape \(3,\)"),
        ({"firms": 1.0}, {}, "need shape"),
        ({"firms": ["a", "b", "c"]}, {}, "real numbers"),
        ({"farms": [1, 2, 3]}, {}, "not in this game"),
        ({}, {}, "no strategies for firms"),
        ([1, 2, 3], {}, "mapping"),
        ({"firms": [1, 2, 3]}, {"concept": None}, "Say what"),
        ({"firms": [1, 2, 3]}, {"concept": "pareto"}, "concept must be"),
        ({"firms": [1, 2, 3]}, {"tol": 0}, "tol"),
        ({"firms": [1, 2, 3]}, {"tol": np.nan}, "tol"),
    ],
)
def test_bad_input(point, options, message):
    with pytest.raises(cg.ModelError, match=message):
        river().verify(point, **{"concept": "nash", **options})


def test_a_semidefinite_matrix_as_the_strategy():
    x = cp.Variable((2, 2), PSD=True)
    game = alone(x, cp.sum_squares(x - np.array([[0.0, 2.0], [2.0, 0.0]])))
    assert game.verify({"me": np.ones((2, 2))}, "nash").ok  # the negative eigenvalue is cut off
    assert not game.verify({"me": 1.001 * np.ones((2, 2))}, "nash").ok
    assert game.verify({"me": [[0, 2], [2, 0]]}, "nash").violation == pytest.approx(2)


def test_agents_of_different_shapes_that_meet_in_a_constraint_only():
    x, y = cp.Variable(2), cp.Variable()
    first = cg.Agent(x, cp.sum_squares(x - 1), name="first")
    game = cg.Game([first, cg.Agent(y, cp.square(y - 1), name="second")], [cp.sum(x) + y <= 1.5])
    for concept in ("nash", "wardrop", "social"):
        assert game.verify({"first": [0.5, 0.5], "second": 0.5}, concept).ok
        assert not game.verify({"first": [0.49, 0.49], "second": 0.52}, concept).ok


def test_a_large_constant_price_hides_nothing():
    x = cp.Variable(2)
    game = alone(x, 1e4 * cp.sum(x) + cp.sum_squares(x), [cp.sum(x) == 1])
    assert game.verify({"me": [0.5, 0.5]}, "nash").ok
    assert not game.verify({"me": [0.501, 0.499]}, "nash").ok


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
@pytest.mark.parametrize("little", [1e-9, 1e-11, 1e-12, 1e-13])
def test_a_logarithm_near_its_pole_is_not_stationary_for_its_large_curvature(little, concept):
    """The other agent answers this point exactly, so only a deviation shows the fault."""
    x, total = cp.Variable(2), cg.Total(2)
    pair = cg.Population(x, (1 + total) @ x - cp.sum(cp.log(x)), [x >= 0, cp.sum(x) <= 5], size=2)
    game = cg.Game([pair])
    point = np.array(game.solve(concept)[pair])
    point[:, 0] = (5**0.5 - 1) / 2 if concept == "wardrop" else 0.5, little
    assert not game.verify({pair: point}, concept).ok
