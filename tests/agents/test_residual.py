"""Each part of the residual, at points whose errors are known."""

import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg
from cvxgame._agents.oracle import AgentOracle
from cvxgame._agents.residual import ProximalStep

UNITS = [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-3)]


def assessed(amount, money, *, curvature=2.0, error=0.0, signal=1.0, cap=1.0, toll=0.0):
    """Four agents at x = 1, whose marginal cost is `error` above the one that they answered."""
    x, sigma = cp.Variable(), cg.Average()
    u, s = x / amount, sigma / amount
    cost = money * (curvature / 2 * u**2 + (3 * s + 5) * u)
    game = cg.Game([cg.Population(x, cost, [x >= 0, x <= 2 * amount], size=4)], [s <= cap])
    oracle, y = AgentOracle(game._model.instance("wardrop"), None), np.full((4, 1), amount)
    oracle.assess(oracle.place([y], 1.0, False, True), np.zeros(1))
    oracle.recenter()
    answered = np.full((4, 1), (curvature + 3 * signal + 5 - error) * money / amount)
    reply = oracle.adopt(
        [(y, ProximalStep(lambda: 0 * y, lambda _: answered, 0.0, np.zeros((1, 1))))]
    )
    return oracle.assess(reply, np.array([toll]), np.array([signal * amount]))


@pytest.mark.parametrize("units", UNITS)
def test_an_exact_point_has_none(units):
    assert assessed(*units, toll=1.0).residual < 1e-14


@pytest.mark.parametrize("units", UNITS)
def test_an_error_counts_by_how_far_it_moves_the_strategy(units):
    assert assessed(*units, error=1e-3).parts == pytest.approx((1e-3 / 2, 0, 0, 0), abs=1e-12)


@pytest.mark.parametrize("units", UNITS)
def test_without_curvature_it_counts_against_a_hundredth_of_the_congestion(units):
    found = assessed(*units, curvature=0.0, error=1e-3)
    assert found.residual == pytest.approx(1e-3 / (3 / 100))


@pytest.mark.parametrize("units", UNITS)
def test_a_wrong_signal_counts_in_the_aggregate_and_in_the_prices(units):
    found = assessed(*units, signal=1.01)
    assert found.parts == pytest.approx((0, 3 * 0.01 / 10.03, 0.01, 0), abs=1e-12)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize(("cap", "toll", "expected"), [(0.8, 0, 0.2), (2, 0, 0), (2, 1e-9, 0.5)])
def test_a_broken_row_counts_and_so_does_a_toll_on_room(units, cap, toll, expected):
    assert assessed(*units, cap=cap, toll=toll).residual == pytest.approx(expected, abs=1e-12)
