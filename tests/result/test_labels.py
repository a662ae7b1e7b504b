"""Labelled tables, Datasets and plots."""

import pickle
import sys
from types import SimpleNamespace

import cvxpy as cp
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from cvxgame.models import ev, traffic
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame import plot

TIMES = pd.date_range("2026-10-25 01:00", periods=3, freq="h", tz="Europe/Oslo")


def street(**options):
    """Each home uses 1 in each step, under a cap whose multiplier is 6."""
    mean, x = cg.Average(3, name="mean"), cp.Variable(3, name="x")
    level, plan = cp.Variable(3, name="level"), cp.Variable((2, 3), name="plan")
    rules, labels = [level == cp.cumsum(x)], ["a", "b", "c"]
    homes = cg.Population(
        x, cp.sum_squares(x - 2), rules, name="homes", adds={mean: x}, labels=labels
    )
    shop = cg.Agent(plan, cp.sum_squares(plan - 1), name="shop", adds={})
    game = cg.Game([homes, shop], {"mean": mean <= 1}, **options)
    return SimpleNamespace(eq=game.solve("nash"), **locals())


def test_frames_take_any_key_and_labels():
    m = street()
    assert list(m.eq.to_frame(m.homes).columns) == ["x[0]", "x[1]", "x[2]", "cost"]
    assert list(m.eq.to_frame("homes", TIMES).columns) == [*TIMES, "cost"]
    assert list(m.eq.to_frame("level").columns) == ["level[0]", "level[1]", "level[2]"]
    table = m.eq.to_frame(2 * m.level, columns=TIMES)
    assert table.columns.equals(TIMES) and table.loc["b", TIMES[2]] == pytest.approx(6)
    assert m.eq.to_frame(cp.max(m.level)).loc["c", "value"] == pytest.approx(3)
    paid = m.eq.to_frame(cg.Multiplier(m.game.coupling[0]), ["p", "q", "r"])
    assert paid.loc["multiplier", "q"] == pytest.approx(6)


def test_a_dataset_has_variables_aggregates_and_multipliers():
    data = street().eq.to_xarray(time=TIMES, shift=["day", "night"])
    assert set(data) == {"x", "level", "plan", "mean_aggregate", "mean_multiplier"}
    assert data["level"].dims == ("homes", "time") and data["plan"].dims == ("shift", "time")
    assert data["level"].sel(homes="a", time=TIMES[1]) == pytest.approx(2)
    assert_allclose(data["mean_multiplier"], 6, rtol=1e-5)


def test_variables_of_one_name_are_told_apart():
    xs = [cp.Variable(name="x"), cp.Variable(name="x"), cp.Variable()]
    agents = [cg.Agent(x, (x - k) ** 2, name="abc"[k]) for k, x in enumerate(xs)]
    data = cg.Game(agents).solve("nash").to_xarray()
    assert_allclose([data[name] for name in ("a_x", "b_x", "c_strategy")], range(3), atol=1e-6)


@pytest.mark.parametrize("labels", [TIMES, ["$a$", "b", "c"], [0.5, 1, 2], [(1, 2), (2, 3), 4]])
def test_a_games_coords_reach_its_results_and_their_files(labels, tmp_path):
    eq = street(coords={"step": labels}).eq
    eq.save(tmp_path / "eq.npz")
    expected = [str(label) if isinstance(labels[0], tuple) else label for label in labels]
    for result in (eq, cg.load(tmp_path / "eq.npz"), pickle.loads(pickle.dumps(eq))):
        assert list(result.to_frame("level").columns) == expected
        assert list(result.to_xarray().indexes["step"]) == expected
    assert eq.to_xarray(hour=[7, 8, 9])["x"].dims == ("homes", "hour")
    for draw in (plot.aggregate, lambda eq, ax: plot.strategies(eq, "homes", ax)):
        ax = draw(eq, matplotlib.figure.Figure().subplots())
        assert ax.get_xlabel() == "step"


def test_plots_put_ticks_at_round_times():
    total, x = cg.Total(96), cp.Variable(96)
    eq = cg.Game([cg.Agent(x, cp.sum_squares(x + total - 1))]).solve("nash")
    times = pd.date_range("2026-01-05 00:30", periods=96, freq="15min")
    ax = plot.aggregate(eq, matplotlib.figure.Figure().subplots(), columns=times)
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert ticks["12:00"] == pytest.approx(46)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda m: m.eq.to_frame(m.level, TIMES[:2]), "2 labels, but the value has 3"),
        (lambda m: m.eq.to_frame(m.level, "abc"), "flat list"),
        (lambda m: plot.aggregate(m.eq, matplotlib.figure.Figure().subplots(), columns=[1]), "1 l"),
        (lambda m: m.eq.to_xarray(time=range(5)), "no axis has that length.*2, 3"),
        (lambda m: m.eq.to_xarray(time=TIMES, node=["a", "b", "c"]), "ambiguous"),
        (lambda m: m.eq.to_xarray(homes=[1, 2]), "3 agents"),
        (lambda m: street(coords={"time": range(5)}), "no axis has that length"),
        (lambda m: street(coords=TIMES), "must map names to labels"),
    ],
)
def test_labels_that_do_not_fit(ask, words):
    with pytest.raises(cg.ModelError, match=words):
        ask(street())


def test_a_square_variable_makes_labels_ambiguous():
    x = cp.Variable((2, 2), name="x")
    eq = cg.Game([cg.Agent(x, cp.sum_squares(x))], coords={"node": [4, 5]}).solve("nash")
    assert eq.to_xarray()["x"].dims == ("x_dim_0", "x_dim_1")
    with pytest.raises(cg.ModelError, match="ambiguous which of its axes"):
        eq.to_xarray(node=[4, 5])


BUSES, BRANCHES = ["mill", "farm", "inn"], ["a-b", "b-c", "c-d"]


def feeder(**options):
    """Buses, branches and times all come in threes. A home at bus k uses k + 1 at all times."""
    load, x = cg.Total((3, 3), name="load"), cp.Variable(3, name="x")
    place, wish = cp.Parameter(3), cp.Parameter()
    data = {place: np.eye(3), wish: [1, 2, 3]}
    homes = cg.Population(x, cp.sum_squares(x - wish), data=data, adds={load: cp.outer(place, x)})
    flow = np.triu(np.ones((3, 3))) @ load
    coords = {"bus": BUSES, "branch": BRANCHES, "time": TIMES}
    game = cg.Game([homes], {"line": flow <= 9}, coords=coords, **options)
    return SimpleNamespace(eq=game.solve("nash"), **locals())


def test_dims_tell_axes_of_one_length_apart(tmp_path):
    m = feeder(dims={"load": ["bus", "time"], "line": ["branch", "time"], "x": "time"})
    m.eq.save(tmp_path / "saved.npz")
    for eq in (m.eq, cg.load(tmp_path / "saved.npz")):
        data = eq.to_xarray()
        assert data["line"].dims == ("branch", "time") and data["x"].dims[1] == "time"
        assert_allclose(data["load"].sel(bus="farm"), 2)
        assert eq.to_frame("load").loc["inn", TIMES[0]] == pytest.approx(3)
        assert list(eq.to_frame("line").index) == BRANCHES
        assert list(eq.to_frame("population").columns) == [*TIMES, "cost"]
    assert list(m.eq.to_frame(cg.Multiplier(m.game.coupling[0])).index) == BRANCHES
    assert m.eq.to_frame(m.flow).columns[0] == "value[0,0]"
    flows = m.eq.to_frame(m.flow, dims=["branch", "time"])
    assert flows.loc["b-c", TIMES[1]] == pytest.approx(5)


@pytest.mark.parametrize(
    ("dims", "words"),
    [
        (None, "ambiguous.*`dims`"),
        (["bus"], "must map names to axes"),
        ({"flow": ["bus", "time"]}, "'flow', which is not the name"),
        ({"load": ["node", "time"]}, "`coords` are bus, branch, time"),
        ({"load": ["bus"]}, r"its shape is \(3, 3\)"),
        ({"load": ["bus", "bus"]}, "a different axis"),
    ],
)
def test_dims_that_do_not_fit(dims, words):
    with pytest.raises(cg.ModelError, match=words):
        feeder(dims=dims)


def test_a_labelled_matrix_is_a_table():
    m = street(coords={"time": TIMES, "aisle": ["left", "right"]})
    table = m.eq.to_frame(m.plan + np.arange(6).reshape(2, 3))
    assert table.loc["right", TIMES[0]] == pytest.approx(4)
    table = m.eq.to_frame(cp.outer(np.array([1, 10]), m.level))
    assert table.loc["b", ("right", TIMES[2])] == pytest.approx(30)


def test_without_xarray_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    monkeypatch.delitem(sys.modules, "cvxgame._result.dataset", raising=False)
    with pytest.raises(ImportError, match="pip install xarray"):
        street().eq.to_xarray()


def test_charges_give_their_ids_and_times():
    starts = pd.to_datetime(["2026-01-05 18:00", "2026-01-05 20:00"])
    ends = starts + pd.Timedelta(hours=2)
    table = pd.DataFrame({"id": ["s1", "s2"], "start": starts, "end": ends, "kWh": [14.8, 3]})
    eq = ev.charging_game(ev.read_charges(table, step=30).fleet).solve("nash")
    assert eq.to_frame("cars").loc["s1", starts[0]] == pytest.approx(7.4)
    assert eq.to_xarray()["x"].sel(cars="s2").sum("time") / 2 == pytest.approx(3)
    day = ev.charging_game(ev.generate_fleet(3)).solve("nash")
    assert day.to_frame("cars").columns[0] == "x[0]" and "hour" in day.to_xarray().coords


def test_an_assignment_gives_its_origins_and_links():
    ones = np.ones(3)
    network = traffic.Network([4, 4, 7], [7, 7, 9], ones, ones, [1, 9, 1], 0 * ones, ones, 0 * ones)
    eq = traffic.Assignment(network, {(4, 9): 5, (7, 9): 2}).game.solve("wardrop")
    table = eq.to_frame("x")
    assert list(table.columns) == ["4 > 7", "4 > 7 (1)", "7 > 9"]
    assert_allclose(table.loc[[4, 7], "7 > 9"], [5, 2])
