"""The inner problem of Newton's method, against a direct solve of the same proximal game."""

import cvxpy as cp
import numpy as np
import pytest
from charging import CAP, charging, fleet, solve_tightly
from numpy.testing import assert_allclose

from cvxgame._agents.oracle import AgentOracle
from cvxgame._methods.newton.complementarity import solve_complementarity
from cvxgame._methods.newton.line_search import LinePoint, next_length
from cvxgame._methods.newton.prices import PriceSearch
from cvxgame._methods.start import find_start

SIZE, HOURS = 6, 8


def search_from_the_start(rho, gamma):
    oracle = AgentOracle(charging().game._model.instance("wardrop"), None)
    center = find_start(oracle, None, np.zeros(HOURS))
    slopes = oracle.recenter()
    return oracle, slopes, PriceSearch(oracle, center, slopes, rho, gamma, 1e-9)


@pytest.mark.parametrize(("rho", "gamma"), [(1.0, 4.0), (1e-2, 1e3), (1e-6, 1e8)])
def test_the_prices_solve_the_proximal_game(rho, gamma, monkeypatch):
    monkeypatch.setattr("cvxgame._methods.newton.prices._INEXACT", 0.0)
    oracle, slopes, search = search_from_the_start(rho, gamma)
    prices, (solver,) = search.run(), oracle.batch_solvers()

    (base, rates, needs), x = fleet(SIZE, HOURS), cp.Variable((SIZE, HOURS))
    mean, over = cp.sum(x, axis=0) / SIZE, cp.Variable(HOURS)
    weight = solver.curvature(rho).diagonal()[0] - 0.1
    potential = 0.05 * cp.sum_squares(x) + SIZE * (base @ mean + cp.sum_squares(mean) / 2)
    potential += cp.sum(cp.square(x - solver.prox_center.y) @ weight) / 2
    potential += (gamma / slopes.dual_curvature) @ cp.square(over) / 2
    cap = mean - over <= CAP
    solve_tightly(potential, [x >= 0, x <= rates, cp.sum(x, axis=1) >= needs, cap])
    assert cap.dual_value.max() > 0.1
    assert_allclose(solver.trial, x.value, atol=1e-6)
    assert_allclose(prices.duals, cap.dual_value, atol=1e-5)


def test_an_inexact_search_takes_fewer_passes(monkeypatch):
    inexact, exact = (search_from_the_start(1e-2, 1e3)[2] for _ in range(2))
    inexact.run()
    monkeypatch.setattr("cvxgame._methods.newton.prices._INEXACT", 0.0)
    exact.run()
    assert inexact.passes < exact.passes


def test_a_search_that_runs_out_of_passes_gives_up(monkeypatch):
    monkeypatch.setattr("cvxgame._methods.newton.prices._MOST_PASSES", 1)
    assert search_from_the_start(1e-2, 1e3)[2].run() is None


def test_the_derivative_is_that_of_the_responses():
    oracle, at = search_from_the_start(1.0, 4.0)[0], np.linspace(0.1, 0.5, 2 * HOURS)

    def total(prices):
        return oracle.respond(prices[:HOURS], prices[HOURS:], 1.0).total

    expected = np.array([total(at + h) - total(at - h) for h in 1e-7 * np.eye(len(at))]).T / 2e-7
    total(at)
    assert_allclose(oracle.derivative(), expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_complementarity_finds_a_planted_solution(seed):
    random, size = np.random.default_rng(seed), 12
    root, twist = random.normal(size=(2, size, size))
    matrix, is_free = root @ root.T + twist - twist.T, random.random(size) < 0.2
    is_active = is_free | (random.random(size) < 0.5)
    z = is_active * random.uniform(np.where(is_free, -1, 0.1), 1)
    slack, start = ~is_active * random.uniform(0.1, 1, size), random.random(size)
    found = solve_complementarity(matrix, slack - matrix @ (z - start), start, is_free)
    assert_allclose(found, z, atol=1e-9)


def test_the_line_search_finds_a_sharp_step_that_a_secant_would_miss():
    """The slope is -1 up to t = 0.9, and 99 after it."""
    low, high = LinePoint(0.0, -1.0, 0.0, 0.0), LinePoint(1.0, 99.0, 0.0, -(-0.9 + 9.9))
    assert next_length(low, 0.0, low, high) == pytest.approx(0.9)
