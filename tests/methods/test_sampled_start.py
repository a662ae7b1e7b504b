"""Newton's method from the prices of a sample of the agents."""

import cvxpy as cp
import numpy as np
import pytest
from cvxgame.models import ev
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._methods.newton import sample

AGENTS = 4_000


def both(game, concept, monkeypatch):
    """Without a sample, and with one."""
    cold = game.solve(concept, method="newton")
    monkeypatch.setattr(sample, "_FEWEST", AGENTS)
    return cold, game.solve(concept, method="newton")


def passes(eq):
    return eq.history[-1].primal_updates


def test_a_sample_saves_most_passes_and_changes_no_strategy(monkeypatch):
    cold, eq = both(ev.charging_game(ev.generate_fleet(AGENTS), cap=0.5), "nash", monkeypatch)
    assert passes(eq) <= 0.6 * passes(cold)
    assert_allclose(eq["cars"], cold["cars"], atol=1e-5)
    assert_allclose(eq.multiplier("cap"), cold.multiplier("cap"), atol=1e-8)


def test_agents_without_curvature_start_cold(monkeypatch):
    cold, eq = both(ev.charging_game(ev.generate_fleet(AGENTS), cap=0.5), "wardrop", monkeypatch)
    assert passes(eq) == passes(cold)


@pytest.mark.parametrize("concept", ["nash", "social"])
@pytest.mark.parametrize("odd", [0.0, 5.0])
def test_a_sample_that_is_not_like_the_game_does_no_harm(odd, concept, monkeypatch):
    """The sampled agents need nothing, or more than the cap allows on average."""
    needs = np.ones(AGENTS)
    needs[:: sample._ONE_IN] = odd
    mean, x, need = cg.Average(2), cp.Variable(2, nonneg=True), cp.Parameter()
    cost = (np.array([1, 3]) + mean) @ x + 0.01 * cp.sum_squares(x)
    cars = cg.Population(x, cost, [cp.sum(x) >= need], {need: needs})
    cold, eq = both(cg.Game([cars], [mean <= 0.7]), concept, monkeypatch)
    assert_allclose(eq.aggregate, [0.7, needs.mean() - 0.7], atol=1e-6)
    assert_allclose(eq[x], cold[x], atol=1e-4)
