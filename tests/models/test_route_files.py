import pandas as pd
import pytest
from cvxgame.models import route

import cvxgame as cg

NODES = "0 0.5 0.25\n1 100.5 0.25\n2 100.5 80.75\n3 900.5 900.5\n"
EDGES = "10 0 1 100.25\n11 1 2 80.5\n12 1 0 120.5\n13 2 3 1150.5\n"
CLASSES = "10 1\n11 3\n12 6\n13 0\n"
ROADS = [(0, 1, 10, 100.25), (0, 1, 12, 120.5), (1, 2, 11, 80.5), (2, 3, 13, 1150.5)]


@pytest.fixture
def read(tmp_path):
    def read(nodes=NODES, edges=EDGES, classes=CLASSES, codec="utf-8", **options):
        files = {"nodes": nodes, "edges": edges, "classes": classes}
        for name, text in files.items():
            (tmp_path / name).write_bytes(text.encode(codec))
        return route.read_roads(*(tmp_path / name for name in files), **options)

    return read


def roads(graph):
    return list(graph.edges(keys=True, data="length"))


def test_parallel_roads_classes_and_crop(read):
    graph = read(crop=(0, 200, 0, 200))
    assert roads(graph) == ROADS[:3]
    assert graph.nodes[2] == {"x": 100.5, "y": 80.75}
    assert [speed for *_, speed in graph.edges(data="speed_kph")] == [50, 30, 30]
    assert read(main_classes=["6"]).edges[0, 1, 12]["speed_kph"] == 50


@pytest.mark.parametrize(
    "change",
    [
        {"codec": "utf-16"},
        {"codec": "utf-8-sig"},
        {"edges": EDGES.replace("\n", "\r\n\r\n")},
        {"edges": EDGES.replace(" ", ";").replace(".", ",")},
        {"edges": "Roads of a town\n\nID,From,To,Length (m)\n" + EDGES.replace(" ", ",")},
        {"edges": "# id from to length\n" + EDGES},
        {"edges": "length,v,u,id\n100.25,1,0,10\n80.5,2,1,11\n120.5,0,1,12\n1150.5,3,2,13\n"},
        {"edges": EDGES.replace("10 0 1", "10.0 0.0 1.0")},
        {"nodes": NODES + "Total 1102 981.75\n"},
    ],
)
def test_the_same_roads_however_they_are_saved(read, change):
    assert roads(read(**change)) == ROADS


def test_frames_and_roads_without_ids():
    nodes = pd.DataFrame({"y": [5, 6], "x": [1, 2], "id": ["007", "=1+1"]})
    graph = route.read_roads(nodes, pd.DataFrame({"from": ["007"], "to": ["=1+1"], "length": [3]}))
    assert roads(graph) == [("007", "=1+1", 0, 3)]
    assert graph.nodes["007"] == {"x": 1, "y": 5}


def test_nothing_is_left_out_silently(read):
    notes = " ".join(read(nodes=NODES + "4 1 1\n", edges=EDGES + "14 2 2 5\n").graph["notes"])
    assert "on no road: '4'" in notes
    assert "end where they start: 1" in notes
    assert "without a class, taken as side roads: 1" in notes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": EDGES + "14 2 99 5\n"}, "edges, line 5: the node '99' is not in"),
        ({"edges": EDGES + "14 2 3 -5\n"}, "line 5: the length -5 is negative"),
        ({"edges": EDGES + "14 2 3\n"}, "line 5: `length` is missing"),
        ({"edges": EDGES + "14 2 3 far\n"}, "line 5: `length` is 'far'"),
        ({"edges": EDGES + "10 2 3 5\n"}, "line 5: the edge '10' is already on line 1"),
        ({"nodes": NODES + "1 5 5\n"}, "line 5: the node '1' is already on line 2"),
        ({"classes": CLASSES + "77 1\n"}, "classes, line 5: the edge '77' is not in"),
        ({"nodes": EDGES, "edges": NODES}, "has 4 columns, but needs 3"),
        ({"nodes": "x,y,code\n" + NODES.replace(" ", ",")}, "under those names"),
        ({"crop": (5, 6, 5, 6)}, "nodes span x from 0.5 to 900.5"),
        ({"crop": (6, 5, 5, 6)}, "X0 < X1"),
    ],
)
def test_faults_cite_their_line(read, change, message):
    with pytest.raises(cg.ModelError, match=message):
        read(**change)


def seconds(graph):
    model = route.RouteChoice(graph, route.Drivers([0], [1]))
    return sorted(
        (*edge[:2], round(t, 3)) for edge, t in zip(model.edges, model.free_time, strict=True)
    )


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("length (km)", "0.5", 60),
        ("length_miles", "1", 193.121),
        ("Length [ft]", "1000", 36.576),
        ("length", "0.5 km", 60),
        ("length,speed_kph", "500,90", 20),
        ("length,speed (m/s)", "500,25", 20),
        ("length (mi),free_speed", "1,60", 60),
        ("length,speed_kph,travel_time", "500,90,25", 25),
        ("free_flow_time (min)", "0.5", 30),
        ("length,geometry", '500,"LINESTRING (9.1 50.1, 9.2 50.2, 9.3 50.3, 9.4 50.4)"', 60),
    ],
)
def test_units_speeds_and_times(read, header, row, expected):
    graph = read(edges=f"from,to,{header}\n0,1,{row}\n", classes="0 9\n")
    assert seconds(graph) == [(0, 1, expected), (1, 0, expected)]


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("u,v,oneway", "0,1,True 1,2,False 2,1,False", "01 12 21"),
        ("u,v,oneway", "1,0,-1 1,2,no 1,2,no 2,1,no", "01 12 12 21 21"),
        ("from_node_id,to_node_id,directed", "0,1,1 1,2,0 2,1,1", "01 12 21 21"),
        ("from_node_id,to_node_id", "0,1 1,2", "01 12"),
    ],
)
def test_directions(read, header, rows, expected):
    edges = f"{header},length\n" + "".join(f"{row},500\n" for row in rows.split())
    found = seconds(read(edges=edges, classes="0 9\n"))
    assert found == [(int(tail), int(head), 60) for tail, head in expected.split()]


def test_gmns_units_and_unused_columns(read, tmp_path):
    (tmp_path / "config.csv").write_text("dataset_name,long_length,speed\ngenerated,mile,kph\n")
    nodes = "name,node_id,x_coord,y_coord\nElm,0,9.1,50.1\nOak,1,9.12,50.1\n"
    edges = "link_id,from_node_id,to_node_id,length,free_speed,lanes\n7,0,1,1,36,2\n"
    graph = read(nodes, edges, "7 9\n")
    assert seconds(graph) == [(0, 1, 160.934)] and graph.graph["crs"] == "EPSG:4326"
    unused = [note.split(": ")[-1] for note in graph.graph["notes"] if "not used" in note]
    assert unused == ["'name'.", "'lanes'."]
    assert seconds(read(nodes, edges, "7 9\n", length_unit="km")) == [(0, 1, 100)]


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        ("length (yd)", "5", "not in ft, m, km or mi"),
        ("length,width (ft)", "5,12", "--length-unit"),
        ("length,time", "5,2", "'time' has no unit"),
        ("length,speed", "5,0", "line 2: the speed is 0"),
        ("length,oneway", "5,T", "line 2: 'oneway' is 'T'"),
    ],
)
def test_what_a_road_table_leaves_open_is_named(read, header, row, message):
    with pytest.raises(cg.ModelError, match=message):
        read(edges=f"from,to,{header}\n0,1,{row}\n", classes="0 9\n")
