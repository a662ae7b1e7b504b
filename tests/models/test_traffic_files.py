import numpy as np
import pytest
from cvxgame.models import traffic
from numpy.testing import assert_array_equal

import cvxgame as cg

NET = """<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 3
<END OF METADATA>

~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;
\t1\t70\t1500.5\t2\t3\t0.15\t4\t0\t25\t1\t;
\t1\t70\t900\t4\t5\t1E-3\t4.5\t0\t0\t1\t;
\t70\t2\t0\t6\t7\t0\t0\t0\t0\t1;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 132.5
<END OF METADATA>

Origin 1
    1 :   0.0;    2 :  120.25;
Origin 2
    2 :  12.25;
"""


@pytest.fixture
def saved(tmp_path):
    def saved(text, codec="utf-8"):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.tntp"
        path.write_bytes(text.encode(codec))
        return path

    return saved


def swap_columns(line):
    cells = line.split("\t")
    if len(cells) > 5:
        cells[3], cells[5] = cells[5], cells[3]
    return "\t".join(cells)


@pytest.mark.parametrize(
    ("text", "codec"),
    [
        (NET, "utf-8"),
        (NET, "utf-8-sig"),
        (NET, "utf-16"),
        (NET.replace("\n", "\r\n"), "utf-8"),
        ("~ Straße\n" + NET.lower(), "cp1252"),
        (NET.replace("\t", "  ").replace(";", ""), "utf-8"),
        (NET.replace("\t", ","), "utf-8"),
        (NET.replace("METADATA>", "METADATA> of 2020\nSurveyed in May 2020"), "utf-8"),
        (NET.replace("25\t1\t;", "25\t1\t; ~ a bridge"), "utf-8"),
        (NET.replace("free_flow_time", "Free Flow Time (min)"), "utf-8"),
        ("\n".join(map(swap_columns, NET.split("\n"))), "utf-8"),
    ],
)
def test_the_same_network_however_it_is_saved(saved, text, codec):
    network = traffic.read_network(saved(text, codec))
    names = ["tails", "heads", "capacity", "length", "free_time", "b", "power", "toll"]
    assert np.transpose([getattr(network, name) for name in names]).tolist() == [
        [1, 70, 1500.5, 2, 3, 0.15, 4, 25],
        [1, 70, 900, 4, 5, 0.001, 4.5, 0],
        [70, 2, 0, 6, 7, 0, 0, 0],
    ]
    assert network.first_thru_node == 3


def test_a_ninth_column_with_another_name_is_no_toll(saved):
    assert not traffic.read_network(saved(NET.replace("toll", "critical_speed"))).toll.any()


def test_a_missing_first_thru_node_is_noted(saved):
    network = traffic.read_network(saved(NET.replace("<FIRST THRU NODE> 3\n", "")))
    assert network.first_thru_node is None
    assert "any node may be crossed" in network.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NET.replace("900", "-900"), "line 9: the capacity is -900"),
        (NET.replace("900", "0"), "line 9: the capacity is 0"),
        (NET.replace("900", "nan"), "line 9: the capacity is 'nan'"),
        (NET.replace("1500.5", "1500,5"), "line 8: .* decimal point"),
        (NET.replace("\t70\t2", "\t70.5\t2"), "line 10: .* not a whole number"),
        (NET.replace("\t70\t900", "\t99\t900"), "line 9: node 99 is unknown"),
        (NET[: NET.index("\t70\t2")], "line 4: .* 3 links, but there are 2; the file may be cut"),
        (NET[:-8], "line 10: there are 7 fields.*cut short"),
        (NET.replace("LINKS> 3", "LINKS> 2"), "2 links, but there are 3"),
        (NET.replace("LINKS> 3", "LINKS> 999999999999"), "line 4: .* limit is 5,000,000"),
        (NET.replace("NODES> 3", "NODES> 1e300"), "line 2: .* limit"),
        (NET.replace("NODES> 3", "NODES> many"), "line 2: <NUMBER OF NODES> is 'many'"),
        (TRIPS, "holds trips, not links"),
        ("<html>Not found</html>", "no rows of numbers"),
    ],
)
def test_faults_in_a_network_cite_their_line(saved, text, message):
    with pytest.raises(cg.ModelError, match=message):
        traffic.read_network(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        TRIPS,
        TRIPS.replace(" ", "\t").upper(),
        TRIPS.replace("1\n    1", "1 1").replace(";", ""),
        TRIPS.replace("132.5", "1.3e2"),
        TRIPS[TRIPS.index("Origin") :].replace(" ", ""),
    ],
)
def test_the_same_trips_however_they_are_saved(saved, text):
    assert traffic.read_trips(saved(text)) == {(1, 2): 120.25, (2, 2): 12.25}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRIPS[: TRIPS.index("Origin 2")], "line 2: .* 132.5 trips, but there are 120.25; the"),
        (TRIPS[:-5], "cut short"),
        (TRIPS[:-8], "line 8: '2:' is not of the form"),
        (TRIPS.replace("120.25", "-120.25"), "line 6: the demand from 1 to 2 is -120.25"),
        (TRIPS.replace("2 :  120", "9 :  120"), "line 6: node 9 has trips"),
        (TRIPS.replace("Origin 2", "Origin 8"), "line 7: node 8 has trips"),
        (TRIPS.replace("Origin 2", "Origin 1"), "line 8: .* given twice"),
        (TRIPS.replace("Origin 1\n", ""), "line 5: .* before the first `Origin`"),
        (TRIPS.replace("ZONES> 2", "ZONES> 2000000000"), "line 1: .* limit"),
        (NET, "no `Origin` line"),
    ],
)
def test_faults_in_trips_cite_their_line(saved, text, message):
    with pytest.raises(cg.ModelError, match=message):
        traffic.read_trips(saved(text), traffic.read_network(saved(NET)))


def test_positions(saved):
    expected = {1: (-96.5, 43.25), 70: (2, 3)}
    assert traffic.read_positions(saved("Node X Y ;\n1 -96.5 43.25 ;\n70 2 3 ;")) == expected
    assert traffic.read_positions(saved("id,lat,lon\n1,43.25,-96.5\n70,3,2")) == expected
    with pytest.raises(cg.ModelError, match="line 2: node 1 has a second"):
        traffic.read_positions(saved("1 0 0\n1 0 1"))


def test_flows_are_matched_to_links_in_any_order(saved):
    network = traffic.read_network(saved(NET))
    flows = "From To Volume Cost\n70 2 30 1\n1 70 10 1\n1 70 20 1\n"
    assert_array_equal(traffic.read_flows(saved(flows), network), [10, 20, 30])
    with pytest.raises(cg.ModelError, match="no volume from 1 to 70"):
        traffic.read_flows(saved(flows[:-10]), network)
    with pytest.raises(cg.ModelError, match="line 5: the network has no link from 2 to 1"):
        traffic.read_flows(saved(flows + "2 1 5 1"), network)


def test_a_link_of_infinite_time_is_closed(saved):
    network = traffic.read_network(saved(NET.replace("1500.5\t2\t3", "0\t2\tInf")))
    assert network.free_time.tolist() == [5, 7]
    assert "closed, and left out: 1 to 70" in network.notes[0]
    flows = saved("from to volume\n1 70 0\n1 70 9\n70 2 9\n")
    assert traffic.read_flows(flows, network).tolist() == [9, 9]


@pytest.mark.parametrize(("cells", "line"), [("2\t3\t", 8), ("4\t5\t", 9)])
@pytest.mark.parametrize("separator", ["\t", ","])
def test_an_empty_cell_is_named(saved, cells, line, separator):
    text = NET.replace(cells, f"{cells[0]}\t\t").replace("\n\t", "\n").replace("\t;", "")
    with pytest.raises(cg.ModelError, match=f"line {line}: the free_flow_time is empty"):
        traffic.read_network(saved(text.replace("\t", separator)))


def test_an_empty_column_that_is_not_needed_shifts_nothing(saved):
    text = NET
    for before in ("\t4", "\t4.5", "\t7\t0\t0"):
        text = text.replace(f"{before}\t0\t", f"{before}\t\t")
    assert traffic.read_network(saved(text)).toll.tolist() == [25, 0, 0]
