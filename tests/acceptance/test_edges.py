"""Answers at the edge of a cost's domain, in any spelling."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import softmax

import cvxgame as cg

ENTROPIES = {
    "entr": lambda x: -cp.sum(cp.entr(x)),
    "x @ log(x)": lambda x: x @ cp.log(x),
    "multiply": lambda x: cp.sum(cp.multiply(cp.log(x), x)),
    "entries": lambda x: sum(x[k] * (cp.log(x[k]) - 1) for k in range(x.size)),
    "kl_div": lambda x: cp.sum(cp.kl_div(x, 1)),
    "ratio": lambda x: x @ cp.log(x / 2),
}


def certified(game, concept, **options):
    eq = game.solve(concept, **options)
    assert eq.converged and game.verify(eq).ok
    return eq


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize("name", ENTROPIES)
def test_logit_choice_with_hopeless_routes_and_no_demand(name, method):
    times, demands = np.array([1.0, 2.0, 25.0, 900.0]), np.array([0.0, 1.0, 3.0])
    x, demand = cp.Variable(4), cp.Parameter()
    cost = ENTROPIES[name](x) + (times + cg.Total(4)) @ x
    drivers = cg.Population(x, cost, [cp.sum(x) == demand], {demand: demands})
    eq = certified(cg.Game([drivers]), "wardrop", method=method)
    assert (eq[drivers] >= 0).all()
    assert_allclose(eq[drivers], np.outer(demands, softmax(-times - eq.aggregate)), atol=1e-5)


def test_a_good_that_a_buyer_gives_no_weight_is_not_bought():
    """With Cobb-Douglas tastes, each buyer spends its weights on the goods."""
    weights = np.array([[0.5, 0.5, 0.0], [0.0, 1e-4, 1.0], [0.0, 0.0, 0.0]])
    x, weight = cp.Variable(3, nonneg=True), cp.Parameter(3, nonneg=True)
    buyers = cg.Population(x, cg.Total(3) @ x - weight @ cp.log(x), data={weight: weights})
    eq = certified(cg.Game([buyers]), "wardrop")
    assert_allclose(eq[buyers], weights / np.sqrt(weights.sum(axis=0)), atol=1e-6)


OUTPUTS = {
    "powers": lambda x, _: x[0] ** 0.25 * x[1] ** 0.5,
    "roots": lambda x, _: cp.sqrt(cp.sqrt(x[0]) * x[1]),
    "prod": lambda x, _: cp.prod(cg.power(x, [0.25, 0.5])),
    "geo_mean": lambda x, _: cp.geo_mean(cp.hstack([x, np.ones(1)]), [1, 2, 1]),
    "exponents in the data": lambda x, p: cp.prod(cg.power(x, p)),
}


@pytest.mark.parametrize("name", OUTPUTS)
def test_cobb_douglas_firms_of_which_one_is_tiny_and_one_idle(name):
    yields, shares = np.array([0.0, 0.05, 4.0, 6.0]), np.array([0.25, 0.5])
    x, a, p = cp.Variable(2, nonneg=True), cp.Parameter(nonneg=True), cp.Parameter(2)
    cost = (1 + 0.1 * cg.Total(2)) @ x - a * OUTPUTS[name](x, p)
    data = {a: yields} | ({p: [shares] * 4} if "data" in name else {})
    firms = cg.Population(x, cost, data=data)
    eq = certified(cg.Game([firms]), "wardrop")
    spent = shares / (1 + 0.1 * eq.aggregate)  # on each input, for a unit of output
    outputs = (yields * np.prod(spent**shares)) ** 4
    assert_allclose(eq[firms], np.outer(outputs, spent), atol=1e-5)


@pytest.mark.parametrize("name", ["powers", "geo_mean", "exponents in the data"])
def test_a_firm_that_may_not_have_one_input_buys_none_of_the_other(name):
    x, most, p = cp.Variable(2, nonneg=True), cp.Parameter(2), cp.Parameter(2)
    data = {most: [[0, 9], [9, 9]]} | ({p: [[0.25, 0.5]] * 2} if "data" in name else {})
    firms = cg.Population(x, cp.sum(x) - 4 * OUTPUTS[name](x, p), [x <= most], data)
    assert_allclose(certified(cg.Game([firms]), "nash")[firms], [[0, 0], [4, 8]], atol=1e-5)


@pytest.mark.parametrize("delay", [lambda u: 1 / u, cp.inv_pos, lambda u: u**-1])
@pytest.mark.parametrize("load", [0.99, 0.9999])
def test_queues_near_capacity_follow_the_square_root_rule(delay, load):
    rates, x = np.array([50.0, 5.0, 1.0]), cp.Variable(3, nonneg=True)
    own = [cp.sum(x) == load * rates.sum() / 2]
    users = cg.Population(x, delay(rates - cg.Total(3)) @ x, own, size=2)
    spare = (1 - load) * rates.sum() * np.sqrt(rates) / np.sqrt(rates).sum()
    assert_allclose(rates - certified(cg.Game([users]), "social").aggregate, spare, rtol=1e-3)


@pytest.mark.parametrize(
    "risk",
    [
        lambda x, q: cp.norm(np.sqrt(q) @ x),
        lambda x, q: cp.sqrt(cp.quad_form(x, q)),
        lambda x, q: (x @ q @ x) ** 0.5,
        lambda x, q: cp.sqrt(cp.sum_squares(np.sqrt(q) @ x)),
    ],
)
def test_a_fund_that_holds_nothing_in_any_spelling_of_risk(risk):
    x, aversion = cp.Variable(2), cp.Parameter(nonneg=True)
    cost = aversion * risk(x, 4 * np.eye(2)) + (cg.Total(2) - np.array([3, 4])) @ x
    funds = cg.Population(x, cost, data={aversion: [1, 5]})
    assert_allclose(certified(cg.Game([funds]), "nash")[funds], [[0.9, 1.2], [0, 0]], atol=1e-5)


@pytest.mark.parametrize("side", [1, -1])
def test_each_denominator_takes_its_own_sign_from_the_set(side):
    x, total = cp.Variable(), cg.Total()
    cost = side / (side * (x - 2)) + x / (30 - total)
    pair = cg.Population(x, cost, [x >= 2], size=2)
    right = brentq(lambda x: 1 / (30 - 2 * x) - (x - 2) ** -2, 2.1, 14)
    assert_allclose(certified(cg.Game([pair]), "wardrop")[pair], right, rtol=1e-5)


SPREADS = {
    "std": cp.std,
    "sqrt(var)": lambda u: cp.sqrt(cp.var(u)),
    "norm": lambda u: cp.norm(u - cp.mean(u)) / 2,
}


@pytest.mark.parametrize("of_aggregate", [True, False])
@pytest.mark.parametrize("name", SPREADS)
def test_a_flat_start_on_a_kink_is_no_answer(name, of_aggregate):
    """Alone, the agent leans toward the cheap hours, less what their spread costs it."""
    prices, x = np.array([1.0, 1.0, 2.0, 2.0]), cp.Variable(4)
    spread = SPREADS[name](cg.Total(4) if of_aggregate else x)
    agent = cg.Agent(x, prices @ x + cp.sum_squares(x) / 2 + spread, [cp.sum(x) == 4])
    game = cg.Game([agent])
    assert_allclose(certified(game, "nash")[agent], [1.25, 1.25, 0.75, 0.75], atol=1e-5)
    assert not game.verify({agent: np.ones(4)}, "nash").ok


CORNERS = {
    "exponents in the data": lambda x, p, _: cp.prod(cg.power(x, p)),
    "CES": lambda x, *_: (cp.sqrt(x[0]) + cp.sqrt(x[1])) ** 2 / 4,
    "sold at a price": lambda x, _, total: (1 + 1e-9 * total[0]) * cp.sqrt(x[0] * x[1]),
}


@pytest.mark.parametrize("name", CORNERS)
def test_doing_nothing_is_optimal_only_for_a_firm_that_would_lose(name):
    """With equal inputs t, each output is t. Each input alone has a slope of zero there."""
    x, a, p, total = cp.Variable(2, nonneg=True), cp.Parameter(), cp.Parameter(2), cg.Total(2)
    data = {a: [1, 6]} | ({p: [[0.5, 0.5]] * 2} if "data" in name else {})
    firms = cg.Population(x, (1 + total) @ x - a * CORNERS[name](x, p, total), data=data)
    game = cg.Game([firms])
    assert_allclose(certified(game, "nash")[firms], [[0, 0], [1, 1]], atol=1e-5)
    idle = game.verify({firms: np.zeros((2, 2))}, "nash")
    assert not idle.ok and idle.epsilon > 1.99


def test_an_option_with_no_prior_weight_is_not_taken():
    x, prior = cp.Variable(2), cp.Parameter(2)
    pair = cg.Population(
        x, cp.sum(cp.rel_entr(x, prior)), [cp.sum(x) == 1], {prior: [[0, 1], [1, 3]]}
    )
    assert_allclose(certified(cg.Game([pair]), "nash")[pair], [[0, 1], [0.25, 0.75]], atol=1e-6)


def test_many_firms_with_shares_of_their_own():
    random, x, a, p = np.random.default_rng(5), cp.Variable(2), cp.Parameter(), cp.Parameter(2)
    yields, shares = random.uniform(0.1, 5, 60), 0.9 * random.dirichlet([2, 2], 60)
    cost = (1 + 0.03 * cg.Total(2)) @ x - a * cp.prod(cg.power(x, p))
    firms = cg.Population(x, cost, data={a: yields, p: shares})
    eq = certified(cg.Game([firms]), "wardrop")
    spent = shares / (1 + 0.03 * eq.aggregate)
    outputs = (yields * np.prod(spent**shares, axis=1)) ** 10
    assert_allclose(eq[firms], outputs[:, None] * spent, atol=1e-4)


@pytest.mark.parametrize("r", [0.5, -1.0, -2.5])
def test_buyers_with_a_constant_elasticity_of_substitution(r):
    prices, tastes = np.array([1.0, 2.0, 4.0]), np.array([[1, 2, 3], [3, 1, 1], [1, 1, 1]])
    x, taste, budget = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter()
    data = {taste: tastes, budget: [1, 5, 0]}
    buyers = cg.Population(x, -((taste @ x**r) ** (1 / r)), [prices @ x <= budget], data)
    wanted = (tastes / prices) ** (1 / (1 - r))
    right = wanted * (np.array(data[budget]) / (wanted @ prices))[:, None]
    assert_allclose(certified(cg.Game([buyers]), "nash")[buyers], right, atol=1e-5)


def test_rivals_find_a_start_in_a_narrow_gap_between_poles():
    """Two links, full but for a thousandth. Equal delays and equal rivals give the split."""
    capacity, flows = np.array([0.3, 1.702]), [cp.Variable(2, nonneg=True) for _ in range(2)]
    delay = 1 / (capacity - sum(flows))
    game = cg.Game([cg.Agent(x, delay @ x, [cp.sum(x) == 1]) for x in flows])

    def imbalance(first):
        own = np.array([first, 1 - first])
        return np.subtract(*((capacity - own) / (capacity - 2 * own) ** 2))

    first = brentq(imbalance, 0.149 + 1e-9, 0.15 - 1e-9, xtol=1e-14)
    assert_allclose(game.solve("nash")[flows[0]], [first, 1 - first], atol=1e-7)
