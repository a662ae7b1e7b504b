"""The ready-made leaders, against known optima, and their pictures."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from cvxgame.models import ev, markets, traffic
from differences import central
from numpy.testing import assert_allclose

import cvxgame as cg


@pytest.mark.parametrize(
    ("gamma", "cost", "at"), [(1.1, -203.15507, 42.5382), (1, -343.34526, 55.5513)]
)
def test_a_stackelberg_leader_among_five_firms(gamma, cost, at):
    found = markets.stackelberg(demand_elasticity=gamma)
    assert_allclose([found.profits[1, 0], found.outputs[1, 0]], [-cost, at], rtol=1e-4)
    cournot = markets.cournot(demand_elasticity=gamma).solve("nash")
    assert_allclose(found.outputs[0], [cournot[name] for name in cournot.names], rtol=1e-5)
    assert [len(axes.patches) for axes in found.draw().axes] == [10, 10]


def test_a_tariff_fills_the_valley_as_far_as_a_planner_could():
    fleet = ev.generate_fleet(30)
    found = ev.design_tariff(fleet, mean_price=2.0)
    x = cp.Variable((30, 24), nonneg=True)
    load = found.base_load + cp.mean(x, axis=0)
    rules = [x <= fleet.rate, cp.sum(x, axis=1) == fleet.need]
    cp.Problem(cp.Minimize(cp.sum_squares(load)), rules).solve("CLARABEL")
    assert found.design.value == pytest.approx(load.value.var(), rel=1e-3)
    assert found.design.value < (found.base_load + found.before.aggregate).var()
    assert found.prices.min() >= 0
    assert found.prices.mean() <= 2 + 1e-8
    assert "The peak goes from" in found.draw().axes[0].get_title()


def test_a_toll_on_the_bridge_alone_undoes_braess():
    free, slope = np.array([1e-8, 50, 50, 10, 1e-8]), np.array([10, 1, 1, 1, 10])
    ends = {"tails": [1, 1, 3, 3, 4], "heads": [3, 4, 2, 4, 2]}
    network = traffic.Network(**ends, capacity=1, free_time=free, b=slope / free, power=1)
    model = traffic.Assignment(network, {(1, 2): 6})
    found = model.design_tolls([(3, 4)])
    assert_allclose([found.before.total_cost, found.design.value], [552, 498], rtol=1e-5)
    assert np.flatnonzero(found.tolls).tolist() == [3]
    assert model.design_tolls([(3, 4)], most=5).tolls[3] == pytest.approx(5)
    assert [axes.get_title()[-3:] for axes in found.draw().axes[:2]] == ["552", "498"]
    with pytest.raises(cg.ModelError, match="no edge from 4 to 3 to toll"):
        model.design_tolls([(4, 3)])


def test_volumes_on_a_grid_follow_tolls_as_differences_say():
    """Origins' flows are tied in many ways, and only the volumes have a derivative."""
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3), 1).to_directed()
    (tails, heads), random = np.transpose(grid.edges), np.random.default_rng(0)
    times = random.uniform(1, 2, len(tails))
    network = traffic.Network(tails, heads, capacity=4, free_time=times, b=0.5, power=4)
    model = traffic.Assignment(network, {(o, d): 3 for o in (1, 2, 4) for d in (6, 8, 9)})
    tolls, way = cp.Parameter(len(tails), value=np.full(len(tails), 0.1)), random.random(len(tails))
    game = model._declare(tolls)
    eq = game.solve("wardrop")
    d = game.derivative(eq, tolls)
    assert d.is_smooth
    (expected,) = central(game, eq, tolls, way, lambda found: [found.aggregate])
    assert_allclose(d.aggregate @ way, expected, atol=1e-5)
    with pytest.raises(cg.GameError, match="not unique"):
        d["origins"]
