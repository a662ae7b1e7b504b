import networkx as nx
import numpy as np
import pytest
from cvxgame.models import traffic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import cvxgame as cg

pytestmark = pytest.mark.usefixtures("no_handover")

# Times 10 v, 50 + v, 50 + v, 10 + v and 10 v.
BRAESS = traffic.Network(
    tails=[1, 1, 3, 3, 4],
    heads=[3, 4, 2, 4, 2],
    capacity=1,
    free_time=[1e-8, 50, 50, 10, 1e-8],
    b=[1e9, 0.02, 0.02, 0.1, 1e9],
    power=1,
)
SIX = {(1, 2): 6}


@pytest.mark.parametrize(
    ("concept", "volume", "total"),
    [
        ("wardrop", [4, 2, 2, 2, 4], 552),
        ("social", [3, 3, 3, 0, 3], 498),
        ("nash", [3, 3, 3, 0, 3], 498),  # one origin is one fleet
    ],
)
def test_braess(concept, volume, total):
    model = traffic.Assignment(BRAESS, SIX)
    eq = model.game.solve(concept, tol=1e-8)
    assert_allclose(eq.aggregate, volume, atol=1e-5)
    assert eq.total_cost == pytest.approx(total, abs=1e-3)
    assert abs(model.relative_gap(eq)) < 1e-6
    assert model.game.verify(eq).ok


def test_tables_objective_and_flow_file(tmp_path):
    model = traffic.Assignment(BRAESS, SIX | {(2, 2): 5})
    eq = model.game.solve("wardrop", tol=1e-8)
    assert_allclose(model.link_table(eq)["time"], [40, 52, 52, 12, 40], atol=1e-4)
    assert_allclose(model.trip_table(eq), [[1, 2, 6, 92, 10]], atol=1e-4)
    assert model.objective([4, 2, 2, 2, 4]) == pytest.approx(80 + 102 + 102 + 22 + 80)
    model.write_flows(eq, tmp_path / "flow.tntp")
    written = traffic.read_flows(tmp_path / "flow.tntp", BRAESS)
    assert_array_equal(written, model.link_table(eq)["volume"])


def test_the_gap_of_a_point_that_is_no_equilibrium():
    # All six take the middle road at free flow. There it costs 136, and the others 110.
    empty = traffic.Network(BRAESS.tails, BRAESS.heads, 1, BRAESS.free_time, b=0)
    all_or_nothing = traffic.Assignment(empty, SIX).game.solve("wardrop", tol=1e-8)
    gap = traffic.Assignment(BRAESS, SIX).relative_gap(all_or_nothing)
    assert gap == pytest.approx(26 / 136, abs=1e-5)


def test_a_cap_and_its_toll():
    # With 1 on the middle road it costs 35 + 11 + 35, and the others 35 + 52.5.
    model = traffic.Assignment(BRAESS, SIX, caps={(3, 4): 1})
    eq = model.game.solve("wardrop", tol=1e-8)
    assert_allclose(eq.aggregate, [3.5, 2.5, 2.5, 1, 3.5], atol=1e-5)
    assert_allclose(model.link_table(eq)["cap_toll"], [0, 0, 0, 6.5, 0], atol=1e-4)
    assert_allclose(model.cap_table(eq)[["volume", "toll"]], [[1, 6.5]], atol=1e-4)
    assert model.trip_table(eq)["cost"][0] == pytest.approx(87.5, abs=1e-4)
    assert abs(model.relative_gap(eq)) < 1e-6


def test_a_cap_ratio():
    network = traffic.Network([1, 1], [2, 2], [100, 200], [10, 25], b=0)
    model = traffic.Assignment(network, {(1, 2): 300}, cap_ratio=1.5)
    links = model.link_table(model.game.solve("wardrop", tol=1e-8))
    assert_allclose(links[["volume", "cap_toll"]], [[150, 15], [150, 0]], atol=1e-4)
    with pytest.raises(cg.InfeasibleError):
        traffic.Assignment(network, {(1, 2): 300}, cap_ratio=0.9).game.solve("wardrop")


def test_parallel_links_with_real_powers_and_weights():
    network = traffic.Network(
        [10, 10], [500, 500], [2000, 3000], [6, 8], [0.15, 0.9], [4.4683, 1.5], [3, 1], [50, 0]
    )
    model = traffic.Assignment(network, {(10, 500): 7000}, toll_weight=0.02, length_weight=0.5)

    def dearer_by(v):
        first = 6 * (1 + 0.15 * (v / 2000) ** 4.4683) + 0.02 * 50 + 0.5 * 3
        return first - 8 * (1 + 0.9 * ((7000 - v) / 3000) ** 1.5) - 0.5

    first = brentq(dearer_by, 0, 7000)
    eq = model.game.solve("wardrop", tol=1e-9)
    assert_allclose(eq.aggregate, [first, 7000 - first], atol=1e-3)


def test_constant_links_and_a_loop():
    # The second link has power 0, so its time is 10 (1 + 1) at any volume.
    network = traffic.Network([1, 1, 2], [2, 2, 2], [10, 0, 1], [5, 10, 1], [1, 1, 0], [1, 0, 0])
    eq = traffic.Assignment(network, {(1, 2): 100}).game.solve("wardrop", tol=1e-8)
    assert_allclose(eq.aggregate, [30, 70, 0], atol=1e-4)


@pytest.mark.parametrize(("first_thru", "volume"), [(None, [7, 8, 0, 0]), (4, [2, 3, 5, 5])])
def test_zones_may_start_and_end_trips_but_not_be_crossed(first_thru, volume):
    links = [1, 2, 1, 4], [2, 3, 4, 3]
    network = traffic.Network(*links, 100, [0, 1, 9, 9], first_thru_node=first_thru)
    model = traffic.Assignment(network, {(1, 3): 5, (1, 2): 2, (2, 3): 3})
    eq = model.game.solve("wardrop")
    assert_allclose(eq.aggregate, volume, atol=1e-4)
    assert abs(model.relative_gap(eq)) < 1e-5


@pytest.mark.parametrize("concept", ["wardrop", "nash", "social"])
def test_a_random_grid_closes_the_gap(concept):
    rng = np.random.default_rng(3)
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4)).to_directed()
    tails, heads = np.transpose(list(grid.edges))
    capacity, time, power = rng.uniform([500, 1, 1], [2000, 5, 5], (len(tails), 3)).T
    trips = {(o, d): rng.uniform(100, 900) for o in (0, 3, 12, 15) for d in (1, 6, 11, 13)}
    model = traffic.Assignment(traffic.Network(tails, heads, capacity, time, 0.5, power), trips)
    eq = model.game.solve(concept, tol=1e-8)
    assert abs(model.relative_gap(eq)) < 1e-7
    nx.set_edge_attributes(
        grid, dict(zip(grid.edges, model.link_costs(eq.aggregate), strict=True)), "weight"
    )
    expected = [nx.dijkstra_path_length(grid, *pair) for pair in trips]
    assert_allclose(model.trip_table(eq)["cost"], expected)


@pytest.mark.parametrize(
    ("trips", "options", "message"),
    [
        ({(2, 1): 1}, {}, "from 2 to 1, but no path leads there"),
        ({(1, 9): 1}, {}, "destination 9 is not a node"),
        ({(1, 2): -1}, {}, "demand must be finite and not negative"),
        ({(1, 1): 1}, {}, "no trips between two different nodes"),
        ([[0, 6], [0, 0]], {}, "must map"),
        (SIX, {"caps": {(4, 3): 1}}, "no edge from 4 to 3"),
        (SIX, {"toll_weight": -1}, "toll weight"),
        (SIX, {"cap_ratio": 0}, "cap ratio"),
    ],
)
def test_bad_input_is_named(trips, options, message):
    with pytest.raises(cg.GameError, match=message):
        traffic.Assignment(BRAESS, trips, **options)


def test_a_destination_behind_a_zone_is_unreachable():
    network = traffic.Network([1, 2], [2, 3], 1, 1, first_thru_node=3)
    with pytest.raises(cg.InfeasibleError, match=r"from 1 to 3.*below 3 may not be crossed"):
        traffic.Assignment(network, {(1, 3): 1})


def published(data, name):
    network = traffic.read_network(data / "tntp" / f"{name}_net.tntp")
    trips = traffic.read_trips(data / "tntp" / f"{name}_trips.tntp", network)
    return traffic.Assignment(network, trips)


@pytest.mark.parametrize(
    ("name", "objective"),
    [("SiouxFalls", 4231335.2871), ("Anaheim", 1286032.1711), ("Barcelona", 1265654.9220)],
)
def test_the_best_known_flows_have_the_published_objective(data, name, objective):
    model = published(data, name)
    best = traffic.read_flows(data / "tntp" / f"{name}_flow.tntp", model.network)
    assert model.objective(best) == pytest.approx(objective, abs=1e-4)


@pytest.mark.parametrize(("name", "vehicles"), [("SiouxFalls", 0.01), ("Anaheim", 0.1)])
def test_the_best_known_flows_are_found(data, name, vehicles):
    model = published(data, name)
    best = traffic.read_flows(data / "tntp" / f"{name}_flow.tntp", model.network)
    eq = model.game.solve("wardrop")
    assert eq.method == "paths"
    assert_allclose(eq.aggregate, best, rtol=0, atol=vehicles)


@pytest.mark.parametrize("name", ["Braess", "friedrichshain-center"])
def test_networks_without_published_flows_close_the_gap(data, name):
    model = published(data, name)
    assert abs(model.relative_gap(model.game.solve("wardrop"))) < 1e-6
