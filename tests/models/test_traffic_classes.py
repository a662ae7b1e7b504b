"""Vehicle classes, preloads and users' delays, and demand and networks as people have them."""

import io
import json

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cvxgame.models import traffic
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame.cli._main import main


def two_roads():
    """Their times are 10 + v and 20 + v, and the first has a toll of 1."""
    return traffic.Network([1, 1], [2, 2], 1, [10, 20], [0.1, 0.05], 1, toll=[1, 0])


def test_trucks_count_as_several_cars_and_keep_off_a_banned_link():
    trucks = traffic.VehicleClass({(1, 2): 2}, car_equivalents=2.5, banned=[(1, 2, 0)])
    model = traffic.Assignment(
        two_roads(), classes={"cars": traffic.VehicleClass({(1, 2): 25}), "trucks": trucks}
    )
    eq = model.game.solve("wardrop")
    table = model.link_table(eq)
    assert_allclose(
        table[["volume", "cars_flow", "trucks_flow"]], [[20, 20, 0], [10, 5, 2]], atol=1e-5
    )
    assert model.trip_table(eq)["class"].tolist() == ["cars", "trucks"]
    for concept in ("wardrop", "nash", "social"):
        assert abs(model.relative_gap(model.game.solve(concept))) < 1e-6


def test_a_class_has_its_own_toll_weight():
    classes = {
        name: traffic.VehicleClass({(1, 2): 10}, toll_weight=weight)
        for name, weight in (("rich", 0), ("poor", 30))
    }
    model = traffic.Assignment(two_roads(), classes=classes)
    eq = model.game.solve("wardrop")
    assert_allclose([eq["rich"][0], eq["poor"][0]], [[10, 0], [0, 10]], atol=1e-5)
    assert model.objective(eq) == pytest.approx(150 + 250)
    with pytest.raises(cg.ModelError, match="Give the result itself"):
        model.objective(eq["volume"])


def test_a_preload_counts_in_times_and_caps():
    model = traffic.Assignment(two_roads(), {(1, 2): 20}, preload=[10, 0], caps={(1, 2, 0): 18})
    eq = model.game.solve("wardrop")
    assert_allclose([*eq["volume"], *eq.multiplier("caps")], [8, 12, 4], atol=1e-5)
    assert model.objective(eq["volume"]) == pytest.approx(8 * 24 + 12 * 26)


@pytest.mark.parametrize("as_expression", [False, True])
def test_the_users_delay(as_expression):
    def delay(volume):
        return cp.multiply([1, 4], cp.square(volume))

    given = delay(cp.Variable(2)) if as_expression else delay
    model = traffic.Assignment(two_roads(), {(1, 2): 8}, delay=given, preload=[0, 1])
    eq = model.game.solve("wardrop")
    assert_allclose(eq["volume"], [6, 2], atol=1e-5)
    assert model.objective(eq) == pytest.approx(72 + 4 * 26 / 3)
    assert abs(model.relative_gap(model.game.solve("social"))) < 1e-6


def test_a_delay_may_have_a_pole():
    model = traffic.Assignment(two_roads(), {(1, 2): 8}, delay=lambda v: 1 / ([7, 5] - v))
    assert_allclose(model.game.solve("wardrop")["volume"], [5, 3], atol=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delay": lambda v: 9 + cp.multiply([1, -1], v)}, "from 1 to 2 falls at a volume of"),
        ({"delay": lambda v: 1 + cp.square(v - 4)}, "falls"),
        ({"delay": lambda v: v - 1}, "negative or undefined"),
        ({"delay": lambda v: cp.sum(v)}, "a time for each"),
        ({"delay": 3}, "must be a function"),
        ({"preload": -1}, "preload"),
        ({"classes": {}}, "either"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(cg.ModelError, match=words):
        traffic.Assignment(two_roads(), {(1, 2): 8}, **options)


def test_a_trip_without_a_path_for_its_class_is_named():
    trucks = traffic.VehicleClass({(1, 2): 2}, banned=[(1, 2)])
    with pytest.raises(cg.InfeasibleError, match=r"class 'trucks' from 1 to 2.*banned"):
        traffic.Assignment(two_roads(), classes={"trucks": trucks})


def test_two_classes_on_sioux_falls_minimize_their_potential(data):
    network = traffic.read_network(data / "tntp" / "SiouxFalls_net.tntp")
    trips = traffic.read_trips(data / "tntp" / "SiouxFalls_trips.tntp")
    kinds = {"cars": (0.8, 1.0, []), "trucks": (0.1, 2.5, [(10, 15), (15, 10)])}
    classes = {
        name: traffic.VehicleClass(
            {pair: share * d for pair, d in trips.items()}, car_equivalents=size, banned=banned
        )
        for name, (share, size, banned) in kinds.items()
    }
    eq = traffic.Assignment(network, classes=classes).game.solve("wardrop")

    links = list(zip(network.tails.tolist(), network.heads.tolist(), strict=True))
    incidence = nx.incidence_matrix(nx.DiGraph(links), range(1, 25), links, oriented=True)
    demand = np.zeros((24, 24))
    demand[tuple(np.array(list(trips)).T - 1)] = np.array(list(trips.values())) / 1e4
    volume, rules = 0, []
    for share, size, banned in kinds.values():
        x = cp.Variable((76, 24), nonneg=True)
        rules += [incidence @ x == share * (demand - np.diag(demand.sum(axis=1))).T]
        rules += [x[links.index(link)] == 0 for link in banned]
        volume += size * cp.sum(x, axis=1)
    capacity = network.capacity / 1e4
    potential = network.free_time @ (
        volume + cp.multiply(0.03 * capacity, (volume / capacity) ** 5)
    )
    cp.Problem(cp.Minimize(potential), rules).solve("CLARABEL", tol_gap_rel=1e-11, tol_feas=1e-11)
    assert eq.method == "paths"
    assert_allclose(eq["volume"], 1e4 * volume.value, atol=0.5)


TRIPS = {(1, 2): 5.0, (1, 3): 1.5, (3, 1): 7.0}


@pytest.mark.parametrize(
    "text",
    [
        "origin,destination,trips\n1,2,5\n1,3,1.5\n3,1,7\n2,1,0\n",
        "1,2,5\n1,3,1.5\n3,1,7\n",
        "Survey\nvolume;d_zone_id;o_zone_id;note\n5;2;1;a\n1,5;3;1;b\n7;1;3;c\n",
        ",1,2,3\n1,0,5,1.5\n2,0,0,0\n3,7,0,0\n",
        "Morning peak\nO\\D,1,2,3,Total\n1,,5,1.5,6.5\n2,,,,0\n3,7,,,7\nTotal,7,5,1.5,13.5\n",
        "origin,3,2,1\n3,0,0,7\n1,1.5,5,0\n",
        '"1" "2" "3"\n"1" 0 5 1.5\n"2" 0 0 0\n"3" 7 0 0\n',
        "0\t1\t2\t3\n1\t0\t5\t1.5\n2\t0\t0\t0\n3\t7\t0\t0\n",
    ],
)
def test_tables_of_demand(text, tmp_path):
    (tmp_path / "od.csv").write_text(text)
    assert traffic.read_trips(tmp_path / "od.csv") == TRIPS


def test_data_frames_of_demand():
    matrix = pd.DataFrame([[0, 5, 1.5], [0, 0, 0], [7, 0, 0]], [1, 2, 3], [1, 2, 3])
    long = pd.DataFrame(
        [(*pair, d, 0) for pair, d in TRIPS.items()], columns=[*"od", "cars", "vans"]
    )
    assert traffic.read_trips(matrix) == traffic.read_trips(long, column="cars") == TRIPS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("o,d,trips\n1,2,5\n1,9,1\n", "line 3: the zone '9' has trips, but is not in the network"),
        ("o,d,trips\n1,2,5\n1,2,1\n", "line 3: the demand from 1 to 2 is given twice"),
        ("o,d,trips\n1,2,5\n2,1,-1\n", "line 3: the trips are '-1'"),
        ("o,d,trips\n1,2,\n1,3,5\n2,1,1\n", "line 2: the trips are missing"),
        ("o,d,cars,trucks\n1,2,5,1\n2,1,1,1\n", "'cars' or 'trucks' as `column`"),
        ("0,5,1,2\n1,0,2,3\n1,1,0,2\n2,2,2,0\n", "zones above it and down its left side"),
    ],
)
def test_bad_tables_of_demand(text, words):
    with pytest.raises(cg.ModelError, match=words):
        traffic.read_trips(io.StringIO(text), two_roads())


@pytest.fixture
def gmns(tmp_path):
    """Generated. Zone B has two nodes, and the shortest way to it is a footpath."""
    files = {
        "config": "long_length,speed\nkm,kph",
        "node": "node_id,zone_id,x_coord,y_coord\n10,A,0,0\n20,B,900,0\n30,B,0,1800\n40,,5,5",
        "link": "link_id,from_node_id,to_node_id,directed,length,lanes,capacity,free_speed,"
        "allowed_uses,VDF_alpha1,VDF_beta1\n1,10,20,false,1,2,50,60,car,1,1\n"
        "2,10,30,true,2,1,100,60,auto,0.5,1\n3,10,20,true,0.9,0,,,walk,,",
        "demand": "o_zone_id,d_zone_id,volume\nA,B,300",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text + "\n")
    return tmp_path


def test_gmns(gmns):
    network = traffic.read_network(gmns)
    model = traffic.Assignment(network, traffic.read_trips(gmns / "demand.csv", network))
    table = model.link_table(model.game.solve("wardrop"))
    assert_allclose(table[["volume", "time"]][:3], [[200, 3], [100, 3], [0, 1]], atol=1e-4)


def test_the_command_takes_classes_a_preload_and_a_delay(gmns, capsys):
    def volumes(*more):
        assert main(["tntp", str(gmns / "link.csv"), *map(str, more), "--json"]) == 0
        return json.loads(capsys.readouterr().out)["aggregate"][:2]

    demand = gmns / "demand.csv"
    assert_allclose(volumes(), [200, 100], atol=1e-3)
    trucks = ["--class", "trucks", demand, "share=0.5", "car-equivalents=2"]
    assert_allclose(volumes(demand, *trucks), [300, 300], atol=1e-3)
    assert_allclose(volumes("--class", "vans", demand, "banned=10-30"), [300, 0], atol=1e-3)
    assert_allclose(volumes("--delay", "cp.multiply(free_time, volume)"), [200, 100], atol=1e-3)
    traffic_on = traffic.Assignment(network := traffic.read_network(gmns), {(10, 20): 50})
    traffic_on.write_flows(traffic_on.game.solve("wardrop"), gmns / "buses.tntp")
    assert len(network) == 7
    assert_allclose(volumes("--preload", gmns / "buses.tntp"), [175, 125], atol=1e-3)
    assert main(["tntp", str(gmns), "--class", "vans", str(demand), "size=2"]) != 0
