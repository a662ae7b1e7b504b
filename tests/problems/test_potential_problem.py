"""The potential in closed form, solved by CVXPY alone."""

import cvxpy as cp
import numpy as np
import pytest
from charging import charging, exact
from cvxgame.models import ev, markets, route, traffic
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import cvxgame as cg

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

CONCEPTS = ["nash", "wardrop", "social"]


def minimum(game, concept, tolerance=1e-12):
    potential = game.potential_problem(concept)
    assert type(potential.problem) is cp.Problem and isinstance(potential, cg.Potential)
    names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
    potential.problem.solve(cp.CLARABEL, **dict.fromkeys(names, tolerance))
    assert potential.problem.status.startswith("optimal")
    return potential


@pytest.mark.parametrize("concept", CONCEPTS)
def test_the_quadratic_charging_game_and_its_toll(concept):
    model = charging()
    potential, (strategies, toll) = minimum(model.game, concept), exact(concept)
    for key in (model.cars, "cars", model.x):
        assert_allclose(potential[key].value, strategies, atol=1e-5)
    assert_allclose(potential.aggregate.value, strategies.mean(axis=0), atol=1e-6)
    assert_allclose(potential.problem.constraints[-1].dual_value / 6, toll, atol=1e-5)
    assert_allclose(model.game.solve(concept)["cars"], potential["cars"].value, atol=1e-5)
    assert model.x.value is None


@pytest.mark.parametrize("concept", CONCEPTS)
def test_a_fleet_with_a_private_state_and_a_cone(concept):
    random = np.random.default_rng(0)
    x, level, sigma, need = cp.Variable(6), cp.Variable(6), cg.Average(6), cp.Parameter()
    cost = (random.uniform(1, 2, 6) + sigma) @ x + 0.1 * cp.sum_squares(x)
    rules = [level == 0.9 * cp.cumsum(x), level[-1] >= need, x >= 0, cp.norm(x) <= 0.55 * need]
    cars = cg.Population(x, cost, rules, {need: random.uniform(1, 2, 8)})
    game = cg.Game([cars], [sigma <= 0.5])
    eq, potential = game.solve(concept), minimum(game, concept)
    assert_allclose(potential[cars].value, eq[cars], atol=1e-4)
    assert_allclose(potential[level].value, eq[level], atol=1e-4)


def test_the_papers_square_root_price():
    game = ev.charging_game(ev.generate_fleet(10), cap=0.5)
    found = minimum(game, "wardrop").aggregate.value
    assert_allclose(found, game.solve("wardrop").aggregate, atol=1e-4)


def test_a_small_town():
    town = route.generate_town(3)
    game = route.RouteChoice(town, route.random_drivers(town, 6)).game
    eq = game.solve("wardrop")
    assert_allclose(minimum(game, "wardrop")[eq.names[0]].value, eq[eq.names[0]], atol=1e-4)


@pytest.mark.parametrize("concept", ["wardrop", "social"])
def test_sioux_falls(data, concept):
    network = traffic.read_network(next(data.rglob("SiouxFalls_net.tntp")))
    game = traffic.Assignment(
        network, traffic.read_trips(next(data.rglob("SiouxFalls_trips*")))
    ).game
    flows = game.solve(concept).aggregate
    assert_allclose(minimum(game, concept).aggregate.value, flows, rtol=1e-4)


def test_the_river_basin_game_has_its_published_equilibrium():
    game = markets.river_basin()
    found = minimum(game, "nash")[game.groups[0]].value
    assert_allclose(found, [21.145, 16.028, 2.726], atol=1e-3)


PRICES = {
    "cube": lambda s: s**3,
    "a whole power with an offset": lambda s: (1 + s) ** 3 / 4,
    "fraction": lambda s: 2 * cg.power(s / 2, 4.4683),
    "root": lambda s: cp.sqrt(1 + 2 * s),
    "exponential": lambda s: cp.exp(s / 2),
    "logarithm": lambda s: cp.log(1 + s),
    "queue": lambda s: 1 / (3 - s),
    "inv_pos": lambda s: cp.inv_pos(3 - s),
    "squared positive part": lambda s: cp.pos(s - 0.5) ** 2,
    "corner": lambda s: cp.maximum(s, 3 * s - 1),
    "a sum": lambda s: 0.2 + s + cp.exp(s) / 5 - cp.log(4 - s),
}


@pytest.mark.parametrize("concept", ["wardrop", "social"])
@pytest.mark.parametrize("name", PRICES)
def test_separable_prices(name, concept):
    """Like agents choose the x at which x - 3 + p(x) is zero; a planner adds x p'(x)."""
    x = cp.Variable(nonneg=True)
    game = cg.Game([cg.Population(x, (x - 3) ** 2 / 2 + PRICES[name](cg.Average()) * x, size=3)])

    def price(s):
        return PRICES[name](cp.Constant(s)).value

    def marginal(s):
        slope = (price(s + 1e-6) - price(s - 1e-6)) / 2e-6
        return s - 3 + price(s) + (concept == "social") * s * slope

    expected = brentq(marginal, 0.01, 2.9)
    assert minimum(game, concept).aggregate.value == pytest.approx(expected, abs=1e-4)


def test_queues_on_two_links_at_their_least_total_time():
    total, x, capacity = cg.Total(2), cp.Variable(2, nonneg=True), np.array([9, 4])
    game = cg.Game([cg.Population(x, cp.sum(x / (capacity - total)), [cp.sum(x) == 4], size=2)])
    # The spare capacity is shared in proportion to the root of the capacity.
    assert_allclose(minimum(game, "social").aggregate.value, [9 - 3, 4 - 2], atol=1e-4)


def test_unlike_agents_sums_and_weights():
    a, b, cap = cp.Variable(), cp.Variable((2, 2)), cp.Parameter(value=2.0)
    one = cg.Agent(a, (a - 3) ** 2, weight=2)
    two = cg.Population(b, cp.sum_squares(b - 1), size=2)
    potential = cg.Game([one, two], [a + two.sum(cp.sum(b)) <= cap]).potential_problem("nash")
    for cap.value, price in [(2.0, 9 / 4.25), (20.0, 0.0)]:
        potential.problem.solve(cp.CLARABEL)
        assert potential[a].value == pytest.approx(3 - price / 4, abs=1e-5)
        assert_allclose(potential[two].value, np.full((2, 2, 2), 1 - price / 2), atol=1e-5)
    with pytest.raises(KeyError, match="not one group or variable"):
        potential["three"]


@pytest.mark.parametrize(
    ("concept", "price", "said"),
    [
        ("nash", cp.sqrt, "needs a price that is affine"),
        ("wardrop", lambda s: np.array([[1, 1], [0, 1]]) @ s, "not symmetric"),
        ("wardrop", lambda s: cp.sqrt(s[::-1]), "not symmetric"),
        ("wardrop", cp.logistic, "whose integral.* has no form"),
    ],
)
def test_where_there_is_no_closed_form_the_term_is_named(concept, price, said):
    x = cp.Variable(2, name="x", nonneg=True)
    cost = cp.sum_squares(x - 2) + price(cg.Average(2, name="mean")) @ x
    with pytest.raises(cg.MethodError, match=f"`.*mean.* @ x.*`.*{said}"):
        cg.Game([cg.Population(x, cost, size=2)]).potential_problem(concept)


def test_too_many_agents_are_refused_at_once():
    x = cp.Variable()
    with pytest.raises(cg.MethodError, match="at most 10,000,000"):
        cg.Game([cg.Population(x, x**2, size=10**8)]).potential_problem("nash")


@pytest.mark.parametrize(("price", "by_models"), [(cp.exp, False), (cp.logistic, True)])
def test_the_method_says_when_it_used_quadratic_models(price, by_models):
    x = cp.Variable()
    game = cg.Game([cg.Population(x, (x - 3) ** 2 + price(cg.Average()) * x, size=2)])
    eq = game.solve("wardrop", method="potential")
    assert eq.converged and ("quadratic models" in eq.status) == by_models
    assert ("potential_problem" in game.cross_check("wardrop").attrs["skipped"]) == by_models


def test_too_many_agents_to_write_out_are_refused_at_once():
    x = cp.Variable(2)
    with pytest.raises(cg.MethodError, match="at most 10,000 agents here who are written out"):
        cg.Game([cg.Population(x, cp.pnorm(x, 3), size=10_001)]).potential_problem("nash")
