"""The interior-point method, against the CVXPY problems and planted equilibria."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from charging import charging, exact
from numpy.testing import assert_allclose
from random_games import WRONG, draw
from scipy.special import lambertw, softmax

import cvxgame as cg
from cvxgame._interior.subsystem import Direction
from cvxgame._interior.system import Stalled, System

HOURS, COUNT = 6, 70  # several packs, of which the last is not full
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def interior(game, concept, **options):
    eq = game.solve(concept, method="interior", **options)
    assert (eq.method, eq.converged) == ("interior", True)
    return eq


def devices(kind, wear=0.1, price=lambda load: load, count=COUNT, cap=0.33):
    random = np.random.default_rng(0)
    sigma, x, level = cg.Average(HOURS), cp.Variable(HOURS, nonneg=True), cp.Variable(HOURS)
    need, rate, mix = cp.Parameter(), cp.Parameter(HOURS), cp.Parameter((2, HOURS))
    rates = random.choice([0, 0.6, 1, np.inf], (count, HOURS))
    rates[:, :2] = 1.0
    rules, data = {
        "ramp": ([cp.abs(cp.diff(x)) <= 0.2], {}),
        "storage": ([level == 0.9 * cp.cumsum(x), level <= np.arange(1, 7) / 3], {}),
        "cones": ([cp.norm(x) <= 0.48 * need, cp.norm(x[:2] - 0.2) <= 0.3], {}),
        "own matrices": ([mix @ x <= 0.7 * need], {mix: random.uniform(0, 1, (count, 2, HOURS))}),
        "fixed and open bounds": ([x <= rate, x[0] + x[1] >= 0.3], {rate: rates}),
    }[kind]
    cost = wear * cp.sum_squares(x) + price(np.linspace(2, 1, HOURS) + sigma) @ x
    data[need] = random.uniform(1, 2, count)
    group = cg.Population(x, cost, [*rules, cp.sum(x) >= need], data, name="devices")
    return cg.Game([group], [sigma <= cap])


KINDS = ["ramp", "storage", "cones", "own matrices", "fixed and open bounds"]


@pytest.mark.parametrize("kind", KINDS)
def test_it_meets_the_potential_problem(kind, back_end):
    game = devices(kind)
    eq, potential = interior(game, "nash"), game.potential_problem("nash")
    potential.problem.solve(cp.CLARABEL, **TIGHT)
    assert_allclose(eq["devices"], potential["devices"].value, atol=2e-5)
    assert_allclose(eq.multiplier(0), potential.problem.constraints[-1].dual_value, atol=1e-3)
    assert eq.multiplier(0).max() > 1 and game.verify(eq).ok


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize(("wear", "price"), [(0.0, lambda load: load), (0.1, cp.sqrt)])
def test_linear_own_costs_and_curved_prices(kind, concept, wear, price):
    game = devices(kind, wear, price, count=20)
    eq = interior(game, concept)
    assert game.verify(eq).ok
    assert_allclose(eq.aggregate, game.solve(concept, method="newton").aggregate, atol=1e-5)


def test_the_social_optimum_counts_the_cost_of_an_agent_who_cannot_move(back_end):
    """The sum of costs is (x - 5)^2 + 2 (x + 2), whose minimum is at x = 4."""
    total, x, held = cg.Total(), cp.Variable(), cp.Variable()
    agents = [cg.Agent(x, (x - 5) ** 2), cg.Agent(held, total * held, [held == 2])]
    assert_allclose(interior(cg.Game(agents), "social")[x], 4, atol=1e-7)


def test_bounds_hold_exactly_and_slack_tolls_are_zero():
    model, (strategies, toll) = charging(battery=True), exact("nash", battery=True)
    eq = interior(model.game, "nash")
    assert ((eq["cars"] == 0) == (strategies < 1e-7)).all()
    assert ((eq.multiplier(0) == 0) == (toll < 1e-7)).all()


def test_dependent_active_rows_do_not_unsettle_the_active_set():
    """An idle battery's bounds imply its balance, and its only curvature is its own effect."""
    count, random = 8000, np.random.default_rng(0)
    sigma, power, size = cg.Average(24), cp.Parameter(), cp.Parameter()
    x, u, level = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True), cp.Variable(25)
    rules = [x <= power, u <= power, level >= 0, level <= size, level[[0, -1]] == 0.4 * size]
    rules += [cp.diff(level) == 0.95 * x - u / 0.95]
    data = {power: random.uniform(2, 5, count), size: random.uniform(6, 14, count)}
    cost = (8 + 2 * np.cos(np.arange(24) * np.pi / 12) + sigma) @ (x - u)
    game = cg.Game([cg.Population(x - u, cost, rules, data)])
    assert interior(game, "nash", tol=1e-7, max_iters=25).residual <= 1e-7


@pytest.mark.parametrize("stiffness", [1e-3, 1.0, 1e3, 1e6])
def test_the_path_is_short_between_groups_whose_costs_differ_in_scale(stiffness):
    random, summer = np.random.default_rng(0), np.sin(np.pi * np.arange(24) / 24) ** 2
    total, pumped, pond = cg.Total(24), cp.Variable(24, bounds=[0, 5]), cp.Variable(25, nonneg=True)
    water, wish, size = cp.Variable(24, nonneg=True), cp.Parameter(24), cp.Parameter()
    price = 0.5 + total / 500
    farms = cg.Population(
        pumped,
        price @ pumped + cp.sum_squares(water - wish),
        [pond[0] == 0, pond[1:] == 0.97 * pond[:-1] + pumped - water, pond <= size],
        {wish: random.uniform(2, 6, (100, 1)) * summer, size: random.uniform(5, 40, 100)},
    )
    drawn = cp.Variable(24, nonneg=True)
    cost = price @ drawn + stiffness * cp.sum_squares(drawn - wish)
    towns = cg.Population(drawn, cost, data={wish: random.uniform(5, 15, (5, 24))})
    game = cg.Game([farms, towns], [total <= 260])
    assert game.verify(interior(game, "nash", max_iters=25)).ok


def test_the_path_is_short_where_a_coupling_row_passes_a_high_price_on():
    """Homes in kW have next to no cost of their own, and pay the plants' price for a MW."""
    random, steps = np.random.default_rng(0), 48
    since = np.arange(steps) - random.integers(0, steps - 10, (300, 1))
    load, x, rate = cg.Total(steps), cp.Variable(steps, nonneg=True), cp.Parameter(steps)
    data = {rate: 7.0 * ((since >= 0) & (since < 10))}
    homes = cg.Population(x, 1e-4 * cp.sum_squares(x), [x <= rate, cp.sum(x) == 25], data)
    made, fuel, size = cp.Variable(steps, nonneg=True), cp.Parameter(), cp.Parameter()
    data = {fuel: [10, 35, 60, 110, 3000], size: [6, 4, 3, 2, 50]}
    cost = fuel * cp.sum(made) + cp.sum_squares(made) / 2
    plants = cg.Population(made, cost, [made <= size], data, adds={})
    demand = 9 + 3 * np.sin(np.arange(steps) / 4) + load / 1000
    game = cg.Game([homes, plants], [plants.sum(made) == demand])
    assert game.verify(interior(game, "nash", max_iters=35)).ok


def test_the_residual_does_not_take_a_point_at_a_pole_for_stationary(monkeypatch):
    """A warm start on the bound has a Newton step of 1e-15, and the answer is 1 / 2."""
    monkeypatch.setattr(cg.Game, "_confirm", lambda *_: None)
    x, weight = cp.Variable(2, nonneg=True), cp.Parameter(2, nonneg=True, value=[1.0, 0.0])
    game = cg.Game([cg.Population(x, 2 * cp.sum(x) - weight @ cp.log(x), size=2)])
    start, weight.value = game.solve("nash", method="interior"), np.ones(2)
    assert_allclose(interior(game, "nash", start=start)[x], 0.5, rtol=1e-6)


@pytest.mark.parametrize("weight", [1e-7, 1e-8, 1e-9])
def test_a_faint_cost_decides_along_the_directions_that_a_penalty_leaves_free(weight):
    """As the weight falls, each agent projects its wish on the plane, where no limit binds."""
    wishes = np.random.default_rng(0).uniform(0.3, 0.7, (100, 6))
    x, wish = cp.Variable(6, bounds=[0, 2]), cp.Parameter(6)
    cost = cp.square(cp.sum(x) - 3) + weight * cp.sum_squares(x - wish)
    game = cg.Game([cg.Population(x, cost, [cp.diff(x) <= 0.7], {wish: wishes})])
    expected = wishes + 0.5 - wishes.mean(axis=1, keepdims=True)
    assert_allclose(game.solve("nash")[x], expected, atol=1e-4)


def test_a_price_that_is_not_symmetric(back_end):
    twist, wish = np.array([[1.0, 3.0], [-3.0, 1.0]]), np.array([1.0, 2.0])
    x, total = cp.Variable(2), cg.Total(2)
    cost = cp.sum_squares(x - wish) + (twist @ total) @ x
    eq = interior(cg.Game([cg.Population(x, cost, [cp.sum(x) <= 9], size=3)]), "nash")
    assert_allclose(eq[x][0], np.linalg.solve(2 * np.eye(2) + 3 * twist + twist.T, 2 * wish), 1e-8)


@pytest.mark.filterwarnings("ignore:method='interior' gave up .the game has exponential")
def test_random_games_are_right_and_only_other_cones_need_another_method():
    methods = []
    for planted in map(draw, range(40)):
        built = planted.build()
        eq = built.game.solve(planted.concept, method="interior")
        assert eq.converged and built.error(eq) < WRONG, planted
        methods.append(eq.method)
    assert methods.count("interior") > 20


@pytest.mark.parametrize("temperature", [1.0, 0.01])
def test_entropy_gives_the_logit_choice_down_to_zero(temperature, back_end):
    x, toll, tolls = cp.Variable(4), cp.Parameter(4), np.random.default_rng(0).random((COUNT, 4))
    cost = toll @ x - temperature * cp.sum(cp.entr(x))
    eq = interior(cg.Game([cg.Population(x, cost, [cp.sum(x) == 1], {toll: tolls})]), "nash")
    assert_allclose(eq[x], softmax(-tolls / temperature, axis=1), atol=1e-6)
    assert eq[x].min() >= 0


SMOOTH = {  # a cost of x at the price 2, and where its slope is zero
    "log": (lambda x, w: -w * cp.log(x), lambda w: w / 2),
    "shifted log": (lambda x, w: -w * cp.log1p(x - 5), lambda w: w / 2 + 4),
    "exp": (lambda x, w: w * cp.exp(-x), lambda w: np.log(w / 2)),
    "root": (lambda x, w: -w * x**0.3, lambda w: (0.15 * w) ** (1 / 0.7)),
    "odd power": (lambda x, w: w * (x + 1) ** 3, lambda w: 0 * w - 1),
    "even power": (lambda x, w: w * x**4, lambda w: -np.cbrt(0.5 / w)),
    "divergence": (lambda x, w: cp.kl_div(x, w), lambda w: w * np.exp(-2)),
}


@pytest.mark.filterwarnings("ignore:.*implie")
@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_costs_need_no_cones(name, caplog):
    (cost, answer), w, weights = SMOOTH[name], cp.Parameter(nonneg=True), np.geomspace(0.1, 9, 20)
    x, part = cp.Variable(), cp.Variable()
    # The sum of two variables makes the domain a row, and not a bound.
    for amount, rules in ((x, []), (x + part, [part == 3])):
        group = cg.Population(amount, cost(amount, w) + 2 * amount, rules, {w: weights}, name="g")
        with caplog.at_level("INFO", "cvxgame"):
            assert_allclose(interior(cg.Game([group]), "nash")["g"], answer(weights), atol=1e-5)
    assert (
        caplog.text.count("solved by one sparse factorization") + caplog.text.count("own blocks")
        == 2
    )


def test_xexp_is_differentiated_up_to_the_edge_of_its_domain():
    x, gain, gains = cp.Variable(nonneg=True), cp.Parameter(), np.linspace(0.2, 9, 20)
    group = cg.Population(x, cp.xexp(x) - gain * x, data={gain: gains})
    stationary = lambertw(gains * np.e).real - 1  # where (1 + x) exp(x) equals the gain
    assert_allclose(interior(cg.Game([group]), "nash")[x], stationary.clip(0), atol=1e-6)


def test_a_smooth_term_with_the_wrong_sign_is_refused():
    x, w = cp.Variable(name="x"), cp.Parameter()
    group = cg.Population(x, x**2 - w * cp.log(x), [x >= 3], {w: [1, 1, 1, 1, 1, -1, 1]})
    with pytest.raises(cg.ModelError, match=r"\[5\].*not convex, because of `log\(x\)`"):
        cg.Game([group]).solve("nash", method="interior")


@pytest.mark.parametrize("concept", ["nash", "social"])
def test_a_game_with_other_cones_is_handed_over_with_a_warning(concept):
    game, z = devices("ramp", count=20), cp.Variable(HOURS)
    sigma = game.coupling[0].variables()[0]
    few = cg.Population(z, (1 + sigma) @ z, [cp.sum(cp.log(z)) >= -8], size=2, name="few")
    game = cg.Game([*game.groups, few], game.coupling)
    with pytest.warns(UserWarning, match="'interior' gave up .*exponential.*is by 'central'"):
        eq = game.solve(concept, method="interior")
    assert (eq.method, eq.converged) == ("central", True)
    potential = game.potential_problem(concept)
    potential.problem.solve(cp.CLARABEL, **TIGHT)
    for name in eq.names:
        assert_allclose(eq[name], potential[name].value, atol=1e-4)


@pytest.mark.parametrize(("count", "method"), [(10, "newton"), (40, "interior")])
def test_auto_takes_it_once_it_is_the_fastest(count, method):
    assert devices("ramp", count=count).solve("nash").method == method


def test_a_start_is_harmless():
    model = charging(battery=True)
    first = interior(model.game, "nash")
    model.limit.value = 0.3
    found = interior(model.game, "nash", start=first)["cars"]
    assert_allclose(found, exact("nash", battery=True, limit=0.3)[0], atol=1e-5)


@pytest.mark.parametrize("kind", ["storage", "cones"])
def test_a_start_from_the_last_point_of_a_sweep_saves_rounds(kind, back_end):
    game = devices(kind, cap=(cap := cp.Parameter(value=0.33)))
    earlier = interior(game, "nash")
    assert interior(game, "nash", start=earlier).iterations <= 2
    cap.value = 0.335
    cold, warm = interior(game, "nash"), interior(game, "nash", start=earlier)
    assert warm.iterations <= cold.iterations - 3
    assert_allclose(warm["devices"], cold["devices"], atol=1e-6)
    assert warm.aggregate.max() == pytest.approx(0.335)


def stays(count=600, steps=120):
    """Linear costs in short stays, where at every step some agent is near a bound."""
    random, t = np.random.default_rng(0), np.arange(steps)
    first = random.integers(0, steps - 12, (count, 1))
    rates = 1.0 * ((t >= first) & (t < first + random.integers(4, 12, (count, 1))))
    mean, x, rate = cg.Average(steps), cp.Variable(steps, nonneg=True), cp.Parameter(steps)
    cost = (2 + np.cos(t / 4) + mean) @ x
    rules = [x <= rate, cp.sum(x) >= 0.3 * cp.sum(rate)]
    return cg.Game([cg.Population(x, cost, rules, {rate: rates}, name="cars")], [mean <= 0.04])


def test_agents_that_are_blocked_do_not_hold_the_others_back(monkeypatch):
    game = stays()
    eq = interior(game, "nash")
    monkeypatch.setattr(Direction, "length", property(lambda self: self.shortest))
    together = interior(game, "nash")
    assert eq.iterations <= 0.85 * together.iterations
    assert_allclose(eq["cars"], together["cars"], atol=1e-6)


def test_a_path_that_stalls_while_agents_lag_is_begun_again_with_one_length(monkeypatch, back_end):
    game, advance = devices("ramp"), System._advance

    def stalling(system, length):
        if system._may_lag and system._has_lagged:
            raise Stalled("planted")
        return advance(system, length)

    expected = interior(game, "nash")
    monkeypatch.setattr(System, "_advance", stalling)
    eq = interior(game, "nash")
    assert eq.iterations > expected.iterations
    assert_allclose(eq["devices"], expected["devices"], atol=1e-6)


def test_it_reports_what_the_other_methods_do():
    x, need, sigma = cp.Variable(3, name="x"), cp.Parameter(name="need"), cg.Average(3)

    def solve(needs, cap, cost=sigma @ x):
        rules = [x >= 0, cp.abs(cp.diff(x)) <= 1, cp.sum(x) >= need, x[0] <= 5 * need]
        cars = cg.Population(x, cost, rules[: 3 + (cap < 9)], {need: needs}, name="cars")
        cg.Game([cars], [sigma <= cap] * (cap < 9)).solve("wardrop", method="interior")

    with pytest.raises(cg.InfeasibleError, match=r"cars\[1\] has no feasible strategy"):
        solve([1, -1], 5)
    with pytest.raises(cg.InfeasibleError, match=r"coupling.*cannot be met"):
        solve([1, 1], 0.3)
    with pytest.raises(cg.UnboundedError, match=r"cars\[\d\]"):
        solve([1, 1], 9, -cp.sum(x))


@pytest.mark.parametrize("kind", KINDS)
def test_the_certificate_tells_nash_from_wardrop_on_these_sets(kind, back_end):
    game = devices(kind)
    right, wardrop = (interior(game, concept)["devices"] for concept in ("nash", "wardrop"))
    assert not game.verify({"devices": wardrop}, "nash").ok
    assert game.verify({"devices": right}, "nash").ok


def test_a_small_game_does_not_import_numba():
    script = """
import sys, cvxpy as cp, numpy as np, cvxgame as cg
s, x, need = cg.Average(24), cp.Variable(24, bounds=[0, 1]), cp.Parameter()
rules = [cp.sum(x) >= need, cp.abs(cp.diff(x)) <= 0.2]
cars = cg.Population(x, (np.linspace(1, 2, 24) + s) @ x, rules, {need: np.linspace(1, 5, 100)})
game = cg.Game([cars], [s <= 0.5])
eq = game.solve("nash", method="interior")
print(eq.method, game.verify(eq).ok, "numba" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["interior", "True", "False"]
