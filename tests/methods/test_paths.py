"""The method `paths` on random games of flows, against the interior-point method."""

import cvxpy as cp
import flow_games
import numpy as np
import pytest
from cvxgame.models import route
from interpreted import interpret_loops
from numpy.testing import assert_allclose

import cvxgame as cg


@pytest.mark.parametrize("seed", range(25))
def test_link_times_agree_with_the_interior_point_method(seed):
    m = flow_games.draw(seed)
    eq, other = (m.game.solve(m.concept, method=method) for method in ("paths", "interior"))
    assert eq.method == "paths"
    assert_allclose(eq[m.time], other[m.time], rtol=1e-4)
    assert m.game.solve(m.concept, method="paths", start=eq).iterations <= 2


@pytest.mark.parametrize("seed", [1, 2, 3, 5])
def test_the_loops_keep_to_their_arrays(seed, monkeypatch):
    interpret_loops(monkeypatch)
    m = flow_games.draw(seed)
    assert m.game.solve(m.concept, method="paths").method == "paths"


def parallel_roads(cost, coupling=lambda volume: []):
    x, volume = cp.Variable(3, nonneg=True), cg.Total(3)
    flow = np.array([[-1, -1, -1], [1, 1, 1]]) @ x == [-1, 1]
    return cg.Game([cg.Population(x, cost(x, volume), [flow], size=4)], coupling(volume))


def test_caps_that_no_flow_meets_are_refused():
    game = parallel_roads(lambda x, volume: (1 + volume) @ x, lambda volume: [volume <= 1])
    with pytest.raises(cg.InfeasibleError, match="cannot be met"):
        game.solve("wardrop", method="paths")


@pytest.mark.parametrize("demands", [(0.1, 0.2, -0.3), (0.1, 0.7, -0.8)])
def test_caps_are_refused_without_help_though_the_demands_add_up_inexactly(demands):
    assert sum(demands) != 0
    x, volume = cp.Variable(3, nonneg=True), cg.Total(3)
    flow = np.array([[1, 0, -1], [0, 1, 1], [-1, -1, 0]]) @ x == np.array(demands)
    drivers = cg.Population(x, (1 + volume) @ x, [flow], size=4)
    with pytest.raises(cg.InfeasibleError, match="cannot be met") as raised:
        cg.Game([drivers], [volume <= 0.5]).solve("wardrop", method="paths")
    assert any(entry.path.parent.name == "paths" for entry in raised.traceback)


def test_an_equality_can_have_a_subsidy():
    game = parallel_roads(lambda x, volume: (1 + volume) @ x, lambda volume: [volume[0] == 3])
    assert game.solve("wardrop", method="paths").multiplier(0) == pytest.approx(-2.5, abs=1e-4)


def test_a_cost_that_mixes_arcs_goes_to_the_general_engine():
    game = parallel_roads(lambda x, volume: volume @ x + cp.square(x[0] - x[1]))
    with pytest.warns(UserWarning, match="not a smooth sum over its arcs"):
        eq = game.solve("wardrop", method="paths")
    assert_allclose(eq.aggregate, 4 / 3, atol=1e-5)


def test_a_small_game_does_not_wait_for_the_compiler(monkeypatch):
    town = route.generate_town(4)
    game = route.RouteChoice(town, route.random_drivers(town, 10)).game
    assert game.solve("wardrop").method == "paths"
    monkeypatch.setattr("cvxgame._methods.choice.loops_are_compiled", lambda: False)
    assert game.solve("wardrop").method == "interior"


def test_paths_take_over_where_the_interior_point_method_finds_no_active_set(monkeypatch):
    town = route.generate_town(4)
    game = route.RouteChoice(town, route.random_drivers(town, 10)).game
    monkeypatch.setattr("cvxgame._methods.choice.loops_are_compiled", lambda: False)
    expected = game.solve("wardrop").aggregate
    monkeypatch.setattr("cvxgame._interior.system.System._refine_active_set", lambda _: ())
    eq = game.solve("wardrop")
    assert (eq.method, eq.converged) == ("paths", True)
    assert_allclose(eq.aggregate, expected, atol=1e-5)
