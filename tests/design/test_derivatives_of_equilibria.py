"""Derivatives and gradients, against closed forms and central differences of tight solves."""

from itertools import cycle

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from differences import GAMES, central, gradient_error, random_error
from generalized import budgets
from numpy.testing import assert_allclose

import cvxgame as cg


@pytest.mark.parametrize(
    ("name", "concept"), list(zip(GAMES, cycle(["nash", "wardrop", "social"])))
)
def test_wherever_a_parameter_stands(name, concept):
    game, parameter = GAMES[name]()
    eq, group = game.solve(concept), game.groups[0]
    d = game.derivative(eq, parameter)
    assert d.is_smooth

    def read(found):
        multipliers = map(found.multiplier, [*game.coupling, *group.constraints])
        expressions = (found[each] for each in (group.cost, group.sum(cp.square(group.strategy))))
        return [found[group], found.aggregate, *multipliers, *expressions]

    way = np.random.default_rng(0).uniform(0.5, 1, parameter.shape)
    for found, expected in zip(read(d), central(game, eq, parameter, way, read), strict=True):
        assert found.shape == (*expected.shape, *parameter.shape)
        along = np.tensordot(found, way, parameter.ndim)
        assert_allclose(along, expected, rtol=1e-4, atol=1e-5)
    outcome = group.sum(group.cost) + sum(cp.sum(cg.Multiplier(c)) ** 2 for c in game.coupling)
    assert gradient_error(game, eq, outcome) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_random_games(seed):
    assert random_error(seed)[0] < 1e-4


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
def test_the_multiplier_of_a_constraint_that_depends_on_others(concept):
    m = budgets()
    eq, parameter = m.game.solve(concept), m.base
    (expected,) = central(m.game, eq, parameter, 1.0, lambda found: [found.multiplier(m.limit)])
    assert_allclose(m.game.derivative(eq, parameter).multiplier(m.limit), expected, atol=1e-5)


def two_markets(price):
    p, q, rival = cp.Parameter(value=price), cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    second = 200 - q[1] - rival
    both = cg.Agent(q, cp.sum(q) ** 2 / 2 - p * q[0] - second * q[1])
    return cg.Game([both, cg.Agent(rival, rival**2 / 2 - second * rival)]), p, q, rival


@pytest.mark.parametrize(
    ("price", "slopes", "is_smooth"),
    [(55, [1.6, -0.6, 0.2], True), (50, [1.6, -0.6, 0.2], False), (45, [0, 0, 0], True)],
)
def test_the_kink_of_two_markets_is_flagged(price, slopes, is_smooth):
    game, p, q, rival = two_markets(price)
    eq = game.solve("nash")
    d, gradient = game.derivative(eq, p), game.gradient(eq, rival)
    assert_allclose([*d[q], d[rival], gradient[p]], [*slopes, slopes[2]], atol=1e-6)
    assert d.is_smooth == gradient.is_smooth == is_smooth
    assert ("one-sided" in d.status) == ("one-sided" in gradient.status) != is_smooth


def test_at_a_kink_the_derivative_is_for_a_rise():
    p, x, total = cp.Parameter(2, value=[1, 2]), cp.Variable(), cg.Total()
    cap = total <= p[1]
    game = cg.Game([cg.Population(x, (x - p[0]) ** 2, size=2)], [cap])
    d = game.derivative(game.solve("nash"), p)
    assert not d.is_smooth
    assert_allclose([d.aggregate, d.multiplier(cap)], [[0, 0], [2, 0]], atol=1e-6)


def test_bounds_that_add_up_to_a_need_give_way_in_turn(back_end):
    """At p = 1 the need is met by the bounds alone. With more room, the dearer hour keeps 2 - p."""
    p, x = cp.Parameter(value=1.0), cp.Variable(2)
    game = cg.Game([cg.Agent(x, np.array([1, 2]) @ x, [x <= p, x >= 0, cp.sum(x) >= 2])])
    d = game.derivative(game.solve("nash"), p)
    assert not d.is_smooth
    assert_allclose(d[x], [1, -1], atol=1e-6)
    y = cp.Variable(nonneg=True)
    game = cg.Game([cg.Agent(y, y, [y >= p - 1])])
    d = game.derivative(game.solve("nash"), p)
    assert (d[y], d.is_smooth) == (pytest.approx(1), False)


@pytest.mark.parametrize("falling", [0.0, 1.5])
def test_cournot_firms_whose_marginal_cost_may_fall(falling, back_end):
    """With economies of scale the Hessian at a fixed total is negative. x = a / (N + 1 - c)."""
    a, x, total = cp.Parameter(value=10.0), cp.Variable(), cg.Total()
    game = cg.Game([cg.Population(x, (total - a) * x - falling / 2 * x**2, size=500)])
    eq = game.solve("nash")
    assert_allclose(game.derivative(eq, a)[x], 1 / (501 - falling), rtol=1e-7)
    assert_allclose(game.gradient(eq, total)[a], 500 / (501 - falling), rtol=1e-7)


def test_of_tied_strategies_only_the_aggregate_has_a_derivative(back_end):
    toll, x, total = cp.Parameter(3, value=[0, 1, 2]), cp.Variable(3, nonneg=True), cg.Total(3)
    need, own = cp.Parameter(name="need"), cp.Parameter(3)
    data = {need: [0.5, 2, 9.5], own: np.zeros((3, 3))}
    drivers = cg.Population(x, (total + toll + own) @ x, [cp.sum(x) == need, x <= 4], data)
    game = cg.Game([drivers])
    eq = game.solve("wardrop")
    d = game.derivative(eq, toll)
    assert d.is_smooth
    assert_allclose(d[total], 1 / 3 - np.eye(3), atol=1e-6)
    with pytest.raises(cg.GameError, match="strategy of population is not unique"):
        d[drivers]
    with pytest.raises(cg.GameError, match="outcome is not unique"):
        game.gradient(eq, drivers.sum(need * x[0]))
    gradient = game.gradient(eq, total[0])
    assert_allclose(gradient[need], 1 / 3, rtol=1e-6)
    assert np.isnan(gradient[own]).any()
    assert "break a tie" in gradient.status


def test_of_repeated_caps_only_the_strategies_have_a_derivative(back_end):
    p, x, total = cp.Parameter(value=1.0), cp.Variable(), cg.Total()
    caps = [total == p, 2 * total == 2 * p]
    game = cg.Game([cg.Population(x, (x - 3) ** 2, size=2)], caps)
    d = game.derivative(game.solve("nash"), p)
    assert_allclose(d[x], 0.5, rtol=1e-6)
    with pytest.raises(cg.GameError, match=r"multiplier of .* is not unique"):
        d.multiplier(0)
    game = cg.Game(game.groups, [total == p, total == 1])
    with pytest.raises(cg.GameError, match="no derivative in"):
        game.derivative(game.solve("nash"), p)


@pytest.mark.parametrize("concept", ["nash", "social"])
def test_on_a_graph(concept, back_end):
    graph, a = nx.gnm_random_graph(80, 200, seed=0), cp.Parameter(value=0.05)
    x = [cp.Variable(nonneg=True) for _ in graph]
    costs = [x[i] ** 2 / 2 - x[i] - a * x[i] * sum(x[j] for j in graph[i]) for i in graph]
    game, links = cg.Game(map(cg.Agent, x, costs)), nx.to_numpy_array(graph)
    links, eq = links * (2 if concept == "social" else 1), game.solve(concept)
    inverse = np.linalg.inv(np.eye(80) - 0.05 * links)
    expected, d = inverse @ links @ inverse.sum(axis=1), game.derivative(eq, a)
    assert_allclose([d[v] for v in x], expected, rtol=1e-5, atol=1e-8)
    gradient = game.gradient(eq, x[3] + 2 * x[70])
    assert list(map(id, gradient)) == [id(a)]
    assert_allclose(gradient[a], expected[3] + 2 * expected[70], rtol=1e-5)


def test_a_result_is_taken_at_its_own_parameters(tmp_path):
    game, p, q, _ = two_markets(55)
    eq = game.solve("nash")
    eq.save(tmp_path / "eq")
    assert_allclose(game.derivative(cg.load(tmp_path / "eq"), p)[q], [1.6, -0.6])
    p.value = 20
    assert_allclose(game.derivative(eq, p)[q], [1.6, -0.6])
    assert game.value(eq, p * q[0]) == pytest.approx(440)
    assert p.value == 20
    with pytest.raises(cg.ModelError, match="not of this game: agent_0 would move"):
        game.derivative(cg.load(tmp_path / "eq"), p)


def test_bad_requests_are_refused():
    need, x, total, p = cp.Parameter(), cp.Variable(name="x"), cg.Total(), cp.Parameter(value=1.0)
    homes = cg.Population(x, p * x**2 + total * x, [x >= need], {need: [1, 2]}, name="homes")
    game = cg.Game([homes])
    eq = game.solve("nash")
    with pytest.warns(cg.ConvergenceWarning):
        unfinished = game.solve("nash", method="extragradient", max_iters=1, tol=1e-14)
    for call, words in [
        (lambda: game.derivative(unfinished, p), "has not converged"),
        (lambda: game.value(two_markets(55)[0].solve("nash"), total), "its groups differ"),
        (lambda: game.gradient(cg.Game([homes], [total <= 9]).solve("nash"), total), "coupling"),
        (lambda: game.derivative(eq, cp.Parameter(name="other")), "does not use .*`other`"),
        (lambda: game.derivative(eq, need), "is data"),
        (lambda: game.gradient(eq, cp.hstack([total, total])), "must be a scalar"),
        (lambda: game.gradient(eq, x), r"inside `homes.sum"),
        (lambda: game.gradient(eq, need), r"inside `homes.sum"),
        (lambda: game.value(eq, cg.Total()), "not in this game"),
        (lambda: game.value(eq, cg.Multiplier(total <= 1)), "not a coupling constraint"),
        (lambda: cg.Agent(x, x * cg.Multiplier(total <= 1)), "for outcomes only"),
        (lambda: cg.Game([homes], [homes.sum(homes.cost) <= 1]), "outside the sum"),
        (lambda: homes.update({need: [2, 2]}) or game.gradient(eq, total), "updated since"),
    ]:
        with pytest.raises(cg.ModelError, match=words):
            call()
