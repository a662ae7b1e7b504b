from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import cvxgame as cg
from cvxgame._diagnose.symmetry import check_potential
from cvxgame._methods import central, potential

UNITS = [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6)]


def solve(game, concept, solver=None, tol=1e-10):
    """The players' variables, the duals and the number of central solves."""
    with (
        mock.patch.object(potential, "Minimum", wraps=potential.Minimum) as plain,
        mock.patch.object(central, "solve_stacked", wraps=central.solve_stacked) as modelled,
    ):
        eq = game.solve(concept, method="potential", solver=solver, tol=tol)
    own = np.concatenate([group.values for group in eq._groups]).squeeze()
    return own, eq._duals, plain.call_count + modelled.call_count


def river_basin(amount=1.0, money=1.0, weight=None):
    x, total = cp.Variable(), cg.Total()
    c1, c2, u1, u2 = (cp.Parameter() for _ in range(4))
    data = {c1: [0.1, 0.12, 0.15], c2: [0.01, 0.05, 0.01]}
    data |= {u1: [3.25, 1.25, 4.125], u2: [2.2915, 1.5625, 2.8125]}
    cost = money * x / amount * (c1 + c2 * x / amount - 3 + 0.01 * total / amount)
    firms = cg.Population(x, cost, [x >= 0], data, weight=weight)
    return cg.Game([firms], [firms.sum(u * x) <= 100 * amount for u in (u1, u2)])


def cournot(amount=1.0, money=1.0, cap=np.inf):
    total, firms = cg.Total(), []
    for c, beta in zip([10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8], strict=True):
        x = cp.Variable()
        made = c * x / amount + beta / (1 + beta) * 5 * cg.power(x / (5 * amount), 1 + 1 / beta)
        sold = x / amount * cg.power(5000 * amount / total, 1 / 1.1)
        firms.append(cg.Agent(x, money * (made - sold), [x >= 0]))
    return cg.Game(firms, [total <= cap * amount])


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
@pytest.mark.parametrize(("amount", "money"), UNITS)
@pytest.mark.parametrize(
    ("concept", "outputs", "tax"),
    [
        ("nash", [21.14479602, 16.02785345, 2.72596270], 0.57436),
        ("wardrop", [24.24057650, 16.97450111, 0], 0.61631929),
    ],
)
def test_the_river_basin_takes_one_solve(concept, outputs, tax, amount, money, solver):
    found, duals, steps = solve(river_basin(amount, money), concept, solver)
    assert_allclose(found / amount, outputs, atol=1e-8)
    assert_allclose(duals * amount / money, [tax, 0], atol=1e-8)
    assert steps == 1


@pytest.mark.parametrize(("amount", "money"), UNITS)
@pytest.mark.parametrize(
    ("cap", "outputs", "toll"),
    [
        (np.inf, [44.26277992, 50.29593848, 50.77470552, 47.34210642, 41.65781219], 0),
        (75, [0, 8.29025887, 17.91780186, 23.50661525, 25.28532401], 35.92560340),
    ],
)
def test_price_taking_firms(cap, outputs, toll, amount, money):
    found, duals, _ = solve(cournot(amount, money, cap), "wardrop")
    assert_allclose(found / amount, outputs, atol=1e-7)
    assert_allclose(duals * amount / money, [toll], atol=1e-7)


@pytest.mark.parametrize(("concept", "total"), [("nash", 5 / 6), ("social", 0.5), ("wardrop", 1)])
def test_the_commons(concept, total):
    x, s = cp.Variable(), cg.Total()
    herders = cg.Population(x, -x * (1 - s), [x >= 0, x <= 1], size=5)
    assert solve(cg.Game([herders], [s <= 1]), concept)[0].sum() == pytest.approx(total, abs=1e-9)


@pytest.mark.parametrize(("concept", "paths"), [("wardrop", [2, 2, 2]), ("social", [3, 3, 0])])
def test_braess_over_path_flows(concept, paths):
    flows, volume = cp.Variable(3, nonneg=True), cg.Total(5)
    links = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 0], [0, 0, 1], [0, 1, 1]]) @ flows
    times = np.array([0, 50, 50, 10, 0]) + cp.multiply([10, 1, 1, 1, 10], volume)
    drivers = cg.Agent(links, times @ links, [cp.sum(flows) == 6])
    assert_allclose(solve(cg.Game([drivers]), concept)[0], paths, atol=1e-9)


@pytest.mark.parametrize(("concept", "factor"), [("wardrop", 1), ("social", 5.4683)])
def test_two_roads_with_exact_powers_in_vehicles(concept, factor):
    x, volume = cp.Variable(2), cg.Total(2)
    times = np.array([10, 15]) + cg.power(volume / np.array([2000, 3000]), 4.4683)
    drivers = cg.Agent(x, times @ x, [x >= 0, cp.sum(x) == 9000])
    first = brentq(
        lambda v: factor * ((v / 2000) ** 4.4683 - ((9000 - v) / 3000) ** 4.4683) - 5, 0, 9000
    )
    assert_allclose(solve(cg.Game([drivers]), concept)[0], [first, 9000 - first], rtol=1e-10)


def test_a_queue_stays_below_its_capacity():
    x, total = cp.Variable(), cg.Total()
    users = cg.Population(x, x * cp.inv_pos(1 - total) - 100 * x, [x >= 0], size=3)
    for concept, load in [("wardrop", 0.99), ("social", 0.9)]:
        assert solve(cg.Game([users]), concept)[0].sum() == pytest.approx(load, abs=1e-9)


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
def test_tracking_the_average_whose_potential_is_concave_in_it(concept):
    x, mean, wish = cp.Variable(), cg.Average(), cp.Parameter()
    wishes = np.array([0.0, 1.0, 5.0, 6.0])
    group = cg.Population(x, (x - wish) ** 2 + 30 * (x - mean) ** 2, data={wish: wishes})
    pull = 30 * (0.75 if concept == "nash" else 1)
    assert_allclose(
        solve(cg.Game([group]), concept)[0], (wishes + 3 * pull) / (1 + pull), atol=1e-9
    )


def test_a_social_optimum_with_prices_that_differ_by_agent():
    x, total, a = cp.Variable(), cg.Total(), cp.Parameter()
    slopes = np.array([0.1, 0.5, 1.5])
    group = cg.Population(x, x**2 - x + a * total * x, data={a: slopes})
    expected = np.linalg.solve(2 * np.eye(3) + slopes + slopes[:, None], np.ones(3))
    assert_allclose(solve(cg.Game([group]), "social")[0], expected, atol=1e-10)


def test_cones_of_every_kind_and_equality_coupling():
    ball, matrix, logs, mean = (cp.Variable(4) for _ in range(4))
    square, target = cp.reshape(matrix, (2, 2), order="C"), np.array([1.0, 2, 2, 1])
    agents = [
        cg.Agent(ball, -np.array([3, 0, 4, 0]) @ ball, [cp.norm(ball) <= 5]),
        cg.Agent(matrix, cp.sum_squares(matrix - target), [square >> 0]),
        cg.Agent(logs, -target @ cp.log(logs)),
        cg.Agent(mean, -cp.geo_mean(mean, approx=False), [target @ mean <= 4]),
    ]
    found, duals, _ = solve(cg.Game(agents, [cp.sum(logs) == 3]), "nash", tol=1e-6)
    assert_allclose(found, [[3, 0, 4, 0], [1.5] * 4, target / 2, 1 / target], atol=1e-5)
    assert duals == pytest.approx([2], abs=1e-5)
    with pytest.raises(cg.MethodError, match="OSQP"):
        solve(cg.Game(agents), "nash", "OSQP")


def test_curved_coupling():
    x, total = cp.Variable(2), cg.Total(2)
    group = cg.Population(x, cp.sum_squares(x - np.array([3, 4])), size=2)
    found, duals, _ = solve(cg.Game([group], [cp.norm(total) <= 5]), "nash")
    assert_allclose(found, [[1.5, 2]] * 2, atol=1e-10)
    assert_allclose(duals, [3, 4], atol=1e-10)


@pytest.mark.parametrize(
    ("concept", "root"), [("nash", False), ("wardrop", True), ("social", True)]
)
def test_the_coordinator_confirms_a_charging_fleet(concept, root):
    random = np.random.default_rng(0)
    x, mean, rate, need = cp.Variable(24), cg.Average(24), cp.Parameter(24), cp.Parameter()
    load = (random.uniform(5, 9, 24) + mean) / 12
    rates = random.uniform(1, 5, (40, 1)) * (random.random((40, 24)) < 0.6)
    data = {rate: rates, need: random.uniform(2, 5, 40)}
    price = cp.sqrt(load) if root else load
    cars = cg.Population(x, price @ x, [x >= 0, x <= rate, cp.sum(x) >= need], data)
    game = cg.Game([cars], [mean <= 0.5])
    central = game.solve(concept, method="potential", tol=1e-8)
    assert central.converged
    assert_allclose(central.aggregate, game.solve(concept, tol=1e-9).aggregate, atol=1e-6)


def priced(price, size=3, **data):
    x, mean = cp.Variable(2), cg.Average(2)
    a = cp.Parameter()
    cost = cp.sum_squares(x - 1) + price(mean, a) @ x
    rows = data.get("a", np.ones(size))
    return cg.Game([cg.Population(x, cost, [x >= 0, x <= 2], {a: rows})])


@pytest.mark.parametrize(
    ("game", "concept", "reason"),
    [
        (priced(lambda s, a: np.array([[1, 0.5], [0.500001, 1]]) @ s), "wardrop", "not symmetric"),
        (priced(lambda s, a: np.array([[1, 0.5], [0, 1]]) @ s), "nash", "not symmetric"),
        (priced(lambda s, a: a * s, a=np.r_[np.ones(999), 1.001]), "wardrop", "differs by agent"),
        (priced(lambda s, a: s + cp.square(s[::-1])), "wardrop", "not symmetric"),
        (priced(lambda s, a: s + cp.square(cp.pos(s[0] - 0.9))), "wardrop", "not symmetric"),
        (priced(lambda s, a: cp.sqrt(s + 7), size=20_000), "nash", "affine"),
        (cournot(), "nash", "affine"),
        (river_basin(weight=[1, 2, 3]), "nash", "weights"),
    ],
)
def test_games_without_a_potential_are_refused(game, concept, reason):
    with pytest.raises(cg.MethodError, match=reason):
        check_potential(game._model.instance(concept))


def test_a_symmetric_price_that_mixes_entries():
    game = priced(lambda s, a: cp.exp(cp.sum(s)) * np.ones(2))
    each = brentq(lambda x: 2 * (x - 1) + np.exp(2 * x), 0, 1)
    assert_allclose(solve(game, "wardrop")[0], np.full((3, 2), each), atol=1e-10)


def test_a_game_too_large_is_refused_at_once():
    x = cp.Variable(24)
    with pytest.raises(cg.MethodError, match="at most 2,000,000"):
        solve(cg.Game([cg.Population(x, cp.sum_squares(x), size=10**6)]), "nash")


@pytest.mark.parametrize("price", [lambda s: s, cp.exp])
def test_infeasible_games_name_the_cause(price):
    x, mean, need = cp.Variable(3, name="x"), cg.Average(3), cp.Parameter(name="need")

    def game(needs, cap):
        own = [x >= 0, x <= 1, cp.sum(x[:2]) >= need]
        cars = cg.Population(x, price(mean) @ x, own, {need: needs}, name="cars")
        return cg.Game([cars], {"roomy": cp.sum(mean) <= 9, "cap": mean <= cap})

    with pytest.raises(cg.InfeasibleError, match=r"constraint cap \(.*\) \(entries 0, 1\) cannot"):
        solve(game([1, 1], 0.4999), "wardrop")
    with pytest.raises(cg.InfeasibleError, match=r"cars\[1\] has no feasible strategy"):
        solve(game([1, 3], 1), "wardrop")


@pytest.mark.parametrize("curved", [False, True])
def test_an_unbounded_agent_is_named(curved):
    x, total, a = cp.Variable(), cg.Total(), cp.Parameter()
    cost = a * x - (cp.exp(-total) * x if curved else 0)
    group = cg.Population(x, cost, [x >= 0], {a: [2, -1, 2]}, name="firms")
    with pytest.raises(cg.UnboundedError, match=r"firms\[1\]"):
        solve(cg.Game([group]), "wardrop")


def test_the_entries_of_a_matrix_that_cannot_be_met_are_named_by_row_and_column():
    x, total = cp.Variable((2, 3), bounds=[1, 2]), cg.Total((2, 3))
    limit = total <= np.array([[9, 9, 9], [1, 9, 9]])
    with pytest.raises(cg.InfeasibleError, match=r"\(entries \[1, 0\]\)"):
        cg.Game([cg.Population(x, cp.sum_squares(x), size=2)], [limit]).solve("nash")
