"""A short way through every dependency. `.ci/run` also takes it with the oldest of each."""

import json
import zipfile

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxgame.models import ev
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame.cli._main import main

FILES = {
    "charges.csv": "start,end,kWh\n2024-03-14 22:00Z,2024-03-15 06:00Z,9.5\n",
    "nodes.csv": "id,x,y\n1,0,0\n2,100,0\n3,100,100\n",
    "edges.csv": "u,v,oneway,length (km)\n1,2,no,0.5\n2,3,yes,0.5\n3,1,yes,0.5\n",
    "net.tntp": "1 2 1 0 10 1 1\n1 2 1 0 20 1 1\n",
    "trips.tntp": "Origin 1\n2 : 4;\n",
}


@pytest.mark.parametrize(
    "command",
    [
        "ev",
        "ev charges.csv --step 30 --timezone Europe/Oslo",
        "route --town 3 --agents 10",
        "route nodes.csv edges.csv --agents 5",
        "tntp net.tntp trips.tntp",
    ],
)
def test_commands(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    assert main([*command.split(), "--json", "--out", "out"]) == 0
    assert json.loads(capsys.readouterr().out)["converged"]
    assert cg.load("out/result.npz").converged
    with zipfile.ZipFile("out/result.npz") as archive:
        assert all(name.startswith(("array", "header")) for name in archive.namelist())


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("newton", "interior", "central", "potential", "extragradient")]
    + [{"solver": "OSQP"}],
    ids=str,
)
def test_methods_and_derivatives(options):
    """Three like agents under a cap that binds take a third each, at a toll of 2 (2 - x)."""
    x, total, cap = cp.Variable(2), cg.Total(2), cp.Parameter(value=3.0)
    group = cg.Population(x, cp.sum_squares(x - 2), [x >= 0, cp.abs(cp.diff(x)) <= 1], size=3)
    game = cg.Game([group], {"cap": total <= cap})
    eq = game.solve("nash", **options)
    assert_allclose(eq[group], 1, atol=1e-5)
    assert_allclose(eq.multiplier("cap"), 2, atol=1e-4)
    assert game.verify(eq).ok
    assert_allclose(game.derivative(eq, cap)[group], 1 / 3, atol=1e-5)


def test_compiled_loops_agree_with_a_solver(monkeypatch):
    monkeypatch.setattr("cvxgame._solvers.native.loop.Loop.is_compiled", True)
    game = ev.charging_game(ev.generate_fleet(900), cap=0.5)
    found = [
        game.solve("nash", method=name).aggregate for name in ("newton", "interior", "central")
    ]
    assert_allclose(found[:2], [found[2]] * 2, atol=1e-5)


def test_a_workbook(tmp_path):
    hours = pd.date_range("2024-03-14", periods=24, freq="h")
    pd.DataFrame({"time": hours, "kW": np.arange(24)}).to_excel(tmp_path / "load.xlsx", index=False)
    assert_allclose(ev.read_base_load(tmp_path / "load.xlsx").kw, np.arange(24))


def test_a_geometric_mean_and_a_proof():
    x = cp.Variable(2)
    buyer = cg.Agent(x, -cp.geo_mean(x), [np.array([1, 4]) @ x <= 8])
    assert_allclose(cg.Game([buyer]).solve("nash")[buyer], [4, 1], atol=1e-5)
    report = ev.charging_game(ev.generate_fleet(5)).analyze()
    assert "proved     Strongly monotone" in str(report)
