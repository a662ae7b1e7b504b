import networkx as nx
import numpy as np
import pytest
from cvxgame.models import route
from numpy.testing import assert_allclose

import cvxgame as cg

pytestmark = pytest.mark.usefixtures("no_handover")

M, GAMMA, SLOPE = 5, 2.0, 1 / (2 * 0.004)


def two_roads(**options):
    """Both roads stay past the smoothed band, where the wait is (share - 0.12) * SLOPE."""
    graph = nx.MultiDiGraph()
    graph.add_edge("home", "work", "quick", travel_time=10)
    graph.add_edge("home", "work", "slow", travel_time=14)
    return route.RouteChoice(graph, route.Drivers(["home"] * M, ["work"] * M, GAMMA), **options)


def town(count=8, **options):
    graph = route.generate_town(4)
    return route.RouteChoice(graph, route.random_drivers(graph, count), **options)


def test_travel_time_in_each_of_its_three_pieces():
    f, h, delta = 0.01, 30, 0.1
    found = route.travel_time([0, 0.2, 0.25, 0.3, 0.4, 0.9], 7, capacity=f, peak=h, smoothing=delta)
    band = [(share - f * h + delta) ** 2 / (8 * f * delta) for share in (0.25, 0.3)]
    assert_allclose(found - 7, [0, 0, *band, 0.1 / (2 * f), 0.6 / (2 * f)], atol=1e-12)


def test_printed_values_give_the_printed_bound_and_no_queue():
    assert route.travel_time(1.0, peak=7200) == 0
    delta = 8 * 0.004 * route.travel_time(28.8, peak=7200)  # the wait at f h is Delta / (8 f)
    assert 1 / (32 * 0.004 * delta * 0.5) == pytest.approx(16.14, abs=0.01)


def test_an_empty_road_has_no_queue_by_default():
    assert_allclose(route.travel_time([0, 0.12, 0.24]), [0, 3.75, 15], atol=1e-12)


@pytest.mark.parametrize(
    ("concept", "method", "felt"),
    [
        ("wardrop", "auto", 1),
        ("wardrop", "optimal_response", 1),
        ("wardrop", "asymmetric_projection", 1),
        ("nash", "auto", 1 + 1 / M),
        ("nash", "asymmetric_projection", 1 + 1 / M),
    ],
)
def test_two_roads_match_the_closed_form(concept, method, felt):
    model = two_roads()
    eq = model.game.solve(concept, method=method, tol=1e-8)
    quick = (4 + 2 * GAMMA + SLOPE * felt) / (2 * GAMMA + 2 * SLOPE * felt)
    assert_allclose(eq["drivers"], [[quick, 1 - quick]] * M, atol=1e-5)
    first, second = model.routes(eq, 0)
    assert (first.edges, second.edges) == tuple((edge,) for edge in model.edges)
    assert first.probability == pytest.approx(quick, abs=1e-5)
    assert first.seconds == pytest.approx(10 + SLOPE * (quick - 0.12), abs=1e-3)


def test_a_cap_has_the_toll_that_evens_out_the_roads():
    model = two_roads(caps={("home", "work", "quick"): 0.4})
    eq = model.game.solve("wardrop", tol=1e-8)
    toll = 4 + 2 * GAMMA * 0.6 + SLOPE * 0.2
    edges = model.edge_table(eq)
    assert_allclose(edges["share"], [0.4, 0.6], atol=1e-6)
    assert_allclose(edges["queue_seconds"], [35, 60], atol=1e-4)
    assert_allclose(edges["toll_seconds"], [toll, 0], atol=1e-4)
    assert_allclose(model.cap_table(eq)[["share", "toll_seconds"]], [[0.4, toll]], atol=1e-4)


def test_a_cap_on_both_parallel_roads_cannot_be_met():
    with pytest.raises(cg.InfeasibleError):
        two_roads(caps={("home", "work"): 0.9}).game.solve("wardrop")


def test_a_set_of_edges_shares_one_cap_where_nodes_are_tuples():
    graph = nx.grid_2d_graph(2, 3)
    nx.set_edge_attributes(graph, 100.0, "length")
    near = (((0, 0), (1, 0)), ((0, 1), (1, 1)))
    caps = {near: 0.3, near[1]: 0.05}
    model = route.RouteChoice(graph, route.Drivers([(0, 0)] * 3, [(1, 0)] * 3), caps=caps)
    share = dict(zip(model.edges, model.game.solve("wardrop").aggregate, strict=True))
    assert share[near[0]] + share[near[1]] == pytest.approx(0.3, abs=1e-5)
    assert share[near[1]] <= 0.05 + 1e-5
    assert share[(0, 2), (1, 2)] == pytest.approx(0.7, abs=1e-5)


@pytest.mark.parametrize("concept", ["wardrop", "nash"])
def test_a_town_verifies_and_its_routes_add_up_to_its_flows(concept):
    model = town()
    eq = model.game.solve(concept)
    assert model.game.verify(eq).ok
    for driver, flow in enumerate(eq["drivers"]):
        routes = model.routes(eq, driver)
        rebuilt = [sum(r.probability for r in routes if edge in r.edges) for edge in model.edges]
        assert_allclose(rebuilt, flow, atol=1e-5)
    assert_allclose(model.route_table(eq).groupby("driver")["probability"].sum(), 1, atol=1e-5)


def test_without_queues_everyone_keeps_the_preferred_route():
    model = town(peak=7200)
    assert_allclose(model.game.solve("nash")["drivers"], model.preferred, atol=1e-5)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_every_kind_of_graph_with_any_labels(kind):
    graph = kind()
    graph.add_edge("a", 2, length=500, speed_kph="50")
    graph.add_edge(2, (3, "x"), length=250)
    graph.add_edge("a", (3, "x"), length=1, travel_time=67)
    graph.add_edge(2, 2, length=5)
    model = route.RouteChoice(graph, route.Drivers(["a", 2], [(3, "x"), 2]), peak=7200)
    assert len(model.edges) == (3 if graph.is_directed() else 6)
    eq = model.game.solve("wardrop")
    moving, staying = model.routes(eq, 0)[0], model.routes(eq, 1)[0]
    assert (moving.nodes, moving.seconds) == (("a", 2, (3, "x")), pytest.approx(36 + 30))
    assert (staying.nodes, staying.probability) == ((2,), 1)


def test_capacities_from_an_attribute():
    graph = nx.DiGraph([(0, 1, {"travel_time": 1, "f": 0.01}), (1, 0, {"travel_time": 1, "f": 1})])
    model = route.RouteChoice(graph, route.Drivers([0], [1]), capacity="f")
    assert_allclose(model.travel_time([1, 1]), [1 + 0.7 / 0.02, 1])


def test_random_drivers_stay_where_all_can_be_reached():
    graph = nx.DiGraph([(0, 1), (1, 2), (2, 0), (2, 3), (4, 0)])
    few, many = route.random_drivers(graph, 10), route.random_drivers(graph, 200)
    trips = set(zip(many.origins, many.destinations, strict=True))
    assert trips == {(a, b) for a in range(3) for b in range(3) if a != b}
    assert few.origins == many.origins[:10]
    assert 0.5 <= min(many.gamma) < 0.7 and 3.3 < max(many.gamma) <= 3.5


ONE_WAY = nx.DiGraph([("a", "b", {"length": 9})])
A_TO_B = route.Drivers(["a"], ["b"])


@pytest.mark.parametrize(
    ("graph", "drivers", "options", "message"),
    [
        (ONE_WAY, route.Drivers(["b"], ["a"]), {}, "cannot reach 'a' from 'b'"),
        (ONE_WAY, route.Drivers(["a"], ["z"]), {}, "destination 'z' is not a node"),
        (ONE_WAY, route.Drivers(["a"], []), {}, "1 origins and 0 destinations"),
        (ONE_WAY, route.Drivers(["a"], ["b"], -1), {}, "gamma must be finite and not negative"),
        (ONE_WAY, 60, {}, "random_drivers"),
        (ONE_WAY, A_TO_B, {"capacity": -1}, "capacity must be finite and positive"),
        (ONE_WAY, A_TO_B, {"capacity": "lanes"}, "no attribute `lanes`"),
        (ONE_WAY, A_TO_B, {"caps": {("b", "a"): 1}}, "no edge from 'b' to 'a'"),
        (ONE_WAY, A_TO_B, {"caps": {("a", "z"): 1}}, "'z' is not a node"),
        (ONE_WAY, A_TO_B, {"caps": {("a", "b"): -1}}, "not negative"),
        (ONE_WAY, A_TO_B, {"caps": {7: 1}}, r"written \(from, to\)"),
        (nx.DiGraph([("a", "b")]), A_TO_B, {}, "neither a `travel_time`"),
        (nx.DiGraph([("a", "b", {"length": np.nan})]), A_TO_B, {}, "`length` of the edge"),
        ([("a", "b")], A_TO_B, {}, "NetworkX graph"),
    ],
)
def test_bad_input_is_named(graph, drivers, options, message):
    with pytest.raises(cg.GameError, match=message):
        route.RouteChoice(graph, drivers, **options)


def test_absurd_sizes_are_refused():
    with pytest.raises(cg.ModelError, match="limit is 100,000,000"):
        route.random_drivers(route.generate_town(), 10**12)
    with pytest.raises(cg.ModelError, match="from 2 to 300"):
        route.generate_town(10**6)


def test_a_result_of_another_game_is_refused():
    with pytest.raises(cg.ModelError, match="not one of this model's game"):
        town().edge_table(two_roads().game.solve("wardrop"))


def test_the_map_keeps_labels_as_text_and_needs_no_positions(tmp_path):
    graph = nx.DiGraph([("$a^$", "b", {"length": 9})])
    model = route.RouteChoice(graph, route.Drivers(["$a^$"], ["b"]), caps={("$a^$", "b"): 1})
    eq = model.game.solve("wardrop")
    figure = model.draw(eq, before=eq)
    figure.savefig(tmp_path / "map.png")
    left, right, scale = figure.axes
    assert "without caps" in left.get_title() and "with caps" in right.get_title()
    assert [text.get_text() for text in left.texts[:2]] == ["$a^$", "b"]
    assert scale.get_ylim() == pytest.approx((0, 0.88 * SLOPE), abs=1e-3)


@pytest.fixture(scope="module")
def district(data):
    files = [data / "oldenburg" / f"OL.{kind}" for kind in ("cnode", "cedge", "classes")]
    graph = route.read_roads(*files, crop=(4700, 5300, 4600, 5400))
    return graph, route.random_drivers(graph, 60)


@pytest.mark.parametrize("concept", ["wardrop", "nash"])
def test_oldenburg_verifies_and_has_queues(district, concept):
    model = route.RouteChoice(*district)
    assert (len(district[0]), len(model.edges)) == (175, 426)
    eq = model.game.solve(concept)
    assert eq.method == "paths" and model.game.verify(eq).ok
    assert model.edge_table(eq)["queue_seconds"].max() > 5


def test_a_cap_in_oldenburg_moves_traffic_to_the_detour(district):
    free = route.RouteChoice(*district)
    before = free.game.solve("wardrop").aggregate
    bridges = {frozenset(ends) for ends in nx.bridges(district[0])}
    busy = next(e for e in np.argsort(-before) if frozenset(free.edges[e][:2]) not in bridges)
    model = route.RouteChoice(*district, caps={free.edges[busy]: 0.03})
    eq = model.game.solve("wardrop")
    assert before[busy] > 0.1
    assert eq.aggregate[busy] == pytest.approx(0.03, abs=1e-5)
    assert model.edge_table(eq)["toll_seconds"][busy] > 1
    assert max(eq.aggregate - before) > 0.05
