"""Games with several aggregates, rivals' variables and conduct, against their known answers."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from beyond import duopoly, effort, two_classes
from numpy.testing import assert_allclose

import cvxgame as cg

METHODS = ["auto", "newton", "interior", "central", "extragradient", "asymmetric_projection"]


def solved(game, concept="nash", **options):
    eq = game.solve(concept, **options)
    certificate = game.verify(eq)
    assert eq.converged
    assert certificate.ok, certificate.reason
    assert certificate.rechecked
    return eq


@pytest.mark.parametrize("method", [*METHODS, "potential"])
def test_a_duopoly_in_two_variables(method):
    game, a, b = duopoly()
    eq = solved(game, method=method)
    assert_allclose([eq[a], eq[b]], [8 / 3, 14 / 3], rtol=1e-5)
    assert_allclose(eq.costs("second"), -((14 / 3) ** 2), rtol=1e-5)
    assert eq.aggregate is None


def test_rivals_are_taken_as_given_by_both_equilibria_and_not_by_the_optimum():
    game, a, b = duopoly()
    assert_allclose(solved(game, "wardrop")[a], 8 / 3, rtol=1e-5)
    best = solved(game, "social")
    assert_allclose([best[a], best[b]], [0, 6], atol=1e-5)


def test_cournot_firms_beside_price_takers_keep_their_true_profits():
    x, total = cp.Variable(nonneg=True), cg.Total()
    c, beta = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    unit, factor, power = cp.Parameter(), cp.Parameter(nonneg=True), cp.Parameter()
    cost = unit * x + factor * cg.power(x, power) - x * 5000 ** (1 / 1.1) * total ** (-1 / 1.1)
    data = {unit: c, factor: beta / (1 + beta) * 5 ** (-1 / beta), power: 1 + 1 / beta}
    firms = cg.Population(x, cost, data=data, conduct=[1, 1, 0, 0, 0])
    eq = solved(cg.Game([firms]))
    assert_allclose(eq[firms], [32.6186, 38.3328, 55.3330, 50.5262, 43.7907], atol=6e-5)
    assert_allclose(-eq.costs(firms), [145.591, 219.632, 306.174, 347.477, 366.543], atol=6e-4)


@pytest.mark.parametrize("method", [*METHODS, "potential"])
def test_conduct_between_the_two(method):
    """Firm i has 2 x + S + conduct * x = 10 - c."""
    x, total, c = cp.Variable(nonneg=True), cg.Total(), cp.Parameter()
    costs, conduct = np.array([1.0, 2, 3]), np.array([0.0, 0.4, 1.0])
    firms = cg.Population(x, x**2 + (c + total - 10) * x, data={c: costs}, conduct=conduct)
    game = cg.Game([firms])
    expected = np.linalg.solve(np.diag(2 + conduct) + 1, 10 - costs)
    assert_allclose(solved(game, method=method)[firms], expected, rtol=1e-5)
    assert not game.verify({firms: np.linalg.solve(3 * np.eye(3) + 1, 10 - costs)}, "nash").ok
    for concept, matrix in (("wardrop", 2 * np.eye(3) + 1), ("social", 2 * np.eye(3) + 2)):
        assert_allclose(solved(game, concept)[firms], np.linalg.solve(matrix, 10 - costs), 1e-5)


@pytest.mark.parametrize("method", [*METHODS, "optimal_response"])
def test_two_classes_on_two_links(method):
    game, cars, buses = two_classes(own=30.0 * (method == "optimal_response"))
    eq = solved(game, "wardrop", method=method)
    if method == "optimal_response":  # whose agents need a curvature of their own
        assert_allclose(eq[cars], game.solve("wardrop")[cars], rtol=1e-5)
        return
    assert_allclose(eq[cars], np.array([106, 70]) / 11, rtol=1e-5)
    assert_allclose(eq[buses], np.array([19, 25]) / 11, rtol=1e-5)


@pytest.mark.parametrize(("price", "expected"), [(55, [8, 47, 51]), (50, [0, 50, 50])])
def test_two_markets(price, expected):
    q, rival = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    second = 200 - q[1] - rival
    both = cg.Agent(q, cp.sum(q) ** 2 / 2 - price * q[0] - second * q[1])
    eq = solved(cg.Game([both, cg.Agent(rival, rival**2 / 2 - second * rival)]))
    assert_allclose([*eq[q], eq[rival]], expected, atol=1e-5)


@pytest.mark.parametrize("spelling", ["sum", "products", "matrix"])
@pytest.mark.parametrize(
    "graph",
    [nx.karate_club_graph(), nx.gnp_random_graph(90, 0.03, seed=1, directed=True)],
    ids=["karate", "directed"],
)
def test_effort_on_a_graph(graph, spelling):
    links = nx.to_numpy_array(graph, weight=None)
    a = 0.9 / np.linalg.eigvalsh(links + links.T).max()
    game, x = effort(graph, a, spelling)
    identity, ones = np.eye(len(links)), np.ones(len(links))
    for concept, matrix in (("nash", a * links), ("social", a * (links + links.T))):
        eq = solved(game, concept)
        assert_allclose([eq[v] for v in x], np.linalg.solve(identity - matrix, ones), rtol=1e-5)
        assert eq.iterations < 15


def test_the_optimum_of_neighbours_who_want_to_agree():
    """Each cost bends in the rivals' variables, which joins agents two steps apart."""
    graph, random = nx.cycle_graph(80), np.random.default_rng(0)
    x, wishes = [cp.Variable() for _ in graph], random.normal(size=80)
    costs = [
        (x[i] - wishes[i]) ** 2 + 50 * (x[i] - sum(x[j] for j in graph[i]) / 2) ** 2 for i in graph
    ]
    game = cg.Game(map(cg.Agent, x, costs))
    gap = np.eye(80) - nx.to_numpy_array(graph) / 2
    for concept, matrix in (("nash", gap), ("social", gap.T @ gap)):
        eq = solved(game, concept)
        expected = np.linalg.solve(np.eye(80) + 50 * matrix, wishes)
        assert_allclose([eq[v] for v in x], expected, atol=1e-6)
        assert eq.iterations < 15


def test_a_contest_whose_costs_have_no_value_at_zero():
    a, b = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    eq = solved(cg.Game([cg.Agent(a, a - 6 * a / (a + b)), cg.Agent(b, b - 3 * b / (a + b))]))
    assert_allclose([eq[a], eq[b]], [4 / 3, 2 / 3], rtol=1e-5)


def test_a_cost_may_use_another_groups_sum_and_a_population_a_rival():
    x, y, c = cp.Variable(), cp.Variable(), cp.Parameter()
    crowd = cg.Population(x, (x - c - y / 2) ** 2, data={c: [1.0, 2, 3]})
    leader = cg.Agent(y, (y - crowd.sum(c * x) / 12) ** 2)
    eq = solved(cg.Game([crowd, leader]))
    assert_allclose(eq[y], 14 / 9, rtol=1e-5)  # 12 y = 14 + 3 y
    assert_allclose(eq[x], np.array([1, 2, 3]) + 7 / 9, rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "interior", "potential", "extragradient"])
def test_output_beside_capped_emissions_that_a_private_variable_abates(method):
    """2 x + S + rate * toll = 10, and the abatement is toll / 2."""
    x, cut, rate = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
    output, emissions = cg.Total(name="output"), cg.Average(name="emissions")
    rates, cap = np.array([1.0, 2.0]), emissions <= 1
    adds = {output: x, emissions: rate * x - cut}
    firms = cg.Population(x, x**2 / 2 + cut**2 + (output - 10) * x, data={rate: rates}, adds=adds)
    game = cg.Game([firms], [cap])
    eq = solved(game, method=method)
    *expected, toll = np.linalg.solve([[3, 1, 1], [1, 3, 2], [1, 2, -1]], [10, 10, 2])
    assert_allclose(eq[x], expected, rtol=1e-5)
    assert_allclose([eq[emissions], eq["output"]], [1, sum(expected)], rtol=1e-5)
    assert_allclose(eq.multiplier(cap), 2 * toll, rtol=1e-5)
    assert_allclose(eq.toll(firms), rates * toll, rtol=1e-5)


def test_an_average_is_over_those_who_add_to_it():
    x, y, mean = cp.Variable(), cp.Variable(2), cg.Average()
    crowd = cg.Population(x, (x - 3) ** 2 + mean * x, size=4)
    observer = cg.Agent(y, cp.sum_squares(y - mean), adds={})
    eq = solved(cg.Game([crowd, observer]))
    assert_allclose([eq.aggregate, *eq[y]], 6 / 3.25, rtol=1e-5)  # 2 (x - 3) + x + x / 4 = 0


def test_players_with_vectors_in_one_dense_quadratic():
    random, players, size = np.random.default_rng(0), 8, 3
    x = [cp.Variable(size) for _ in range(players)]
    everyone, n = cp.hstack(x), players * size
    roots, linear = random.normal(size=(players, n, n)), random.normal(size=(players, n))
    forms = roots @ roots.transpose(0, 2, 1) / n + np.eye(n)
    costs = [
        cp.quad_form(everyone, q) / 2 + c @ everyone for q, c in zip(forms, linear, strict=True)
    ]
    game = cg.Game(map(cg.Agent, x, costs), [cp.sum(everyone) == 1])
    own = np.repeat(np.arange(players), size), np.arange(n)
    for concept, q, c in (
        ("nash", forms[own], linear[own]),
        ("social", forms.sum(0), linear.sum(0)),
    ):
        system = np.block([[q, np.ones((n, 1))], [np.ones(n), 0]])
        eq = solved(game, concept)
        found = np.r_[np.concatenate([eq[v] for v in x]), eq.multipliers[0]]
        assert_allclose(found, np.linalg.solve(system, np.r_[-c, 1]), atol=1e-6)
