"""What is proved of nonlinear games must hold, and what is sampled must not pass for proved."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxgame.models import ev, route

import cvxgame as cg
from cvxgame._compile.derivatives import gradient
from cvxgame._compile.graph import Scope, leaf
from cvxgame._compile.intervals import Enclosure, Interval
from cvxgame._compile.translate import Translator


def priced(price, size, gamma=0.0, total=False, top=1.0):
    sigma, x = (cg.Total if total else cg.Average)(), cp.Variable()
    cost = gamma / 2 * x**2 + price(sigma) * x
    return cg.Game([cg.Population(x, cost, [x >= 0, x <= top], size=size)])


def statuses(report, topic):
    return [statement.status for statement in report.statements if statement.topic == topic]


# Each is p in CVXPY, then p' and p'' by hand.
PRICES = {
    "root": (
        lambda s: cp.sqrt(2 + s),
        lambda s: (2 + s) ** -0.5 / 2,
        lambda s: -((2 + s) ** -1.5) / 4,
    ),
    "quartic": (lambda s: s**4 + s, lambda s: 4 * s**3 + 1, lambda s: 12 * s**2),
    "saturating": (
        lambda s: 1 - cp.exp(-5 * s),
        lambda s: 5 * np.exp(-5 * s),
        lambda s: -25 * np.exp(-5 * s),
    ),
    "falling": (lambda s: 1 / (s + 1), lambda s: -((s + 1) ** -2), lambda s: 2 * (s + 1) ** -3),
    "queue": (
        lambda s: cp.huber(cp.pos(s - 0.3), 0.2),
        lambda s: 2 * np.clip(s - 0.3, 0, 0.2),
        lambda s: 2.0 * (0.3 < s < 0.5),
    ),
}


@pytest.mark.parametrize("name", PRICES)
@pytest.mark.parametrize(("size", "total"), [(1, False), (8, False), (3, True)])
def test_proved_constants_hold_at_every_point(name, size, total):
    price, first, second = PRICES[name]
    gamma, share = 2000.0, 1 if total else 1 / size
    report = priced(price, size, gamma, total).analyze()
    random = np.random.default_rng(0)
    points = [*random.beta(0.2, 0.2, (300, size)), *np.tri(size + 1, size, -1)]
    for concept in ("nash", "wardrop"):
        least, norm = np.inf, 0.0
        for x in points:
            s = share * x.sum()
            J = gamma * np.eye(size) + share * first(s)
            if concept == "nash":
                J += share * first(s) * np.eye(size) + share**2 * second(s) * x[:, None]
            least = min(least, np.linalg.eigvalsh(J + J.T)[0] / 2)
            norm = max(norm, np.linalg.norm(J, 2))
        found = getattr(report, concept)
        assert found.alpha <= least + 1e-9
        assert norm - 1e-9 <= found.lipschitz
        if size == 1:  # where the bounds are all but attained
            assert found.alpha == pytest.approx(least, abs=0.3)


@pytest.mark.parametrize(
    "function",
    [
        lambda s: cp.log_sum_exp(s) + cp.sum(cp.logistic(s)),
        lambda s: cp.sum(cp.abs(s - 0.2) ** 3 - (s - 0.1) ** 2),
        lambda s: cp.max(s) * cp.sum(cp.inv_pos(s + 2)) - cp.norm(s + 3),
        lambda s: cp.sum(cp.entr(s + 2) + cp.huber(s, 0.3) + cp.minimum(s, 0.1)),
    ],
)
def test_intervals_enclose_values_and_slopes(function):
    random, variable, s = np.random.default_rng(0), cp.Variable(3), leaf("s", 3)
    value = Translator({variable: s})(function(variable))
    low = random.uniform(-1, 1, (200, 3))
    width = random.uniform(0, 1, (200, 3)) ** 3
    for node in (value, gradient(value, s)):
        bound = Enclosure(Scope({}), {"s": Interval(low, low + width)})(node)
        for _ in range(10):
            inside = Scope({"s": low + width * random.beta(0.3, 0.3, low.shape)})(node)
            assert (bound.low - 1e-12 <= inside).all()
            assert (inside <= bound.high + 1e-12).all()


def test_corollary_1_holds_for_the_papers_price():
    report = ev.charging_game(ev.generate_fleet(50), cap=0.5).analyze()
    assert report.price_condition is True
    assert (report.nash.integrable, report.wardrop.integrable) == (False, True)
    assert (report.nash.unique, report.wardrop.unique) == ("equilibrium", "aggregate")
    assert "asymmetric_projection" in report.nash.guaranteed
    assert report.wardrop.guaranteed == ("extragradient",)
    assert "estimated" not in {statement.status for statement in report.statements}


def test_corollary_1_as_printed_would_pass_a_cost_that_is_not_convex():
    report = priced(PRICES["saturating"][0], size=1).analyze()
    assert report.price_condition is False
    assert report.nash.alpha is None
    assert statuses(report, "Nash operator")[0] == "estimated"


def test_corollary_2_with_the_papers_values():
    town = route.generate_town(3)
    drivers = route.random_drivers(town, 20)._replace(gamma=np.linspace(0.5, 3.5, 20))
    report = route.RouteChoice(town, drivers, capacity=0.004, peak=7200).game.analyze()
    delta = (np.sqrt(28.8**2 + 4 * 28.8) - 28.8) / 2
    assert report.population_bound == pytest.approx(1 / (32 * 0.004 * delta * 0.5))
    assert round(report.population_bound, 2) == 16.15


def test_corollary_2_is_found_from_the_structure():
    price = PRICES["queue"][0]
    assert priced(price, 5, gamma=0.01).analyze().population_bound == pytest.approx(2 / 8 / 0.01)
    assert priced(price, 26, gamma=0.01).analyze().nash.alpha > 0


def test_bounds_of_the_route_game_are_the_papers():
    town = route.generate_town(3)
    model = route.RouteChoice(town, route.random_drivers(town, 10)._replace(gamma=0.5))
    report, edges = model.game.analyze(), len(model.edges)
    assert report.epsilon_bound == pytest.approx(edges / (10 * 0.004))
    assert report.distance_bound == pytest.approx(edges**0.5 / (2 * 0.004 * 0.5 * 10**0.5))


def test_a_kink_in_the_price_leaves_nash_without_guarantees():
    report = priced(lambda s: cp.pos(s - 0.5), 4, gamma=1).analyze()
    assert (report.wardrop.alpha, report.wardrop.lipschitz) == (1, 2)
    assert (report.nash.alpha, report.nash.lipschitz, report.nash.step_bound) == (None, None, None)


@pytest.mark.parametrize(
    "price",
    [
        lambda s: s - cp.exp(-((1e4 * (s - 0.4321)) ** 2)),  # a dip that sampling would miss
        lambda s: 1 / (0.5 - s),
        lambda s: cp.sqrt(s - 0.5),
        lambda s: s - cp.sign(s - 0.5),
    ],
)
def test_a_price_that_is_not_increasing_throughout_is_not_proved_so(price):
    found = priced(price, 5).analyze().wardrop
    assert (found.alpha, found.unique, found.guaranteed) == (None, None, ())


@pytest.mark.parametrize(
    "price", [lambda s: cp.pos(s) ** 2, lambda s: (s - 0.3) * cp.abs(s - 0.3), lambda s: s**3]
)
def test_a_slope_that_touches_zero_is_not_strongly_monotone(price):
    assert priced(price, 5).analyze().aggregate_distance_bound is None


def test_the_aggregate_is_unique_only_if_the_price_has_no_flat_stretch():
    assert priced(lambda s: s**4, 5).analyze().wardrop.unique == "aggregate"
    assert priced(PRICES["queue"][0], 5).analyze().wardrop.unique is None


@pytest.mark.parametrize(("second_factor", "alpha"), [(1.0, 0.0), (3.0, None)])
def test_groups_must_share_the_price(second_factor, alpha):
    sigma, groups = cg.Average(2), []
    for factor in (1.0, second_factor):
        x, y = cp.Variable(2, bounds=[0, 1]), cp.Variable(2, bounds=[0, 1])
        cost = factor * cp.exp(sigma) @ (x - y) + cp.sum(y)
        groups.append(cg.Population(x - y, cost, size=3))
    assert cg.Game(groups).analyze().wardrop.alpha == alpha


@pytest.mark.parametrize("sign", [1, -1])
def test_paths_priced_by_their_links(sign):
    links = np.array([[1.0, 0, 1], [0, 1, 1], [1, 1, 0]])
    sigma, x = cg.Average(3), cp.Variable(3, nonneg=True)
    price = links.T @ (1 + sign * (links @ sigma / 2) ** 4)
    found = cg.Game([cg.Population(x, price @ x, [cp.sum(x) == 1], size=30)]).analyze().wardrop
    assert (found.alpha, found.integrable) == (0 if sign > 0 else None, True)
    assert found.lipschitz == pytest.approx(2 * np.linalg.norm(links, 2) ** 2)


def test_bounds_by_agent_and_an_empty_set():
    sigma, x, top = cg.Average(2), cp.Variable(2, nonneg=True), cp.Parameter()

    def analyze(tops):
        group = cg.Population(x, sigma @ x, [x[0] <= top, x[1] <= 2 * x[0]], {top: tops})
        return cg.Game([group]).analyze()

    assert analyze([1.0, 2.0]).epsilon_bound == pytest.approx(2 * (2**2 + 4**2) / 2)
    with pytest.raises(cg.InfeasibleError, match=r"population\[1\]"):
        analyze([1.0, -2.0])


def test_convex_atoms_add_to_the_curvature():
    sigma, x = cg.Average(), cp.Variable(bounds=[0, 3])
    smooth = cg.Game([cg.Population(x, sigma * x - cp.log(1 + x), size=5)]).analyze().wardrop
    assert (smooth.alpha, smooth.lipschitz) == (pytest.approx(1 / 16), pytest.approx(2))
    cost = sigma * x + x**2 + cp.abs(x - 1)
    kinked = cg.Game([cg.Population(x, cost, size=5)]).analyze().wardrop
    assert (kinked.alpha, kinked.lipschitz, kinked.step_bound) == (2, None, None)


def test_weak_interaction_is_proved_without_a_price():
    sigma, x = cg.Average(), cp.Variable(bounds=[0, 1])
    cost = 5 * x**2 + cp.exp(x * sigma)
    found = cg.Game([cg.Population(x, cost, size=5)]).analyze().wardrop
    assert found.alpha == pytest.approx(10 - 2 * np.e)


@pytest.mark.parametrize(
    ("constraints", "radius"),
    [
        (lambda x: [x >= 0, cp.sum(x) == 2], 2 * 3**0.5),
        (lambda x: [cp.norm(x) <= 2], 2 * 3**0.5),
        (lambda x: [x >= 0, cp.norm1(x) <= 1], 3**0.5),
        (lambda x: [x >= 0, cp.sum(x) >= 2], np.inf),
    ],
)
def test_sets_are_bounded_through_their_rows(constraints, radius):
    sigma, x = cg.Average(3), cp.Variable(3)
    bound = cg.Game([cg.Population(x, sigma @ x, constraints(x), size=10)]).analyze().epsilon_bound
    assert bound == (pytest.approx(2 * radius**2 / 10) if np.isfinite(radius) else None)


@pytest.mark.parametrize("cost", ["sqrt", "quadratic"])
def test_measured_distances_are_under_their_bounds_and_fall(cost):
    measured = []
    for size in (10, 100, 800):
        game = ev.charging_game(ev.generate_fleet(size), cost=cost, cap=0.5)
        report = game.analyze()
        nash, wardrop = (game.solve(concept, tol=1e-9) for concept in ("nash", "wardrop"))
        aggregates = np.linalg.norm(nash.aggregate - wardrop.aggregate)
        epsilon = game.verify(wardrop, "nash").epsilon
        assert epsilon <= report.epsilon_bound
        assert aggregates <= report.aggregate_distance_bound
        assert np.linalg.norm(nash["cars"] - wardrop["cars"]) <= report.distance_bound
        measured.append((epsilon, aggregates))
    assert (np.diff(measured, axis=0) < 0).all()


def capped(need, caps):
    sigma, x = cg.Average(2), cp.Variable(2, bounds=[0, 1])
    cost = cp.sum_squares(x) + (sigma + np.array([0, 3])) @ x
    group = cg.Population(x, cost, [cp.sum(x) >= need], size=4)
    return cg.Game([group], [sigma <= np.array(cap) for cap in caps])


@pytest.mark.parametrize(
    ("caps", "unique"),
    [
        ([[0.6, 0.9]], True),
        ([[0.6, 0.4]], None),  # both tolls can rise together
        ([[0.6, 0.9], [0.6, 0.8]], None),  # two rows share one toll
    ],
)
def test_proposition_4(caps, unique):
    game = capped(1.0, caps)
    assert game.analyze(game.solve("nash")).unique_multipliers is unique
    assert game.analyze().unique_multipliers is None


def test_a_result_of_another_game_is_refused():
    other = priced(lambda s: s, 3, gamma=1).solve("nash")
    with pytest.raises(cg.ModelError, match="another game"):
        capped(1.0, [[0.6, 0.9]]).analyze(other)
    with pytest.raises(cg.ModelError, match="not str"):
        capped(1.0, []).analyze("nash")


def test_the_report_prints_and_pickles():
    report = priced(PRICES["root"][0], 5).analyze()
    assert "  proved     Strongly monotone: alpha >= " in repr(report)
    assert "L &lt;= " in report._repr_html_()
    assert list(report.to_frame()) == ["topic", "status", "text"]
    assert pickle.loads(pickle.dumps(report)) == report
