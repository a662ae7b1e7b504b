"""Every method against a central solve that is written by hand."""

import cvxpy as cp
import numpy as np
import pytest
from charging import charging, exact
from cvxgame.models import ev
from random_games import WRONG, draw

import cvxgame as cg

PAPER = [
    ("optimal_response", "wardrop"),
    *[(m, c) for m in ("asymmetric_projection", "extragradient") for c in ("nash", "wardrop")],
]
SECOND_ORDER = [
    (m, c) for m in ("auto", "newton", "central") for c in ("nash", "wardrop", "social")
]


def check(method, concept, solver=None, options=None, **game):
    model = charging(**game)
    eq = model.game.solve(concept, method=method, solver=solver, **(options or {}))
    strategies, toll = exact(concept, **game)
    assert eq.converged
    assert eq.concept == concept
    assert eq.method != "auto" if method == "auto" else eq.method == method
    np.testing.assert_allclose(eq[model.cars], strategies, atol=1e-4)
    np.testing.assert_allclose(eq.toll(model.cars)[0], toll, atol=1e-4)
    return eq


@pytest.mark.parametrize(
    "game", [{}, *({"size": n, "hours": 24} for n in (12, 50)), {"battery": True, "limit": 0.22}]
)
def test_the_cap_binds_in_these_games(game):
    assert exact("wardrop", **game)[1].max() > 0.01


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
@pytest.mark.parametrize(("method", "concept"), PAPER)
def test_the_papers_algorithms_on_its_quadratic_game(method, concept, solver):
    check(method, concept, solver, size=12, hours=24)


@pytest.mark.parametrize(
    ("method", "concept", "solver"),
    [(*pair, ["CLARABEL", "OSQP"][k % 2]) for k, pair in enumerate(PAPER)],
)
def test_the_papers_algorithms_with_a_ramp_limit_and_a_state_of_charge(method, concept, solver):
    check(method, concept, solver, battery=True, limit=0.22)


@pytest.mark.parametrize("game", [{"size": 50, "hours": 24}, {"battery": True, "limit": 0.22}])
@pytest.mark.parametrize(
    ("method", "concept"), [*SECOND_ORDER, ("potential", "nash"), ("potential", "wardrop")]
)
def test_the_other_methods(method, concept, game):
    check(method, concept, **game)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_named_solver_with_linear_own_costs(method, solver):
    check(method, "nash", solver, stiffness=0)


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_nash_strategies_of_a_hundred_agents_with_linear_costs(method):
    check(method, "nash", size=100, hours=24, stiffness=0)


@pytest.mark.parametrize(
    ("method", "concept", "options"),
    [
        ("optimal_response", "wardrop", {"inner_weight": 0.05}),
        ("optimal_response", "wardrop", {"dual_step": 0.3}),
        ("asymmetric_projection", "nash", {"step": 0.2}),
        ("extragradient", "wardrop", {"step": 0.3}),
    ],
)
def test_steps_can_be_set(method, concept, options):
    eq = check(method, concept, options=options, stiffness=1)
    automatic = cg.Coordinator(charging(stiffness=1).game, concept, method=method)
    assert any(a.residual != b.residual for a, b in zip(eq.history, automatic, strict=False))


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("optimal_response", {"inner_weight": "harmonic"}),
        ("asymmetric_projection", {"step": "theory"}),
    ],
)
def test_the_papers_own_steps_approach_the_equilibrium(method, options):
    eq = charging(stiffness=1).game.solve("wardrop", method=method, tol=1e-2, **options)
    np.testing.assert_allclose(eq["cars"], exact("wardrop", stiffness=1)[0], atol=0.03)


@pytest.mark.parametrize("method", ["newton", "central", "extragradient"])
@pytest.mark.parametrize("seed", [0, 2, 3])
def test_methods_on_planted_games(method, seed):
    built = draw(seed).build()
    assert built.error(built.game.solve(built.planted.concept, method=method)) < WRONG


@pytest.mark.parametrize("method", ["auto", "newton", "central", "extragradient"])
def test_a_rotation_which_is_only_monotone(method):
    s, x = cg.Total(2), cp.Variable(2, bounds=[-2, 2])
    price = np.array([[0, 1], [-1, 0]]) @ (s - np.array([0.5, -0.25]))
    eq = cg.Game([cg.Agent(x, price @ x)]).solve("wardrop", method=method)
    np.testing.assert_allclose(eq[x], [0.5, -0.25], atol=1e-5)


def test_a_central_solve_has_no_agent_problems_for_a_named_solver():
    with pytest.raises(cg.MethodError, match="Leave out `solver`"):
        charging().game.solve("nash", method="central", solver="OSQP")


def test_optimal_responses_do_not_apply_to_nash():
    with pytest.raises(cg.MethodError, match=r"(?i)wardrop"):
        charging().game.solve("nash", method="optimal_response")


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
@pytest.mark.parametrize("size", [100, 1_000, 10_000])
def test_newton_takes_under_thirty_passes_at_every_size(concept, size):
    game = charging(size, 24, stiffness=0).game
    assert game.solve(concept, method="newton").primal_updates < 30


@pytest.mark.parametrize("method", ["auto", "newton", "central", "extragradient"])
def test_a_start_at_the_answer_stops_at_once(method):
    game = charging().game
    first = game.solve("nash", tol=1e-9)
    again = game.solve("nash", method=method, start=first)
    assert again.iterations <= 2
    np.testing.assert_allclose(again["cars"], first["cars"], atol=1e-6)


@pytest.mark.parametrize("method", ["newton", "asymmetric_projection"])
def test_a_start_nearby_cuts_the_work(method):
    model = charging(50, 24)
    first = model.game.solve("nash")
    model.limit.value = 0.3495
    cold, warm = (model.game.solve("nash", method=method, start=s) for s in (None, first))
    assert warm.primal_updates < cold.primal_updates
    np.testing.assert_allclose(warm["cars"], exact("nash", 50, 24, limit=0.3495)[0], atol=1e-4)


def test_a_start_from_another_concept_or_a_file(tmp_path):
    game = charging().game
    game.solve("wardrop").save(tmp_path / "start.npz")
    eq = game.solve("nash", start=cg.load(tmp_path / "start.npz"))
    np.testing.assert_allclose(eq["cars"], exact("nash")[0], atol=1e-5)


def test_a_changed_parameter_is_solved_without_compiling_again(monkeypatch):
    model = charging(battery=True)
    before = model.game.solve("nash")
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *_, **__: pytest.fail("compiled"))
    model.limit.value = 0.22
    after = model.game.solve("nash")
    monkeypatch.undo()
    for eq, limit in [(before, 0.35), (after, 0.22)]:
        expected = exact("nash", battery=True, limit=limit)[0]
        np.testing.assert_allclose(eq["cars"], expected, atol=1e-4)


def test_parameters_may_change_in_costs_sets_and_prices():
    s, x = cg.Average(), cp.Variable()
    target, slope, most = cp.Parameter(), cp.Parameter(), cp.Parameter()
    game = cg.Game([cg.Population(x, (x - target) ** 2 + slope * s * x, [x <= most], size=3)])
    for target.value, slope.value, most.value in [(3, 1, 9), (3, 0, 9), (3, 4, 9), (-600, 4, 0)]:
        expected = 2 * target.value / (2 + slope.value)
        np.testing.assert_allclose(game.solve("wardrop")[x], expected, rtol=1e-5)
    most.value = -300
    np.testing.assert_allclose(game.solve("wardrop")[x], -300, rtol=1e-5)


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
def test_no_round_calls_cvxpy(monkeypatch, solver):
    monkeypatch.setattr(cp.Problem, "solve", lambda *_, **__: pytest.fail("Problem.solve"))
    assert charging().game.solve("nash", method="asymmetric_projection", solver=solver).converged


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_the_error_follows_the_tolerance(tol):
    eq = charging().game.solve("wardrop", method="newton", tol=tol)
    assert eq.residual <= tol
    np.testing.assert_allclose(eq["cars"], exact("wardrop")[0], atol=30 * tol)


def test_a_long_way_down_a_steep_price_is_no_stall():
    x, total = cp.Variable(2), cg.Total(2)
    cost = cp.exp(cp.multiply([60, 1], total)) @ x
    eq = cg.Game([cg.Population(x, cost, [x >= 0, cp.sum(x) == 1], size=2)]).solve("wardrop")
    np.testing.assert_allclose(eq.aggregate, [2 / 61, 120 / 61], rtol=1e-5)


def test_algorithm_2_shortens_a_step_that_a_rotating_price_makes_swing():
    x, sigma, wish = cp.Variable(2), cg.Average(2), cp.Parameter(2)
    slope, wishes = np.array([[0, 4], [-4, 0]]), np.random.default_rng(0).uniform(size=(10, 2))
    cost = cp.sum_squares(x - wish) / 2 + (slope @ sigma) @ x
    game = cg.Game([cg.Population(x, cost, [cp.abs(x) <= 5], {wish: wishes})])
    eq = game.solve("wardrop", method="asymmetric_projection", max_iters=3000)
    expected = np.linalg.solve(np.eye(2) + slope, wishes.mean(axis=0))
    assert eq.aggregate == pytest.approx(expected, abs=1e-5)


def test_algorithm_1_shortens_a_step_that_makes_its_tolls_swing():
    game = ev.charging_game(ev.generate_fleet(100, seed=0), cost="quadratic", cap=0.55)
    options = {"inner_weight": "harmonic", "stop": "change", "tol": 1e-4, "max_iters": 1000}
    eq = game.solve("wardrop", method="optimal_response", **options)
    assert eq.converged
    assert eq.aggregate == pytest.approx(game.solve("wardrop").aggregate, abs=1e-2)
