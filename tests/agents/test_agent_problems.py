import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxgame import (
    Agent,
    Average,
    Game,
    InfeasibleError,
    MethodError,
    ModelError,
    Population,
    Total,
    UnboundedError,
    power,
)

SOLVERS = [None, "CLARABEL", "OSQP"]
UNITS = [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6)]


def respond(group, aggregate=None, toll=None, solver=None):
    return Game([group]).best_response(group, aggregate, toll, solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("amount", "money"), UNITS)
def test_a_quadratic_response_with_tolls_that_differ(solver, amount, money):
    random = np.random.default_rng(0)
    x, mean, wish = cp.Variable(4), Average(4), cp.Parameter(4)
    wishes, tolls = random.normal(1, 1, (30, 4)), random.normal(size=(30, 4))
    cost = money / amount**2 * (cp.sum_squares(x - wish) + mean @ x)
    data = {wish: amount * wishes}
    group = Population(x, cost, [x >= 0, x <= amount], data, weight=np.arange(1, 31))
    found = respond(group, amount * np.arange(4), money / amount * tolls, solver)
    assert_allclose(found / amount, np.clip(wishes - (np.arange(4) + tolls) / 2, 0, 1), atol=1e-10)


@pytest.mark.parametrize(("amount", "money"), UNITS)
@pytest.mark.parametrize("spelling", ["cone", "smooth"])
def test_a_price_taking_firm_produces_where_marginal_cost_meets_the_price(spelling, amount, money):
    x, total, c = cp.Variable(), Total(), cp.Parameter()
    q, costs = x / amount, np.array([1.0, 4.0, 9.99, 10.0, 12.0])
    made = power(q, 1.8) if spelling == "cone" else q * power(q, 0.8)
    firms = Population(x, money * (c * q + made - 100 * amount / total * q), [x >= 0], {c: costs})
    expected = (np.maximum(10 - costs, 0) / 1.8) ** 1.25
    assert_allclose(respond(firms, 10 * amount) / amount, expected, atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_logit_choice(solver):
    x, mean = cp.Variable(3), Average(3)
    agent = Agent(x, x @ cp.log(x) + mean @ x, [cp.sum(x) == 1, x >= 0])
    prices = np.array([0.0, 1.0, 8.0])
    expected = np.exp(-prices) / np.exp(-prices).sum()
    assert_allclose(respond(agent, prices, solver=solver), expected, atol=1e-10)


def test_a_response_stays_on_its_side_of_a_pole():
    x, total = cp.Variable(), Total()
    agent = Agent(x, x / (2 - total - x) - 100 * x, [x >= 0])
    assert respond(agent, 1.0) == pytest.approx(0.9, abs=1e-10)


def test_a_response_far_beyond_the_usual_size():
    x = cp.Variable()
    assert respond(Agent(x, (x - 1) ** 2), toll=-2e11) == pytest.approx(1e11 + 1, rel=1e-12)


def test_shapes_follow_the_result():
    x, y = cp.Variable((2, 3)), cp.Variable()
    target = np.arange(6.0).reshape(2, 3)
    many, one = Population(x, cp.sum_squares(x - target), size=4), Agent(y, (y - 2) ** 2, name="a")
    both = Game([many, one])
    assert_allclose(both.best_response(many, None, 2 * target), np.zeros((4, 2, 3)), atol=1e-12)
    assert both.project(many, target).shape == (4, 2, 3)
    assert both.best_response("a", None, 2).shape == ()


def test_errors_name_the_agent():
    x, total, a = cp.Variable(name="x"), Total(), cp.Parameter(name="a")
    data = {a: [1.0, 2.0, -1.0]}
    for cost in (a * x, a * x + x * x / (1 + x) * 0.5):
        with pytest.raises(UnboundedError, match=r"firms\[2\]"):
            respond(Population(x, cost, [x >= 0], data, name="firms"))
    empty = Population(x, x, [x >= 0, x <= a], data, name="firms")
    with pytest.raises(InfeasibleError, match=r"firms\[2\] has no feasible strategy"):
        respond(empty)
    with pytest.raises(InfeasibleError, match=r"firms\[2\] has no feasible strategy"):
        Game([empty]).project(empty, 0.0)
    with pytest.raises(ModelError, match=r"firms\[2\]: the cost .* is not convex"):
        respond(Population(x, a * x * x, [x >= 0, x <= 1], data, name="firms"))
    with pytest.raises(ModelError, match="no finite gradient"):
        respond(Agent(x, cp.sqrt(total) * x, [x >= 0]), -1.0)
    with pytest.raises(ModelError, match="not convex"):
        respond(Agent(x, total * cp.abs(x), [x >= -1, x <= 2]), -1.0)


def test_a_local_minimum_is_not_passed_off_as_the_response():
    x, total = cp.Variable(), Total()
    with pytest.raises(ModelError, match="not convex"):
        respond(Agent(x, total * x * x - x, [x >= -5, x <= 1]), -1.0)


@pytest.mark.parametrize(
    ("aggregate", "toll", "solver", "message"),
    [
        (None, None, None, "needs an aggregate"),
        ([1, 2, 3], None, None, r"needs shape \(2,\)"),
        ([1, np.nan], None, None, "must be finite"),
        ("high", None, None, "real numbers"),
        ([1, 2], [1, 2, 3], None, r"shape \(3, 2\) or \(2,\)"),
        ([1, 2], np.inf, None, "must be finite"),
        ([1, 2], None, "SCS", "'CLARABEL', 'OSQP'"),
    ],
)
def test_bad_input(aggregate, toll, solver, message):
    x = cp.Variable(2)
    with pytest.raises(ModelError, match=message):
        respond(Population(x, Average(2) @ x, [x >= 0], size=3), aggregate, toll, solver)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("amount", [1e-6, 1.0, 1e6])
def test_projection_on_simplices(solver, amount):
    x, points = cp.Variable(5), np.random.default_rng(0).normal(size=(40, 5))
    group = Population(x, cp.norm1(x - amount), [x >= 0, cp.sum(x) == amount], size=40)
    levels = ((np.sort(points)[:, ::-1].cumsum(axis=1) - 1) / np.arange(1, 6)).max(axis=1)
    found = Game([group]).project(group, amount * points, solver=solver)
    assert_allclose(found / amount, np.maximum(points - levels[:, None], 0), atol=1e-10)


def test_projection_leaves_private_variables_free():
    charge, discharge = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    battery = Agent(charge - discharge + 1, cp.sum(charge), [charge <= 2, discharge <= 3])
    assert_allclose(Game([battery]).project(battery, [-7, 0.5]), [-2, 0.5], atol=1e-10)


def test_projection_on_balls_needs_clarabel():
    x, radius = cp.Variable(2), cp.Parameter()
    group = Population(x, 0.0, [cp.norm(x) <= radius], {radius: [1, 5, 10]})
    found = Game([group]).project(group, [3, 4])
    assert_allclose(found, [[0.6, 0.8], [3, 4], [3, 4]], atol=1e-9)
    with pytest.raises(MethodError, match="CLARABEL"):
        Game([group]).project(group, [3, 4], solver="OSQP")
