"""The interior-point method, against the CVXPY problems and planted equilibria."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from charging import charging, exact
from numpy.testing import assert_allclose
from random_games import WRONG, draw

import cvxgame as cg
from cvxgame._solvers import interior as loops_of

HOURS, COUNT = 6, 70  # more than one block of lanes
TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.fixture(params=["numpy", "numba"])
def loops(request, monkeypatch):
    for name in ("COMPILED_FROM", "_ONCE_LOADED"):
        monkeypatch.setattr(loops_of, name, 0 if request.param == "numba" else np.inf)


def interior(game, concept, **options):
    eq = game.solve(concept, method="interior", **options)
    assert (eq.method, eq.converged) == ("interior", True)
    return eq


def devices(kind, wear=0.1, price=lambda load: load, count=COUNT):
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
    return cg.Game([group], [sigma <= 0.33])


KINDS = ["ramp", "storage", "cones", "own matrices", "fixed and open bounds"]


@pytest.mark.parametrize("kind", KINDS)
def test_it_meets_the_potential_problem(kind, loops):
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


def test_bounds_hold_exactly_and_slack_tolls_are_zero():
    model, (strategies, toll) = charging(battery=True), exact("nash", battery=True)
    eq = interior(model.game, "nash")
    assert ((eq["cars"] == 0) == (strategies < 1e-7)).all()
    assert ((eq.multiplier(0) == 0) == (toll < 1e-7)).all()


def test_a_price_that_is_not_symmetric(loops):
    twist, wish = np.array([[1.0, 3.0], [-3.0, 1.0]]), np.array([1.0, 2.0])
    x, total = cp.Variable(2), cg.Total(2)
    cost = cp.sum_squares(x - wish) + (twist @ total) @ x
    eq = interior(cg.Game([cg.Population(x, cost, [cp.sum(x) <= 9], size=3)]), "nash")
    assert_allclose(eq[x][0], np.linalg.solve(2 * np.eye(2) + 3 * twist + twist.T, 2 * wish), 1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_random_games(seed):
    planted = draw(seed)
    built = planted.build()
    eq = built.game.solve(planted.concept, method="interior")
    assert eq.converged and built.error(eq) < WRONG
    cones = [program.form.cones for program in built.game._model.programs]
    has_others = any(c.exponential or c.power or c.semidefinite for c in cones)
    assert eq.method == ("newton" if has_others else "interior")


def test_a_start_is_harmless():
    model = charging(battery=True)
    first = interior(model.game, "nash")
    model.limit.value = 0.3
    found = interior(model.game, "nash", start=first)["cars"]
    assert_allclose(found, exact("nash", battery=True, limit=0.3)[0], atol=1e-5)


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
def test_the_certificate_tells_nash_from_wardrop_on_these_sets(kind, loops):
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
