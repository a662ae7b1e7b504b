"""Responses, derivatives, analyses and saved results of generalized games."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from generalized import budgets, one_sided, peak_charge

import cvxgame as cg


@pytest.mark.parametrize("backend", ["compiled", "cvxpy"])
def test_responses_and_projections_hold_the_others_fixed(backend):
    m = budgets()
    affordable = m.amounts / 4
    found = m.game.best_response(m.homes, 3.0, backend=backend)
    assert found == pytest.approx(affordable, abs=1e-5)
    found = m.game.project(m.homes, np.full(5, 0.5), aggregate=3.0, backend=backend)
    assert found == pytest.approx(np.minimum(affordable, 0.5), abs=1e-4)
    with pytest.raises(cg.ModelError, match="aggregate"):
        m.game.project(m.homes, np.ones(5), backend=backend)


def test_a_response_problem_is_plain_cvxpy():
    m, rival = one_sided(), cp.Parameter(value=5.0)
    problem = m.game.response_problem(m.entrant, aggregate={m.a: rival})
    for rival.value, best in ((5.0, 1.0), (0.5, 5.0)):
        problem.solve("CLARABEL")
        assert m.b.value == pytest.approx(best, abs=1e-3)


def test_derivatives_follow_a_dependent_constraint():
    m = one_sided()
    d = m.game.derivative(m.game.solve("nash"), m.cap)
    assert (d[m.a], d[m.b]) == pytest.approx((-1, 2))
    m = budgets()  # (base + mean) mean = 2
    assert m.game.gradient(m.game.solve("nash"), m.mean)[m.base] == pytest.approx(-1 / 3)


@pytest.mark.parametrize(("concept", "count"), [("nash", 1), ("social", 6)])
def test_derivatives_follow_a_kink(concept, count):
    m = peak_charge()
    m.charge.value = 0.15 / count
    found = m.game.derivative(m.game.solve(concept), m.charge)[m.homes]
    expected = count * (m.central(0.16) - m.central(0.14)) / 0.02
    assert found == pytest.approx(expected, abs=1e-3 * count)


def test_a_design():
    m = one_sided()
    design = m.game.design((m.b - 1) ** 2, m.cap, [m.cap >= 5.3, m.cap <= 7])
    assert design[m.cap] == pytest.approx(5.75, abs=1e-3)


@pytest.mark.parametrize("make", [budgets, peak_charge])
def test_saved_results_and_pickled_games_verify(make, tmp_path):
    m = make()
    eq = m.game.solve("nash")
    eq.save(tmp_path / "result.npz")
    loaded, game = cg.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(m.game))
    assert np.array_equal(loaded["homes"], eq["homes"])
    assert game.verify(loaded).ok
    assert game.solve("nash", start=loaded)["homes"] == pytest.approx(eq["homes"], abs=1e-6)


def test_a_warm_start_saves_rounds():
    m = budgets()
    cold = m.game.solve("wardrop")
    m.base.value = 1.05
    warm = m.game.solve("wardrop", start=cold)
    assert (1.05 + warm[m.mean]) * warm[m.mean] == pytest.approx(2)
    assert warm.iterations < cold.iterations


def test_tables_of_methods_and_concepts():
    game = peak_charge().game
    assert game.cross_check("nash", max_iters=30).loc["interior", "converged"]
    assert len(game.compare()) == 3


def test_exact_constants_of_a_quadratic_game_with_rivals():
    jacobian = np.array([[2, 1, 0], [-0.5, 3, 1], [0.3, 0, 1.5]])
    x = [cp.Variable(nonneg=True) for _ in jacobian]
    costs = [
        own * (row @ cp.hstack(x) - row[k] * own / 2 - 1)
        for k, (own, row) in enumerate(zip(x, jacobian, strict=True))
    ]
    found = cg.Game(map(cg.Agent, x, costs)).analyze().nash
    assert found.alpha == pytest.approx(np.linalg.eigvalsh(jacobian + jacobian.T)[0] / 2)
    assert found.lipschitz == pytest.approx(np.linalg.norm(jacobian, 2))


def test_no_guarantee_is_claimed_where_the_sets_move():
    assert "for fixed sets" in str(one_sided().game.analyze())
