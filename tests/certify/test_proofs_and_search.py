"""Convexity is proved, or the certificate says that it is not. A solve leaves a false answer."""

import cvxpy as cp
import nonconvex_games
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import cvxgame as cg

# Of a strategy x in [0, 5]^2 and the total t: the cost, and its convexity for Nash and Wardrop.
COSTS = {
    "by DCP rules": (
        lambda x, t: cp.log_sum_exp(t + x) + cp.sum_squares(x - 1),
        "proved",
        "proved",
    ),
    "a quadratic": (lambda x, t: (t - 3) @ x, "proved", "proved"),
    "a root as price": (lambda x, t: (cp.sqrt(8 + t) - 3) @ x, "proved", "proved"),
    "a steep price": (lambda x, t: (t**4 - 3) @ x, "proved", "proved"),
    "a queue": (lambda x, t: (1 / (4 - t) - 2) @ x, "proved", "proved"),
    "a kink out of reach": (lambda x, t: (cp.maximum(t, 2 * t - 99) - 3) @ x, "proved", "proved"),
    "a convex kink": (lambda x, t: (cp.maximum(t, 2 * t - 4) - 3) @ x, "proved", "proved"),
    "a concave kink": (lambda x, t: (cp.minimum(t, t / 2 + 2) - 3) @ x, "sampled", "proved"),
    "a kink on sales": (lambda x, t: (t + cp.abs(t - 4) / 2 - 3) @ (x - 1), "sampled", "proved"),
    "a smoothed queue": (lambda x, t: (cp.huber(cp.pos(t - 1)) - 3) @ x, "proved", "proved"),
    "a price that levels off": (lambda x, t: (0.5 - cp.exp(-t)) @ x, "sampled", "proved"),
    "ripples": (lambda x, t: cp.sum((x - 1) ** 2 + cp.nlp.sin(4 * x) / 5), "sampled", "sampled"),
    "faint ripples": (lambda x, t: cp.sum((x - 1) ** 2 + cp.nlp.sin(x) / 5), "proved", "proved"),
}


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
@pytest.mark.parametrize("name", COSTS)
def test_what_can_be_proved(name, concept):
    x, (cost, *expected) = cp.Variable(2, bounds=[0, 5]), COSTS[name]
    game = cg.Game([cg.Population(x, cost(x, cg.Total(2)), size=3)])
    certificate = game.verify(game.solve(concept))
    assert certificate.ok and certificate.convexity == expected[concept == "wardrop"]
    assert certificate.convexity == "proved" or not certificate.epsilon_is_exact


@pytest.mark.parametrize("count", [4, 30_000])
def test_one_agent_without_a_proof_leaves_the_game_unproved(count):
    x, depth = cp.Variable(bounds=[0, 5]), cp.Parameter()
    depths = np.full(count, 0.1)
    for last, expected in ((0.1, "proved"), (0.13, "sampled")):  # the limit is 2 / 16
        depths[-2] = last
        cost = (x - 1) ** 2 + depth * cp.nlp.sin(4 * x)
        game = cg.Game([cg.Population(x, cost, data={depth: depths})])
        assert game.verify(game.solve("nash")).convexity == expected


def logit(worth, as_population):
    if as_population:
        p, v = cp.Variable(bounds=[2, None]), cp.Parameter()
        odds = cp.exp(v - p)
        return cg.Game([cg.Population(p, -(p - 2) * odds / (3 + odds), data={v: worth})])
    prices = [cp.Variable() for _ in worth]
    odds = [cp.exp(v - p) for v, p in zip(worth, prices, strict=True)]
    each = zip(prices, odds, strict=True)
    return cg.Game([cg.Agent(p, -(p - 2) * e / (1 + sum(odds)), [p >= 2]) for p, e in each])


@pytest.mark.parametrize("worth", [[5, 4], [9, 4, 1], [3, 4, 5, 6, 7, 8, 9]])
def test_logit_prices_reach_their_equilibrium(worth):
    """A best response has the markup 1 + W(exp(worth - 3) / (1 + the rivals' odds))."""
    worth, prices = np.array(worth, dtype=float), np.full(len(worth), 3.0)
    for _ in range(200):
        odds = np.exp(worth - prices)
        prices = 3 + lambertw(np.exp(worth - 3) / (1 + odds.sum() - odds)).real
    game = logit(worth, as_population=False)
    eq = game.solve("nash")
    found = [eq[group] for group in game.groups]
    assert_allclose(found, prices, atol=1e-4)


@pytest.mark.parametrize("price", [60.0, 800.0, 1e5, 1e12])
def test_one_price_of_a_thousand_on_the_plateau(price):
    game = logit(np.linspace(3, 6, 1_000), as_population=True)
    prices = game.solve("nash")["population"].copy()
    assert game.verify({"population": prices}, "nash").ok
    prices[371] = price
    certificate = game.verify({"population": prices}, "nash")
    assert certificate.convexity == "refuted" and "population[371]" in certificate.reason
    assert certificate.epsilon == np.inf and not certificate.epsilon_is_exact


@pytest.mark.parametrize(("concept", "output"), [("nash", 3.0), ("social", 2.25)])
def test_kinked_demand_leaves_the_local_optimum(concept, output):
    total, x = cg.Total(), cp.Variable(bounds=[0, 30])
    price = cp.maximum(10 - total, 1.8 - 0.05 * total)
    game = cg.Game([cg.Population(x, (1 - price) * x, size=2)])
    local = 16 / 3 if concept == "nash" else 8.0
    assert game.verify({"population": [local] * 2}, concept).convexity == "refuted"
    assert_allclose(game.solve(concept).aggregate, 2 * output, atol=1e-5)


def test_a_cartel_on_the_plateau_is_no_social_optimum():
    game = logit([5, 4], as_population=False)
    certificate = game.verify(dict.fromkeys(game.groups, 900.0), "social")
    assert not certificate.ok and certificate.convexity == "refuted"


@pytest.mark.parametrize("side", [1, -1])
def test_both_sides_of_a_jump(side):
    """A surcharge of 0.1 starts at a total just short of where the firm would be without it."""
    total, x = cg.Total(), cp.Variable()
    cost = (x - 2) ** 2 + 0.05 * cp.sign(side * (total - 2) + 0.01)
    certificate = cg.Game([cg.Agent(x, cost)]).verify({"agent": 2.0}, "nash")
    assert "can lower it by 0.0999" in certificate.reason


def test_a_better_mix_on_a_simplex():
    x = cp.Variable(5, nonneg=True)
    agent = cg.Agent(
        x, -np.array([1, 1, 1, 1.2, 1]) @ cp.multiply(x, x * x[3] + x), [cp.sum(x) == 1]
    )
    game = cg.Game([agent])
    assert game.verify({agent: np.eye(5)[0]}, "nash").convexity == "refuted"
    assert game.verify({agent: np.eye(5)[3]}, "nash").ok


def test_equal_wells_are_both_answers():
    x = cp.Variable()
    game = cg.Game([cg.Agent(x, (x * x - 1) * (x * x - 1))])
    assert all(game.verify({"agent": well}, "nash").ok for well in (-1.0, 1.0, 1 + 1e-7))


def test_a_game_without_an_equilibrium_ends_and_says_why():
    """Whichever well it is in, the price that it takes as given makes the other the deeper."""
    x = cp.Variable(bounds=[-2, 2])
    game = cg.Game([cg.Population(x, (x * x - 1) * (x * x - 1) + cg.Total() * x / 2, size=1)])
    with pytest.warns(cg.ConvergenceWarning, match="stationary but not an equilibrium"):
        assert not game.solve("wardrop").converged


def test_a_hessian_that_underflows_raises_nothing():
    loss = np.random.default_rng(0).uniform(50, 150, (8, 3))
    q, total = cp.Variable(3, nonneg=True), cg.Total(3)
    cost = cp.log_sum_exp(0.01 * ((0.05 * total - loss) @ q))
    game = cg.Game([cg.Population(q, cost, size=3)])
    assert game.verify(game.solve("nash")).ok


@pytest.mark.filterwarnings("ignore::cvxgame.ConvergenceWarning")
@pytest.mark.parametrize("seed", [*range(12), 1062, 1091, 1163, 1209, 401308])
def test_no_random_game_is_wrong_and_accepted(seed):
    built = nonconvex_games.draw(seed).build()
    eq = built.game.solve(built.drawn.concept)
    assert built.game.verify(eq).ok == eq.converged
    assert not eq.converged or built.error(eq) < nonconvex_games.WRONG
