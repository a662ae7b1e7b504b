import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cvxgame.cli._main import main

FILES = {
    # Times 10 + v / 10 straight on, and 20 by way of node 3.
    "net": "<NUMBER OF LINKS> 3\n1 2 100 1 10 1 1 ;\n1 3 100 1 10 0 1 ;\n3 2 100 1 10 0 1 ;\n",
    "trips": "Origin 1\n2 : 150; 1 : 4;\n",
    "back": "Origin 2\n1 : 150;\n",
    "places": "1 0 0\n2 2 0\n3 1 1\n",
    "few_places": "1 0 0\n2 2 0\n",
    "flows": "1 2 98 0\n1 3 57 0\n3 2 57 0\n",
    "nodes": "id,x,y\n=1+1,0,0\n@b,100,0\n$c^$,50,80\n",
    "edges": "id,from,to,length\n-e,=1+1,@b,100\n+f,@b,$c^$,95\ng,$c^$,=1+1,95\n",
}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CVXGAME_DEBUG", "1")
    for name, text in FILES.items():
        Path(name).write_text(text)

    def run(line):
        return main(line.split()), *capsys.readouterr()

    return run


def test_tntp_reports_and_writes(run):
    status, out, _ = run("tntp net trips --nodes places --reference flows --json --out o")
    result = json.loads(out)
    assert (status, result["concept"], result["certificate"]["ok"]) == (0, "wardrop", True)
    assert_allclose(result["aggregate"], [100, 50, 50], atol=1e-3)
    figures = [result[name] for name in ("objective", "total_time", "largest_difference")]
    assert_allclose(figures, [2500, 3000, 2], atol=1e-2)
    assert abs(result["relative_gap"]) < 1e-6
    assert "Trips within one zone, which use no link: 4." in result["notes"]
    assert_allclose(pd.read_csv("o/trips.csv"), [[1, 2, 150, 20, 10]], atol=1e-3)
    assert_allclose(pd.read_csv("o/flow.tntp", sep="\t")["Cost"], [20, 10, 10], atol=1e-3)
    assert Path("o/map.png").read_bytes().startswith(b"\x89PNG")


def test_tntp_shows_a_caps_toll(run):
    status, out, _ = run("tntp net trips --cap 1 2 60 --cap-ratio 5 --tol 1e-8 --out o")
    assert status == 0
    assert "Cap of 60 on 1 > 2: 60.00 vehicles, toll 4.0000" in out
    assert "Links that the cap ratio tolls: 0 of 3" in out


def test_route_generates_a_town(run):
    status, out, _ = run("route --town 3 --agents 6 --concept nash --json")
    result = json.loads(out)
    assert (status, result["agents"], result["nodes"], result["edges"]) == (0, 6, 9, 24)
    assert len(result["aggregate"]) == len(result["edge_order"]) == 24
    assert max(result["queue_seconds"]) > 1


def test_route_caps_an_edge_and_keeps_ids_as_text(run):
    status, out, _ = run("route nodes edges --agents 12 --cap =1+1 @b 0.01 --json --out o")
    (cap,) = json.loads(out)["caps"]
    assert status == 0
    assert cap["share"] == pytest.approx(0.01, abs=1e-5) and cap["toll_seconds"] > 1
    edges, routes = pd.read_csv("o/edges.csv"), pd.read_csv("o/routes.csv")
    assert set(edges["from"]) == {"'=1+1", "'@b", "$c^$"}
    assert set(edges["key"]) == {"'-e", "'+f", "g"}
    assert {text[0] for text in routes["nodes"]} == {"'", "$"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tntp net back", "from 2 to 1, but no path"),
        ("tntp trips net", "The network file comes first"),
        ("tntp net missing", "Cannot read missing"),
        ("tntp net trips --nodes few_places", "no position for node 3"),
        ("tntp net trips --cap 1 9 5", "'9', but the network has no such node"),
        ("tntp net trips --cap 1 2", "pairs of nodes and then a number"),
        ("tntp net trips --cap 1 2 -5", "a number from 0 up"),
        ("tntp net trips --cap 1 2 1 3 100", "The caps leave too little room"),
        ("route nodes", "Give two files"),
        ("route --crop 0 1 0 1", "Give NODES and EDGES files to use --crop"),
        ("route nodes edges --main-classes 1", "needs the file of --classes"),
        ("route --agents 0", "from 1 up"),
        ("route --agents 99999999999", "the limit is"),
        ("route --capacity -1", "capacity must be finite and positive"),
        ("route --cap 0 1 3", "write 0.03 for 3%"),
        ("route --cap 0 35 0.1", "no edge from 0 to 35"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(run, line, message):
    status, out, error = run(f"{line} --out o")
    assert (status, out) == (2, "")
    assert message in error
    assert not Path("o").exists()
